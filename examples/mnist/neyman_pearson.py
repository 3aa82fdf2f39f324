"""Neyman-Pearson classification: raise as few false alarms as can be, while each rank bounds its own miss rate.

Each rank must detect one digit, of which it alone has examples. All ranks have some of the digits to leave alone.

launch/local.sh examples/mnist/neyman_pearson.py [--model network] [--method lagrangian]
"""

import argparse
import json
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import softplus

from examples import common
from examples.mnist import digits
from torch_asydagp import AsyDAGP, constraints

WANTED = (3, 5, 8, 9)
RIDGE, BATCH_SIZE = 0.01, 64
DEFAULT_LRS = {"asydagp": 1.0, "penalty": 0.1, "lagrangian": 0.1}


class Site(NamedTuple):
    """One rank's images: those to detect, and those to leave alone."""

    wanted: Tensor
    others: Tensor


def sites(world: int, *, held_out: bool = False) -> list[Site]:
    images, labels = digits.hold_out(*digits.bundled())[held_out]
    pixels = nn.functional.avg_pool2d(images[:, None].double() / 255, 2).flatten(1)
    pixels = (pixels - 0.13) / 1.5
    others = pixels[~torch.isin(labels, torch.tensor(WANTED))]
    return [
        Site(pixels[labels == WANTED[rank % 4]][rank // 4 :: -(-world // 4)], others[rank::world])
        for rank in range(world)
    ]


def make_model(kind: str) -> nn.Module:
    layers = [nn.Linear(196, 1)] if kind == "linear" else [nn.Linear(196, 32), nn.Tanh(), nn.Linear(32, 1)]
    return nn.Sequential(*layers).double()


def false_alarms(model: nn.Module, others: Tensor) -> Tensor:
    return softplus(model(others)).mean() + RIDGE / 2 * sum(param.square().sum() for param in model.parameters())


def misses(model: nn.Module, wanted: Tensor) -> Tensor:
    """The logistic loss in bits, which is smooth and at least the miss rate."""
    return softplus(-model(wanted)).mean() / math.log(2)


def train_asydagp(args: argparse.Namespace, model: nn.Module, site: Site, loss: Callable[[], Tensor]) -> float:
    bound = constraints.AtMost(lambda: misses(model, site.wanted), args.bound, name="misses")
    options = common.optimizer_options(args, dist.get_world_size() if dist.is_initialized() else 1)
    with AsyDAGP(model.parameters(), args.lr, constraint=bound, writer=args.logdir, **options) as opt:
        for _ in opt.steps(mean=args.steps) if args.model == "network" else opt.steps(tol=1e-8):
            schedule(opt, args, opt.progress)
            opt.zero_grad()
            loss().backward()
            opt.step()
    return opt.stats()["multiplier/misses"]


def train_ddp(args: argparse.Namespace, model: nn.Module, site: Site, loss: Callable[[], Tensor]) -> float:
    """DDP's mean gradient, with a squared penalty or with a multiplier that each rank raises by its excess."""
    opt, multiplier, world = torch.optim.SGD(model.parameters(), args.lr), 0.0, dist.get_world_size()
    for step in range(args.steps):
        schedule(opt, args, step)
        opt.zero_grad()
        excess = misses(model, site.wanted) - args.bound
        pushed = args.weight * excess.item() + (multiplier if args.method == "lagrangian" else 0.0)
        multiplier = max(0.0, pushed)
        (loss() + world * multiplier * excess).backward()
        gradients = [param.grad for param in model.parameters()]
        flat = nn.utils.parameters_to_vector(gradients) / world
        dist.all_reduce(flat)
        nn.utils.vector_to_parameters(flat, gradients)
        opt.step()
    return multiplier


def schedule(opt: torch.optim.Optimizer, args: argparse.Namespace, step: int) -> None:
    """Minibatches need an lr that falls, here over the last third."""
    if args.model == "network":
        opt.param_groups[0]["lr"] = args.lr * min(1.0, max(0.0, 3 * (1 - step / args.steps)))


def solve_linear(everyone: list[Site], bound: float) -> Tensor:
    """Return CVXPY's weights and bias."""
    import cvxpy as cp

    weights, bias = cp.Variable(196), cp.Variable()
    alarms = sum(cp.sum(cp.logistic(site.others.numpy() @ weights + bias)) / len(site.others) for site in everyone)
    limits = [
        cp.sum(cp.logistic(-site.wanted.numpy() @ weights - bias)) / len(site.wanted) <= bound * math.log(2)
        for site in everyone
    ]
    objective = alarms / len(everyone) + RIDGE / 2 * (cp.sum_squares(weights) + cp.square(bias))
    cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return torch.tensor([*weights.value, bias.value.item()])


@torch.no_grad()
def score(model: nn.Module, world: int) -> dict[str, object]:
    training, held_out = sites(world), sites(world, held_out=True)
    return {
        "objective": sum(false_alarms(model, site.others).item() for site in training) / world,
        "bounds": [misses(model, site.wanted).item() for site in training],
        "held-out false alarms": (model(torch.cat([site.others for site in held_out])) > 0).double().mean().item(),
        "held-out miss rates": [(model(site.wanted) <= 0).double().mean().item() for site in held_out],
    }


def train(args: argparse.Namespace, rank: int, world: int) -> tuple[nn.Module, float]:
    """Return the model, and this rank's multiplier."""
    site = sites(world)[rank]
    torch.manual_seed(args.seed)
    model = make_model(args.model)
    torch.manual_seed(args.seed * world + rank)

    def loss() -> Tensor:
        batch = site.others if args.model == "linear" else site.others[torch.randint(len(site.others), (BATCH_SIZE,))]
        return false_alarms(model, batch)

    return model, (train_asydagp if args.method == "asydagp" else train_ddp)(args, model, site, loss)


def parse_flags(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", choices=["linear", "network"], default="linear")
    parser.add_argument("--bound", type=float, default=0.2, help="on each rank's miss rate")
    parser.add_argument("--method", choices=DEFAULT_LRS, default="asydagp")
    parser.add_argument("--weight", type=float, default=1.0, help="the penalty's, or the multiplier's step")
    parser.add_argument("--lr", type=float)
    parser.add_argument("--steps", type=int, default=1000, help="for the network, and for the rivals")
    parser.add_argument("--check", action="store_true", help="compare the linear model with CVXPY's")
    common.add_flags(parser, "neyman_pearson")
    args = parser.parse_args(arguments)
    args.lr = DEFAULT_LRS[args.method] if args.lr is None else args.lr
    return args


if __name__ == "__main__":
    flags = parse_flags()
    own_rank, size = common.start(flags)
    trained, own_multiplier = train(flags, own_rank, size)
    print(f"rank {own_rank} detects {WANTED[own_rank % 4]}, and its bound's multiplier is {own_multiplier:.6f}")
    if own_rank == 0:
        results = score(trained, size)
        if flags.check and flags.model == "linear":
            found = nn.utils.parameters_to_vector(trained.parameters())
            results["furthest from CVXPY's weights"] = (
                (found - solve_linear(sites(size), flags.bound)).abs().max().item()
            )
        print(json.dumps(results, indent=1))
    common.stop()
