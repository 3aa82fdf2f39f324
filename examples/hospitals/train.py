"""One hospital's part in training a model of heart disease. Each of the four starts this on its own.

One is slow, one bounds its own miss rate, and one keeps a head of its own. With --plain, the result is that of pooling.

launch/sites.sh examples/hospitals/train.py
"""

import argparse
import time
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

from examples import common
from examples.hospitals import heart
from torch_asydagp import AsyDAGP, constraints

BOUNDED, WITH_HEAD, SLOW = 1, 2, 3  # The sites' numbers.
BOUND = 0.35


class Model(nn.Module):
    """The head shifts the scores, for a hospital at which far more patients are sick."""

    def __init__(self, *, has_head: bool) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(heart.FEATURES, dtype=torch.float64))
        self.head = nn.Parameter(torch.zeros((), dtype=torch.float64)) if has_head else None

    def forward(self, features: Tensor) -> Tensor:
        return features @ self.weights + (0 if self.head is None else self.head)


def train(args: argparse.Namespace, site: int, patients: heart.Patients) -> Model:
    model = Model(has_head=site == WITH_HEAD and not args.plain)
    bound = constraints.AtMost(lambda: heart.miss_bound(model(patients.sick)), BOUND, name="misses")
    bound = bound if site == BOUNDED and not args.plain else None
    # The hospitals count by their loaders' rows. One batch holds all of them, so that the optimum is exact.
    loader = DataLoader(TensorDataset(*patients), batch_size=len(patients.signs))
    with AsyDAGP(
        model.parameters(), args.lr, model=model, local=model.head, constraint=bound, writer=args.logdir
    ) as opt:
        for features, signs in opt.batches(loader, args.epochs):
            opt.zero_grad()
            heart.loss(model(features), signs, parameters_to_vector(model.parameters())).backward()
            opt.step()
            time.sleep(0.02 * (site == SLOW))
    return model


def describe(scores: Tensor, signs: Tensor) -> str:
    is_right = (scores * signs > 0).double()
    return f"{is_right.mean():4.0%} right, {1 - is_right[signs > 0].mean():4.0%} missed"


def main(args: argparse.Namespace) -> None:
    dist.init_process_group("gloo")
    everyone, site = heart.hospitals(), dist.get_rank()
    if dist.get_world_size() != len(everyone):
        raise SystemExit(f"this needs {len(everyone)} sites, one for each hospital")
    name, own, test = everyone[site]
    model = train(args, site, own).requires_grad_(False)
    common.save_atomically(model.state_dict(), args.logdir / f"{name}.pt")
    # Only this comparison reads the others' rows, which it can since they are public.
    alone, pooled = heart.solve(own), heart.solve(heart.pool(each.train for each in everyone))
    results = {"together": model(test.features), "alone": test.features @ alone, "pooled": test.features @ pooled}
    cells = "   ".join(f"{way}: {describe(scores, test.signs)}" for way, scores in results.items())
    print(f"{name:12} {len(own.signs):3} rows   {cells}\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plain", action="store_true", help="with no bound and no head")
    parser.add_argument("--epochs", type=float, default=1500)
    parser.add_argument("--lr", type=float, default=1.0)
    parser.add_argument("--logdir", type=Path, default=Path("runs/hospitals"), help="for logs and each site's model")
    main(parser.parse_args())
