"""Stands for the package `benchmarks` when a script in this folder is started by its path, not with -m."""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parent)]
