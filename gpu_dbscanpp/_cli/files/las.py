"""Read a LAS or LAZ point cloud: x, y and z in the file's own unit, unless told otherwise."""

import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpu_dbscanpp._algorithm.memory import usable_bytes
from gpu_dbscanpp._cli.files import laz, unpack
from gpu_dbscanpp._cli.files.records import Damage
from gpu_dbscanpp._cli.files.source import BLOCK_ROWS, Block, Skip, Source, as_texts
from gpu_dbscanpp._cli.files.table import Column, NoRows, Request
from gpu_dbscanpp._extras import import_extra

_CHUNK_BYTES = 1 << 25
_ROUND = 100_000
"""Points in two of LAZ's usual chunks. lazrs shares only whole chunks among its threads."""
_POINTWISE = b"\1\0"
_MODEL_TYPE, _GEOGRAPHIC = 1024, 2
"""A GeoTIFF key, and its value for latitude and longitude."""


class Las(Source):
    position = (0, 1, 2)

    def __init__(self, path: Path, request: Request) -> None:
        self._laspy = laspy = import_extra("laspy", "io", "Reading LAS")
        self._path, size = path, path.stat().st_size
        self.stream: unpack.PointStream | None = None
        with path.open("rb") as file:
            with self._reading():
                laz.check_header(file, size)
                self.header = header = laspy.LasHeader.read_from(file)
                laz.check_extended_records(file, size, header)
                header.read_evlrs(file)
                records = header.vlrs.get("ExtraBytesVlr")[:1]
                self.described = [each for record in records for each in record.extra_bytes_structs]
                self.columns = self._columns()
            self.rows, length = header.point_count, header.point_count * header.point_format.size
            if self.rows == 0:
                raise NoRows
            most = _CHUNK_BYTES // header.point_format.size
            self._step = (most - most % _ROUND or most) * header.point_format.size
            if header.are_points_compressed:
                self.stream = self._plan(file, size, length)
            elif (end := header.offset_to_point_data + length) > size:
                raise Damage("LAS", f"it has {size:,} of {end:,} bytes")
        names = [column.name for column in self.columns]
        self.skips = [Skip("withheld", names.index("withheld"), lambda flags: flags != 0)]
        self.in_degrees = self._is_geographic()
        # Decompressing twice would take longer than the fit.
        self._keeps = request.again and header.are_points_compressed and 4 * length < usable_bytes()
        self._kept: list[Any] | None = None
        self._ahead = request.ahead

    def _columns(self) -> list[Column]:
        """X, Y and Z are the stored integers; x, y and z have the scale and the offset applied."""
        columns, no_data = [], self._no_data()
        self.header.point_format.dtype()  # which fails if two dimensions share a name
        for field in sorted(self.header.point_format.dimensions, key=lambda d: d.num_elements > 1):
            name = field.name.lower() if field.name in ("X", "Y", "Z") else field.name
            scaled = name != field.name or field.is_scaled
            dtype = np.dtype("f8" if scaled else field.dtype or "u1").base
            column = Column(name, "number", None, dtype, field.num_elements)
            tick = Fraction(1) if name == "gps_time" else None
            columns.append(column._replace(tick=tick, no_data=no_data.get(name)))
        return columns

    def _no_data(self) -> dict[str, np.ndarray]:
        """Of each extra field that has one, scaled as its values are."""
        extras, found = self.header.point_format.extra_dimensions, {}
        for field, facts in zip(extras, self.described, strict=False):
            with np.errstate(all="ignore"):
                # Type 0 is plain bytes, whose options are a length and not flags.
                if facts.data_type and (value := facts.no_data) is not None:
                    scaled = value * field.scales + field.offsets if field.is_scaled else value
                    found[field.name] = scaled
        return found

    def _plan(self, file: BinaryIO, size: int, length: int) -> unpack.PointStream:
        import_extra("lazrs", "io", "Reading LAZ")
        with self._reading():
            description = self.header.vlrs[self.header.vlrs.index("LasZipVlr")].record_data
        if description.startswith(_POINTWISE):
            raise ValueError(
                "The file has the compression of LASzip 1, which lazrs does not read. Convert it: "
                "pdal translate FILE new.laz, or laszip -i FILE -o new.las."
            )
        with self._reading():
            most = laz.largest_chunk(file, size, self.header, description)
        # The parallel reader allocates a whole chunk before it has seen one.
        modest = most is not None and most * self.header.point_format.size <= _CHUNK_BYTES
        offset, modified = self.header.offset_to_point_data, self._path.stat().st_mtime_ns
        return unpack.PointStream(
            str(self._path), description.hex(), offset, length, self._step, int(modest), modified
        )

    def _is_geographic(self) -> bool:
        for record in [*self.header.vlrs, *(self.header.evlrs or ())]:
            if text := getattr(record, "string", None):
                return bool(re.match(r'(COMP\w+\["[^"]*",\s*)?GEOG', text.strip()))
            for key in getattr(record, "geo_keys", ()):
                if key.id == _MODEL_TYPE:
                    return key.value_offset == _GEOGRAPHIC
        return False

    @contextmanager
    def _reading(self) -> Iterator[None]:
        expected = (self._laspy.LaspyException, ValueError, RuntimeError, struct.error)
        try:
            yield
        except BaseException as error:
            panic = type(error).__name__ == "PanicException"  # from lazrs, and no Exception
            if panic or isinstance(error, (*expected, ArithmeticError, LookupError, TypeError)):
                raise Damage("LAS", f"{error}") from error
            raise

    def chunks(self) -> Iterator[Any]:
        """Every point, as laspy's records."""
        if self._kept is not None:
            yield from self._kept
            return
        header, form, kept = self.header, self.header.point_format, []
        with self._reading():
            for data in self._unpacked(self.stream) if self.stream else self._stored():
                chunk = self._laspy.ScaleAwarePointRecord(
                    np.frombuffer(data, form.dtype()), form, header.scales, header.offsets
                )
                if self.stream:
                    self._check_bounds(chunk)
                if self._keeps:
                    kept.append(chunk)
                yield chunk
        self._kept = kept or None

    def _stored(self) -> Iterator[np.ndarray]:
        offset, length = self.header.offset_to_point_data, self.rows * self.header.point_format.size
        for start in range(0, length, self._step):
            size = min(self._step, length - start)
            if len(data := np.fromfile(self._path, np.uint8, size, offset=offset + start)) < size:
                raise ValueError(f"it ends before its {self.rows:,} points do")
            yield data

    def _unpacked(self, stream: unpack.PointStream) -> Iterator[Any]:
        """If the early process stops short, another starts over, and tells of any fault."""
        given = 0
        if self._ahead and self._ahead.stream == stream:
            for data in self._ahead.pieces():
                given += 1
                yield data
        if given * stream.step < stream.length:
            yield from islice(stream.pieces(), given, None)

    def _check_bounds(self, chunk: Any) -> None:
        """LAZ has no checksum, but one bad byte scatters the rest of its chunk."""
        header, some = self.header, chunk.array[::-97]
        with np.errstate(all="ignore"):
            stored = np.column_stack([some[axis] for axis in "XYZ"])
            points = stored * header.scales + header.offsets
            slack = 0.01 * (header.maxs - header.mins) + 2 * abs(header.scales)
            if ((points < header.mins - slack) | (points > header.maxs + slack)).any():
                self.notes = [
                    "warning: Some points lie outside the bounds in the file's header. It may be "
                    "damaged: copy it again."
                ]

    def blocks(self, numbers: list[int], texts: list[int], gaps: bool) -> Iterator[Block]:
        names = {at: self.columns[at].name for at in [*numbers, *texts]}
        for chunk in self.chunks():
            for start in range(0, len(chunk), BLOCK_ROWS):
                some = chunk[start : start + BLOCK_ROWS]
                with np.errstate(all="ignore"):
                    values = {at: np.asarray(some[name]) for at, name in names.items()}
                yield [values[at] for at in numbers], [as_texts(values[at]) for at in texts]


@contextmanager
def unpacking_ahead(name: str) -> Iterator[unpack.Ahead | None]:
    """Start to decompress `name` if it is a large LAZ file. Reading it reports any fault."""
    with ExitStack() as stack:
        ahead = None
        with suppress(ValueError, OSError, ImportError):
            if name != "-" and Path(name).is_file() and _is_las(name):
                stream = Las(Path(name), Request()).stream
                # The temporary folder may be in memory, or share its disk with the output.
                free = min(usable_bytes(), shutil.disk_usage(tempfile.gettempdir()).free)
                if stream and stream.step < stream.length < free / 4:
                    ahead = stack.enter_context(unpack.start(stream))
        yield ahead


def _is_las(name: str) -> bool:
    with open(name, "rb") as file:
        return file.read(4) == b"LASF"
