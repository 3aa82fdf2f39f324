"""The flags and the checkpoints that the examples share."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.tensorboard import SummaryWriter

from torch_asydagp import Faults, Summary, Topology

GRAPHS = ["ring", "exponential", "de_bruijn", "complete", "star", "random"]


def add_flags(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument("--seed", type=int, default=0)
    links = parser.add_argument_group("network")
    links.add_argument(
        "--sync-within",
        type=lambda text: int(text) if text.isdigit() else text,
        metavar="host|N",
        help="keep each host's ranks, or every N, in step as one node",
    )
    links.add_argument("--topology", help=f"{', '.join(GRAPHS)}, or an edge-list file")
    links.add_argument("--edge-probability", type=float, default=0.6, help="for the random topology")
    links.add_argument(
        "--straggler", type=_straggler, action="append", default=[], metavar="RANK:MS", help="pad a rank's steps"
    )
    links.add_argument("--drop", type=float, default=0.0, help="the probability that an update is lost")
    links.add_argument("--delay", type=float, default=0.0, help="the mean delay of an update, in seconds")
    links.add_argument("--bits", type=int, choices=[16, 8, 4, 2], help="send this many bits a value")
    links.add_argument("--send-every", type=int, help="the steps for each update; by default as few as the link allows")
    links.add_argument("--min-ranks", type=int, help="start with this many ranks, and let the others join")
    links.add_argument("--lost-after", type=float, default=30.0, help="seconds of silence until a rank is lost")
    files = parser.add_argument_group("output")
    files.add_argument("--logdir", type=Path, default=Path("runs") / name, help="for logs, checkpoints and the model")
    files.add_argument("--save-every", type=float, default=10.0, help="seconds between checkpoints")
    files.add_argument("--resume", action="store_true", help="go on from the checkpoints in --logdir, if any")


def start(args: argparse.Namespace) -> tuple[int, int]:
    """Join the job that torchrun set up, if there is one. Return the rank and the world size."""
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    rank, world = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if strays := [slow for slow, _ in args.straggler if slow >= world]:
        raise SystemExit(f"--straggler names rank {strays[0]}, but the ranks are 0 to {world - 1}")
    return rank, world


def stop() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def optimizer_options(args: argparse.Namespace, world: int) -> dict[str, Any]:
    each = int(os.environ.get("LOCAL_WORLD_SIZE", world)) if args.sync_within == "host" else args.sync_within
    nodes = max(1, world // each) if isinstance(each, int) and each else world
    if args.topology is None:
        topology = None
    elif args.topology == "random":
        topology = Topology.random(nodes, args.edge_probability, args.seed)
    elif args.topology in GRAPHS:
        topology = getattr(Topology, args.topology)(nodes)
    elif Path(args.topology).is_file():
        topology = Topology.from_file(args.topology)
    else:
        raise SystemExit(f"--topology {args.topology} is neither a file nor one of {', '.join(GRAPHS)}")
    faults = Faults(args.drop, args.delay, args.seed) if args.drop or args.delay else None
    named = {name: getattr(args, name) for name in ("sync_within", "send_every", "min_ranks", "lost_after")}
    return {"topology": topology, "faults": faults, "compress": args.bits, **named}


def forget_later_points(writer: SummaryWriter, progress: int) -> None:
    """Keep TensorBoard's curves from doubling back after a restart. The writer was made before the step was known."""
    writer.close()  # The next write opens a new file, which starts with the purge.
    writer.purge_step = progress


class Checkpoints:
    """This rank's checkpoint: the state of each of `parts`. No rank waits for another to save or load."""

    def __init__(self, args: argparse.Namespace, rank: int, **parts: Any) -> None:
        self._path, self._parts = args.logdir / f"checkpoint-rank{rank}.pt", parts
        self._interval, self._saved_at = args.save_every, time.monotonic()
        if args.resume and self._path.exists():
            saved = torch.load(self._path, weights_only=True)
            for name, part in parts.items():
                part.load_state_dict(saved[name])
            print(f"rank {rank} resumed from {self._path}")
        elif args.resume:
            print(f"rank {rank} has no checkpoint at {self._path}")

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= self._interval:
            self.save()

    def save(self) -> None:
        save_atomically({name: part.state_dict() for name, part in self._parts.items()}, self._path)
        self._saved_at = time.monotonic()


def model_name(summary: Summary) -> str:
    """A result that lacks some ranks is named after those it has, so it never passes for the whole job's."""
    return "model" if summary.complete else "model-ranks-" + "-".join(map(str, summary.ranks))


def save_model(model: torch.nn.Module, summary: Summary, logdir: Path) -> Path:
    save_atomically(model.state_dict(), path := logdir / f"{model_name(summary)}.pt")
    return path


def save_atomically(contents: Any, path: Path) -> None:
    """A crash while saving leaves the previous file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        torch.save(contents, file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def describe(summary: Summary) -> str:
    lost = f"; lost {list(summary.lost)}, whose data and sets do not count" if summary.lost else ""
    return f"ranks            {list(summary.ranks)}{lost}\nsteps            {list(summary.steps.values())}"


def _straggler(text: str) -> tuple[int, float]:
    rank, _, milliseconds = text.partition(":")
    if not (rank.isdigit() and milliseconds.replace(".", "", 1).isdigit()):
        raise argparse.ArgumentTypeError(f"expected RANK:MS, such as 3:20, got {text!r}")
    return int(rank), float(milliseconds) / 1000
