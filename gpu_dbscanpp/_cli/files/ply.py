"""Read the vertices of a PLY file, text or binary."""

from collections import deque
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import names, records
from gpu_dbscanpp._cli.files.records import Damage, Records
from gpu_dbscanpp._cli.files.table import NoRows, Request

TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"},
    **{"int": "i4", "uint": "u4", "float": "f4", "double": "f8"},
}
_READ_TYPES = {
    **TYPES,
    **{f"{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)},
    **{"float32": "f4", "float64": "f8"},
}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[tuple[str, str | None]]
    """Names and NumPy types; None for a list."""

    def row_type(self, order: str) -> np.dtype:
        types = [order + kind for _, kind in self.properties if kind]
        if len(types) < len(self.properties):
            raise ValueError(
                f"The PLY element {self.name!r} has a list, which is read only after the "
                "vertices. Save the points alone, with CloudCompare or MeshLab."
            )
        return records.row_type(types, [1] * len(types))


def open_ply(path: Path, request: Request) -> Records:
    with path.open("rb") as file:
        header = records.header_lines(file, "PLY", "end_header")
        order, elements = _parse(header)
        at = next((at for at, element in enumerate(elements) if element.name == "vertex"), None)
        if at is None or not elements[at].rows or not elements[at].properties:
            raise NoRows("The PLY file has no vertices. Export it again.")
        before, vertices = [element for element in elements[:at] if element.rows], elements[at]
        body = vertices.row_type(order), vertices.rows, not any(e.rows for e in elements[at + 1 :])
        if order == "=":
            lines = records.text_lines(file, "PLY", len(header))
            for element in before:
                deque(islice(lines, element.rows), 0)
            arrays = records.text_body(lines, "PLY", *body)
        else:
            offset = file.tell() + sum(e.rows * e.row_type(order).itemsize for e in before)
            arrays = records.binary_body(path, "PLY", offset, *body)
    source = Records([name for name, _ in vertices.properties], arrays)
    source.position = names.xyz(source.columns, range(len(arrays)))
    if others := [names.printable(e.name) for e in elements if e.rows and e is not vertices]:
        source.notes = [f"Only the vertices are read, not: {names.listed(others)}"]
    return source


def _parse(header: list[list[str]]) -> tuple[str, list[_Element]]:
    """The byte order, which is "=" for text, and the elements."""
    order = None
    elements: list[_Element] = []
    for number, line in enumerate(header[1:-1], 2):
        match line:
            case [] | ["comment" | "obj_info", *_]:
                pass
            case ["format", form, _] if form in _ORDERS:
                order = _ORDERS[form]
            case ["element", name, rows]:
                elements.append(_Element(name, records.count(rows, "PLY"), []))
            case ["property", "list", _, _, name] if elements:
                elements[-1].properties.append((name, None))
            case ["property", kind, name, *more] if elements and kind in _READ_TYPES:
                elements[-1].properties.append((" ".join([name, *more]), _READ_TYPES[kind]))
            case _:
                raise Damage("PLY", f"line {number}, {' '.join(line)[:60]!r}, is not understood")
    if order is None:
        raise Damage("PLY", "its header names no format")
    return order, elements
