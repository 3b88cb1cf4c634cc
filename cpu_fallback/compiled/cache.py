"""Compiled kernels on disk. Importing this does not import Numba.

Any number of processes may share the folder without a lock. An entry is one file, named after all
that its code depends on and moved into place whole. It starts with a checksum of that same key and
of its contents, so a file that is cut, damaged or under another's name is a miss.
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
from typing import Any, NamedTuple

import numpy as np

SOURCES = sorted(Path(__file__).parent.glob("*.py"))
"""Every file that a kernel may take code or a constant from."""
EXACT_COLUMNS = 8
"""Up to here leaves hold the rows; beyond, a sketch pays for its making."""

on_compile: list[Callable[[], object]] = []
"""Each is called, on any thread, whenever a kernel is about to be compiled."""

_in_memory: set[str] = set()


class CompileError(RuntimeError):
    """Numba could not be imported, or could not compile a kernel."""


def is_warm(dtype: Any, width: int, k_center: bool = False) -> bool:
    """Whether a fit of such points would find its main kernels loaded or on disk.

    Only a forecast: the entries may prove to be damaged, or to be for another processor.
    """
    kind = kind_of(np.dtype(dtype).name, width > EXACT_COLUMNS)
    kernels = ["count_leaves", "_link_levels", *["_update"] * k_center]
    return all(
        stem in _in_memory or any(any(folder.glob(f"{stem}-*.bin")) for folder in _folders())
        for stem in (f"{kernel}-{kind}" for kernel in kernels)
    )


def kind_of(dtype: str, sketched: bool) -> str:
    return f"{dtype}-{'wide' if sketched else 'narrow'}"


class Entry(NamedTuple):
    """One kernel's code for one signature and processor."""

    stem: str
    """The kernel's name and the kind of its points."""
    key: str

    def read(self) -> bytes | None:
        for folder in _folders():
            with suppress(OSError):
                stored = (folder / self._name).read_bytes()
                if stored[:32] == self._checksum(stored[32:]):
                    return stored[32:]
        return None

    def write(self, code: bytes) -> None:
        """Keep `code` in the first folder that takes it, if any does."""
        for folder in _folders():
            draft = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(self._checksum(code) + code)
                draft.replace(folder / self._name)
                return
            except OSError:
                with suppress(OSError):
                    draft.unlink()

    def note_loaded(self) -> None:
        _in_memory.add(self.stem)

    @property
    def _name(self) -> str:
        return f"{self.stem}-{self._checksum(b'').hex()[:16]}.bin"

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(repr((_EDITION, *self)).encode() + code).digest()


def _edition() -> str:
    """A digest of the sources and of what compiles them."""
    tools = [sys.version, platform.machine(), np.__version__, os.environ.get("NUMBA_CPU_NAME")]
    for package in ("numba", "llvmlite"):
        with suppress(metadata.PackageNotFoundError):
            tools.append(metadata.version(package))
    sources = b"".join(path.read_bytes() for path in SOURCES)
    return hashlib.sha256(repr(tools).encode() + sources).hexdigest()[:16]


_EDITION = _edition()


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots = [Path(chosen)]
    else:
        user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        roots = [
            Path(__file__).with_name("__pycache__"),
            Path(user or os.path.expanduser("~/.cache")),
        ]
    return [root / "gpu-dbscanpp" / _EDITION for root in roots]
