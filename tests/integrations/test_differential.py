import sys

import pytest

from tests.support.harness import output_of, torchrun

pytestmark = pytest.mark.processes


@pytest.mark.timeout(420)
@pytest.mark.parametrize(("framework", "seeds"), [("Accelerate", (0, 8)), ("Fabric", (8, 12))])
def test_a_script_does_what_it_does_under_ddp(framework, seeds, tmp_path):
    if framework == "Accelerate" and sys.version_info < (3, 11):
        pytest.skip("the test extra has accelerate from Python 3.11 on")
    launch = [*torchrun(3), "-m", "tests.integrations.differential_job", framework, *seeds]
    assert output_of(launch, tmp_path / "log", deadline=400).count(" is done") == 3


@pytest.mark.timeout(420)
def test_and_so_it_does_in_groups_with_collectives_among_the_live_ranks(tmp_path):
    shapes = 0, 1, 3, 4, 7, 14
    launch = ["asydagp-run", "--nproc-per-node=4", "--max-restarts=0", "-m", "tests.integrations.differential_job"]
    output = output_of([*launch, "Fabric", 0, 0, *shapes], tmp_path / "log", deadline=400, SYNC_WITHIN=2)
    assert output.count(" is done") == 4
