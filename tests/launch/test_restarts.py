"""Restarts and hosts that come and go, under real torchrun and asydagp-run."""

import contextlib
import signal
import time

import psutil
import pytest
import torch.distributed as dist

from tests.launch.watching import JOB, results, starts, wait_for
from tests.support import quadratic
from tests.support.harness import SECRET, command, free_port, output_of, torchrun
from torch_asydagp.launcher import bootstrap
from torch_asydagp.launcher.command import main


@pytest.mark.processes
@pytest.mark.parametrize("failures", [1, pytest.param(2, marks=pytest.mark.soak)])
@pytest.mark.soak
def test_torchrun_restarts_the_job_and_no_survivor_saves_a_part_of_it(failures, tmp_path):
    output_of([*torchrun(2), "--max-restarts=2", *JOB, tmp_path, failures, "--two"], tmp_path / "log")
    assert starts(tmp_path) == 2 * (1 + failures) and results(tmp_path)[:, 0].tolist() == [2, 2]


@pytest.mark.processes
@pytest.mark.soak
def test_elastic_torchrun_goes_on_in_a_larger_world(tmp_path):
    (tmp_path / "hold").touch()
    meeting = ["--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{free_port()}", "--rdzv-conf=last_call_timeout=1"]
    # Without this, torchrun's own agents wait for each other for good when a host is added.
    launch = ["env", "TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1"]
    launch += ["torchrun", "--nnodes=1:2", "--nproc-per-node=2", "--local-addr=127.0.0.1", "--max-restarts=1", *meeting]
    logs = [tmp_path / f"{index}.log" for index in range(2)]
    with command([*launch, *JOB, tmp_path, 0], logs[0]) as first:
        wait_for(lambda: starts(tmp_path, "2") == 2, logs[:1])
        with command([*launch, *JOB, tmp_path, 0], logs[1]) as second:
            wait_for(lambda: starts(tmp_path, "4") == 4, logs)
            (tmp_path / "hold").unlink()
            assert [first.wait(90), second.wait(90)] == [0, 0], logs[0].read_text()
    quadratic.assert_all_at(results(tmp_path), [4, *quadratic.optimum(range(4))])


@pytest.mark.processes
def test_asydagp_run_restarts_only_the_rank_that_failed_and_the_others_wait_for_it(tmp_path):
    output = output_of(["asydagp-run", "--nproc-per-node=2", *JOB, tmp_path, 1], tmp_path / "log")
    assert (starts(tmp_path, "2-0"), starts(tmp_path, "2-1")) == (1, 2) and results(tmp_path)[:, 0].tolist() == [2, 2]
    assert "rank 1 exited with 1; restart 1 of 3" in output


@pytest.mark.processes
@pytest.mark.soak
def test_asydagp_run_restarts_a_sharded_group_together_while_the_other_trains_on(tmp_path):
    output = output_of(
        ["asydagp-run", "--nproc-per-node=4", "-m", "tests.launch.sharded_job", tmp_path], tmp_path / "log"
    )
    assert [starts(tmp_path, rank) for rank in range(4)] == [2, 2, 1, 1] and "for ranks 0, 1 together" in output
    quadratic.assert_all_at(results(tmp_path), [4, *quadratic.optimum(range(4))])


@pytest.mark.processes
def test_a_group_on_nccl_is_restarted_after_an_error_and_after_a_timeout(tmp_path):
    launch = ["asydagp-run", "--nproc-per-node=2", "--max-restarts=2", "-m", "tests.launch.strict_job", tmp_path]
    with command(launch, log := tmp_path / "log") as launcher:
        assert launcher.wait(120) == 0, log.read_text()
    assert 'KeyError: "the user\'s own"' in log.read_text() and "restart 2 of 2" in log.read_text()
    quadratic.assert_all_at(results(tmp_path), quadratic.optimum(range(2)))


@pytest.mark.processes
@pytest.mark.soak
def test_ranks_do_not_wait_for_one_that_has_failed_for_good_before_the_start(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, sys, torch.distributed as dist\nsys.path.append('.')\nfrom tests.support import quadratic\n"
        "assert os.environ['RANK'] == '0'\ndist.init_process_group('gloo')\nquadratic.make(0)"
    )
    launch = ["asydagp-run", "--nproc-per-node=2", "--max-restarts=0", "--tee=2", f"--log-dir={tmp_path}", script]
    with command(launch, tmp_path / "log") as launcher:
        assert launcher.wait(90) == 1
    assert "[rank 0]:" in (log := (tmp_path / "log").read_text()) and "rank 1 ended for good" in log


@pytest.mark.processes
@pytest.mark.soak
def test_hosts_take_free_places_and_one_that_is_stopped_holds_nobody_up(tmp_path):
    (tmp_path / "hold").touch()
    launch = ["asydagp-run", "--nnodes=1:3", f"--rdzv-endpoint=127.0.0.1:{free_port()}", *JOB, tmp_path, 0]
    logs, hosts = [], []
    with contextlib.ExitStack() as stack:
        for index in range(3):
            logs.append(tmp_path / f"{index}.log")
            hosts.append(stack.enter_context(command(launch, logs[-1], ASYDAGP_SECRET=SECRET)))
            wait_for(lambda: starts(tmp_path) == len(hosts), logs)
        hosts[1].send_signal(signal.SIGTERM)
        assert hosts[1].wait(60) == 143
        (tmp_path / "hold").unlink()
        assert [hosts[0].wait(25), hosts[2].wait(25)] == [0, 0], "a crashed rank would be awaited for 30 s"
    quadratic.assert_all_at(results(tmp_path), [2, *quadratic.optimum([0, 2])])


@pytest.mark.processes
@pytest.mark.parametrize("blows", [[signal.SIGKILL], pytest.param([signal.SIGTERM] * 2, marks=pytest.mark.soak)])
def test_no_rank_outlives_its_launcher(blows, tmp_path):
    script = f"trap '' TERM; sleep 300 & touch {tmp_path}/started-1-$RANK; wait"
    with command(
        ["asydagp-run", "--nproc-per-node=2", "--no-python", "sh", "-c", script], log := tmp_path / "log"
    ) as launcher:
        wait_for(lambda: starts(tmp_path) == 2, [log])
        time.sleep(0.5)
        everything = launcher.children(recursive=True)
        for blow in blows:
            launcher.send_signal(blow)
            time.sleep(0.5)
        try:
            wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in everything), [log], 15)
        finally:
            for each in filter(psutil.Process.is_running, everything):
                each.kill()
    assert len(everything) == 4


@pytest.mark.processes
@pytest.mark.parametrize("way", ["stopped", pytest.param("stuck", marks=pytest.mark.soak)])
def test_a_frozen_rank_is_not_awaited_once_the_job_is_done(way, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import ctypes, os, signal, sys, torch.distributed as dist\nsys.path.append('.')\n"
        "from tests.support import quadratic\ndist.init_process_group('gloo')\n"
        "x, opt = quadratic.make(rank := dist.get_rank(), lost_after=1)\n"
        f"if rank: {'os.kill(os.getpid(), signal.SIGSTOP)' if way == 'stopped' else 'ctypes.PyDLL(None).sleep(300)'}\n"
        "quadratic.solve(rank, x, opt)\ndist.destroy_process_group()"
    )
    with command(["asydagp-run", "--nproc-per-node=2", script], log := tmp_path / "log") as launcher:
        assert launcher.wait(120) == 1
    assert "the job is done without rank 1" in log.read_text() and "restart" not in log.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nnodes=3:2 setup.cfg", "MIN <= MAX"),
        ("--nnodes=2 setup.cfg", "--master-addr or --rdzv-endpoint"),
        ("--nnodes=2 --node-rank=2 --master-addr=h setup.cfg", "from 0 to 1"),
        ("--nnodes=2 --master-addr=h setup.cfg", "from other hosts needs ASYDAGP_SECRET"),
        ("--nnodes=1:2 --master-addr=h --max-restarts=0 --fail-together setup.cfg", "secrets.token_hex"),
        ("--nproc-per-node=0 setup.cfg", "at least 1"),
        ("--nnodes=2 --nproc-per-node=2,1 --master-addr=h setup.cfg", "that many --nnodes, and --node-rank"),
        ("--run-path setup.cfg", "--run-path is one of torchrun's flags that do not apply"),
        ("--rdzv-backend=etcd setup.cfg", "holds a store of its own"),
        ("--store=only setup.cfg", "runs no script"),
        ("missing.py", "no script missing.py"),
        ("", "give the script"),
    ],
)
def test_bad_flags(flags, message, capsys):
    with pytest.raises(SystemExit):
        main(flags.split())
    assert message in capsys.readouterr().err


def test_a_rank_that_may_come_alone_does_not_connect_its_device_at_once(monkeypatch):
    monkeypatch.setattr(dist.distributed_c10d, "_new_process_group_helper", lambda *_, device_id=None, **__: device_id)
    for name in ("RANK", "LOCAL_RANK"):
        monkeypatch.setenv(name, "0")
    bootstrap.make_groups_restartable()
    assert dist.distributed_c10d._new_process_group_helper(2, device_id=0) is None


@pytest.mark.processes
def test_a_script_starts_as_under_python_and_importing_the_package_leaves_torch_as_it_is(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "print('names', sorted(name for name in globals() if not name.startswith('__')))\n"
        "import gc, sys, torch.distributed as dist\n"
        "assert gc.isenabled()\n"
        "before = {**vars(dist), **vars(dist.distributed_c10d)}\n"
        "import torch_asydagp.integrations\n"
        "assert all(value is before.get(name, value) for name, value in vars(dist.distributed_c10d).items())\n"
        "print('start', __name__, __file__, sys.argv, sys.path[0])"
    )
    output = output_of(["asydagp-run", "--max-restarts=0", script, "-m", "x"], tmp_path / "log")
    assert "names []" in output and f"start __main__ {script} {[str(script), '-m', 'x']} {tmp_path}" in output
