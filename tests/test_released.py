"""Programs written against a release keep working. The files in releases/ are never made again."""

import json
import re
from pathlib import Path

import pytest

from tests.support import interface
from tests.support.harness import ROOT

each_release = pytest.mark.parametrize(
    "release",
    [
        pytest.param(json.loads(path.read_text()), id=path.stem)
        for path in sorted(Path(__file__).with_name("releases").glob("*.json"))
    ],
)


def accepts_every_call(old, new):
    if old is None:
        return True
    (old_places, old_keywords), (new_places, new_keywords) = (
        [part.split() for part in (f"{text} ".replace("* ", "|") + "|").split("|")[:2]] for text in (old, new or "")
    )
    before, now = {*old_places, *old_keywords}, {*new_places, *new_keywords}
    return (
        [name.rstrip("=") for name in new_places[: len(old_places)]] == [name.rstrip("=") for name in old_places]
        and all(name in now or f"{name}=" in now for name in before)
        and all(name.endswith("=") or name.startswith("*") for name in now - before)
    )


@pytest.mark.parametrize(
    ("new", "fine"),
    [
        ("a b= * c=", True),
        ("a= b= d= * e= c=", True),
        ("a b= c=", True),
        ("a b * c=", False),
        ("b= a * c=", False),
        ("a * b= c=", False),
        ("a b=", False),
        ("a b= * c= d", False),
        (None, False),
    ],
)
def test_what_counts_as_a_break(new, fine):
    assert accepts_every_call("a b= * c=", new) == fine


@each_release
def test_names_and_arguments(release):
    now = interface.names()
    assert not release["names"].keys() - now.keys()
    assert not {name: now[name] for name, old in release["names"].items() if not accepts_every_call(old, now[name])}


@each_release
def test_flags(release):
    for script, old in release["flags"].items():
        assert (ROOT / script).exists()
        now = interface.flags(script)
        for flag, (count, *choices) in old.items():
            assert flag in now and now[flag][0] == count, (script, flag)
            assert len(now[flag]) == 1 or set() < set(choices) <= set(now[flag][1:]), (script, flag)


@each_release
def test_scripts_and_make_targets(release):
    assert all((ROOT / path).exists() for path in release["files"])
    assert set(release["make"]) <= set(re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M))
