"""Refuse input that cannot fit in memory, before reading it."""

from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_PER_ROW = 32
"""Labels, cores, the sample and the index's order: the least that any fit holds."""
_BYTES_PER_ID = 64


def usable_bytes() -> int:
    """Free memory and swap, or a container's or `ulimit -v`'s limit where that is lower."""
    limits = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such group, or "max"
            limits.append(int(Path(name).read_text()))
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap)
    return min(limits)


def require_memory(
    rows: int, width: int, itemsize: int = 8, *, ids: bool = False, copies: int = 2
) -> None:
    """Raise unless memory can hold so many `copies` of the points: as read, and the index's."""
    need = rows * (copies * width * itemsize + _BYTES_PER_ROW + ids * _BYTES_PER_ID)
    if need > (usable := usable_bytes()):
        raise ValueError(
            f"About {rows:,} rows of {width} columns need at least {_size(need)} of memory, and "
            f"{_size(usable)} is free. Use fewer rows or columns, or spread the work over a Dask "
            "cluster with --scheduler."
        )


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
