"""Read a Parquet file.

A column of equally long lists, such as an embedding, is many numbers. The fields of a struct and
the coordinates of a point are its parts: columns with such names as geometry.x.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._files import names, wkb
from gpu_dbscanpp._files.columns import is_whole
from gpu_dbscanpp._files.records import Damage
from gpu_dbscanpp._files.source import Block, Source
from gpu_dbscanpp._files.table import HEAD_ROWS, Choice, Column, Request

_BATCH_VALUES = 1 << 21


class _Origin(NamedTuple):
    """Where the values of a column are."""

    field: str
    steps: tuple[int, ...] = ()
    """Down through structs."""
    axis: int | None = None
    """Of a point, in well-known binary or in a list."""
    axes: int = 0
    shape: tuple[int, ...] = ()
    """The lengths of the lists in a cell."""


class Parquet(Source):
    def __init__(self, path: Path, request: Request) -> None:
        self._parquet = import_extra("pyarrow.parquet", "io", "Reading Parquet")
        self._path = path
        self.columns, self._origins = [], list[_Origin]()
        with self._open() as file:
            self.rows, self.schema = file.metadata.num_rows, file.schema_arrow
            if self.rows == 0:
                return
            if (head := next(file.iter_batches(HEAD_ROWS), None)) is None:
                raise OSError(f"it has none of its {self.rows} rows")
            self._describe(head, _geometries(file))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow as pa

        try:
            with self._parquet.ParquetFile(self._path, page_checksum_verification=True) as file:
                yield file
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
            raise Damage("Parquet", str(error).strip()) from error

    def _describe(self, head: Any, geometries: dict[str, dict[str, Any]]) -> None:
        index = (head.schema.pandas_metadata or {}).get("index_columns", [])
        for name, values in zip(head.schema.names, head.columns, strict=True):
            self._add(name, None, _Origin(name), _plain(values))
            first = self.columns[-1].head
            if name in index and first is not None and is_whole(first):
                self.columns[-1] = self.columns[-1]._replace(kind="index")
        points: dict[str, tuple[int, ...]] = {}
        for at, name in enumerate(head.schema.names):
            values, plain = _plain(head[at]), self.columns[at].dtype is not None
            if name not in geometries:
                parts = self._add_fields(name, _Origin(name), values)
            elif not (parts := self._add_axes(name, values, geometries[name])):
                self.columns[at] = Column(name, "shapes")
            elif not plain:
                points[name] = parts
            if parts:
                self.columns[at] = Column(name, "nested", parts=parts)

        # A table that also has its coordinates as plain numbers is read like any other table.
        numbers = [at for at, column in enumerate(self.columns) if column.kind == "number"]
        for name in geometries:
            if name in points and not self.position and not self.coordinates(numbers)[0]:
                self.position, self.in_degrees = points[name], _is_geographic(geometries[name])

    def _add(self, name: str, short: str | None, origin: _Origin, values: Any) -> int:
        import pyarrow as pa

        dtype, shape = _number_type(values.type), _shape(values)
        if dtype is None or 0 in shape:
            column = Column(name, "nested" if pa.types.is_nested(values.type) else "text")
        else:
            first = None if shape else _numbers(values.drop_null(), ()).astype(np.float64)
            column = Column(name, "number", first, dtype, int(np.prod(shape)))
        self.columns.append(column._replace(short=short))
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

    def _add_axes(self, name: str, values: Any, facts: dict[str, Any]) -> tuple[int, ...]:
        """The parts of a geometry, if it is points."""
        import pyarrow as pa

        encoding, start = str(facts.get("encoding")).lower(), len(self.columns)
        column = Column(None, "geometry", None, np.dtype("f8"))
        if encoding == "point" and pa.types.is_struct(values.type):
            parts = self._add_fields(name, _Origin(name), values)
            for at in parts:
                self.columns[at] = self.columns[at]._replace(kind="geometry")
            return tuple(names.xyz(self.columns, parts))
        if encoding == "point" and (shape := _shape(values)) in ((2,), (3,)):
            column, axes = column._replace(kind="number", dtype=_number_type(values.type)), shape[0]
        elif encoding == "wkb" and "binary" in str(values.type) and not values.type.num_fields:
            points, other = wkb.decode(values)
            if other.any() and np.isnan(points).all():
                return ()
            axes, shape = 2 + (not np.isnan(points[:, 2]).all()), ()
        else:
            return ()
        for axis, letter in enumerate("xyz"[:axes]):
            self.columns.append(column._replace(name=f"{name}.{letter}", short=letter))
            self._origins.append(_Origin(name, axis=axis, shape=shape, axes=axes))
        return tuple(range(start, len(self.columns)))

    def choose(self, request: Request) -> Choice:
        if self.rows == 0:
            raise ValueError("The file has no rows. Export it again.")
        return super().choose(request)

    def describe(self, at: int) -> str:
        return str(self.schema.types[self.schema.names.index(self._origins[at].field)])

    def batches(self, fields: list[str] | None = None) -> Iterator[Any]:
        """Every row, as pyarrow's batches."""
        width = sum(
            column.width
            for column, origin in zip(self.columns, self._origins, strict=True)
            if fields is None or origin.field in fields
        )
        done = 0
        with self._open() as file:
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
            points: dict[str, np.ndarray] = {}
            yield (
                [self._numbers(batch, at, start, points) for at in numbers],
                [
                    as_texts(self._values(batch, at))
                    if self._origins[at].axis is None
                    else list(map(str, self._numbers(batch, at, start, points).tolist()))
                    for at in texts
                ],
            )
            start += batch.num_rows

    def _values(self, batch: Any, at: int) -> Any:
        values = batch[self._origins[at].field]
        for step in self._origins[at].steps:
            values = _plain(values).flatten()[step]
        return values

    def _numbers(
        self, batch: Any, at: int, start: int, points: dict[str, np.ndarray]
    ) -> np.ndarray:
        """`points` keeps each geometry of the batch, so that its axes share one decoding."""
        origin, values = self._origins[at], _plain(self._values(batch, at))
        try:
            if origin.axis is None:
                return _numbers(values, origin.shape)
            if origin.field not in points:
                points[origin.field] = (
                    _numbers(values, origin.shape) if origin.shape else _points(values, origin.axes)
                )
            return points[origin.field][:, origin.axis]
        except _OddRow as odd:
            row, wanted = odd.args
            raise ValueError(
                f"Row {start + row + 1}, column {names.printable(origin.field)} does not hold "
                f"{wanted}, as other rows do. Drop the row."
            ) from None


class _OddRow(Exception):
    """The row, and what it should hold."""


def as_texts(values: Any) -> list[str]:
    import pyarrow as pa

    if not isinstance(values.type, pa.BaseExtensionType):
        try:
            return values.cast(pa.string()).fill_null("").to_pylist()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # such as lists, or raw bytes
            pass
    cells = values.to_pylist()
    return ["" if c is None else c.hex() if isinstance(c, bytes) else str(c) for c in cells]


def _geometries(file: Any) -> dict[str, dict[str, Any]]:
    """The encoding and the reference system of each column of geometry, the primary one first."""
    found: dict[str, dict[str, Any]] = {}
    if text := (file.metadata.metadata or {}).get(b"geo"):
        try:
            geo = json.loads(text)
            for name in sorted(geo["columns"], key=lambda name: name != geo.get("primary_column")):
                found[name] = {"crs": "OGC:CRS84", **geo["columns"][name]}
        except (LookupError, TypeError, AttributeError) as error:
            raise OSError("its GeoParquet metadata lists no columns") from error
    for field in file.schema_arrow:
        kind = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        if (kind := getattr(field.type, "extension_name", kind)).startswith("geoarrow."):
            found.setdefault(field.name, {"encoding": kind.removeprefix("geoarrow.")})
    for column in file.schema:
        if str(column.logical_type).startswith(("Geometry", "Geography")):
            found.setdefault(column.path, {"encoding": "wkb"})
    return found


def _is_geographic(facts: dict[str, Any]) -> bool:
    system = facts.get("crs")
    name = system.get("type") if isinstance(system, dict) else system
    return bool(re.fullmatch("GeographicCRS|OGC:CRS84|EPSG:4326", str(name)))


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
        letter = "f" if types.is_floating(kind) else "iu"[types.is_unsigned_integer(kind)]
        return np.dtype(f"{letter}{kind.bit_width // 8}")
    return None


def _lengths(lists: Any) -> np.ndarray:
    import pyarrow.compute as pc

    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _shape(values: Any) -> tuple[int, ...]:
    """The commonest length of the lists at each depth, empty ones aside."""
    if not _is_list((values := _plain(values)).type):
        return ()
    lengths, counts = np.unique(_lengths(values), return_counts=True)
    usual = lengths[(counts * (lengths > 0)).argmax()] if len(lengths) else 0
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
    rows, wanted = np.flatnonzero(lengths), f"{' x '.join(map(str, shape))} numbers"
    if (odd := lengths[rows] != shape[0]).any():
        raise _OddRow(rows[odd.argmax()], wanted)
    try:
        inner = _numbers(values.flatten(), shape[1:]).reshape(len(rows), int(np.prod(shape)))
    except _OddRow as error:
        raise _OddRow(rows[error.args[0] // shape[0]], wanted) from None
    if len(rows) == len(values):
        return inner
    spread = np.full((len(values), inner.shape[1]), np.nan)
    spread[rows] = inner
    return spread


def _points(values: Any, axes: int) -> np.ndarray:
    points, other = wkb.decode(values)
    if (odd := other | ~np.isnan(points[:, axes:]).all(axis=1)).any():
        raise _OddRow(odd.argmax(), f"a point of {axes} coordinates")
    return points
