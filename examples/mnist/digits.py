"""Loading MNIST and splitting it over the ranks."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


def bundled() -> tuple[Tensor, Tensor]:
    """Return the 5,000 images that ship with the examples, and their labels."""
    with np.load(Path(__file__).parent / "data" / "mnist5k.npz") as arrays:
        return torch.from_numpy(arrays["images"]), torch.from_numpy(arrays["labels"]).long()


def full(root: Path, *, train: bool) -> tuple[Tensor, Tensor]:
    """Read full MNIST from `root`, downloading it there first if need be."""
    try:
        from filelock import FileLock
        from torchvision.datasets import MNIST
    except ImportError:
        raise SystemExit('full MNIST needs torchvision: pip install ".[mnist]"') from None
    try:
        dataset = MNIST(root, train=train)
    except RuntimeError:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / "download.lock"):  # Ranks on one machine share the folder.
            dataset = MNIST(root, train=train, download=True)
    return dataset.data, dataset.targets


def hold_out(images: Tensor, labels: Tensor) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Split into a training set and, of every fifth image, a test set."""
    test = torch.arange(len(labels)) % 5 == 4
    return (images[~test], labels[~test]), (images[test], labels[test])


def two_digits(
    images: Tensor, labels: Tensor, pair: Sequence[int], samples: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return unit-length rows of the pixels and a 1, with label +1 for the first digit, -1 for the second."""
    first, second = (images[labels == digit] for digit in pair)
    if samples is not None:
        available = 2 * min(len(first), len(second))
        if not 2 <= samples <= available:
            raise ValueError(f"the number of samples must be from 2 to {available}, got {samples}")
        first, second = first[: samples - samples // 2], second[: samples // 2]
    pixels = torch.cat([first, second]).flatten(1).double()
    rows = torch.nn.functional.pad(pixels, (0, 1), value=1.0)
    signs = torch.cat([torch.ones(len(first)), -torch.ones(len(second))]).double()
    return rows / rows.norm(dim=1, keepdim=True), signs


def shard(labels: Tensor, rank: int, world: int, split: str, seed: int = 0) -> Tensor:
    """Return the indices of one rank's samples. Shards differ in size by at most one."""
    if split == "sorted":
        order = labels.argsort(stable=True)
    else:
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    return order.tensor_split(world)[rank]


def add_flags(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("data")
    data.add_argument("--mnist", type=Path, metavar="DIR", help="use full MNIST, downloaded to DIR if need be")
    data.add_argument("--split", choices=["sorted", "shuffled"], default="sorted", help="how ranks share it")


def training_images(args: argparse.Namespace) -> tuple[Tensor, Tensor]:
    return bundled() if args.mnist is None else full(args.mnist, train=True)
