"""The flagship through the scripts in launch/: across hosts with cut links, and with a restart."""

import contextlib
import subprocess
import time

import pytest
import torch

from benchmarks.hosts import Hosts
from tests.support.flagship import MINIMUM, judge
from tests.support.harness import ROOT, command

pytestmark = pytest.mark.processes

LOGISTIC = ROOT / "examples/mnist/logistic.py"


@pytest.fixture
def hosts():
    with contextlib.ExitStack() as stack:
        try:
            made = stack.enter_context(Hosts(3))
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"network namespaces need Linux, root and iproute2: {getattr(error, 'stderr', error)}")
        yield made


def wait_for(condition, logs, seconds=100):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, [log.read_text()[-2000:] for log in logs]
        time.sleep(0.05)


def test_three_hosts_converge_through_a_cut_link_and_a_partition(hosts, tmp_path):
    logs = [tmp_path / f"host{index}.log" for index in range(3)]
    # The padding keeps host 2 from converging, and ending, in the moment that it is alone.
    flags = ["--logdir", tmp_path, "--lost-after", 2, "--save-every", 0.1, "--straggler", "2:6"]
    with contextlib.ExitStack() as stack:
        launchers = [
            stack.enter_context(
                command(
                    [*hosts.on(index), ROOT / "launch/multi_host.sh", LOGISTIC, *flags],
                    log,
                    NNODES=3,
                    NODE_RANK=index,
                    MASTER_ADDR=hosts.address(0),
                )
            )
            for index, log in enumerate(logs)
        ]
        wait_for(lambda: len(list(tmp_path.glob("checkpoint-rank*.pt"))) == 3, logs)
        hosts.sever(0, 1, True)
        wait_for(lambda: "cannot connect to rank 1" in logs[0].read_text(), logs)
        hosts.sever(0, 1, False)
        hosts.plug(2, False)
        wait_for(lambda: "lost rank 2" in logs[0].read_text() and "lost rank 0" in logs[2].read_text(), logs)
        hosts.plug(2, True)
        assert [launcher.wait(120) for launcher in launchers] == [0, 0, 0], [log.read_text()[-2000:] for log in logs]
    assert abs(judge(torch.load(tmp_path / "model.pt")["weight"])[0] - MINIMUM) < 1e-8


def test_a_killed_rank_is_restarted_by_its_own_launcher_and_nobody_else_is(tmp_path):
    def workers():
        found = (child for child in launcher.children(recursive=True) if child.cmdline()[1:3] == ["-u", str(LOGISTIC)])
        return {int(child.environ()["RANK"]): child for child in found}

    log = tmp_path / "log"
    flags = ["--logdir", tmp_path, "--resume", "--save-every", 0.1]
    with command([ROOT / "launch/resilient.sh", LOGISTIC, *flags], log, NPROC=2) as launcher:
        wait_for(lambda: len(list(tmp_path.glob("checkpoint-rank*.pt"))) == 2, [log])
        everything = launcher.children(recursive=True)
        workers()[0].kill()
        assert launcher.wait(120) == 0, log.read_text()[-2000:]
        wait_for(
            lambda: not any(process.is_running() and process.status() != "zombie" for process in everything), [log], 10
        )
    assert log.read_text().count("has no checkpoint") == 2 and log.read_text().count("resumed from") == 1
    assert abs(judge(torch.load(tmp_path / "model.pt")["weight"])[0] - MINIMUM) < 1e-8
