"""A small convolutional network on all ten digits, with Adam, minibatches and shards sorted by label.

launch/local.sh examples/mnist/network.py
"""

import argparse
import time

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from examples import common
from examples.mnist import digits
from torch_asydagp import AsyDAGP

STEPS, BATCH_SIZE, LR = 1500, 32, 5e-3


def make_model() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 7 * 7, 10),
    )


def batch_loss(model: nn.Module, images: Tensor, labels: Tensor, batch_size: int = BATCH_SIZE) -> Tensor:
    batch = torch.randint(len(labels), (batch_size,))
    return nn.functional.cross_entropy(model(images[batch].unsqueeze(1) / 255), labels[batch])


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    return (model(images.unsqueeze(1) / 255).argmax(1) == labels).float().mean().item()


def main(args: argparse.Namespace) -> None:
    rank, world = common.start(args)
    if args.mnist is None:
        (images, labels), held_out = digits.hold_out(*digits.bundled())
    else:
        (images, labels), held_out = digits.training_images(args), digits.full(args.mnist, train=False)
    mine = digits.shard(labels, rank, world, args.split, args.seed)
    images, labels = images[mine], labels[mine]
    padding = dict(args.straggler).get(rank, 0.0)
    writer = SummaryWriter(args.logdir / f"rank{rank}")

    torch.manual_seed(args.seed * world + rank)
    model = make_model()
    adam = torch.optim.Adam(model.parameters(), lr=args.lr)
    opt = AsyDAGP(adam, model=model, writer=writer, **common.optimizer_options(args, world))
    checkpoints = common.Checkpoints(args, rank, model=model, optimizer=opt)
    common.forget_later_points(writer, opt.progress)

    with opt:
        for step in tqdm(opt.steps(args.steps), desc="rank 0", total=args.steps, disable=rank > 0):
            opt.zero_grad()
            loss = batch_loss(model, images, labels, args.batch_size)
            loss.backward()
            opt.step()
            if step % 100 == 0:
                writer.add_scalar("mnist/batch_loss", loss.item(), opt.progress)
                writer.add_scalar("mnist/held_out_accuracy", accuracy(model, *held_out), opt.progress)
            checkpoints.save_if_due()
            if padding:
                time.sleep(padding)

    checkpoints.save()
    summary = opt.finish()
    if rank == summary.ranks[0]:
        print(common.describe(summary))
        print(f"test accuracy    {accuracy(model, *held_out):.3f}")
        print(f"model            {common.save_model(model, summary, args.logdir)}")
    writer.close()
    common.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=STEPS, help="stop once every rank has taken this many")
    parser.add_argument("--batch-size", type=int, default=BATCH_SIZE)
    parser.add_argument("--lr", type=float, default=LR)
    digits.add_flags(parser)
    common.add_flags(parser, "network")
    main(parser.parse_args())
