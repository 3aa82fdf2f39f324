"""The file of results, and the manual's tables and charts, which are made from it.

A table stands in a page between `<!-- table: NAME -->` and `<!-- end -->`. Parts that give tables of one name share it.
"""

import hashlib
import json
import os
import platform
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from examples.reports import Chart, Table

ROOT = Path(__file__).parents[2]
STORED = ROOT / "benchmarks/results.json"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.S)
_CODE = ("torch_asydagp", "examples", "benchmarks", ":!benchmarks/results.json")

Results = dict[str, dict[str, Any]]  # By part.


def read(path: Path = STORED) -> Results:
    return json.loads(path.read_text()) if path.exists() else {}


def write(results: Results, path: Path = STORED) -> None:
    """A row or a curve takes one line."""
    text = json.dumps(results, indent=1, ensure_ascii=False)
    path.write_text(re.sub(r"\[\n[^\[\]{}]*\]", lambda row: re.sub(r"\n *", "", row[0]), text) + "\n")


def record(report: Sequence[Table | Chart]) -> dict[str, Any]:
    return {
        "commit": commit(),
        "machine": machine(),
        "tables": {item.name: item.rows for item in report if isinstance(item, Table)},
        "charts": {item.name: item.panels for item in report if isinstance(item, Chart)},
    }


def commit() -> str:
    """Name the last commit that changed the code, and any changes since by their hash."""

    def git(*arguments: str) -> bytes:
        return subprocess.run(["git", *arguments, *_CODE], cwd=ROOT, capture_output=True).stdout

    last = git("log", "-1", "--format=%h", "--").decode().strip() or "unknown"
    changes = git("diff", "HEAD", "--", ":!benchmarks/tuned.json")  # A run adds to that file.
    return f"{last}+{hashlib.sha256(changes).hexdigest()[:4]}" if changes else last


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"
    return f"{cores}, Python {platform.python_version()}, torch {torch.__version__.split('+')[0]}"


def tables(results: Results) -> dict[str, Table]:
    rows = {"provenance": [["Part", "Minutes", "Commit", "Machine"]]}
    for name, part in results.items():
        rows["provenance"].append([f"`{name}`", part["minutes"], part["commit"], part["machine"]])
        for title, (header, *body) in part["tables"].items():
            rows.setdefault(title, [header]).extend(body)
    return {title: Table(title, own) for title, own in rows.items()}


def filled(page: str, results: Results) -> str:
    known = tables(results)

    def fill(block: re.Match) -> str:
        body = known[block[2]].markdown() if block[2] in known else "*`make bench` has yet to measure this.*"
        return f"{block[1]}\n{body}\n\n{block[3]}"

    return BLOCK.sub(fill, page)


def publish(results: Results) -> None:
    """Rewrite the manual's tables, and draw the charts that it shows."""
    for page in PAGES:
        page.write_text(filled(page.read_text(), results))
    everything = "".join(page.read_text() for page in PAGES)
    for part in results.values():
        for name, panels in part["charts"].items():
            if f"images/{name}.png" in everything:
                Chart(name, panels).draw(ROOT / f"docs/images/{name}.png")
