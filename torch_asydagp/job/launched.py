"""What follows from the launcher that started this rank, as its environment tells."""

import contextlib
import os
import socket
from collections.abc import Sequence

import torch.distributed as dist

from ..transport import Patience, can_connect_lazily

LOST_AFTER, LOST_AFTER_RANGE = 30.0, "[0.5, inf]"  # Seconds.


def _count(name: str) -> int:
    text = os.environ.get(name, "0")
    if not (text.isascii() and text.isdigit()):
        raise ValueError(f"{name} must be a whole number, got {text!r}")
    return int(text)


def restarts_together() -> bool:
    """torchrun restarts all ranks when one fails, and asydagp-run only that one."""
    return "TORCHELASTIC_RUN_ID" in os.environ and not restarts_alone()


def restarts_alone() -> bool:
    return "ASYDAGP_RESTARTS_ALONE" in os.environ


def is_whole_job(size: int) -> bool:
    """What a launcher says is about the whole world only."""
    return str(size) == os.environ.get("WORLD_SIZE")


def ranks_on_host() -> int | None:
    return _count("LOCAL_WORLD_SIZE") or None


def host_name() -> str:
    """A host is the ranks of one launcher. Without a launcher's word, it is those of one machine."""
    for name in ("GROUP_RANK", "NODE_RANK"):
        if name in os.environ:
            return os.environ[name]
    if ranks_on_host() and "LOCAL_RANK" in os.environ:
        return f"of rank {dist.get_rank() - _count('LOCAL_RANK')}"
    return socket.gethostname()


def restart_together(ranks: Sequence[int]) -> None:
    """Tell `asydagp-run` that none of these ranks can go on without the others."""
    if path := os.environ.get("ASYDAGP_GROUPS"):
        with contextlib.suppress(OSError), open(path, "a") as groups:  # The launcher may be gone.
            groups.write(" ".join(map(str, ranks)) + "\n")


def default_min_ranks() -> int | None:
    """`asydagp-run --nnodes MIN:MAX` sets it."""
    return _count("ASYDAGP_MIN_RANKS") or None


def patience(lost_after: float, *, needs_all: bool) -> Patience:
    restarts = _count("TORCHELASTIC_MAX_RESTARTS") > 0
    # Survivors that finished before torchrun came to end them would save a part of the job as the whole.
    is_torn_down = restarts_together() and (restarts or _count("LOCAL_WORLD_SIZE") > 1)
    return Patience(lost_after, restarts or is_torn_down, is_torn_down, needs_all)


def prepare_for_restarts() -> None:
    """torchrun's store outlives an attempt, and `init_process_group` would connect to the last one's addresses.

    A lazy group reads them only at its first collective. All ranks must decide alike, so no restart count is used.
    """
    may_restart = any(
        os.environ.get(name, usual) != usual
        for name, usual in (("TORCHELASTIC_MAX_RESTARTS", "0"), ("GROUP_WORLD_SIZE", "1"))
    )
    if may_restart and can_connect_lazily() and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        os.environ.setdefault("TORCH_GLOO_LAZY_INIT", "1")
