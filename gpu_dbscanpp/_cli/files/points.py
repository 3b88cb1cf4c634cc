"""Read points from files of any supported format."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import numpy as np

from gpu_dbscanpp._atomic import writing
from gpu_dbscanpp._cli.files.errors import FileError
from gpu_dbscanpp._cli.files.gather import gather
from gpu_dbscanpp._cli.files.shards import Shards, naming
from gpu_dbscanpp._cli.files.source import Source
from gpu_dbscanpp._cli.files.table import Request, Table


def read_points(name: str, request: Request) -> Table:
    """The points of the file `name`, or of standard input for "-"."""
    with open_points([name], request) as (_, table):
        return table


@contextmanager
def open_points(names: Sequence[str], request: Request) -> Iterator[tuple[Source, Table]]:
    """The points of these files, one after another, with the first file kept at hand."""
    with ExitStack() as stack:
        paths = {}
        for name in names:
            with naming(name):
                paths[name] = stack.enter_context(_seekable(name))
        name, path = names[0], paths[names[0]]
        before = _version(path)
        shards = Shards(paths, request)
        table = gather(shards, request)
        if path != Path(name) and isinstance(table.points, np.memmap):
            table.points = np.array(table.points)  # its file is about to be deleted
        yield shards.first, table
        if request.again and _version(path) != before:
            raise FileError(f"{name} changed while it was being read. Run the command again.")


def _version(path: Path) -> tuple[int, int]:
    facts = path.stat()
    return facts.st_size, facts.st_mtime_ns


@contextmanager
def _seekable(name: str) -> Iterator[Path]:
    """The file itself, or a temporary copy of a pipe, which can be read only once."""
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
