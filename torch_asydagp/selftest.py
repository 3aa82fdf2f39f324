"""Check that AsyDAGP works on your devices and between your hosts, and show what a step costs there.

Start it as you start your training, with torchrun or asydagp-run and `-m torch_asydagp.selftest`.
Started alone, it launches a rank for each device of this machine, and at least two.
"""

import argparse
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import constraints
from .kernels import compiled, fused
from .optimizer import AsyDAGP

_SECONDS_TO_SOLVE, _SECONDS_TO_TIME = 20.0, 6.0
_TENSORS, _WARM_UP = 50, 3


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m torch_asydagp.selftest", description=__doc__)
    parser.add_argument("--device", help='such as "cpu" or "cuda"; by default the accelerator, if there is one')
    parser.add_argument("--millions", type=float, default=10.0, help="the size of the model that is timed")
    args = parser.parse_args(arguments)
    if not 0.001 <= args.millions < 1e6:
        parser.error("--millions must be at least 0.001")
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    kind = args.device or ("cpu" if accelerator is None else accelerator.type)
    if kind not in ("cpu", accelerator and accelerator.type):
        parser.error(f"torch finds no device of the kind {kind!r} on {socket.gethostname()}")
    count = 1 if kind == "cpu" else torch.accelerator.device_count()
    if "RANK" not in os.environ:
        launcher = [sys.executable, "-m", "torch_asydagp.launcher", f"--nproc-per-node={max(2, count)}"]
        program = ["-m", "torch_asydagp.selftest", "--device", kind, "--millions", str(args.millions)]
        return subprocess.call([*launcher, "--max-restarts=0", "--fail-together", *program])
    if kind != "cpu":
        torch.accelerator.set_device_index(int(os.environ.get("LOCAL_RANK", 0)) % count)
    backend = dist.get_default_backend_for_device(kind)
    is_shared = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > count  # NCCL refuses two ranks on one device.
    dist.init_process_group("gloo" if is_shared or backend == "gloo" else f"cpu:gloo,{kind}:{backend}")
    has_passed = _check(torch.empty(0, device=kind).device, int(args.millions * 1e6))
    dist.destroy_process_group()
    return int(not has_passed)


def _check(device: torch.device, values: int) -> bool:
    kernels = "compiled" if compiled.loops is not None and device.type == "cpu" else "torch's"
    kernels = "Triton's" if fused.serves(device) else kernels
    _say(f"on {socket.gethostname()}, {device}, with {kernels} kernels")
    errors = {
        "the plain rule under constraints": _solve(device, wraps=False, compress=False),
        "a wrapped optimizer, with 4 bits a value": _solve(device, wraps=True, compress=4),
        "the same in step within each host": _solve(device, wraps=True, compress=4, sync_within="host"),
    }
    for name, error in errors.items():
        _say(f"{'ok' if error < 1e-3 else 'FAILED'}: {name} ends {error:.1e} from the optimum")
    _time(device, values)
    return all(error < 1e-3 for error in errors.values())


def _solve(device: torch.device, *, wraps: bool, **options: Any) -> float:
    """Each rank pulls x towards a point of its own. The optimum is their mean, cut off at the last rank's bound."""
    rank, size = dist.get_rank(), dist.get_world_size()
    wave, x = torch.arange(3000, device=device).sin(), torch.zeros(3000, device=device, requires_grad=True)
    target, optimum = wave * 2 * (rank + 1) / (size + 1), wave if wraps else wave.clamp(max=0.5)
    bound = constraints.Box(None, 0.5) if rank == size - 1 and not wraps else None
    inner = torch.optim.SGD([x], 0.2, momentum=0.2) if wraps else [x]
    with AsyDAGP(inner, None if wraps else 0.3, constraint=bound, on_lost="raise", **options) as opt:
        for _ in opt.steps(tol=1e-3, seconds=_SECONDS_TO_SOLVE):
            opt.zero_grad()
            ((x - target).square().sum() / 2).backward()
            opt.step()
    return (x.detach() - optimum).abs().max().item()


def _time(device: torch.device, values: int) -> None:
    params = [torch.zeros(values // _TENSORS, device=device, requires_grad=True) for _ in range(_TENSORS)]
    for param in params:
        param.grad = torch.full_like(param, 1.0 + dist.get_rank())
    adamw = torch.optim.AdamW(params, foreach=device.type != "cpu")
    alone = statistics.median([_seconds_of(adamw.step, params[-1]) for _ in range(2 * _WARM_UP)][_WARM_UP:])
    with AsyDAGP(adamw, on_lost="raise") as opt:
        lengths = []
        for _ in opt.steps(200, seconds=_SECONDS_TO_TIME):
            lengths.append(_seconds_of(opt.step, params[-1]))
            time.sleep(lengths[-1])  # In place of a gradient.
        stats = opt.stats()
    length = statistics.median(lengths[_WARM_UP:] or lengths or [float("nan")])
    _say(f"a step on {values / 1e6:g} M values takes {1000 * length:.1f} ms, and AdamW alone {1000 * alone:.1f} ms")
    for name in (name for name in stats if name.startswith("messages/to_")):
        peer, steps = name.removeprefix("messages/to_"), max(1, stats["steps"])
        megabytes = stats[f"bytes/to_{peer}"] / steps / 1e6
        _say(f"the link to rank {peer} carries {stats[name] / steps:.2f} updates a step, in {megabytes:.1f} MB")


def _seconds_of(step: Callable[[], object], param: Tensor) -> float:
    started = time.perf_counter()
    step()
    param[:1].tolist()  # Wait for the device.
    return time.perf_counter() - started


def _say(text: str) -> None:
    sys.stdout.write(f"rank {dist.get_rank()}: {text}\n")  # In one write, so that the ranks' lines stay whole.
    sys.stdout.flush()


if __name__ == "__main__":
    sys.exit(main())
