"""The real libraries under real torchrun. Importing them is slow, so each launch runs all of a job's cases."""

import sys

import pytest

from tests.support.harness import output_of, torchrun

pytestmark = pytest.mark.processes


@pytest.mark.timeout(420)
@pytest.mark.parametrize(("job", "cases"), [("lightning_job", 8), ("hugging_face_job", 6)])
def test_framework(job, cases, tmp_path):
    if job == "hugging_face_job" and sys.version_info < (3, 11):
        pytest.skip("transformers needs Python 3.11")
    launch = [*torchrun(2), "-m", f"tests.integrations.{job}", tmp_path]
    output = output_of(launch, tmp_path / "log", deadline=400, ACCELERATE_USE_CPU="true", HF_HUB_OFFLINE=1)
    assert output.count("rank 0 passed") == output.count("rank 1 passed") == cases


def test_the_core_imports_no_framework(tmp_path):
    code = "import sys, torch_asydagp; print(sorted({'lightning', 'accelerate', 'transformers'} & sys.modules.keys()))"
    assert output_of([sys.executable, "-c", code], tmp_path / "log").strip().endswith("[]")
