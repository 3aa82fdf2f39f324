"""Run the benchmarks, store their results, and rewrite the manual's tables and charts from them.

Run it again to go on where it stopped. With --flags, one part runs with other flags than its usual ones, and only
prints its tables.
"""

import argparse
import functools
import importlib
import shlex
import shutil
import time
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.harness import results
from benchmarks.harness.hosts import skipped_without_hosts
from examples.reports import Report, show


class Part(NamedTuple):
    """A module's flags, and those for `--quick`, which leaves out a part that has none."""

    module: str
    flags: str = ""
    quick: str | None = None


PARTS = {
    "resnet18": Part(
        "benchmarks.finetune",
        "--works resnet18 --seeds 0 1 2",
        "--works resnet18 --conditions equal --steps 8 --untuned",
    ),
    "distilgpt2": Part("benchmarks.finetune", "--works distilgpt2 --conditions equal"),
    "encoder": Part("benchmarks.finetune", "--works encoder --conditions equal --ranks 4"),
    "finetune-link": Part("benchmarks.finetune", "--works resnet18 distilgpt2 --conditions link"),
    "stragglers": Part(
        "benchmarks.stragglers",
        "--splits sorted --seeds 0 1",
        "--splits sorted --seeds 0 --steps 60 --untuned",
    ),
    "frameworks": Part(
        "benchmarks.frameworks",
        "--seeds 1",
        "--cases accelerate --seeds 0 --steps 30",
    ),
    "pretrained": Part("benchmarks.quality", "--tables pretrained"),
    "quality": Part("benchmarks.quality", "--tables quality", "--rows language-4 --seeds 0"),
    "unlike-data": Part("benchmarks.quality", "--tables unlike-data", "--rows texts-sparse perceptron --seeds 0"),
    "real-ranks": Part(
        "benchmarks.quality", "--real --rows encoder wide-4 wide-8 language-16 language-rare perceptron-sparse"
    ),
    "ablations": Part("benchmarks.quality", "--ablations --seeds 0", "--ablations --rows perceptron --seeds 0"),
    "few-bytes": Part("benchmarks.few_bytes", "--seeds 0", "--steps 400 --fewer 50 --seeds 0 --untuned"),
    "slow-link": Part(
        "benchmarks.slow_link",
        "--parts time --rivals 4 --repeats 2",
        "--parts time --rivals 0 --repeats 1 --steps 200 --untuned",
    ),
    "groups": Part("benchmarks.groups", "--parts cost race --seeds 0 1", "--parts cost --millions 0.5"),
    "sites": Part("benchmarks.federated.race", "", "--problems hospitals --methods AsyDAGP FedAvg --seeds 0 --untuned"),
    "cost": Part(
        "benchmarks.cost", "--optimizers AdamW --pauses 10 --repeats 3", "--millions 1 --pauses 10 --repeats 1"
    ),
    "flagship": Part(
        "benchmarks.race",
        "--races equal 'no damping' straggler jitter constrained 'equal, shuffled' 'straggler, shuffled' "
        "'jitter, shuffled' --rivals DDP 'DDP with momentum'",
        "--races equal straggler --rivals DDP 'DDP with momentum' --repeats 1 --untuned",
    ),
    "bounds": Part("benchmarks.bounds", "", "--seeds 1 --steps 100 --untuned"),
    "robustness": Part("examples.paper.robustness", "", "--sizes 4 --graphs ring star --seeds 1"),
    "plateaus": Part("examples.paper.plateaus", "", "--size 16 --problems 4"),
    "paper": Part("examples.paper.run", "", "--experiments loss --seeds 1"),
    "gpu": Part("benchmarks.gpu"),
}


def prepared(part: Part, flags: str, *, tunes: bool) -> Callable[[], Report]:
    module = importlib.import_module(part.module)
    args = module.parser.parse_args(shlex.split(flags))
    args.tune = tunes
    return functools.partial(module.measure, args)


def main(args: argparse.Namespace) -> None:
    if args.flags is not None:
        for name in args.parts:
            with skipped_without_hosts():
                show(prepared(PARTS[name], args.flags, tunes=args.tune)())
        return
    folder = results.ROOT / "runs/bench" / (results.commit() + "-quick" * args.quick + "-tuning" * args.tune)
    if args.again:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    # Only now, since a bare torch cannot import it, and must do for `make bench-gpu`.
    importlib.import_module("benchmarks.harness.runs").keep_journal(folder / "trials.jsonl")
    done = results.read(folder / "results.json")
    for name in args.parts:
        flags = PARTS[name].quick if args.quick else PARTS[name].flags
        if name in done:
            print(f"{name} is done; --again runs it anew")
        elif flags is not None:
            print(f"\n## {name}: {flags}\n", flush=True)
            started = time.monotonic()
            with skipped_without_hosts():
                show(report := list(prepared(PARTS[name], flags, tunes=args.tune)()))
                done[name] = {"minutes": round((time.monotonic() - started) / 60, 1), **results.record(report)}
                results.write(done, folder / "results.json")
    if not args.quick:
        newest = results.read() | done
        results.write(stored := {name: newest[name] for name in PARTS if name in newest})
        results.publish(stored)
    print(f"\nThe results are in {folder / 'results.json' if args.quick else results.STORED}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    usual = [name for name in PARTS if name != "gpu"]
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=usual, help="none only rewrites the manual")
    parser.add_argument("--flags", help='those of the parts themselves, as in --flags="--help"')
    parser.add_argument("--quick", action="store_true", help="a small sample, which leaves the manual alone")
    parser.add_argument("--again", action="store_true", help="forget what has been run at this commit")
    parser.add_argument("--tune", action="store_true", help="search for every setting again, which takes hours")
    main(parser.parse_args())
