"""Run every benchmark and print its table. Each also runs alone, with flags of its own."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    for name in ("parity", "frameworks", "race", "cost", "slow_link", "accuracy"):
        print(f"\nbenchmarks.{name}\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
