"""Output that appears whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str], *, folder: bool = False) -> Iterator[Path]:
    """An empty file (or folder) to fill, which becomes `path` if the block ends without an error.

    A path that cannot be written fails on entry, so enter before the long work. A folder takes the
    place of an empty one only.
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
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # or a power cut could keep the name and lose the bytes
        os.replace(draft, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True) if folder else draft.unlink(missing_ok=True)
