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
