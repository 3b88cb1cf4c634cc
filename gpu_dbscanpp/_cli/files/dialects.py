"""Text formats that are more than a table: word vectors, molecular XYZ, PTS and scans in XYZ."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from gpu_dbscanpp._cli.files import cells
from gpu_dbscanpp._cli.files.layout import (
    TextLayout,
    find_layout,
    is_blank,
    split_words,
    text_column,
)
from gpu_dbscanpp._cli.files.records import Damage
from gpu_dbscanpp._cli.files.table import Column, Request

SEVERAL_FRAMES = (
    "The file is XYZ with several frames, which must not be clustered as one. Save one frame: "
    "ase convert -n 0 FILE frame.xyz. Or save a table with a column for the frame, and pass "
    "--group-by."
)
_SCANS = {".xyz", ".xyzi", ".xyzn", ".xyzrgb", ".xyzrgba", ".xyzirgb", ".pts"}
_PTS_NAMES = {
    3: "x y z",
    4: "x y z intensity",
    6: "x y z red green blue",
    7: "x y z intensity red green blue",
}
_COUNT = re.compile(r"\s*([0-9]{1,18})[\s,;]*")
_ATOM = r"\s*(%s)([\s,;|]+[-+]?\d*[.,]?\d[\d.eE+-]*){3}([\s,;|].*)?\s*"
_WORD_VECTOR_WIDTH = 4
"""Narrower rows are a plain table, unless a count or a word that is a quotation mark says not."""


def find_dialect(path: Path, head: list[str], request: Request) -> TextLayout:
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    is_scan = not suffixes.isdisjoint(_SCANS)
    found = _molecule(head, request, is_scan or ".extxyz" in suffixes)
    if found := found or (None if is_scan or request.header else _word_vectors(head)):
        return found
    layout = find_layout(head, request)
    width, count = len(layout.columns), _COUNT.fullmatch("".join(head[: layout.skip]))
    if ".pts" in suffixes and width < 3 and head[0].strip().isdecimal():
        raise Damage("PTS", "no x, y and z follow its count")
    # A PTS file counts the points of each scan on a line above them.
    if count and width >= 3 and (".pts" in suffixes or (width == 7 and not layout.separator)):
        named = _named(layout, _PTS_NAMES.get(width, "x y z"))
        return replace(named, dialect="PTS", position=(0, 1, 2), counted=int(count[1]))
    return replace(layout, dialect="scan") if is_scan else layout


def _named(layout: TextLayout, names: str) -> TextLayout:
    first = [c._replace(name=name) for c, name in zip(layout.columns, names.split(), strict=False)]
    return replace(layout, columns=first + layout.columns[len(first) :])


def _molecule(head: list[str], request: Request, by_suffix: bool) -> TextLayout | None:
    """A count, a line of free text, then an element and its x, y and z on each line."""
    if len(head) < 3 or not (first := _COUNT.fullmatch(head[0])) or not (count := int(first[1])):
        return None
    atom = re.compile(_ATOM % (r"[A-Za-z]\w*|\d{1,3}" if by_suffix else r"[A-Za-z]{1,2}\d*"))
    atoms, rest = head[2 : 2 + count], [line for line in head[2 + count :] if not is_blank([line])]
    has_frames = bool(rest and _COUNT.fullmatch(rest[0]))
    if not all(atom.fullmatch(line) or is_blank([line]) for line in atoms):
        return None
    if atom.fullmatch(head[1]) and not (len(atoms) == count and atom.fullmatch(atoms[-1])):
        return None  # a count and its rows, with no line between
    if head[2].lstrip()[:1].isdigit() and (
        atom.fullmatch(head[1]) or re.search(r"(?i)x\W+y", head[1])
    ):
        return None  # a scan whose x is whole
    if has_frames:
        raise ValueError(SEVERAL_FRAMES)
    layout = find_layout(["\n", "\n", *atoms], replace(request, header=False))
    layout = replace(layout, skip=2, dialect="XYZ", counted=count)
    if re.search(r"Properties=(?!\"?\w+:[SI]:1:pos:R:3)", head[1]):
        if request.columns is None:
            raise ValueError("Its line 2 does not put pos after the species. Pass --columns.")
        return layout
    return replace(_named(layout, "element x y z"), position=(1, 2, 3))


def _word_vectors(head: list[str]) -> TextLayout | None:
    """word2vec, fastText or GloVe: a word and its numbers, perhaps below their two counts.

    Any characters make a word, so quotation marks and # have no meaning there.
    """
    counts = re.fullmatch(r"([0-9]{1,18})[ \t]+([0-9]{1,6})\s*", "".join(head[:1]))
    lines = [line for line in head[bool(counts) :] if line.strip(" \t\r\n\x1a")]
    widths = Counter(len(re.findall(r"[^ \t\r\n]+", line)) - 1 for line in lines)
    width = widths.most_common(1)[0][0] if lines else 0
    if width < 2 or (counts and int(counts[2]) != width):
        return None
    rows = [row for _, row in split_words(lines, width, 0) if len(row) > 1 or row[0][:1] != "#"]
    if any(len(row) <= width or not all(map(cells.is_number, row[1:])) for row in rows) or not rows:
        return None
    words = [row[0] for row in rows]
    numbers = [word for word in words if cells.is_number(word)]
    if counts:  # the words may be the numbers of a graph's nodes
        is_words = 2 * sum(not word.isdigit() for word in numbers) < len(words)
    else:
        quoted = any(re.fullmatch(r'".+"', word) for word in words)
        # Such as "a,0.5 1.5", which is a name and a vector with a comma between them.
        joined = 2 * sum(bool(re.search(r"[,;|(\[].*\d", word)) for word in words) >= len(words)
        fractions = 2 * sum("." in cell for row in rows for cell in row[1:]) > width * len(rows)
        is_words = 2 * len(numbers) < len(words) and not joined and fractions
        is_words &= '"' in words or (width >= _WORD_VECTOR_WIDTH and not quoted)
        is_words &= 2 * sum(map(cells.is_dressed_number, words)) < len(words)
    if not is_words:
        return None
    columns = [text_column(None, list(column)) for column in [*zip(*rows, strict=True)][1:]]
    word = Column(None, "text")
    layout = TextLayout(None, int(bool(counts)), [word, *columns], rows, [], None, words=True)
    return replace(layout, dialect="word vectors", counted=int(counts[1]) if counts else None)
