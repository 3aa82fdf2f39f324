"""The numbers are those of `differential_job.SHAPES`, and the range is that of the seeds for random shapes."""

import sys

import pytest

from tests.support.harness import output_of, torchrun

pytestmark = pytest.mark.processes
JOB = ["-m", "tests.integrations.differential_job"]


@pytest.mark.parametrize(
    ("framework", "seeds", "shapes"),
    [
        ("Accelerate", (0, 0), (1, 7, 14)),
        pytest.param("Accelerate", (0, 8), (0, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 13, 15), marks=pytest.mark.soak),
        pytest.param("Fabric", (8, 12), range(16), marks=pytest.mark.soak),
    ],
)
def test_a_script_does_what_it_does_under_ddp(framework, seeds, shapes, tmp_path):
    if framework == "Accelerate" and sys.version_info < (3, 11):
        pytest.skip("the test extra has accelerate from Python 3.11 on")
    launch = [*torchrun(3), *JOB, framework, *seeds, *shapes]
    assert output_of(launch, tmp_path / "log").count(" is done") == 3


@pytest.mark.soak
def test_and_so_it_does_in_groups_with_collectives_among_the_live_ranks(tmp_path):
    launch = ["asydagp-run", "--nproc-per-node=4", "--max-restarts=0", *JOB, "Fabric", 0, 0, 0, 1, 3, 4, 7, 14]
    assert output_of(launch, tmp_path / "log", SYNC_WITHIN=2).count(" is done") == 4
