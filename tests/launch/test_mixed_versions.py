"""Two sites with unlike Pythons and torches. `make test-versions` names the other interpreter."""

import os
import subprocess
import sys

import pytest

from tests.launch.watching import JOB, results, starts, wait_for
from tests.support import quadratic
from tests.support.harness import SECRET, command, free_port

OTHER = os.environ.get("TEST_OTHER_PYTHON", "")
_SHOW = "import sys, torch; print(sys.version_info[:2], torch.__version__)"


@pytest.mark.processes
@pytest.mark.skipif(not OTHER, reason="make test-versions runs this")
@pytest.mark.parametrize(
    "pythons", [(sys.executable, OTHER), (OTHER, sys.executable)], ids=["this first", "other first"]
)
def test_they_train_together_whichever_holds_the_store_or_is_restarted(pythons, tmp_path):
    assert len({subprocess.check_output([python, "-c", _SHOW], timeout=100) for python in pythons}) == 2
    launch = ["-m", "torch_asydagp.launcher", "--nnodes=2", f"--rdzv-endpoint=127.0.0.1:{free_port()}"]
    logs = [tmp_path / f"{site}.log" for site in range(2)]
    sites = [
        command(
            [python, *launch, f"--node-rank={site}", *JOB, tmp_path, 1, "--then-solve"],
            logs[site],
            ASYDAGP_SECRET=SECRET,
        )
        for site, python in enumerate(pythons)
    ]
    with sites[0] as first, sites[1] as second:
        wait_for(lambda: starts(tmp_path) == 3, logs)
        assert [first.wait(120), second.wait(120)] == [0, 0], [log.read_text()[-2000:] for log in logs]
    quadratic.assert_all_at(results(tmp_path), [2, *quadratic.optimum(range(2))])
