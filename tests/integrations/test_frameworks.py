"""The real libraries under real torchrun. Importing them is slow, so each launch runs all of a job's cases."""

import collections
import re
import sys

import pytest

from tests.support.harness import command, output_of, torchrun
from torch_asydagp.integrations._private_parts import require

pytestmark = pytest.mark.processes


@pytest.mark.parametrize("job", ["lightning_job", "hugging_face_job", "sites_job"])
def test_framework(job, tmp_path):
    if job != "lightning_job" and sys.version_info < (3, 11):
        pytest.skip("transformers needs Python 3.11")
    launch = [*torchrun(2), "-m", f"tests.integrations.{job}", tmp_path]
    output = output_of(launch, tmp_path / "log", ACCELERATE_USE_CPU="true", HF_HUB_OFFLINE=1)
    assert output.count("is done with all cases") == 2


@pytest.mark.parametrize(
    "cases",
    [
        ["trainer-resumed"],
        pytest.param(["accelerate", "accelerate-evaluating", "accelerate-plain"], marks=pytest.mark.soak),
        pytest.param(["fabric", "fabric-plain", "lightning-evaluating"], marks=pytest.mark.soak),
        pytest.param(["lightning", "lightning-stopped", "trainer-evaluating"], marks=pytest.mark.soak),
        pytest.param(["lightning-frozen", "trainer", "trainer-late", "lightning-resumed"], marks=pytest.mark.soak),
        pytest.param(
            [f"{name}-{way}" for name in ("lightning", "trainer") for way in ("added", "orphaned")],
            marks=pytest.mark.soak,
        ),
    ],
)
def test_each_framework_outlives_the_host_of_rank_0_and_takes_it_back(cases, tmp_path):
    if sys.version_info < (3, 11):
        pytest.skip("transformers needs Python 3.11")
    launch = [sys.executable, "-m", "tests.integrations.crashing_job", tmp_path, *cases]
    output = output_of(launch, tmp_path / "log", ACCELERATE_USE_CPU="true")
    assert output.count("has outlived") == len(cases)


@pytest.mark.soak
@pytest.mark.parametrize("quits", [False, True])
def test_a_script_that_just_ends_saves_the_agreed_model_and_one_rank_that_quits_waits_for_nobody(quits, tmp_path):
    (script := tmp_path / "script.py").write_text(f"""
import atexit, sys, time, torch
from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
accelerator, model = AsyDAGPAccelerator(cpu=True), torch.nn.Linear(1, 1)
atexit.register(lambda: print("holds", model.weight.item(), flush=True))
model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), 0.1))
for step in range(10**9 if {quits} else 10):
    accelerator.backward(model(torch.tensor([1.0 + accelerator.process_index])).sum())
    optimizer.step()
    if {quits} and step == 5 and accelerator.process_index:
        sys.exit(3)
if accelerator.is_main_process:
    time.sleep(1)
    print("holds", model.state_dict()["weight"].item(), flush=True)
""")
    with command([*torchrun(2), script], log := tmp_path / "log") as launcher:
        assert launcher.wait(200) == quits, log.read_text()
    weights = [float(each) for each in re.findall(r"holds (-?[\d.]+)", log.read_text())]
    assert quits or weights == pytest.approx(weights[:1] * 3)


@pytest.mark.soak
def test_a_script_that_just_ends_fails_for_a_lost_constraint_and_keeps_its_files(tmp_path):
    (script := tmp_path / "script.py").write_text(f"""
import os, torch
from torch_asydagp import constraints
from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
accelerator, model = AsyDAGPAccelerator(cpu=True, constraint={{1: constraints.Box(5, None)}}), torch.nn.Linear(1, 1)
model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), 0.1))
for step in range(50):
    accelerator.backward(model(torch.ones(1)).square().sum())
    optimizer.step()
    if step == 5 and accelerator.process_index:
        os._exit(0)
unclosed = open("{tmp_path}/saved", "w")
unclosed.write(" ".join(model.state_dict()))
""")
    with command([*torchrun(2), script], log := tmp_path / "log") as launcher:
        assert launcher.wait(200) == 1 and "constraint of the lost rank 1" in log.read_text(), log.read_text()
    assert (tmp_path / "saved").read_text() == "weight bias"


@pytest.mark.soak
@pytest.mark.parametrize("sizes", [(3, 2), (2, 3), (2, 2), (2, 1)], ids=str)
def test_a_resume_within_an_epoch_misses_no_row(sizes, tmp_path):
    if sys.version_info < (3, 11):
        pytest.skip("transformers needs Python 3.11")
    for size, stage in zip(sizes, ("save", "resume"), strict=True):
        launch = [*torchrun(size), "-m", "tests.integrations.resuming_job", tmp_path, stage]
        output_of(launch, tmp_path / "log", ACCELERATE_USE_CPU="true")
    for name in ("lightning", "trainer", "accelerate"):
        counts = collections.Counter(" ".join(path.read_text() for path in tmp_path.glob(f"{name}-rows-*")).split())
        assert len(counts) == 600 and min(counts.values()) == 2 and counts.total() < 1.02 * 1200, name


def test_a_missing_private_part_is_named_with_the_version():
    class Timer:
        __module__ = "lightning.pytorch.callbacks"

        def _check_time_remaining(self):
            return self._duration

    with pytest.raises(ImportError, match=r"lightning 2\.\S+ lacks Timer\._gone, .* tested with lightning 2\.6"):
        require(Timer, "_duration", "_check_time_remaining", "_gone")


def test_the_core_imports_no_framework(tmp_path):
    code = "import sys, torch_asydagp; print(sorted({'lightning', 'accelerate', 'transformers'} & sys.modules.keys()))"
    assert output_of([sys.executable, "-c", code], tmp_path / "log").strip().endswith("[]")
