"""One host's part in a job: the store, its place, and its ranks."""

import contextlib
import hashlib
import logging
import os
import secrets
import shlex
import signal
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import IO, Any, NamedTuple

import torch.distributed as dist
from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, Std
from torch.distributed.elastic.multiprocessing.api import SignalException

from ..support.checks import name_ranks
from ..support.sockets import is_listening
from ..transport import SECRET, can_connect_lazily, secret
from .interface import interface_towards, is_this_host, route
from .places import Places
from .reaper import Reaper
from .worker import Worker

_STORE_WAIT_SECONDS, _GRACE_SECONDS = 600, 5.0


class Plan(NamedTuple):
    program: list[str]
    hosts: tuple[int, int]  # The fewest to start with, and the most.
    ranks: list[int]  # On each host.
    place: int | None
    address: str
    port: int
    local_address: str | None
    job_id: str
    store: str
    max_restarts: int
    fails_together: bool
    interval: float
    logs: tuple[str | None, Any, Any]  # The folder, and torchrun's redirects and tee.


def outlives_ranks(max_restarts: int, *, fails_together: bool) -> bool:
    return max_restarts > 0 or not fails_together


def run(plan: Plan) -> int:
    """Return the exit code: 0 if every rank of this host has succeeded in the end."""
    logging.getLogger("torch.distributed.elastic.multiprocessing.api").disabled = True  # It calls every rank 0.
    if plan.store == "only":
        store = _hold_store(plan)
        print(store.port, flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            signal.pause()
        return 0
    if plan.hosts[1] == 1 and plan.store == "auto":
        if not is_this_host(plan.address):
            raise RuntimeError(f"{plan.address} is not this host; if the store is held there, pass --store external")
        plan = plan if route(plan.address)[1].is_loopback else plan._replace(address="127.0.0.1")
    if plan.hosts[1] == 1 and not secret():
        os.environ[SECRET] = secrets.token_hex()  # Only this user can read a process's environment.
    interface = os.environ.get("GLOO_SOCKET_IFNAME")
    if not interface and sys.platform == "linux":
        interface = interface_towards(plan.local_address or plan.address, is_alone=plan.hosts[1] == 1)
    store, is_held = _open_store(plan)
    places, workers = Places(store, plan.ranks, _shape(plan)), list[Worker]()
    place, death_signal = places.take(plan.place), signal.SIGTERM
    reaper = Reaper()
    groups = tempfile.TemporaryFile("r+")  # noqa: SIM115  # Each rank adds a line with its sync_within group.
    own = {"ASYDAGP_GROUPS": f"/proc/{os.getpid()}/fd/{groups.fileno()}", "ASYDAGP_GROUP_START": secrets.token_hex(8)}
    try:
        for local_rank in range(plan.ranks[place]):
            environment = _environment(plan, store.port, place, local_rank, interface) | own
            places.report(rank := int(environment["RANK"]), "running")
            workers.append(Worker(rank, plan.program, environment, _logs(plan, rank, local_rank)))
            reaper.watch(worker.pid for worker in workers)
        _supervise(plan, places, workers, groups, reaper)
        _stop(workers, death_signal, reaper)
        if is_held and places.others:
            _say("this host's ranks have ended; it holds the store until the other hosts' have")
        while is_held and places.others:
            time.sleep(plan.interval)
        return int(any(worker.exit_code != 0 for worker in workers))
    except SignalException as stop:
        death_signal = stop.sigval
        return 128 + death_signal
    finally:
        _stop(workers, death_signal, reaper)
        reaper.close()
        places.leave()
        groups.close()


def _shape(plan: Plan) -> str:
    """Return what all hosts must have alike. With no secret and no id, only its command tells a job from another."""
    sizes = ",".join(map(str, plan.ranks if len(set(plan.ranks)) > 1 else plan.ranks[:1]))
    command = hashlib.sha256(os.fsencode(shlex.join(plan.program[1:]))).hexdigest()[:8]
    name = f"--rdzv-id {plan.job_id}" if secret() or plan.job_id != "none" else f"the command of checksum {command}"
    return f"--nnodes {plan.hosts[0]}:{plan.hosts[1]} --nproc-per-node {sizes} and {name}"


def _supervise(plan: Plan, places: Places, workers: list[Worker], groups: IO[str], reaper: Reaper) -> None:
    needed_at = time.monotonic()
    while running := [worker for worker in workers if worker.exit_code is None]:
        reaper.watch(worker.pid for worker in running)
        places.stopped = {worker.rank for worker in running if worker.is_stopped()}
        if not places.left_over.issuperset(worker.rank for worker in running):
            needed_at = time.monotonic()
        elif time.monotonic() - needed_at > _GRACE_SECONDS:
            _say(f"the job is done without {name_ranks(worker.rank for worker in running)}, which is now killed")
            for worker in running:
                worker.kill()
        time.sleep(plan.interval)
        for worker in filter(Worker.has_just_ended, workers):
            if worker.exit_code == 0:
                places.report(worker.rank, "done")
            elif not _restart(plan, places, worker, workers, _group_of(worker, workers, groups)):
                places.report(worker.rank, "failed")
                if plan.fails_together:
                    return


def _restart(plan: Plan, places: Places, failed: Worker, workers: list[Worker], group: list[Worker]) -> bool:
    """Return whether it did. Otherwise the rest of the group ends by itself, and says why."""
    codes, ending = [each.exit_code for each in workers], f"rank {failed.rank} {failed.describe_end()}"
    is_job_over = 0 in codes and None not in codes and not places.others
    if is_job_over or any(each.exit_code == 0 or each.restarts >= plan.max_restarts for each in group):
        _say(f"{ending}, and is not restarted")
        return False
    company = f", for {name_ranks(each.rank for each in group)} together" if len(group) > 1 else ""
    _say(f"{ending}; restart {failed.restarts + 1} of {plan.max_restarts}{company}")
    for each in group:
        each.kill()  # After SIGTERM the other hosts would not wait for it.
    fresh = {"ASYDAGP_GROUP_START": secrets.token_hex(8)} if len(group) > 1 else {}
    for each in group:
        each.restart(**fresh)
    return True


def _group_of(worker: Worker, workers: list[Worker], groups: IO[str]) -> list[Worker]:
    groups.seek(0)
    named = [set(map(int, line.split())) for line in groups]
    ranks = {worker.rank}.union(*(group for group in named if worker.rank in group))
    return [each for each in workers if each.rank in ranks]


def _stop(workers: list[Worker], with_signal: signal.Signals, reaper: Reaper) -> None:
    running = [worker for worker in workers if worker.exit_code is None]
    reaper.watch(worker.pid for worker in running)
    with ThreadPoolExecutor(len(workers) or 1) as pool:
        try:
            list(pool.map(lambda worker: worker.stop(with_signal), running))
        except SignalException:  # A second signal says not to wait.
            reaper.close()
    reaper.watch([])


def _hold_store(plan: Plan) -> dist.TCPStore:
    """Left to itself, it would listen on every interface."""
    try:
        if (address := _address_to_listen_on(plan)) is None:
            return dist.TCPStore("localhost", plan.port, is_master=True, wait_for_workers=False)
        listener = socket.create_server(
            (address, plan.port), family=socket.AF_INET6 if ":" in address else socket.AF_INET
        )
        port = listener.getsockname()[1]
        return dist.TCPStore(address, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
    except (RuntimeError, OSError) as error:
        raise RuntimeError(f"cannot hold the store on port {plan.port}; is another job using it? {error}") from None


def _address_to_listen_on(plan: Plan) -> str | None:
    """Return None for any, where the other hosts may know this one by an address that it cannot see."""
    own, theirs = route(plan.address)
    is_alone = plan.hosts[1] == 1 and plan.store == "auto"
    return str(theirs) if is_alone or (own == theirs and not theirs.is_loopback) else None


def _open_store(plan: Plan) -> tuple[dist.TCPStore, bool]:
    """Also return whether this process holds it."""
    if plan.store == "auto" and (plan.place == 0 or plan.hosts[1] == 1):
        if is_this_host(plan.address) or not _answers(plan):
            return _hold_store(plan), True
    elif plan.store == "auto" and plan.place is None and is_this_host(plan.address):
        with contextlib.suppress(RuntimeError):  # Another launcher on this machine was first.
            return _hold_store(plan), True
    started, has_said = time.monotonic(), False
    while not _answers(plan):
        if (waited := time.monotonic() - started) > _STORE_WAIT_SECONDS:
            raise RuntimeError(f"no store has answered at {plan.address}, port {plan.port}, in {waited:.0f} s")
        if waited > 5 and not has_said:
            has_said = True
            _say(f"waiting for the store at {plan.address}, port {plan.port}")
        time.sleep(0.2)
    return dist.TCPStore(plan.address, plan.port, timeout=timedelta(seconds=30)), False


def _answers(plan: Plan) -> bool:
    return is_listening(plan.address, plan.port, 2)


def _environment(plan: Plan, port: int, place: int, local_rank: int, interface: str | None) -> dict[str, str]:
    (least, most), rank = plan.hosts, sum(plan.ranks[:place]) + local_rank
    values: dict[str, object] = {
        **dict.fromkeys(("RANK", "ROLE_RANK"), rank),
        **dict.fromkeys(("WORLD_SIZE", "ROLE_WORLD_SIZE"), sum(plan.ranks)),
        "ROLE_NAME": "default",
        "LOCAL_RANK": local_rank,
        "LOCAL_WORLD_SIZE": plan.ranks[place],
        "GROUP_RANK": place,
        "GROUP_WORLD_SIZE": most,
        "MASTER_ADDR": plan.address,
        "MASTER_PORT": port,
        "TORCHELASTIC_RUN_ID": plan.job_id,
        "TORCHELASTIC_MAX_RESTARTS": plan.max_restarts,
        "TORCHELASTIC_USE_AGENT_STORE": True,  # So rank 0 does not host it.
    }
    if interface:
        values["GLOO_SOCKET_IFNAME"] = interface
    if outlives_ranks(plan.max_restarts, fails_together=plan.fails_together):
        values["ASYDAGP_RESTARTS_ALONE"] = 1
    if least < most:
        values["ASYDAGP_MIN_RANKS"] = sum(plan.ranks[:least])
    if can_connect_lazily():
        values["TORCH_GLOO_LAZY_INIT"] = 1  # So init_process_group waits for nobody.
    if plan.ranks[place] > 1 and "OMP_NUM_THREADS" not in os.environ:
        values["OMP_NUM_THREADS"] = 1
    # Or one host's NCCL timeout would leave a key in the store, which ends every rank that ever reads it.
    values["TORCH_NCCL_DUMP_ON_TIMEOUT"] = os.environ.get("TORCH_NCCL_DUMP_ON_TIMEOUT", 0)
    return {name: str(value) for name, value in values.items()}


def _logs(plan: Plan, rank: int, local_rank: int) -> DefaultLogsSpecs:
    folder, *choices = plan.logs
    redirects, tee = (each.get(local_rank, Std.NONE) if isinstance(each, dict) else each for each in choices)
    if folder is None and redirects == tee == Std.NONE:
        return DefaultLogsSpecs(os.devnull)
    return DefaultLogsSpecs(os.path.join(folder or tempfile.mkdtemp(prefix="asydagp-"), f"rank{rank}"), redirects, tee)


def _say(message: str) -> None:
    print(f"asydagp-run: {message}", file=sys.stderr, flush=True)
