"""The decorators that compile kernels.

Kernels are normally compiled through `numba_internals`, the only module that uses private parts
of Numba. If those fail, plain `njit` compiles the same functions, more slowly and in each process.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from numba import njit, typeof, types
from numba.extending import overload

from cpu_fallback.compiled import cache
from gpu_dbscanpp._algorithm.warn import warn

F = TypeVar("F", bound=Callable[..., object])
R = TypeVar("R")
Args = TypeVarTuple("Args")
Kinds = tuple[types.Type, ...]

_lock = threading.RLock()
_warned = False
_internals_fault: Exception | None = None
"""Why `numba_internals` is out of use, if it is."""
try:
    from cpu_fallback.compiled import numba_internals
except MemoryError:
    raise
except Exception as error:  # a private interface that has changed can raise anything
    _internals_fault = error


def kernel(function: Callable[[*Args], R]) -> Callable[[*Args], R]:
    """A function that Python calls. It is compiled on first use, and runs without the GIL.

    Only a failure to compile is a `CompileError`. Whatever a call raises is passed on as it is.
    """
    compiled: dict[Kinds, Callable[..., R]] = {}

    def call(*args: *Args) -> R:
        kinds = tuple(map(_type_of, args))
        if (code := compiled.get(kinds)) is None:
            inspect.signature(function).bind(*args)
            with _lock:
                if kinds not in compiled:
                    compiled[kinds] = _compile(function, kinds)
                    cache.loaded.add(_stem(function, kinds))
            code = compiled[kinds]
        return code(*args)

    return call


kernel_once = functools.cache(kernel)
"""For a function that is defined where Numba may not be imported."""


def _type_of(value: object) -> types.Type:
    """Numba's `typeof`, which alone takes as long as a short kernel."""
    if type(value) is int:
        return types.int64
    kind = getattr(value, "_numba_type_", None)
    return typeof(value) if kind is None else kind


def _compile(function: Callable[..., R], kinds: Kinds) -> Callable[..., R]:
    """The machine code of a kernel for these argument types, loaded or compiled."""
    global _internals_fault, _warned
    earlier_fault = _internals_fault
    if earlier_fault is None:
        try:
            return numba_internals.cached_njit(function, kinds, _stem(function, kinds))
        except MemoryError:
            raise
        except Exception as error:
            _internals_fault = error
    cache.announce_compile()
    try:
        code = njit(function, nogil=True, error_model="numpy").compile(kinds)
    except MemoryError:
        raise
    except Exception as error:
        _internals_fault = earlier_fault  # both ways failed, so the private parts are not to blame
        raise cache.CompileError(f"{function.__name__}: {error!r}") from error
    if not _warned:
        _warned = True
        warn(
            f"CPU kernels cannot be cached with the installed Numba ({_internals_fault!r:.200}), "
            "so each process compiles them again. Install another version to avoid the wait.",
            RuntimeWarning,
        )
    return code


def _stem(function: Callable[..., object], kinds: Kinds) -> str:
    """A kernel's name and, if it takes a tree, the kind of that tree: see `cache.is_warm`."""
    for kind in kinds:
        if "leaves" in (fields := getattr(kind, "field_types", {})):
            tree = cache.kind_of(str(fields["leaves"].dtype), "slack" in fields)
            return f"{function.__name__}-{'timed-' * ('times' in fields)}{tree}"
    return function.__name__


def inline(function: F) -> F:
    """A function that only kernels call."""
    return inline_either(function, function, lambda kinds: True)


inline_once = functools.cache(inline)
"""For a method that several subclasses share."""


def inline_either(
    first: F, second: Callable[..., object], takes_first: Callable[[Kinds], bool]
) -> F:
    """Make calls to `first` in kernels run one of two bodies, chosen by the argument types."""
    global _internals_fault

    def choose(*kinds: types.Type) -> Callable[..., object]:
        return first if takes_first(kinds) else second

    if _internals_fault is None:
        try:
            numba_internals.register_inline(first, choose, lambda: _internals_fault is None)
        except Exception as error:
            _internals_fault = error
    # Numba tries this second definition only if the one above is missing or declines.
    overload(first, jit_options={"error_model": "numpy", "forceinline": True}, strict=False)(choose)
    return first
