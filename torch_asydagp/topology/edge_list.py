"""Reading topology files, however an editor or a spreadsheet saved them."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

_RANK = re.compile(r"\+?(\d+)(\.0*)?")
_NUMBER = re.compile(r"[-+\u2212]?[\d.]+")
_COMMENT = re.compile(r"#(?!N/A|(?:REF|VALUE|DIV/0|NUM|NULL)!|NAME\?).*")  # A spreadsheet's error cell is no comment.
_SOURCES = {"src", "source", "from", "sender"}
_TARGETS = {"dst", "dest", "destination", "target", "to", "receiver"}


def read_edges(path: str | os.PathLike[str]) -> list[tuple[int, int]]:
    edges: list[tuple[int, int]] = []
    headings: list[int] = []
    target_first = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(Path(path).read_bytes())), 1):
        fields = _fields(line)
        if not fields:
            continue
        ranks = [int(match[1]) for field in fields if (match := _RANK.fullmatch(field))]
        if len(ranks) == len(fields) == 2:
            edges.append((ranks[1], ranks[0]) if target_first else (ranks[0], ranks[1]))
        elif not edges and len(headings) < 3 and _is_heading(fields):
            headings.append(number)
            target_first = fields[0].lower() in _TARGETS and fields[-1].lower() in _SOURCES
        else:
            raise ValueError(
                f"{path}, line {number}: expected two ranks, the sender and then the receiver, "
                f"such as '0 1'; got {line.strip()[:80]!r}"
            )
    if not edges:
        where = f", line {headings[-1]}" if headings else ""
        raise ValueError(f"{path}{where}: no edges found; each line needs two ranks, such as '0 1'")
    return edges


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) * 4 > len(raw):
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    # Only digits and separators carry meaning, so a comment in another code page may be garbled.
    return unicodedata.normalize("NFKC", raw.decode(encoding, errors="replace"))


def _fields(line: str) -> list[str]:
    text = _COMMENT.sub("", re.sub(r"[\ufeff\u200b\x1a]", "", line)).strip()
    text = text.removesuffix("{}")  # networkx ends each edge with its empty attributes.
    return [field for field in re.split(r"""(?:[\s,;|"']|->)+""", text) if field]


def _is_heading(fields: list[str]) -> bool:
    """Tell a title or a header from a mistyped edge, which has a number where a rank would stand."""
    numbers = [bool(_NUMBER.fullmatch(field)) or field.startswith("#") for field in fields]
    return not numbers[0] and sum(numbers) < (1 if len(fields) <= 2 else 2)
