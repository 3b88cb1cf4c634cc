"""Read a Parquet file.

A column of equally long lists, such as an embedding, is a vector. The fields of a struct are its
parts: columns with such names as pos.x.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._cli.files import geometry, geoparquet
from gpu_dbscanpp._cli.files.geoparquet import Geometry
from gpu_dbscanpp._cli.files.measurements import is_coordinate, is_whole
from gpu_dbscanpp._cli.files.notations import usual_length
from gpu_dbscanpp._cli.files.records import Damage
from gpu_dbscanpp._cli.files.source import Block, Source, locating, tick_of
from gpu_dbscanpp._cli.files.table import HEAD_ROWS, BadCell, Column, NoRows, Request
from gpu_dbscanpp._extras import import_extra

_BATCH_VALUES = 1 << 21
_STRINGS = ("string", "large_string")
_NANOSECOND_RANGE = 2**63 // 1000
"""The microseconds on either side of 1970 that int64 holds as nanoseconds: 1677 to 2262."""


class _Origin(NamedTuple):
    """Where the values of a column are."""

    field: str
    steps: tuple[int, ...] = ()
    """Down through structs."""
    geometry: str | None = None
    """GeoParquet's name for its encoding, if it is a column of geometry."""
    shape: tuple[int, ...] = ()
    """The lengths of the lists in a cell."""


class Parquet(Source):
    def __init__(self, path: Path, request: Request) -> None:
        self._parquet = import_extra("pyarrow.parquet", "io", "Reading Parquet")
        self._path = path
        self.columns, self._origins = [], list[_Origin]()
        with self._open() as file:
            self.rows, self.schema = file.metadata.num_rows, file.schema_arrow
            self._int96 = [leaf.path for leaf in file.schema if leaf.physical_type == "INT96"]
            if self.rows == 0:
                return
            if (head := next(file.iter_batches(HEAD_ROWS), None)) is None:
                raise OSError(f"it has none of its {self.rows} rows")
            self.geometries = geoparquet.declared(file)
            self._describe(head, self.geometries)

    @contextmanager
    def _open(self, int96_unit: str = "ns") -> Iterator[Any]:
        import pyarrow as pa

        try:
            with self._parquet.ParquetFile(
                self._path, page_checksum_verification=True, coerce_int96_timestamp_unit=int96_unit
            ) as file:
                yield file
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
            raise Damage("Parquet", str(error).strip()) from error

    def _describe(self, head: Any, geometries: dict[str, Geometry]) -> None:
        index = (head.schema.pandas_metadata or {}).get("index_columns", [])
        for name, values in zip(head.schema.names, head.columns, strict=True):
            if found := geometries.get(name) or geoparquet.undeclared(_plain(values)):
                self._add_geometry(name, _plain(values), found)
                continue
            self._add(name, None, _Origin(name), _plain(values))
            column = self.columns[-1]
            if name in index and column.head is not None:
                is_position = is_coordinate(column) and not is_whole(column.head)
                self.columns[-1] = column if is_position else column._replace(kind="index")
            if geometries and name == "bbox":
                self.columns[-1] = self.columns[-1]._replace(secondary=True)
        for at, name in enumerate(head.schema.names):
            if name not in geometries and (
                parts := self._add_fields(name, _Origin(name), _plain(head[at]))
            ):
                self.columns[at] = Column(name, "nested", parts=parts)

    def _add(self, name: str, short: str | None, origin: _Origin, values: Any) -> int:
        import pyarrow as pa

        dtype, shape = _number_type(values.type), _shape(values)
        if _is_text(values.type):
            column = Column(name, "text", cells=[text.strip() for text in as_texts(values)])
        elif pa.types.is_duration(values.type):
            column = Column(name, "text", tick=tick_of(np.dtype(f"m8[{values.type.unit}]")))
        elif dtype is None or (0 in shape and dtype.kind != "f"):
            column = Column(name, "nested" if pa.types.is_nested(values.type) else "text")
        elif 0 in shape:
            problem = "has no vector in its first rows. Drop them."
            column = Column(name, "unreadable", problem=problem)
        else:
            width = int(np.prod(shape))
            column = Column(name, "vector" if width > 1 else "number", None, dtype, width)
            with suppress(BadCell):  # which is reported with its row, if the column is read
                column = column._replace(head=_numbers(values, shape).astype(np.float64))
        self.columns.append(column._replace(short=short, stored_as=str(values.type)))
        self._origins.append(origin._replace(shape=shape))
        return len(self.columns) - 1

    def _add_fields(self, name: str, origin: _Origin, values: Any) -> tuple[int, ...]:
        import pyarrow as pa

        parts: list[int] = []
        for step, field in enumerate(values.type if pa.types.is_struct(values.type) else ()):
            inner = origin._replace(steps=(*origin.steps, step))
            child, title = _plain(values.flatten()[step]), f"{name}.{field.name}"
            parts += self._add_fields(title, inner, child) or [
                self._add(title, field.name, inner, child)
            ]
        return tuple(parts)

    def _add_geometry(self, name: str, values: Any, facts: Geometry) -> None:
        column = Column(name, "unreadable", secondary=facts.secondary)
        try:
            head = _points(values, facts.encoding)
        except BadCell as error:
            column = column._replace(problem=error.problem)
        else:
            width = 2 + (not np.isnan(head[:, 2:]).all())
            column = column._replace(kind="point", head=head[:, :width], dtype=np.dtype("f8"))
            column = column._replace(width=width, axis="lon" if facts.in_degrees else None)
        self.columns.append(column)
        self._origins.append(_Origin(name, geometry=facts.encoding))

    def inspect(self, request: Request) -> None:
        if self.rows == 0:
            raise NoRows("The file has no rows. Export it again.")
        super().inspect(request)

    @cached_property
    def _int96_unit(self) -> str:
        """The finest unit that holds every INT96 timestamp. pyarrow lets the others wrap around."""
        is_far = has_nanoseconds = False
        for coarse, fine in zip(self._int96_ticks("us"), self._int96_ticks("ns"), strict=True):
            is_far |= bool((abs(coarse) >= _NANOSECOND_RANGE).any())
            has_nanoseconds |= not np.array_equal(fine, coarse * 1000)  # both wrap around alike
        if is_far and has_nanoseconds:
            warn(
                f"{self._path.name} has INT96 timestamps outside the years 1677 to 2262, so all of "
                "them are cut to whole microseconds."
            )
        return "us" if is_far else "ns"

    def _int96_ticks(self, unit: str) -> Iterator[np.ndarray]:
        with self._open(unit) as file:
            for batch in file.iter_batches(columns=self._int96):
                for values in batch.columns:
                    yield from _timestamps(values)

    def batches(self, fields: list[str] | None = None) -> Iterator[Any]:
        """Every row, as pyarrow's batches."""
        width = sum(
            column.width
            for column, origin in zip(self.columns, self._origins, strict=False)
            if fields is None or origin.field in fields
        )
        has_int96 = any(
            path.startswith(field) for path in self._int96 for field in fields or self.schema.names
        )
        done = 0
        with self._open(self._int96_unit if has_int96 else "ns") as file:
            for batch in file.iter_batches(max(1, _BATCH_VALUES // width), columns=fields):
                done += batch.num_rows
                if batch.num_rows:
                    yield batch
            if done != self.rows:
                raise OSError(f"it has {done} of its {self.rows} rows")

    def blocks(self, numbers: list[int], texts: list[int], gaps: bool) -> Iterator[Block]:
        fields = list(dict.fromkeys(self._origins[at].field for at in [*numbers, *texts]))
        if any(self.schema.names.count(name) > 1 for name in fields):
            raise ValueError("Two columns of the file share a name. Rename one.")
        start = 0
        for batch in self.batches(fields):
            values = [self._numbers(batch, at, start) for at in numbers]
            cells = [self._values(batch, at) for at in texts]
            yield values, [c if str(c.type) in _STRINGS else as_texts(c) for c in cells]
            start += batch.num_rows

    def _values(self, batch: Any, at: int) -> Any:
        values = batch[self._origins[at].field]
        for step in self._origins[at].steps:
            values = _plain(values).flatten()[step]
        return values

    def _numbers(self, batch: Any, at: int, start: int) -> np.ndarray:
        origin, values = self._origins[at], _plain(self._values(batch, at))
        with locating(self.columns, at, start):
            if origin.geometry is None:
                return _numbers(values, origin.shape)
            points, width = _points(values, origin.geometry), self.columns[at].width
            if (higher := ~np.isnan(points[:, width:]).all(axis=1)).any():
                raise BadCell(higher.argmax(), "has a z, which other rows lack. Drop the row.")
            return np.pad(points, ((0, 0), (0, 1)), constant_values=np.nan)[:, :width]


def as_texts(values: Any) -> list[str]:
    import pyarrow as pa

    if not isinstance(values.type, pa.BaseExtensionType):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # such as lists, or raw bytes
            return values.cast(pa.string()).fill_null("").to_pylist()
    cells = values.to_pylist()
    return ["" if c is None else c.hex() if isinstance(c, bytes) else str(c) for c in cells]


def _timestamps(values: Any) -> Iterator[np.ndarray]:
    """The counts of the timestamps at any depth of a column."""
    import pyarrow as pa

    if pa.types.is_timestamp(values.type):
        yield values.drop_null().cast(pa.int64()).to_numpy()
    elif pa.types.is_nested(values.type):
        for child in values.flatten() if pa.types.is_struct(values.type) else [values.values]:
            yield from _timestamps(child)


def _is_text(kind: Any) -> bool:
    """Also in a dictionary or as views."""
    return bool(re.match(r"(dictionary<values=)?(large_)?string", str(kind)))


def _plain(values: Any) -> Any:
    """A tensor, or any other extension of pyarrow, as what it is stored in."""
    return getattr(values, "storage", values)


def _is_list(kind: Any) -> bool:
    return bool(re.match(r"(large_|fixed_size_)?list(_view)?<", str(kind)))


def _number_type(kind: Any) -> np.dtype | None:
    """The NumPy type of a column of numbers, or of lists of numbers at any depth."""
    from pyarrow import types

    if _is_list(kind := getattr(kind, "storage_type", kind)):
        return _number_type(kind.value_type)
    if types.is_decimal(kind):
        return np.dtype(np.float64)
    if types.is_floating(kind) or types.is_integer(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        return np.dtype(f"{letter}{kind.bit_width // 8}")
    return None


def _lengths(lists: Any) -> np.ndarray:
    import pyarrow.compute as pc

    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _shape(values: Any) -> tuple[int, ...]:
    """The commonest length of the lists at each depth, empty ones aside."""
    if not _is_list((values := _plain(values)).type):
        return ()
    whole = (_number_type(values.type) or np.dtype(int)).kind != "f"
    usual = usual_length(_lengths(values).tolist(), whole)
    return (int(usual or getattr(values.type, "list_size", 0)), *_shape(values.flatten()))


def _numbers(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """With NaN for each null, and for each number of a list that is null or empty."""
    import pyarrow as pa

    values = _plain(values)
    if not shape:
        if pa.types.is_decimal(values.type):
            # By way of text, which rounds correctly and so agrees with a CSV of the same numbers.
            values = values.cast(pa.string()).cast(pa.float64())
        return values.to_numpy(zero_copy_only=False)
    lengths = _lengths(values)
    rows = np.flatnonzero(lengths)
    wanted = f"does not hold {' x '.join(map(str, shape))} numbers, as other rows do. Drop the row."
    if (odd := lengths[rows] != shape[0]).any():
        raise BadCell(rows[odd.argmax()], wanted)
    try:
        inner = _numbers(values.flatten(), shape[1:]).reshape(len(rows), int(np.prod(shape)))
    except BadCell as error:
        raise BadCell(rows[error.row // shape[0]], wanted) from None
    if len(rows) == len(values):
        return inner
    spread = np.full((len(values), inner.shape[1]), np.nan)
    spread[rows] = inner
    return spread


def _points(values: Any, encoding: str) -> np.ndarray:
    """x, y and perhaps z of a column of geometry."""
    import pyarrow as pa

    if encoding == "wkb" and "binary" in str(values.type) and not values.type.num_fields:
        points, other = geometry.decode_wkb(values)
        if not other.any():
            return points
        raise BadCell(other.argmax(), f"holds geometry that is not points. {geometry.NOT_POINTS}")
    if encoding == "point" and pa.types.is_struct(values.type):
        fields = dict(zip((field.name for field in values.type), values.flatten(), strict=True))
        if {"x", "y"} <= fields.keys():
            return np.column_stack([_numbers(fields[a], ()) for a in "xyz" if a in fields]) * 1.0
    elif encoding == "point" and _number_type(values.type) and len(shape := _shape(values)) == 1:
        has_z = shape[0] > 2 and values.type.value_field.name != "xym"
        if shape[0] >= 2:
            return _numbers(values, shape)[:, : 2 + has_z] * 1.0
    raise BadCell(0, f"holds geometry that is not points. {geometry.NOT_POINTS}")
