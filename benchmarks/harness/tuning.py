"""One search for every method's settings, on a seed that is never reported. `tuned.json` keeps what it has found."""

import argparse
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Trial, mean

SEED = 100
STORED = Path(__file__).parents[1] / "tuned.json"

Setting = dict[str, Any]
Axis = Callable[[Setting], list[Setting]]  # A setting's neighbours in one direction.
Costs = Callable[[list[Setting]], Sequence[Any]]


def add_flags(parser: argparse.ArgumentParser) -> None:
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--tune", action="store_true", help="search again, though tuned.json has settings")
    how.add_argument("--untuned", action="store_true", help="never search: take first guesses where it has none")


def along(name: str, grid: Sequence[Any]) -> Axis:
    def neighbors(setting: Setting) -> list[Setting]:
        below, above = [each for each in grid if each < setting[name]], [each for each in grid if each > setting[name]]
        return [setting | {name: value} for value in below[-1:] + above[:1]]

    return neighbors


# Steps of about 1.5 times.
LRS = [float(f"{digits}e{power}") for power in range(-6, 2) for digits in (1, 1.5, 2, 3, 5, 7)]
LR = along("lr", LRS)
OUTER_LR = along("outer_lr", (0.3, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0))
MOMENTUM = along("momentum", (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95))


def climb(start: Setting, axes: Sequence[Axis], costs: Costs) -> Setting:
    """Go along each axis in turn for as long as the cost falls. Return a setting that no neighbour beats."""
    known: dict[str, Any] = {}
    best, axis, unmoved = start, 0, 0
    while unmoved < len(axes):
        near = {repr(each): each for each in (best, *axes[axis](best))}
        if new := [key for key in near if key not in known]:
            known.update(zip(new, costs([near[key] for key in new]), strict=True))
        if (better := near[min(near, key=known.__getitem__)]) == best:
            axis, unmoved = (axis + 1) % len(axes), unmoved + 1
        else:
            best, unmoved = better, 0
    return best


def tuned(args: argparse.Namespace, name: str, guess: Setting, axes: Sequence[Axis], costs: Costs) -> Setting:
    """Return the setting stored under this name, or else find and store one."""
    stored = _read().get(name)
    if args.untuned or (stored is not None and not args.tune):
        return stored or guess
    best = climb(stored or guess, axes, costs)
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted((_read() | {name: best}).items()))
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return best


def tuned_trial(
    args: argparse.Namespace,
    trial: Trial,
    guess: Setting | None = None,
    axes: Sequence[Axis] = (),
    apply: Callable[..., Trial] = Trial.but,
) -> Trial:
    """Tune the lr and the options in `guess`, for the held-out loss. `apply` makes a setting's trial."""

    def losses(settings: list[Setting]) -> list[float]:
        return [mean(each).loss for each in outcomes([apply(trial, **setting) for setting in settings], [SEED])]

    name = f"{trial.task}, {trial.optimizer}, {trial.length} steps, {trial.split}: {trial.label}"
    return apply(trial, **tuned(args, name, {"lr": trial.lr} | (guess or {}), [LR, *axes], losses))


def _read() -> dict[str, Setting]:
    return json.loads(STORED.read_text())
