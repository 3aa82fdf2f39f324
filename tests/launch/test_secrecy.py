"""What a job shows on its network, and that two jobs stay two."""

import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch.distributed as dist

from benchmarks.harness.hosts import enter
from tests.launch import telltale_job as job
from tests.launch.watching import JOB, results, starts, wait_for
from tests.support import quadratic
from tests.support.harness import command, free_port, output_of, torchrun
from torch_asydagp.support.sockets import is_listening

pytestmark = pytest.mark.processes
_ALL_PROTOCOLS, _FORCE_BUFFER = 3, 33


@contextlib.contextmanager
def capturing(namespace):
    """Yield a list that gets every packet on the loopback interface of that test host."""

    def listen():
        enter(namespace)
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL_PROTOCOLS))

    def record():
        while True:
            try:
                packets.append(tap.recv(1 << 17))
            except TimeoutError:
                if is_over.is_set():
                    return

    packets, is_over = [], threading.Event()
    with ThreadPoolExecutor(1) as thread, thread.submit(listen).result() as tap:
        tap.setsockopt(socket.SOL_SOCKET, _FORCE_BUFFER, 64 << 20)
        tap.settimeout(0.2)
        recording = thread.submit(record)
        try:
            yield packets
        finally:
            is_over.set()
            recording.result()


@pytest.mark.parametrize("hosts", [{"count": 1}], indirect=True)
@pytest.mark.parametrize("launch", [torchrun(2), ["asydagp-run", "--nproc-per-node=2"]], ids=lambda each: each[0])
def test_with_no_setting_a_capture_shows_nothing_of_the_model(launch, hosts, tmp_path):
    script = [*hosts.on(0), *launch, "-m", job.__name__, tmp_path]
    with capturing(hosts.names[0]) as packets:
        output_of(script, tmp_path / "log", ASYDAGP_SECRET="", GLOO_SOCKET_IFNAME="lo")
    traffic = b"".join(packets)
    assert job.pattern(job.CONTROL) in traffic and b"said in the clear" in traffic and len(traffic) > 40 * 8 * 777
    for telltale in (job.pattern(job.PARAMETER), job.pattern(job.BUFFER), job.NAME.encode(), b"(777,)", b"digest"):
        assert telltale not in traffic
    if launch[0] == "asydagp-run":
        assert (tmp_path / "listening-0").read_text() == "127.0.0.1"


@pytest.mark.parametrize(
    ("flags", "secrets", "complaint"),
    [
        (["--nnodes=1:2"], ["first", "second"], "this store serves another job"),
        (["--nnodes=2", "--max-restarts=0", "--fail-together"], ["", ""], "Hosts with unlike commands"),
    ],
    ids=["secrets", "none"],
)
def test_two_jobs_with_one_endpoint_and_the_default_id_stay_apart(flags, secrets, complaint, tmp_path):
    launch = ["asydagp-run", *flags, f"--rdzv-endpoint=127.0.0.1:{(port := free_port())}", *JOB]
    logs = [tmp_path / f"{index}.log" for index in range(3)]
    (other := tmp_path / "other").mkdir()
    (tmp_path / "hold").touch()
    with command([*launch, tmp_path, 0], logs[0], ASYDAGP_SECRET=secrets[0]) as first:
        wait_for(lambda: has_a_job(port), logs[:1])
        with command([*launch, other, 0], logs[1], ASYDAGP_SECRET=secrets[1]) as stranger:
            assert stranger.wait(60) == 1 and complaint in logs[1].read_text()
        with command([*launch, tmp_path, 0], logs[2], ASYDAGP_SECRET=secrets[0]) as second:
            wait_for(lambda: starts(tmp_path) == 2, logs)
            (tmp_path / "hold").unlink()
            assert [first.wait(90), second.wait(90)] == [0, 0], logs[0].read_text()
    assert not starts(other)
    quadratic.assert_all_at(results(tmp_path), [2, *quadratic.optimum(range(2))])


def has_a_job(port):
    return is_listening("127.0.0.1", port, 1) and dist.TCPStore("127.0.0.1", port).check(["asydagp-run"])
