"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

# No kernel allocates, so reference counts are off: they are atomic and would dominate a tree walk.
# fastmath stays off: it would reorder and fuse the sums of the distance rule.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls: cached on disk, and run without the GIL."""
    # Numba watches only a function's own file, but a kernel inlines code from the others.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return njit(function, nogil=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """A function that kernels call, compiled once for each set of argument types.

    Numba's own wrappers compile it again for each literal argument, or each caller's options.
    """
    return inline_either(function, function, lambda kinds: True)


def inline_either(first: Any, second: Any, takes_first: Callable[[Any], bool]) -> Any:
    """Make calls to `first` in kernels run one of two bodies, chosen by the argument types."""
    bodies = {
        body: njit(body, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
        for body in (first, second)
    }

    def compiled(kinds: Any) -> Any:
        kinds = tuple(types.unliteral(kind) for kind in kinds)
        body = bodies[first if takes_first(kinds) else second]
        body.compile(kinds)
        return body.overloads[kinds]

    class Typing(AbstractTemplate):
        key = first

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return compiled(kinds).signature

    infer_global(first, types.Function(Typing))

    @lower_builtin(first, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, args)

    return first
