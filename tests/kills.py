"""What kills cost the language example: its loss after many, and the time of each beside DDP's. `make soak`.

AsyDAGP runs under asydagp-run. DDP runs under torchrun --max-restarts, and saves as often as the example does.
"""

import argparse
import contextlib
import random
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from examples import common
from examples.language import texts, transformer
from tests.support.harness import command, torchrun

EXAMPLE = ["-m", "examples.language.train", "--resume", "--save-every", 2]


def train_with_ddp(folder, steps, pad):
    dist.init_process_group("gloo")
    rank, path, saved_at = dist.get_rank(), folder / "checkpoint-rank0.pt", time.monotonic()
    mine = texts.shard(texts.cut(texts.standard_library(4), transformer.CONTEXT)[0], rank, 4, "mixed")
    model = transformer.Transformer()
    opt = torch.optim.AdamW(model.parameters(), lr=0.02)
    parts = model, opt, (schedule := transformer.schedule(opt, steps))
    for part, state in zip(parts, torch.load(path) if path.exists() else (), strict=False):
        part.load_state_dict(state)
    module = torch.nn.parallel.DistributedDataParallel(model)
    while schedule.last_epoch < steps:
        opt.zero_grad()
        transformer.loss(module, mine[torch.randint(len(mine), (transformer.BATCH_SIZE,))]).backward()
        opt.step()
        schedule.step()
        time.sleep(pad)
        if rank == 0 and time.monotonic() - saved_at > 2:
            common.save_atomically([part.state_dict() for part in parts], path)
            saved_at = time.monotonic()


def run(launch, blows, seed):
    """Strike a random rank each time that the job has been whole for a moment. Return the seconds and the output."""
    generator, struck = random.Random(seed), 0
    with tempfile.TemporaryDirectory() as name, command(launch(folder := Path(name)), folder / "log") as launcher:
        started, since, watched = time.monotonic(), time.time(), "checkpoint-rank0.pt"
        while struck < len(blows):
            assert launcher.poll() is None, (
                f"the job ended after {struck} blows: {(folder / 'log').read_text()[-2000:]}"
            )
            time.sleep(0.1)
            if (folder / watched).exists() and (folder / watched).stat().st_mtime > since + 0.5:
                time.sleep(generator.uniform(0, 2))
                with contextlib.suppress(psutil.NoSuchProcess):
                    rank = (victim := generator.choice(launcher.children())).environ()["RANK"]
                    victim.send_signal(blows[struck])
                    struck, since = struck + 1, time.time() + 1
                    watched = f"checkpoint-rank{rank if (folder / f'checkpoint-rank{rank}.pt').exists() else 0}.pt"
        assert launcher.wait(900) == 0, (folder / "log").read_text()[-2000:]
        return time.monotonic() - started, (folder / "log").read_text()


def main(args):
    pads = [f"--straggler={rank}:{1000 * args.pad}" for rank in range(4)]

    def ours(folder):
        return [
            "asydagp-run",
            "--nproc-per-node=4",
            "--max-restarts=99",
            *EXAMPLE,
            f"--epochs={args.epochs}",
            f"--logdir={folder}",
            *pads,
        ]

    def theirs(folder):
        return [*torchrun(4), "--max-restarts=99", "-m", "tests.kills", f"--pad={args.pad}", f"--ddp-in={folder}"]

    blows = [signal.SIGTERM if count % 4 == 3 else signal.SIGKILL for count in range(args.kills)]
    calm, struck = run(ours, [], args.seed), run(ours, blows, args.seed)
    losses = [float(re.search(r"held-out loss +(\S+)", output)[1]) for _, output in (calm, struck)]
    print(f"held-out loss {losses[0]} undisturbed, and {losses[1]} after {args.kills} kills")
    print(
        f"AsyDAGP: {calm[0]:.0f} s and {struck[0]:.0f} s, so {(struck[0] - calm[0]) / args.kills:.1f} s a kill",
        flush=True,
    )
    seconds = [run(theirs, [signal.SIGKILL] * count, args.seed)[0] for count in (0, 3)]
    print(
        f"DDP: {seconds[0]:.0f} s, and {seconds[1]:.0f} s with 3 kills, so {(seconds[1] - seconds[0]) / 3:.1f} s a kill"
    )
    assert "ranks            [0, 1, 2, 3]" in struck[1] and losses[1] < 1.02 * losses[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--epochs", type=float, default=3)
    parser.add_argument("--pad", type=float, default=0.15, help="seconds of sleep in a step, as if on an accelerator")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ddp-in", type=Path, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    sys.exit(train_with_ddp(flags.ddp_in, 200, flags.pad) if flags.ddp_in else main(flags))
