"""The disk cache of compiled kernels. Importing this does not import Numba.

Any number of processes may share the folder without a lock. An entry is one file, written
atomically and named by a hash of all that its code depends on. It starts with a checksum of that
key and of its contents, so a truncated, damaged or misnamed file is a cache miss.
"""

import hashlib
import os
import platform
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

SOURCES = [
    *sorted(Path(__file__).parent.rglob("*.py")),
    Path(__file__).parents[2] / "gpu_dbscanpp" / "_hierarchy" / "dendrogram.py",
]
"""Every file that a kernel may take code or a constant from."""
LOW_DIM_COLUMNS = 8
"""Up to this many columns, leaves hold the rows themselves; beyond, their projections."""

on_compile: list[Callable[[], object]] = []
"""Each is called, on any thread, whenever a kernel is about to be compiled."""
loaded: set[str] = set()
"""The stems (see `Entry`) of the kernels that this process has loaded or compiled."""


class CompileError(RuntimeError):
    """Numba could not be imported, or could not compile a kernel."""


def is_warm(dtype: DTypeLike, width: int) -> bool:
    """Whether a fit of such points would find its main kernels loaded or on disk.

    Only a forecast: the entries may prove to be damaged, or to be for another processor.
    """
    high_dim = width > LOW_DIM_COLUMNS
    kind = kind_of("float32" if high_dim else np.dtype(dtype).name, high_dim)
    return has_kernel(f"_Count-{kind}") and has_kernel(f"_Link-{kind}")


def has_kernel(stem: str) -> bool:
    """Whether a kernel of this stem (see `Entry`) is loaded or on disk."""
    return stem in loaded or any(any(folder.glob(f"{stem}-*.bin")) for folder in _folders())


def kind_of(dtype: str, high_dim: bool) -> str:
    """The name of a kind of tree, whose leaves hold `dtype`. Each kind has its own kernels."""
    return f"{dtype}-{'high' if high_dim else 'low'}-dim"


def seconds_without(kind: str) -> float:
    """How long all processes have spent on NumPy because the kernels of a `kind` were missing."""
    for folder in _folders():
        with suppress(OSError, ValueError):
            return float((folder / f"{kind}.seconds").read_text())
    return 0.0


def record_seconds_without(kind: str, seconds: float) -> None:
    """Set that total. If two processes do so at once, one is lost, which only delays a compile."""
    _store(f"{kind}.seconds", repr(seconds).encode())


def announce_compile() -> None:
    for listener in on_compile:
        listener()


class Entry(NamedTuple):
    """One kernel's code for one signature and processor."""

    stem: str
    """The kernel's name and the kind of its tree."""
    key: str

    def read(self) -> bytes | None:
        for folder in _folders():
            with suppress(OSError):
                stored = (folder / self._name).read_bytes()
                if stored[:32] == self._checksum(stored[32:]):
                    return stored[32:]
        return None

    def write(self, code: bytes) -> None:
        _store(self._name, self._checksum(code) + code)

    @property
    def _name(self) -> str:
        return f"{self.stem}-{self._checksum(b'').hex()[:16]}.bin"

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(repr((_BUILD_ID, *self)).encode() + code).digest()


def _store(name: str, contents: bytes) -> None:
    """Write a file atomically in the first folder that takes it, if any does."""
    for folder in _folders():
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(contents)
            draft.replace(folder / name)
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()


def _build_id() -> str:
    """A digest of the sources and of what compiles them."""
    tools = [sys.version, platform.machine(), np.__version__, os.environ.get("NUMBA_CPU_NAME")]
    for package in ("numba", "llvmlite"):
        with suppress(metadata.PackageNotFoundError):
            tools.append(metadata.version(package))
    sources = b"".join(path.read_bytes() for path in SOURCES)
    return hashlib.sha256(repr(tools).encode() + sources).hexdigest()[:16]


_BUILD_ID = _build_id()


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots = [Path(chosen)]
    else:
        user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        roots = [
            Path(__file__).with_name("__pycache__"),
            Path(user or os.path.expanduser("~/.cache")),
        ]
    return [root / "gpu-dbscanpp" / _BUILD_ID for root in roots]
