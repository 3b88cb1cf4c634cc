"""Which files the names of files and folders stand for, and in what order."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from gpu_dbscanpp._cli.files.names import listed

_FORMATS = {
    **{suffix: suffix for suffix in (".csv", ".tsv", ".txt", ".xyz", ".pts", ".vec")},
    **{suffix: suffix for suffix in (".npy", ".npz", ".ply", ".pcd")},
    **dict.fromkeys((".parquet", ".parq", ".pq"), ".parquet"),
    **dict.fromkeys((".las", ".laz"), ".las"),
}
_HIDDEN = (".", "_")
"""Writers keep their drafts and their metadata under names that start so."""


def list_files(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The files in the order of their rows, and notes on how they were found."""
    files, notes = [], []
    for name in names:
        found, said = _data_files(name) if is_folder(name) else ([name], [])
        files += found
        notes += said
    seen = set()
    for file in files:
        if (real := os.path.realpath(file)) in seen:
            raise ValueError(f"{file} is named twice, which would double its rows. Name it once.")
        seen.add(real)
    if len(files) > 1 or files != list(names):
        notes.append(f"Files, in the order of their rows: {listed(files)}")
    return files, notes


def is_folder(name: str) -> bool:
    return name != "-" and os.path.isdir(name)


def format_of(file: Path) -> str | None:
    """The usual suffix of the format that a file's name shows, if it is one that holds points."""
    return _FORMATS.get(Path(file.name.lower().removesuffix(".gz")).suffix)


def _data_files(folder: str) -> tuple[list[str], list[str]]:
    every = files_under(Path(folder))
    formats = sorted(filter(None, set(map(format_of, every))))
    if len(formats) != 1:
        found = f"{' and '.join(formats)} files" if formats else "no file with a known extension"
        example = os.path.join(folder, f"*{formats[0] if formats else ''}")
        raise ValueError(f"{folder} is a folder with {found}. Name the files, as in {example}")
    files, notes = without_links(list(filter(format_of, every)), Path(folder))
    if others := [str(file) for file in every if not format_of(file)]:
        notes.append(f"Files left out, for their extensions: {listed(others)}")
    return list(map(str, files)), notes


def files_under(folder: Path) -> list[Path]:
    """At any depth, in the order of their paths, but with part.2 before part.10."""

    def fail(error: OSError) -> None:
        raise error

    def by_numbers(file: Path) -> list[str | int]:
        pieces = re.split("([0-9]+)", str(file))
        return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]

    files, root = [], folder.resolve()
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(_HIDDEN)]
        walked = root / Path(parent).relative_to(folder)
        if walked.resolve() in (above.resolve() for above in walked.parents):
            folders[:] = names[:] = []  # a link back to a folder above
        files += [Path(parent, name) for name in names if not name.startswith(_HIDDEN)]
    return sorted(sorted(files), key=by_numbers)


def without_links(files: list[Path], folder: Path) -> tuple[list[Path], list[str]]:
    """Each file once: under its own name, or else under that of the first link to it."""
    chosen, root = {file.resolve(): file for file in reversed(files)}, folder.resolve()
    chosen |= {own: file for file in files if (own := root / file.relative_to(folder)) in chosen}
    once = [file for file in files if chosen[file.resolve()] == file]
    note = f"Links that are left out, since their files are read anyway: {len(files) - len(once)}"
    return once, [note] if len(once) < len(files) else []
