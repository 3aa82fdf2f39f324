"""A GPT of 124 M values with random weights, under fused AdamW in bfloat16 autocast. It needs only torch.

With a GPU for each rank, DDP runs on NCCL. Otherwise the ranks take turns on the cards, and DDP has to go through the
host. Plain AdamW, on as many ranks that send nothing, is then the yardstick: no DDP could be quicker.
"""

import argparse
import contextlib
import functools
import statistics
import time

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.parallel import DistributedDataParallel

from benchmarks.harness import ranks
from examples.language.transformer import Block
from examples.reports import Report, Table, rounded
from torch_asydagp import AsyDAGP

WORDS, CONTEXT, HEAD_WIDTH, WARM_UP = 50304, 1024, 64, 10


class GPT(nn.Module):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.embed, self.place, self.norm = (
            nn.Embedding(WORDS, width),
            nn.Embedding(CONTEXT, width),
            nn.LayerNorm(width),
        )
        self.blocks = nn.Sequential(*(Block(width, HEAD_WIDTH) for _ in range(depth)))
        nn.init.normal_(self.embed.weight, std=0.02)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.blocks(self.embed(text[:, :-1]) + self.place.weight[: text.shape[1] - 1])
        logits = functional.linear(self.norm(hidden), self.embed.weight)
        return functional.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())


def time_steps(rank: int, method: str, clips: bool, steps: int, args: argparse.Namespace) -> dict[str, float]:
    device, cuda = torch.device(args.device), torch.cuda if args.device == "cuda" else None
    if cuda:
        cuda.set_device(rank % cuda.device_count())
    with device:
        model = GPT(args.width, args.depth)
    opt = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
    module = DistributedDataParallel(model, gradient_as_bucket_view=True) if method == "DDP" else model
    if is_ours := method.startswith("AsyDAGP"):
        sync_within = 2 if "groups" in method else None
        opt = AsyDAGP(opt, model=model, max_grad_norm=1.0 if clips else None, sync_within=sync_within)

    def step() -> float:
        """Return the host's seconds in the optimizer."""
        opt.zero_grad()
        with torch.autocast(device.type, torch.bfloat16):
            loss = module(torch.randint(WORDS, (args.batch, args.tokens + 1), device=device))
        loss.backward()
        started = time.thread_time()
        if clips and not is_ours:
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        opt.step()
        return time.thread_time() - started

    def now() -> tuple[float, float]:
        """Return the time once the device is idle, and the updates that have come from a neighbour."""
        torch.zeros((), device=device).item()
        stats = opt.stats() if is_ours else {}
        return time.monotonic(), statistics.mean([stats[key] for key in stats if "messages/from" in key] or [0])

    for _ in range(WARM_UP):
        step()
    dist.all_reduce(torch.zeros(1))
    first, host, last = now(), [step() for _ in range(steps)], now()
    peak = cuda.max_memory_allocated() if cuda else 0
    if args.profile and is_ours:
        with torch.profiler.profile() if not rank else contextlib.nullcontext() as profile:
            for _ in range(WARM_UP):
                step()
            now()
        if profile is not None:
            print(profile.key_averages().table(sort_by="self_device_time_total", row_limit=30), flush=True)
    if is_ours:
        opt.finish()
    seconds, updates = ((end - start) / steps for start, end in zip(first, last, strict=True))
    return {"seconds": seconds, "host": statistics.median(host), "peak": peak, "updates": updates}


def measure(args: argparse.Namespace) -> Report:
    cards = torch.cuda.device_count() if args.device == "cuda" else 0
    if args.device == "cuda" and not cards:
        raise SystemExit("torch finds no GPU, and this benchmark needs one")
    size = args.ranks or (3 if cards < 2 else min(cards, 4))
    has_nccl = cards >= size
    setting = ranks.Setting(is_fresh=True, backend="cpu:gloo,cuda:nccl" if has_nccl else "gloo", deadline=120)
    name = f"{size} ranks on {min(cards, size)} {torch.cuda.get_device_name() if cards else 'GPUs'}"

    @functools.cache
    def outcome(method: str, clips: bool) -> dict[str, float]:
        steps = args.steps if has_nccl or method != "DDP" else WARM_UP
        found = ranks.run(size, time_steps, method, clips, steps, args, setting=setting)
        return {key: statistics.mean(each[key] for each in found) for key in found[0]}

    times = "Step, ms", "Over AdamW's", f"Over DDP's on {'NCCL' if has_nccl else 'gloo'}", "Host in `step()`, ms"
    rows = [["Cards", "Method", *times, "Peak, GB", "Steps between updates"]]
    for clips in (False, True):
        for method in ("AdamW", "DDP", "AsyDAGP", *["AsyDAGP, groups of 2"] * (has_nccl and size == 4 and not clips)):
            own = outcome(method, clips)
            ratios = [own["seconds"] / outcome(other, clips)["seconds"] for other in ("AdamW", "DDP")]
            figures = 1000 * own["seconds"], *ratios, 1000 * own["host"], own["peak"] / 1e9
            between = rounded(1 / own["updates"], 2) if own["updates"] else ""
            rows.append([name, method + ", clipped" * clips, *map(rounded, figures), between])
            print(*rows[-1], sep=" | ", flush=True)
    yield Table("gpu", rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--ranks", type=int, help="by default one for each GPU, up to 4, or else 3, for two neighbours")
parser.add_argument("--batch", type=int, default=8, help="rows for each rank; three ranks then take about 50 GB")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--profile", action="store_true", help="also list the kernels of rank 0")
for flag, usual in (("--width", 768), ("--depth", 12), ("--tokens", CONTEXT)):
    parser.add_argument(flag, type=int, default=usual)
parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="the CPU is only for trying this program")
