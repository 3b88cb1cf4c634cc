"""Output that appears whole or not at all."""

import errno
import io
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str], *, folder: bool = False) -> Iterator[Path]:
    """An empty file (or folder) to fill, which becomes `path` if the block ends without an error.

    A path that cannot be written fails on entry, so enter before the long work. A folder takes the
    place of an empty one only. Fill a file through `writing`.
    """
    given = Path(path)
    if folder and given.exists() and not (given.is_dir() and not any(given.iterdir())):
        raise FileExistsError(errno.EEXIST, "It exists already: remove it or name another", path)
    if not folder and given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "It is a folder: name a file", path)
    if not folder and given.exists() and not given.is_file():
        yield given  # a pipe or a device, which a rename would destroy
        return

    target = Path(os.path.realpath(given))  # write through a link, not over it
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "It is read-only", path)
    try:
        draft.mkdir() if folder else draft.touch(exist_ok=False)
    except FileNotFoundError:
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist", path) from None
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None

    try:
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        if not folder:
            _sync(draft)
        os.replace(draft, target)
    except OSError as error:
        if str(error.filename).startswith(str(draft)):  # a name that the user has never seen
            name = os.fspath(path) + str(error.filename).removeprefix(str(draft))
            raise OSError(error.errno, error.strerror, name) from error
        raise
    finally:
        shutil.rmtree(draft, ignore_errors=True) if folder else draft.unlink(missing_ok=True)


@contextmanager
def writing(path: Path | None) -> Iterator[BinaryIO]:
    """The file, or standard output for None. Any write that fails raises an OSError naming it."""
    with nullcontext(sys.stdout.buffer) if path is None else path.open("wb", 0) as target:
        watched = _Watched(target, "standard output" if path is None else str(path))
        try:
            with io.BufferedWriter(watched, 1 << 16) as file:
                yield file
        except Exception:
            if watched.failure is None:
                raise
        if watched.failure is not None:  # which a library may have reworded, or ignored
            raise watched.failure
    if path is not None and path.is_file():
        _sync(path)  # some file systems report a full disk only now, before any output is renamed


class _Watched(io.RawIOBase):
    """A file with no descriptor to show. Given one, NumPy and Pillow overlook a short write."""

    def __init__(self, target: Any, name: str) -> None:
        self._target, self._name = target, name
        self.failure: OSError | None = None

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._target.seekable()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._target.seek(offset, whence)

    def write(self, data: Any) -> int:
        try:
            count = self._target.write(data)
            self._target.flush()
        except OSError as error:
            self.failure = OSError(error.errno, error.strerror, self._name)
            raise self.failure from error
        return count


def _sync(path: Path) -> None:
    """Without this, a power cut could keep the name and lose the bytes."""
    try:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
