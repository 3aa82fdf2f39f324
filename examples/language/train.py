"""A small transformer that learns text byte by byte, with the work shared among the ranks.

launch/local.sh examples/language/train.py [TEXT ...] [--split sorted] [--straggler 3:50]
"""

import argparse
import math
import time
from pathlib import Path

import torch
from torch.utils.data import DataLoader, DistributedSampler
from torch.utils.tensorboard import SummaryWriter

from examples import common
from examples.language import texts, transformer
from torch_asydagp import AsyDAGP

LOG_EVERY = 50


def main(args: argparse.Namespace) -> None:
    rank, world = common.start(args)
    try:
        kinds = [texts.read(path) for path in args.texts] or texts.standard_library(world)
        rows, held_out = texts.cut(kinds, args.context)
        mine = texts.shard(rows, rank, world, args.split, args.seed)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    if args.split == "mixed":  # Any rank can read any row, and so take over those of one that is slow or lost.
        loader = DataLoader(rows, args.batch_size, sampler=DistributedSampler(rows, world, rank, seed=args.seed))
    else:
        shuffled = DistributedSampler(mine, num_replicas=1, rank=0, seed=args.seed * world + rank)
        loader = DataLoader(mine, args.batch_size, sampler=shuffled)
    padding = dict(args.straggler).get(rank, 0.0)
    writer = SummaryWriter(args.logdir / f"rank{rank}")

    torch.manual_seed(args.seed)
    model = transformer.Transformer(args.context, args.width, args.depth)
    adamw = torch.optim.AdamW(model.parameters(), lr=args.lr)
    opt = AsyDAGP(adamw, model=model, writer=writer, **common.optimizer_options(args, world))
    opt.follow(transformer.schedule(opt, math.ceil(args.epochs * len(loader))))
    checkpoints = common.Checkpoints(args, rank, model=model, optimizer=opt)
    common.forget_later_points(writer, opt.progress)

    started, log_at = time.monotonic(), 0
    with opt:
        for batch in opt.batches(loader, args.epochs, progress_bar=True):
            opt.zero_grad()
            loss = transformer.loss(model, batch)
            loss.backward()
            opt.step()
            if opt.progress >= log_at:
                writer.add_scalar("language/batch_loss", loss.item(), opt.progress)
                log_at = opt.progress + LOG_EVERY
            checkpoints.save_if_due()
            if padding:
                time.sleep(padding)

    checkpoints.save()
    summary = opt.finish()
    if rank == summary.ranks[0]:
        print(common.describe(summary))
        print(f"time             {time.monotonic() - started:.1f} s")
        print(f"held-out loss    {transformer.held_out_loss(model, held_out):.4f}")
        print(f"model            {common.save_model(model, summary, args.logdir)}")
    writer.close()
    common.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("texts", type=Path, nargs="*", help="files or folders; by default Python's standard library")
    parser.add_argument("--split", choices=["mixed", "sorted"], default="mixed", help="sorted: a kind of text a rank")
    parser.add_argument("--epochs", type=float, default=1.0)
    parser.add_argument("--lr", type=float, default=0.02)
    parser.add_argument("--batch-size", type=int, default=transformer.BATCH_SIZE)
    parser.add_argument("--context", type=int, default=transformer.CONTEXT)
    parser.add_argument("--width", type=int, default=transformer.WIDTH)
    parser.add_argument("--depth", type=int, default=transformer.DEPTH)
    common.add_flags(parser, "language")
    main(parser.parse_args())
