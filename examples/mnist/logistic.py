"""The paper's two-digit logistic regression, with the samples split over the ranks.

launch/local.sh examples/mnist/logistic.py [--constrained]
"""

import argparse
import time

import torch
from torch import nn
from torch.nn.functional import logsigmoid

from examples import common
from examples.mnist import digits, reference
from examples.mnist.report import Report
from torch_asydagp import AsyDAGP

TOLERANCES = {"float64": 1e-8, "float32": 1e-5}


def main(args: argparse.Namespace) -> None:
    rank, world = common.start(args)
    features, labels = digits.two_digits(*digits.training_images(args), args.digits, args.samples)
    mine = digits.shard(labels, rank, world, args.split, args.seed)
    dtype = getattr(torch, args.dtype)
    x, y = features[mine].to(dtype), labels[mine].to(dtype)
    report = Report(args, features, labels, rank, world)
    padding = dict(args.straggler).get(rank, 0.0)

    model = nn.Linear(x.shape[1], 1, bias=False, dtype=dtype)  # The last feature is the bias.
    nn.init.zeros_(model.weight)
    opt = AsyDAGP(
        model.parameters(),
        lr=1 / reference.smoothness(features) if args.lr is None else args.lr,
        constraint=reference.rank_set(rank) if args.constrained else None,
        writer=report.writer,
        **common.optimizer_options(args, world),
    )
    checkpoints = common.Checkpoints(args, rank, model=model, optimizer=opt)
    common.forget_later_points(report.writer, opt.progress)

    with opt:
        for step in report.progress(opt.steps(args.steps, seconds=args.seconds, tol=args.tol)):
            opt.zero_grad()
            # Weighted so that the mean of the ranks' losses is the objective, whatever the shards' sizes.
            misfit = -logsigmoid(y * model(x).squeeze(1)).sum() * world
            loss = (misfit + model.weight.square().sum() / 2) / len(labels)
            loss.backward()
            opt.step()
            report.log(step, opt.progress, model)
            checkpoints.save_if_due()
            if padding:
                time.sleep(padding)

    checkpoints.save()
    report.conclude(opt, model)
    common.stop()


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--digits", type=int, nargs=2, choices=range(10), default=[2, 6], metavar="DIGIT")
    parser.add_argument("--samples", type=int, help="how many, half of each digit; by default all")
    parser.add_argument("--constrained", action="store_true", help="give each rank one of four sets")
    parser.add_argument("--dtype", choices=TOLERANCES, default="float64")
    parser.add_argument("--lr", type=float, help="by default 1 / L")
    stopping = parser.add_argument_group("stopping, at whichever comes first; by default at a tol to suit the dtype")
    stopping.add_argument("--steps", type=int, help="once every rank has taken this many")
    stopping.add_argument("--seconds", type=float)
    stopping.add_argument("--tol", type=float, help="once every rank's residuals are under this")
    digits.add_flags(parser)
    common.add_flags(parser, "logistic")
    args = parser.parse_args()
    if args.digits[0] == args.digits[1]:
        parser.error("--digits must be two different digits")
    if args.steps is None and args.seconds is None and args.tol is None:
        args.tol = TOLERANCES[args.dtype]
    return args


if __name__ == "__main__":
    main(parse_flags())
