"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

# No kernel allocates, so reference counts are off: they are atomic and would dominate a tree walk.
# fastmath stays off: it would reorder and fuse the sums of the distance rule.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls: cached on disk, and run without the GIL."""
    # Numba watches only a function's own file, but a kernel inlines code from the others.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(function, nogil=True, cache=True, **OPTIONS)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return njit(function, nogil=True, **OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return njit(function, forceinline=True, no_cpython_wrapper=True, **OPTIONS)
