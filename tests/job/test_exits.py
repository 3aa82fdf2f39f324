"""Every way out, in interpreters that really shut down: that is where gloo can abort a process."""

import contextlib
import signal
import sys

import numpy as np
import pytest

from tests.launch.watching import wait_for
from tests.support import quadratic
from tests.support.harness import command, free_port, torchrun

pytestmark = pytest.mark.processes

SCRIPT = ["-m", "tests.job.ways_out"]


@pytest.fixture(autouse=True)
def _collect_garbage_as_usual(monkeypatch):
    monkeypatch.setenv("TEST_COLLECTS_AS_USUAL", "1")  # For the tests' sitecustomize.


def wait_for_training(logs, count):
    wait_for(lambda: sum(log.read_text().count("training") for log in logs) >= count, logs, 60)


def run_ranks(way, tmp_path):
    """No launcher, so rank 0 hosts the store and nobody ends a rank that hangs."""
    logs, job = [tmp_path / f"{rank}.log" for rank in range(2)], {"WORLD_SIZE": 2, "MASTER_PORT": free_port()}
    with contextlib.ExitStack() as stack:
        ranks = [
            stack.enter_context(command([sys.executable, *SCRIPT, way], log, RANK=rank, MASTER_ADDR="127.0.0.1", **job))
            for rank, log in enumerate(logs)
        ]
        wait_for_training(logs, 2)
        if way == "interrupt":
            for process in ranks:
                process.send_signal(signal.SIGINT)
        # Under the 30 s after which a rank that left without a word would be given up.
        return [process.wait(20) for process in ranks], [log.read_text() for log in logs]


@pytest.mark.parametrize(
    ("way", "codes", "rank_0_says"),
    [
        pytest.param("destroy", [0, 0], "lost ()", marks=pytest.mark.soak),
        pytest.param("drop", [0, 0], "training", marks=pytest.mark.soak),
        ("exception", [0, 1], "lost rank 1 (it failed)"),
        pytest.param("exception in with", [0, 1], "lost (1,)", marks=pytest.mark.soak),
        pytest.param("exit", [0, 7], "rank 1 exited without finish()", marks=pytest.mark.soak),
        pytest.param("interrupt", [-signal.SIGINT] * 2, "KeyboardInterrupt", marks=pytest.mark.soak),
    ],
)
def test_exit_codes(way, codes, rank_0_says, tmp_path):
    actual, outputs = run_ranks(way, tmp_path)
    assert actual == codes, outputs
    assert rank_0_says in outputs[0]


def test_forgetting_finish_exits_cleanly_and_the_last_rank_does_not_drift(tmp_path):
    codes, outputs = run_ranks("forget", tmp_path)
    assert codes == [0, 0], outputs
    point = outputs[1].split("ends at")[1].splitlines()[0].split()
    np.testing.assert_allclose(list(map(float, point)), quadratic.optimum(range(2)), atol=1e-5)


@pytest.mark.soak
def test_ctrl_c_ends_torchrun_and_its_workers(tmp_path):
    log = tmp_path / "log"
    with command([*torchrun(2), *SCRIPT, "interrupt in with"], log) as launcher:
        wait_for_training([log], 2)
        workers = launcher.children()
        launcher.send_signal(signal.SIGINT)
        assert launcher.wait(20) != 0
        assert len(workers) == 2 and not any(worker.is_running() for worker in workers)
    assert "terminate called" not in log.read_text()
