"""Ranks as real processes on real gloo, each job with a deadline and nothing left behind.

Ranks fork from a server that has imported torch once, which saves seconds for each of them, and
`run` keeps them for the next case.
"""

import atexit
import contextlib
import faulthandler
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import cloudpickle
import psutil
import torch
import torch.distributed as dist

ROOT = Path(__file__).parents[2]
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.support.preload"])
shared_array = CONTEXT.RawArray
SECRET = "that of the tests"  # A job needs one if its ranks may come late, or be restarted.


class Failure:
    """An exception that ended a rank."""

    def __init__(self, error):
        self.kind, self.message, self.trace = type(error), str(error), traceback.format_exc()

    def __repr__(self):
        return self.trace


def require_mark():
    assert not os.environ.get("TEST_STARTS_NO_PROCESS"), "mark this test with pytest.mark.processes"


def _rank_main(function, rank, size, port, lazy, pipe, stacks, args):
    faulthandler.register(signal.SIGQUIT, os.open(stacks, os.O_WRONLY | os.O_APPEND))
    os.setsid()  # Linux shares the CPU by session, and each rank that another test launches has one of its own.
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ["TORCH_GLOO_LAZY_INIT"] = str(int(lazy))
    if lazy:
        os.environ["ASYDAGP_SECRET"] = SECRET
    store = dist.TCPStore("127.0.0.1", port, timeout=timedelta(seconds=60))
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    while function:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = cloudpickle.loads(function)(rank, *args)
            except Exception as error:
                result = Failure(error)
        pipe.send_bytes(cloudpickle.dumps((result, [str(warning.message) for warning in caught])))
        function, args = cloudpickle.loads(pipe.recv_bytes())


class Job:
    """Runs `function(rank, *args)` on each rank. The store lives in the test's process. Only `first` start at once."""

    def __init__(self, size, function, *args, restartable=False, deadline=90, first=None):
        self.size, self.args, self.restartable = size, args, restartable
        self.function, self._first = cloudpickle.dumps(function), first or range(size)
        self.deadline = time.monotonic() + deadline
        self.store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        self.processes, self.pipes, self.warnings = {}, {}, {}
        self._stacks = tempfile.NamedTemporaryFile()  # noqa: SIM115

    def __enter__(self):
        for rank in self._first:
            self.start(rank)
        return self

    def __exit__(self, *error):
        for rank in self.processes:
            self.kill(rank)
        self._stacks.close()

    def start(self, rank):
        require_mark()
        self.pipes[rank], theirs = CONTEXT.Pipe()
        args = (self.function, rank, self.size, self.store.port, self.restartable, theirs, self._stacks.name, self.args)
        self.processes[rank] = CONTEXT.Process(target=_rank_main, args=args)
        self.processes[rank].start()
        theirs.close()

    def go_on_with(self, function, *args):
        require_mark()
        self.deadline = time.monotonic() + 90
        for pipe in self.pipes.values():
            pipe.send_bytes(cloudpickle.dumps((cloudpickle.dumps(function), args)))

    def signal(self, rank, number):
        os.kill(self.processes[rank].pid, number)

    def kill(self, rank):
        self.processes[rank].kill()
        self.processes[rank].join()

    def wait_for(self, condition, what):
        while not condition():
            assert time.monotonic() < self.deadline, f"timed out waiting for {what}{self._where()}"
            time.sleep(0.02)

    def results(self, ranks=None, allow_failures=False, stay=False):
        results = []
        for rank in range(self.size) if ranks is None else ranks:
            has_ended = self.pipes[rank].poll(max(0, self.deadline - time.monotonic()))
            assert has_ended, f"rank {rank} hangs; {results}{self._where()}"
            result, self.warnings[rank] = cloudpickle.loads(self.pipes[rank].recv_bytes())
            assert allow_failures or not isinstance(result, Failure), f"rank {rank}: {result}"
            results.append(result)
        if not stay:
            self.dismiss(ranks)
        return results

    def _where(self):
        """Return every live rank's stacks."""
        for rank, process in self.processes.items():
            if process.is_alive():
                with open(self._stacks.name, "a") as stacks:
                    print(f"\nRank {rank}:", file=stacks)
                self.signal(rank, signal.SIGQUIT)
                time.sleep(0.3)
        return Path(self._stacks.name).read_text()

    def dismiss(self, ranks=None):
        ranks = range(self.size) if ranks is None else ranks
        for rank in ranks:
            self.pipes[rank].send_bytes(cloudpickle.dumps((None, ())))
        for rank in ranks:
            self.processes[rank].join(15)
            assert self.processes[rank].exitcode == 0


_idle = {}


def run(size, function, *args, allow_failures=False, fresh=False):
    """Return each rank's result. Unless `fresh`, ranks that have only ever succeeded serve again."""
    if fresh or allow_failures:
        with Job(size, function, *args) as job:
            return job.results(allow_failures=allow_failures)
    with contextlib.ExitStack() as stack:
        if size in _idle:
            job = stack.push(_idle.pop(size))
            job.go_on_with(function, *args)
        else:
            job = stack.enter_context(Job(size, function, *args))
        results = job.results(stay=True)
        _idle[size] = job
        stack.pop_all()
    return results


def dismiss_idle_ranks():
    with contextlib.ExitStack() as stack:
        for job in [stack.push(_idle.pop(size)) for size in list(_idle)]:
            job.dismiss()


def torchrun(size):
    return ["torchrun", "--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={size}"]


def free_port():
    """The port stays bound, or the kernel could give it to any other socket before the store listens on it."""
    reservation = socket.socket()
    atexit.register(reservation.close)
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reservation.bind(("127.0.0.1", 0))
    return reservation.getsockname()[1]


@contextlib.contextmanager
def command(arguments, log, **environment):
    """Start a command with this interpreter first on PATH, and end all that it started afterwards."""
    require_mark()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1", **environment}
    with open(log, "w") as output:
        process = psutil.Popen(
            list(map(str, arguments)),
            cwd=ROOT,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            env={name: str(value) for name, value in environment.items()},
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background shell ignores it.
        )
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def output_of(arguments, log, **environment):
    code = "no end within the deadline"
    with command(arguments, log, **environment) as process, contextlib.suppress(psutil.TimeoutExpired):
        code = process.wait(400)
    assert code == 0, Path(log).read_text()
    return Path(log).read_text()
