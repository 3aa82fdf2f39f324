"""Running trials, each only once. Simulated ones run side by side, and real ones have the machine to themselves."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import ranks, real, simulated
from benchmarks.harness.trial import Outcome, Trial

_known: dict[str, Outcome] = {}
_journal: Path | None = None


def keep_journal(path: Path) -> None:
    """Have outcomes outlive the process, so that a benchmark that was stopped goes on where it was."""
    global _journal
    _journal = path
    path.touch()
    _known.update((key, Outcome(*outcome)) for key, outcome in map(json.loads, path.read_text().splitlines()))


def outcomes(trials: Sequence[Trial], seeds: Sequence[int]) -> list[list[Outcome]]:
    """Return each trial's outcome on each seed. Trials take turns, so a change in the machine's speed hits them all."""
    seeded = (trial.but(seed=seed) for seed in seeds for trial in trials)
    new = {trial.key: trial for trial in seeded if trial.key not in _known}.values()
    if virtual := [trial for trial in new if trial.is_simulated]:
        with ranks.pool() as pool:
            for trial, outcome in zip(virtual, pool.map(simulated.run, virtual), strict=True):
                _note(trial, outcome)
    for trial in new:
        if not trial.is_simulated:
            _note(trial, real.run(trial))
    return [[_known[trial.but(seed=seed).key] for seed in seeds] for trial in trials]


def _note(trial: Trial, outcome: Outcome) -> None:
    _known[trial.key] = outcome
    print(f"{trial.key}: loss {outcome.loss:.4f}", file=sys.stderr, flush=True)
    if _journal is not None:
        with _journal.open("a") as file:
            print(json.dumps([trial.key, outcome]), file=file)
