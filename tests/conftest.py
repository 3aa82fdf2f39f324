import contextlib
import gc
import os
from pathlib import Path

import pytest

# Ranks outnumber cores. Set before torch loads, so that the processes that tests start inherit it too.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported.
_STARTUP = str(Path(__file__).parent / "support/startup")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_STARTUP, os.environ.get("PYTHONPATH")]))
# gloo's I/O thread would preempt a sender that holds a connection's lock, and then spin on that for a whole time slice.
with contextlib.suppress(AttributeError, OSError):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
pytest.register_assert_rewrite("tests.support")


def pytest_configure(config):
    """With two workers or more for each core, each keeps to one, since waking a thread on another core is slow."""
    worker = getattr(config, "workerinput", None)
    if worker and hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if worker["workercount"] >= 2 * len(cores):
            os.sched_setaffinity(0, [cores[int(worker["workerid"].removeprefix("gw")) % len(cores)]])


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.parent.name == "job")  # Its last files are short, so workers end together.


def pytest_collection_finish():
    gc.freeze()  # Collections then leave out all that has been imported.


@pytest.fixture(autouse=True)
def _hold_to_the_mark(request, monkeypatch):
    """The harness refuses a test that `make check` would run."""
    if request.node.get_closest_marker("processes") is None:
        monkeypatch.setenv("TEST_STARTS_NO_PROCESS", "1")


@pytest.fixture(autouse=True, scope="module")
def _leave_no_rank_behind():
    from tests.support.harness import dismiss_idle_ranks

    yield
    dismiss_idle_ranks()


@pytest.fixture
def loops():
    from torch_asydagp.kernels import compiled

    assert compiled.loops is not None, "the tests need the compiled kernels: install g++, and then the package again"


@pytest.fixture
def interpreted(monkeypatch):
    """Triton's kernels take the CPU's tensors, in its interpreter."""
    from tests.support.interpreter import launch

    monkeypatch.setattr("torch_asydagp.kernels.fused.serves", lambda device: True)
    monkeypatch.setattr("torch_asydagp.kernels.fused.launch", launch)


@pytest.fixture(params=["compiled", "reference"])
def either_kernel(request, monkeypatch, loops):
    if request.param == "reference":
        monkeypatch.setattr("torch_asydagp.kernels.compiled.loops", None)
