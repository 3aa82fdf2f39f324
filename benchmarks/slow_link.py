"""The flagship on four hosts whose links are rate-limited, with and without 16-bit messages."""

import argparse
import contextlib
import subprocess

from benchmarks import race, ranks
from benchmarks.hosts import Hosts
from benchmarks.workloads import Flagship

RACE = race.Race(Flagship, race.FLAGSHIP_RATES, 20)
ENTRANTS = {"AsyDAGP": ("AsyDAGP", {}), "AsyDAGP, compress": ("AsyDAGP", {"compress": True}), "DDP": ("DDP", {})}


def measure(hosts: Hosts, label: str, rate: float, seed: int) -> tuple[float, float]:
    """Return the seconds to the target, and the megabytes that a host sent in the whole run."""
    name, options = ENTRANTS[label]
    before = hosts.bytes_sent(0)
    curve = race.run_once(RACE, name, rate, seed, ranks.Setting(namespaces=hosts.names), **options)
    return race.arrival(RACE, curve), (hosts.bytes_sent(0) - before) / 1e6


def main(megabits: float = 10, repeats: int = 5) -> None:
    with contextlib.ExitStack() as stack:
        try:
            hosts = stack.enter_context(Hosts(RACE.size))
            for index in range(RACE.size):
                hosts.limit(index, megabits)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"Skipped: slow links need Linux, root, iproute2 and tbf: {getattr(error, 'stderr', error)}")
            return
        setting = ranks.Setting(namespaces=hosts.names)
        rates = {label: race.best_rate(RACE, name, setting, **options) for label, (name, options) in ENTRANTS.items()}
        runs = [{label: measure(hosts, label, rate, seed) for label, rate in rates.items()} for seed in range(repeats)]
    rows = [
        [label, f"{rate:g}", *map(ranks.spread, zip(*(run[label] for run in runs), strict=True))]
        for label, rate in rates.items()
    ]
    print(ranks.table([f"at {megabits:g} Mbit/s", "best lr", "seconds", "MB sent by a host"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabits", type=float, default=10, help="what a host may send a second")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    main(args.megabits, args.repeats)
