"""Reading topology files, however an editor, a spreadsheet or NumPy saved them."""

import io
import itertools
import json
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import NamedTuple

MOST_BYTES = 32 << 20  # The complete graph on 1,024 ranks takes 8 MB, and a million lines.
_MOST_LINES, _MOST_COLUMNS = 1_100_000, 1 << 11
_LIMIT = "the limit for a topology file; see Topology.from_edges"

_NUMBER = re.compile(r"[-+\u2212]?[\d.]+(?:[eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A|(?:REF|VALUE|DIV/0|NUM|NULL)!|NAME\?).*")  # A spreadsheet's error cell is no comment.
_EMPTY_CELL = re.compile(r"(^|[,;\t]) *[,;\t] *[^\s,;]")
_SOURCES = {"src", "source", "from", "sender"}
_TARGETS = {"dst", "dest", "destination", "target", "to", "receiver"}


class _Line(NamedTuple):
    number: int
    text: str
    fields: list[str]
    has_attributes: bool  # networkx ends each edge with a dict of them.


def read_edges(path: str | os.PathLike[str]) -> set[tuple[int, int]]:
    """Only the first lines are held, as many as a matrix could have."""
    lines = _lines(path)
    first = list(itertools.islice(lines, 4))
    first += itertools.islice(lines, max((len(line.fields) for line in first), default=0) + 1)
    start = next((at for at, line in enumerate(first[:3]) if not _is_heading(line.fields)), min(3, len(first)))
    headings, rows = first[:start], first[start:]
    if not rows:
        where = f", line {headings[-1].number}" if headings else ""
        raise ValueError(f"{path}{where}: no edges found; each line needs two ranks, such as '0 1'")
    named = _named_columns(headings[-1], rows[0]) if headings else None
    if named is None and _is_matrix(rows):
        raise ValueError(
            f"{path} looks like an adjacency matrix, which does not say whether rows or columns send. List the "
            "edges, or if rows send, pass networkx.DiGraph(numpy.loadtxt(path)) to Topology.from_networkx"
        )
    columns, edges, has_more = named or (0, 1), set(), False
    for row in itertools.chain(rows, lines):
        ranks = [_rank(row.fields[at]) if at < len(row.fields) else None for at in columns]
        # Unless a header says what they are, lines of several lengths could be lists of neighbours.
        is_ragged = len(row.fields) != len(rows[0].fields)
        if named and len(headings[-1].fields) > 2:  # An empty cell would shift those after it.
            is_ragged = len(row.fields) < len(headings[-1].fields) and bool(_EMPTY_CELL.search(row.text))
        if ranks[0] is None or ranks[1] is None or is_ragged:
            raise ValueError(
                f"{path}, line {row.number}: expected two ranks, the sender and then the receiver, such as '0 1', "
                f"and the same columns on every line; got {row.text.strip()[:80]!r}"
            )
        edges.add((ranks[0], ranks[1]))
        has_more |= row.has_attributes or len(row.fields) > max(columns) + 1
    if has_more:
        warnings.warn(
            f"{path}: columns {columns[0] + 1} and {columns[1] + 1} are read as sender and receiver. Weights and "
            "other columns are ignored, since each rank weighs its neighbours equally",
            RuntimeWarning,
            stacklevel=3,
        )
    return edges


def _lines(path: str | os.PathLike[str]) -> Iterator[_Line]:
    with open(path, "rb") as file:
        if len(raw := file.read(MOST_BYTES + 1)) > MOST_BYTES:
            raise ValueError(f"{path} is over {MOST_BYTES >> 20} MiB, {_LIMIT}")
    # Only digits and separators carry meaning, so a comment in another code page may be garbled.
    text_file = io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), "replace")
    if text_file.read().count("\n") > _MOST_LINES:
        raise ValueError(f"{path} has over {_MOST_LINES:,} lines, {_LIMIT}")
    text_file.seek(0)
    for number, line in enumerate(text_file, 1):
        line = re.sub(r"[\ufeff\u200b\x1a\n]", "", unicodedata.normalize("NFKC", line))
        text, brace, attributes = _COMMENT.sub("", line).strip().partition("{")
        if brace and not attributes.endswith("}"):
            text += brace + attributes
        if len(fields := _fields(text)) > _MOST_COLUMNS:
            raise ValueError(f"{path}, line {number}: there are over {_MOST_COLUMNS:,} columns, {_LIMIT}")
        if len(fields) > 2 and "." not in text and re.search(r"[;\t|]|\d +\d", text):
            fields = _fields(
                re.sub(r"(?<=\d),(?=\d)", ".", text)
            )  # Beside another separator, these are decimal commas.
        if fields:
            yield _Line(number, line, fields, attributes not in ("", "}"))


def _fields(text: str) -> list[str]:
    return [field for field in re.split(r"""(?:[\s,;|"']|->)+""", text, maxsplit=_MOST_COLUMNS + 1) if field]


def _rank(field: str) -> int | None:
    try:
        value = float(field) if _NUMBER.fullmatch(field) else -1.0
    except ValueError:
        return None
    return int(value) if value >= 0 and value.is_integer() else None


def _named_columns(heading: _Line, first: _Line) -> tuple[int, int] | None:
    """Return the places of sender and receiver, if a header gives them. pandas puts an unnamed index first."""
    names = [name.lower() for name in heading.fields]
    shift = int(len(first.fields) == len(names) + 1 and bool(re.match(r"""(""|'')?[,;\t]""", heading.text)))
    places = [next((at for at, name in enumerate(names) if name in kind), None) for kind in (_SOURCES, _TARGETS)]
    if len(first.fields) == 2 and len(names) != 2:  # A title, such as "to and from".
        return (1, 0) if places == [len(names) - 1, 0] else None
    if places[0] is not None and places[1] is not None and len(names) + shift >= len(first.fields):
        return places[0] + shift, places[1] + shift
    return (1, 2) if shift and len(names) > 1 else None


def _is_matrix(rows: list[_Line]) -> bool:
    """It is about square, with or without labels, and its first two columns make no sound list of edges."""
    width = len(rows[-1].fields)
    if width < 3 or not 3 <= len(rows) <= width or len(rows) < width - 1:
        return False
    pairs = [tuple(map(_rank, row.fields[:2])) for row in rows]
    is_sound = len(set(pairs)) == len(pairs) and all(None not in pair and len(set(pair)) == 2 for pair in pairs)
    is_square = all(len(row.fields) == width for row in rows[1:]) and len(rows[0].fields) >= width - 1
    return (
        is_square
        and (not is_sound or len(rows[0].fields) < width)
        and all(_NUMBER.fullmatch(row.fields[-1]) for row in rows)
    )


def _is_heading(fields: list[str]) -> bool:
    """Tell a title or a header from a mistyped edge, which has a number where a rank would stand."""
    numbers = [bool(_NUMBER.fullmatch(field)) or field.startswith("#") for field in fields]
    return not numbers[0] and sum(numbers) < (1 if len(fields) <= 2 else 2)
