"""Jobs that asydagp-run starts: across hosts with cut links, and with a restart."""

import contextlib
import subprocess

import pytest
import torch

from tests.launch.watching import JOB, results, starts, wait_for
from tests.support import quadratic
from tests.support.flagship import MINIMUM, judge, reported
from tests.support.harness import command

pytestmark = pytest.mark.processes

LOGISTIC = ["-m", "examples.mnist.logistic"]


def test_three_hosts_converge_through_a_cut_link_and_a_partition(hosts, tmp_path):
    logs = [tmp_path / f"host{index}.log" for index in range(3)]
    launch = ["asydagp-run", "--nnodes=3", f"--master-addr={hosts.address(0)}", "--max-restarts=0", "--fail-together"]
    job = [*JOB, tmp_path, 0, "--partitioned"]
    (tmp_path / "hold").touch()
    with contextlib.ExitStack() as stack:
        launchers = [
            stack.enter_context(command([*hosts.on(index), *launch, f"--node-rank={index}", *job], log))
            for index, log in enumerate(logs)
        ]
        wait_for(lambda: starts(tmp_path) == 3, logs)
        hosts.sever(0, 1, True)
        wait_for(lambda: "cannot connect to rank 1" in logs[0].read_text(), logs)
        hosts.sever(0, 1, False)
        hosts.plug(2, False)
        # Rank 1 may be named first, if its link has yet to be made again.
        wait_for(lambda: all(f"rank {2 - rank} (silent" in logs[rank].read_text() for rank in (0, 2)), logs)
        hosts.plug(2, True)
        (tmp_path / "hold").unlink()
        assert [launcher.wait(120) for launcher in launchers] == [0, 0, 0], [log.read_text()[-2000:] for log in logs]
    quadratic.assert_all_at(results(tmp_path), [3, *quadratic.optimum(range(3))])


@pytest.mark.parametrize("hosts", [{"count": 2}], indirect=True)
@pytest.mark.soak
def test_hosts_of_unlike_sizes_train_as_groups_through_a_firewall(hosts, tmp_path):
    logs = [tmp_path / f"host{index}.log" for index in range(2)]
    launch = ["asydagp-run", "--nnodes=2", "--nproc-per-node=2,1", f"--master-addr={hosts.address(0)}"]
    with contextlib.ExitStack() as stack:
        launchers = []
        for index, log in enumerate(logs):
            hosts.allow_only(index, "29500", "50000-50199")
            narrow = "echo 50000 50199 > /proc/sys/net/ipv4/ip_local_port_range"
            subprocess.run([*hosts.on(index), "sh", "-c", narrow], check=True)
            job = [f"--node-rank={index}", *LOGISTIC, "--logdir", tmp_path, "--sync-within=host", "--samples=120"]
            launchers.append(stack.enter_context(command([*hosts.on(index), *launch, *job], log)))
        knock = [*hosts.on(0), "bash", "-c", f"echo > /dev/tcp/{hosts.address(1)}/40000"]
        assert b"Permission denied" in subprocess.run(knock, capture_output=True, timeout=20).stderr
        assert [launcher.wait(120) for launcher in launchers] == [0, 0], [log.read_text()[-2000:] for log in logs]
    assert reported(logs[0].read_text(), "|F - F*|") < 1e-8


@pytest.mark.soak
def test_a_killed_rank_is_restarted_by_its_own_launcher_and_nobody_else_is(tmp_path):
    log = tmp_path / "log"
    flags = ["--logdir", tmp_path, "--resume", "--save-every", 0.1]
    with command(["asydagp-run", "--nproc-per-node=2", *LOGISTIC, *flags], log) as launcher:
        wait_for(lambda: len(list(tmp_path.glob("checkpoint-rank*.pt"))) == 2, [log])
        everything = launcher.children(recursive=True)
        next(child for child in everything if child.environ()["RANK"] == "0").kill()
        assert launcher.wait(120) == 0, log.read_text()[-2000:]
        wait_for(
            lambda: not any(process.is_running() and process.status() != "zombie" for process in everything), [log], 10
        )
    assert log.read_text().count("has no checkpoint") == 2 and log.read_text().count("resumed from") == 1
    assert abs(judge(torch.load(tmp_path / "model.pt")["weight"])[0] - MINIMUM) < 1e-8


@pytest.mark.parametrize("hosts", [{"count": 2, "ipv6": True}], indirect=True)
@pytest.mark.soak
def test_a_rank_a_host_over_ipv6_with_the_store_apart(hosts, tmp_path):
    logs, job = [tmp_path / f"{index}.log" for index in range(2)], [*JOB, tmp_path, 0]
    with contextlib.ExitStack() as stack:
        stack.enter_context(command([*hosts.on(1), "asydagp-run", "--store=only"], tmp_path / "store"))
        launch = ["asydagp-run", "--store=external", "--nnodes=2", f"--master-addr={hosts.address(1)}"]
        launchers = [
            stack.enter_context(command([*hosts.on(rank), *launch, f"--node-rank={rank}", *job], log))
            for rank, log in enumerate(logs)
        ]
        assert [launcher.wait(120) for launcher in launchers] == [0, 0], logs[0].read_text()
    assert [path.read_text()[0] for path in tmp_path.glob("result-*")] == ["2", "2"]


@pytest.mark.parametrize("hosts", [{"count": 2}], indirect=True)
@pytest.mark.soak
def test_an_interface_that_leads_nowhere_gets_gloos_own_reason(hosts, tmp_path):
    logs, job = [tmp_path / f"{index}.log" for index in range(2)], [*JOB, tmp_path, 0]
    with contextlib.ExitStack() as stack:
        options = {"WORLD_SIZE": 2, "MASTER_ADDR": hosts.address(0), "MASTER_PORT": 29500, "TORCH_GLOO_LAZY_INIT": 1}
        ranks = [
            stack.enter_context(
                command([*hosts.on(rank), "python", *job], log, RANK=rank, GLOO_SOCKET_IFNAME="lo", **options)
            )
            for rank, log in enumerate(logs)
        ]
        assert [rank.wait(120) for rank in ranks] == [1, 1]
    assert all("127.0.0.1" in log.read_text() and "set GLOO_SOCKET_IFNAME" in log.read_text() for log in logs)
