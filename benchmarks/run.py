"""Run every benchmark and print its table. Each also runs alone, with flags of its own."""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

QUICK = {
    "quality": "--rows language-8 perceptron --seeds 0",
    "parity": "--parts quality --ranks 4 --optimizers AdamW --splits sorted --seeds 0",
    "frameworks": None,
    "race": "--races equal straggler jitter --rivals DDP 'DDP with momentum' --untuned --repeats 3",
    "cost": "--millions 1 10 --repeats 1",
    "finetune": "--works resnet18 --ranks 2",
    "slow_link": "--steps 200 --repeats 1 --splits mixed --rivals 0 --untuned",
    "groups": "--parts cost --millions 2",
    "crashes": None,
    "accuracy": None,
    "bounds": "--seeds 1 --untuned",
    "scale": "--sizes 16 64 256 --real 0",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a sample, with few seeds and little tuning")
    is_quick = parser.parse_args().quick
    for name, flags in QUICK.items():
        if flags is not None or not is_quick:
            print(f"\nbenchmarks.{name}\n", flush=True)
            subprocess.run(
                [sys.executable, "-m", f"benchmarks.{name}", *shlex.split(flags if is_quick else "")],
                check=True,
                cwd=Path(__file__).parents[1],
            )
