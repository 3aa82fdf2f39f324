"""Reading the manual."""

import re

from tests.support.harness import ROOT

PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md")),
]
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)


def blocks(page, language):
    return [code for kind, code in _BLOCK.findall((ROOT / page).read_text()) if kind == language]


def prose(page):
    return _BLOCK.sub("", (ROOT / page).read_text())
