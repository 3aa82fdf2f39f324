import re
import sys

import pytest

from tests.support.harness import output_of
from torch_asydagp import selftest


@pytest.mark.processes
@pytest.mark.soak
def test_started_alone_it_launches_two_ranks_that_pass_and_time_a_step(tmp_path):
    command = [sys.executable, "-m", "torch_asydagp.selftest", "--device", "cpu", "--millions", 0.3]
    output = output_of(command, tmp_path / "log")
    assert output.count(": ok: ") == 6 and "FAILED" not in output
    assert re.search(r"rank 1: a step on 0.3 M values takes \d", output) and "the link to rank 0 carries" in output


def test_a_device_that_is_not_there_is_named(capsys):
    with pytest.raises(SystemExit):
        selftest.main(["--device", "abacus"])
    assert "no device of the kind 'abacus'" in capsys.readouterr().err
