"""Write the points as LAS, LAZ or PLY, each with its label in the 32-bit field `cluster`.

A writer is made before the fit, so that what cannot be written fails early.
"""

import math
import struct
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, BinaryIO

import numpy as np

from gpu_dbscanpp._cli.files import names, ply
from gpu_dbscanpp._cli.files.cells import EXACT_INTEGERS
from gpu_dbscanpp._cli.files.fields import LABEL, Extent, Fields
from gpu_dbscanpp._cli.files.labels import Feed
from gpu_dbscanpp._cli.files.las import Las
from gpu_dbscanpp._cli.files.source import BLOCK_ROWS, Source
from gpu_dbscanpp._cli.files.table import Table
from gpu_dbscanpp._cli.files.text import Text
from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._inputs.frames import unique_names

_EXTRA_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
"""In the order of LAS's codes, from 1."""
_COLOURS = ("red", "green", "blue")
_MAX_EXTRAS = 341
"""Their descriptions, of 192 bytes each, share a record of at most 65,535."""


def cloud_writer(form: str, source: Source, table: Table) -> "_Ply | _Las":
    if form == "ply":
        return _Ply(source, table)
    laspy = import_extra("laspy", "io", "Writing LAS")
    if isinstance(source, Las):
        return _LasCopy(laspy, form == "laz", source)
    return _NewLas(laspy, form == "laz", Fields(source, table))


class _Ply:
    def __init__(self, source: Source, table: Table) -> None:
        self._fields = fields = Fields(source, table)
        self.notes = fields.notes
        self._types = []
        for at, (name, dtype) in enumerate(zip(fields.names, fields.types, strict=True)):
            code = dtype.str[1:]
            if at < 3:
                code = "f4" if code == "f4" else "f8"
            elif code not in ply.TYPES.values() or isinstance(source, Text) or fields.may_lack(at):
                code = self._narrowest(name, fields.extents[at], dtype)
            self._types.append(code)

    @staticmethod
    def _narrowest(name: str, extent: Extent, dtype: np.dtype) -> str:
        """Viewers take a colour only as bytes, and PLY has no integer of 64 bits."""
        if dtype.kind != "f" and max(-extent.low, extent.high) >= EXACT_INTEGERS:
            raise ValueError(f"Column {name} holds integers too large for PLY. Write .las or .laz.")
        return next((code for code in ("u1", "i4") if extent.fits(code)), "f8")

    def write(self, file: BinaryIO, labels: Feed) -> None:
        layout = list(zip([*self._fields.names, LABEL], [*self._types, "i4"], strict=True))
        words = {code: word for word, code in ply.TYPES.items()}
        lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(labels.labels)}"]
        lines += [f"property {words[code]} {name}" for name, code in layout]
        file.write("\n".join([*lines, "end_header\n"]).encode())
        for block in self._fields.blocks():
            rows = np.empty(len(block[0]), [(name, f"<{code}") for name, code in layout])
            block.append(labels.take(len(rows)))
            for (name, _), values in zip(layout, block, strict=True):
                rows[name] = values
            file.write(rows.data)


class _Las:
    """Points whose last extra field is the label."""

    def __init__(self, laspy: Any, compress: bool, header: Any, extras: list[bytes]) -> None:
        """`header` lacks the label, and `extras` describes its extra fields."""
        if len(extras) >= _MAX_EXTRAS:
            raise ValueError(f"LAS has no room for {len(extras):,} more fields. Write .ply.")
        self._laspy, self._compress, self._header = laspy, compress, header
        self.notes: list[str] = []
        header.point_format.add_extra_dimension(laspy.ExtraBytesParams(LABEL, "i4"))
        # As plain bytes, since laspy would lose each field's "no data" and misstate its range.
        header.vlrs.extract("ExtraBytesVlr")
        described = b"".join([*extras, _describe(LABEL, "i4")])
        header.vlrs.append(laspy.VLR("LASF_Spec", 4, "Extra Bytes Record", described))

    def _chunks(self) -> Iterator[list[np.ndarray]]:
        """The bytes of some points but for their labels, in pieces that stand side by side."""
        raise NotImplementedError

    def write(self, file: BinaryIO, labels: Feed) -> None:
        laspy, form = self._laspy, self._header.point_format
        options = {"closefd": False, "encoding_errors": "ignore"}  # which keeps the bytes of a text
        buffer = np.empty(0, form.dtype())
        with laspy.LasWriter(file, self._header, self._compress, **options) as writer:
            for pieces in self._chunks():
                last = labels.take(len(pieces[0])).astype("<i4")
                if len(buffer) < len(last):
                    buffer = np.empty(len(last), form.dtype())
                rows = buffer[: len(last)]
                _join([*pieces, _bytes(last)], _bytes(rows))
                points = laspy.PackedPointRecord(rows, form)
                _count_in(writer.header, points)
                writer.point_writer.write_points(points)
            if self._header.evlrs:
                writer.write_evlrs(self._header.evlrs)


class _LasCopy(_Las):
    """Every byte of every point, and every record but an index of where they lay."""

    def __init__(self, laspy: Any, compress: bool, source: Las) -> None:
        self._source, header = source, deepcopy(source.header)
        if header.start_of_waveform_data_packet_record:
            raise ValueError("The file's waveforms cannot be copied. Write .ply, .csv or .npy.")
        if header.version.minor == 0:  # which laspy reads, but does not write
            header.version = laspy.header.Version(1, 1)
        for records in (header.vlrs, header.evlrs or []):
            records[:] = [record for record in records if record.user_id != "copc"]
        described = list(map(bytes, source.described))
        form = header.point_format
        extras = dict(zip(form.extra_dimension_names, described, strict=False))
        unnamed = list(form.extra_dimensions)[len(described) :]
        for field in unnamed:
            for start in range(0, field.num_elements, 255):
                size, name = min(255, field.num_elements - start), f"unnamed{start or ''}"
                extras[name] = struct.pack("<3xB188s", size, name.encode())
        self._cut = slice(form.size, form.size)
        if extras.pop(LABEL, None):
            dtype, offset = form.dtype().fields[LABEL][:2]
            self._cut = slice(offset, offset + dtype.itemsize)
            form.remove_extra_dimension(LABEL)
        super().__init__(laspy, compress, header, list(extras.values()))

    def _chunks(self) -> Iterator[list[np.ndarray]]:
        for chunk in self._source.chunks():
            rows = _bytes(chunk.array)
            yield [rows[:, : self._cut.start], rows[:, self._cut.stop :]]


class _NewLas(_Las):
    """LAS 1.4. A field goes into the standard one of its name if it fits, or else is extra."""

    def __init__(self, laspy: Any, compress: bool, fields: Fields) -> None:
        self._fields, extents = fields, fields.extents
        keys = [names.key(name) for name in fields.names]
        for spellings in (("r", "g", "b"), ("diffusered", "diffusegreen", "diffuseblue")):
            fit = all(key in keys and extents[keys.index(key)].fits("u1") for key in spellings)
            if fit and "red" not in keys:
                keys = [dict(zip(spellings, _COLOURS, strict=True)).get(k, k) for k in keys]
        # LAS has 16 bits for each colour, and its specification scales 8 bits by 256.
        colours = [extents[keys.index(key)] for key in _COLOURS if key in keys]
        self._colour_scale = 256 if all(extent.fits("u1") for extent in colours) else 1
        header = laspy.LasHeader(version="1.4", point_format=7 if "red" in keys else 6)
        header.global_encoding.wkt = True  # as these formats require
        header.offsets = np.array([round((low + high) / 2) for low, high, _ in extents[:3]], float)
        header.scales = np.array([_scale(extent) for extent in extents[:3]])
        form = header.point_format
        standard = {names.key(field.name): field for field in form.dimensions[3:]}
        taken = [name for name in form.dtype().names if name not in form.dimension_names]
        taken += [*form.dimension_names, *fields.names, LABEL]
        self._targets, extras = [], []
        for at in range(3, len(keys)):
            field, (low, high, whole) = standard.pop(keys[at], None), extents[at]
            rounds = fields.types[at].kind != "f" and max(-low, high) >= EXACT_INTEGERS
            in_range = field and not rounds and field.min <= low and high <= field.max
            if field and in_range and (whole or field.name == "gps_time"):
                self._targets.append(field.name)
                continue
            name, code = fields.names[at], fields.types[at].str[1:]
            if code not in _EXTRA_TYPES or fields.may_lack(at):
                if rounds:
                    raise ValueError(
                        f"Column {name} has gaps among integers too large for LAS to hold with "
                        "them. Fill the gaps, or write .parquet with --annotate."
                    )
                code = "f8"
            if taken.count(name) > 1:
                taken.append(name := unique_names([name], taken)[0])
            form.add_extra_dimension(laspy.ExtraBytesParams(name, code))
            extras.append(_describe(name, code))
            self._targets.append(name)
        self._form = deepcopy(form)
        super().__init__(laspy, compress, header, extras)
        steps = ", ".join(f"{scale:g}" for scale in header.scales)
        self.notes = [f"LAS holds x, y and z in steps of {steps}", *fields.notes]

    def _chunks(self) -> Iterator[list[np.ndarray]]:
        for block in self._fields.blocks():
            points = self._laspy.PackedPointRecord.zeros(len(block[0]), self._form)
            points["return_number"] = points["number_of_returns"] = np.ones(len(points), "u1")
            for name, values in zip(self._targets, block[3:], strict=True):
                points[name] = values.astype(self._form.dimension_by_name(name).dtype or "u1")
                if name in _COLOURS and name in self._form.standard_dimension_names:
                    points[name] = points[name] * self._colour_scale
            with np.errstate(invalid="ignore"):
                steps = (np.column_stack(block[:3]) - self._header.offsets) / self._header.scales
            absent = ~np.isfinite(steps)  # which LAS cannot say
            points["withheld"] = np.asarray(points["withheld"]) | absent.any(axis=1)
            stored = np.where(absent, 0, steps).round().astype("i4")
            points["X"], points["Y"], points["Z"] = stored.T
            yield [_bytes(points.array)]


def _scale(extent: Extent) -> float:
    """The finest power of ten, down to 1e-9, at which 32 bits reach from the middle to each end."""
    half = max(1, (extent.high - extent.low) / 2 + 0.5)
    return 10.0 ** math.ceil(math.log10(half / 2e9))


def _describe(name: str, code: str) -> bytes:
    return struct.pack("<2xBx188s", _EXTRA_TYPES.index(code) + 1, name.encode())


def _count_in(header: Any, points: Any) -> None:
    """As laspy's `header.grow(points)`, in a third of the time: it is shown only the extremes."""
    ranged = {"X", "Y", "Z", "gps_time"}.intersection(points.array.dtype.names)
    extremes, returns = [], np.zeros(16, np.uint64)
    for start in range(0, len(points), BLOCK_ROWS):
        some = points[start : start + BLOCK_ROWS]
        for values in (some.array[name].copy() for name in ranged):
            extremes += [start + values.argmin(), start + values.argmax()]
        returns += np.bincount(np.asarray(some.return_number), minlength=16).astype(np.uint64)
    counts = header.point_count + len(points), header.number_of_points_by_return + returns[1:]
    header.grow(points[np.array(extremes)])
    header.point_count, header.number_of_points_by_return = counts


def _join(pieces: list[np.ndarray], rows: np.ndarray) -> None:
    """Fill `rows` with bytes side by side. NumPy is faster if a piece's row is a single item."""
    start = 0
    for piece in pieces:
        if width := piece.shape[1]:
            rows[:, start : start + width].view(f"V{width}")[:] = piece.view(f"V{width}")
            start += width


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.view(np.uint8).reshape(len(array), -1)
