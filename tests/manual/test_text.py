"""The manual's links, tables, names and commands."""

import dataclasses
import inspect
import re
import shlex

import pytest

from benchmarks.harness import results
from tests.manual.pages import PAGES, blocks, prose
from tests.support.harness import ROOT
from torch_asydagp import AsyDAGP, Summary, Topology, constraints
from torch_asydagp.launcher import command

each_page = pytest.mark.parametrize("page", PAGES)


def links(page):
    """Return each local link's file, and its anchor."""
    found = (link.partition("#") for link in re.findall(r"\]\((?!https://)(.*?)\)", prose(page)))
    return [(((ROOT / page).parent / path if path else ROOT / page).resolve(), anchor) for path, _, anchor in found]


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        assert path.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], path


def test_the_readme_leads_to_every_page_and_every_image_is_shown():
    assert {(ROOT / page).resolve() for page in PAGES[1:]} <= {path for path, _ in links("README.md")}
    assert set(ROOT.resolve().glob("docs/images/*")) <= {path for page in PAGES for path, _ in links(page)}


@each_page
def test_tables_are_those_of_the_stored_results(page):
    text = (ROOT / page).read_text()
    assert text == results.filled(text, results.read()), "run make bench ARGS=--parts"


def test_every_argument_and_set_is_described():
    api = prose("docs/api.md")
    for name in (*inspect.signature(AsyDAGP).parameters, *(field.name for field in dataclasses.fields(Summary))):
        assert f"`{name}`" in api, name
    assert not [name for name in constraints.__all__ if f"`{name}" not in prose("docs/constraints.md")]
    assert not [name for name in dir(Topology) if name[0] != "_" and name not in prose("docs/topologies.md")]


def test_commands_exist_and_take_their_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ASYDAGP_SECRET", "as the manual asks")
    (tmp_path / "train.py").touch()
    commands = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands += [line for page in PAGES for line in re.findall(r"`((?:make|python -m) [^`]+)`", prose(page))]
    for words in (shlex.split(re.sub(r"^\w+=\S+ ", "", line), comments=True) for line in set(commands)):
        if words[0] == "make":
            assert re.search(f"^{words[1]}:", (ROOT / "Makefile").read_text(), re.M), words
        elif words[0] in ("asydagp-run", "torchrun"):
            assert command._plan(command._parser()[0].parse_args(words[1:]))
        elif words[:2] == ["python", "-c"]:
            exec(words[2], {})
        elif words[0] in ("launch/local.sh", "python"):
            path = ROOT / (words[1] if words[1] != "-m" else words[2].replace(".", "/"))
            script = path / "__main__.py" if path.is_dir() else path.with_suffix(".py")
            # Importing a program to ask it would take seconds. `common` has the flags that the examples share.
            source = script.read_text() + (ROOT / "examples/common.py").read_text() * ("common." in script.read_text())
            assert not [word for word in words if word.startswith("--") and f'"{word}"' not in source], words
        else:
            assert words[0] in ("pip", "sysctl", "tensorboard", "export") or (ROOT / words[0]).is_file(), words
