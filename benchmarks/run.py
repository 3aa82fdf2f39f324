"""Run every benchmark and print its table. Each also runs alone, with flags of its own."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    for script in ("race.py", "cost.py", "slow_link.py", "accuracy.py"):
        print(f"\nbenchmarks/{script}\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script)], check=True)
