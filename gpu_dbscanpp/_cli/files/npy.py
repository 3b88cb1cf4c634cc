"""Read a .npy file, memory-mapped, or the one array of a .npz file."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from gpu_dbscanpp._algorithm.memory import require_memory
from gpu_dbscanpp._cli.files.names import listed, printable
from gpu_dbscanpp._cli.files.records import Damage, Records, fields
from gpu_dbscanpp._cli.files.source import as_texts
from gpu_dbscanpp._cli.files.table import MAX_COLUMNS, NoRows, Request

_BAD_ARRAY = (ValueError, EOFError, SyntaxError, TokenError, OverflowError, TypeError)
_ADVICE = (
    "is cut short, damaged or holds Python objects ({}). Save an array of numbers with numpy.save."
)


class _Array(Records):
    def __init__(self, array: np.ndarray) -> None:
        names = array.dtype.names
        if array.size == 0 or array.ndim not in ((1,) if names else (1, 2)):
            error = NoRows if array.shape[:1] == (0,) else ValueError
            raise error(f"The array has shape {array.shape}. Save one row for each point.")
        self.array = array if names else array.reshape(len(array), -1)
        arrays = fields(array) or list(self.array.T)
        super().__init__(names or [None] * len(arrays), arrays)

    def texts(self, values: np.ndarray) -> list[str]:
        if values.dtype.kind != "f" or values.ndim > 1:
            return as_texts(values)
        return [str(int(value) if value.is_integer() else value) for value in values.tolist()]

    def mapped(self, used: list[int]) -> np.ndarray | None:
        whole = used == list(range(len(self.columns))) and self.array.flags.c_contiguous
        return self.array if whole and self.array.dtype in (np.float32, np.float64) else None


def open_npy(path: Path, request: Request) -> Records:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except _BAD_ARRAY as error:
        raise ValueError(f"The .npy file {_ADVICE.format(error)}") from error
    return _Array(array)


def open_npz(path: Path, request: Request) -> Records:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(_only_array(archive)) as member:
            return _Array(_read(member))
    # zipfile raises the last four for offsets, names, methods and flags that make no sense.
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, UnicodeError, RuntimeError) as error:
        raise Damage("ZIP (.npz or .xlsx)", error) from error


def _only_array(archive: zipfile.ZipFile) -> str:
    members = archive.namelist()
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise ValueError(
            "The file is an Excel workbook (.xlsx) or the like. Save the sheet as CSV."
        )
    arrays = [name for name in members if name.endswith(".npy")]
    if not arrays:
        raise ValueError("The file is a ZIP archive with no NumPy array. Unpack it.")
    if len(arrays) > 1:
        names = [printable(name.removesuffix(".npy")) for name in arrays]
        raise ValueError(
            f"The file holds {len(names)} arrays: {listed(names)}. Save the points alone, as with "
            f"numpy.save('points.npy', numpy.load(FILE)[{names[0]!r}])."
        )
    return arrays[0]


def _read(member: IO[bytes]) -> np.ndarray:
    """As numpy.load, which would make room for whatever shape the header gives."""
    npy = np.lib.format
    try:
        old = npy.read_magic(member) == (1, 0)
        if not old and int.from_bytes(member.peek(4)[:4], "little") > 1 << 20:  # type: ignore[attr-defined]
            raise ValueError("its header is too long")
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(member)
        if dtype.hasobject or not dtype.itemsize or min(shape, default=0) < 0:
            raise ValueError(f"it holds {dtype} in the shape {shape}")
    except _BAD_ARRAY as error:
        raise ValueError(f"The .npz file {_ADVICE.format(error)}") from error
    if (width := math.prod(shape[1:])) > MAX_COLUMNS:
        raise ValueError(f"The array has shape {shape}: over {MAX_COLUMNS:,} columns. Use .npy.")
    require_memory(math.prod(shape[:1]), width, dtype.itemsize)
    size, data = math.prod(shape) * dtype.itemsize, bytearray()
    while len(data) <= size and (piece := member.read(1 << 20)):  # the end has the checksum
        data += piece
    if len(data) != size:
        raise Damage(".npz", f"its array does not have the {size:,} bytes of the shape {shape}")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
