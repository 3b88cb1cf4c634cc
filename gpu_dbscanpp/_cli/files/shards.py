"""Files that are read as one table."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpu_dbscanpp._cli.files.errors import FileError
from gpu_dbscanpp._cli.files.formats import open_source
from gpu_dbscanpp._cli.files.source import Source
from gpu_dbscanpp._cli.files.table import NoRows, Request


class Shards:
    """One file or more. Columns are chosen in the first that has rows, and all must have the same.

    Only that file stays open, since there may be thousands.
    """

    def __init__(self, files: dict[str, Path], request: Request) -> None:
        """`files` has the path of each, by the name that messages give it."""
        self.files, self._request = files, request
        names = list(files)
        self.name = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
        for at, name in enumerate(names):
            self._first_name, self._later = name, names[at + 1 :]
            with naming(name):
                try:
                    self.first = open_source(files[name], request)
                    self.choice = self.first.choose(request)
                    break
                except NoRows:
                    if not self._later:
                        raise

    def __iter__(self) -> Iterator[tuple[str, Source]]:
        """Each file that has rows, ready to be read."""
        yield self._first_name, self.first
        for name in self._later:
            with naming(name):
                try:
                    source = open_source(self.files[name], self._request)
                    source.follow(self.first, self.choice, self._request)
                except NoRows:
                    continue
            yield name, source


def shown(name: str) -> str:
    return "standard input" if name == "-" else name


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn a ValueError into a FileError that says which file it is about."""
    try:
        yield
    except ValueError as error:
        raise FileError(f"{shown(name)}: {error}") from error
