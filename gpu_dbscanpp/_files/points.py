"""Read points from a file of any supported format, which its first bytes show."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

from gpu_dbscanpp._files.atomic import writing
from gpu_dbscanpp._files.las import read_las
from gpu_dbscanpp._files.npy import read_npy
from gpu_dbscanpp._files.parquet import read_parquet
from gpu_dbscanpp._files.table import Request, Table
from gpu_dbscanpp._files.text import read_text

_READERS = {b"\x93NUMPY": read_npy, b"PAR1": read_parquet, b"LASF": read_las}
_UNREAD = {
    b"PK\x03\x04": "a ZIP archive, such as .xlsx or .npz. Save the table as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x89PNG": "an image. Use the segment command",
    b"\xff\xd8\xff": "an image. Use the segment command",
    b"BZh9": "compressed with bzip2. Unpack it, or pipe it in",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or pipe it in",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or pipe it in",
    b"{": "JSON. Save the table as CSV",
    b"[{": "JSON. Save the table as CSV",
    b"[[": "JSON. Save the table as CSV",
}
_BINARY_SUFFIXES = (".npy", ".parquet", ".las", ".laz")


def read_points(name: str, request: Request) -> Table:
    """The points of the file `name`, or of standard input for "-"."""
    try:
        with _seekable(name) as path:
            table = _read(path, request)
            if path != Path(name) and isinstance(table.points, np.memmap):
                table.points = np.array(table.points)  # its file is about to be deleted
            return table
    except ValueError as error:
        raise ValueError(f"{'standard input' if name == '-' else name}: {error}") from error


def _read(path: Path, request: Request) -> Table:
    with path.open("rb") as file:
        start = file.read(8)
    for magic, reader in _READERS.items():
        if start.startswith(magic):
            return reader(path, request)
    for magic, what in _UNREAD.items():
        if start.startswith(magic) and not (magic == b"{" and start[1:2].isalnum()):
            raise ValueError(f"The file is {what}.")
    if start and path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"The file does not start as a {path.suffix} file does. Copy it again, or correct its "
            "extension."
        )
    return read_text(path, request)


@contextmanager
def _seekable(name: str) -> Iterator[Path]:
    """The file itself, or a temporary copy of a pipe, which can be read only once."""
    if name != "-" and Path(name).is_dir():
        raise ValueError("It is a folder. Name a file; only cluster --scheduler reads a folder.")
    if name != "-" and Path(name).is_file():
        yield Path(name)
        return
    if name == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("Nothing is piped in. Name a file.")
    with (
        nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as stream,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        copy = Path(folder, "input")
        with writing(copy) as file:
            shutil.copyfileobj(stream, file, 1 << 20)
        yield copy
