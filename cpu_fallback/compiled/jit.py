"""How kernels are compiled and cached."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba import njit, types
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from cpu_fallback.compiled import cache

# No kernel allocates, so reference counts are off: they are atomic and would dominate a tree walk.
# fastmath stays off: it would reorder and fuse the sums of the distance rule.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


class _Library(JITCodeLibrary):
    """Optimises once. Numba's two earlier rounds serve reference counts, which are off here."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Unfinished(_Library):
    """Code that is only ever inlined: its caller optimises it and turns it into instructions."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.flags.no_compile = state.flags.forceinline
        library = _Unfinished if state.flags.forceinline else _Library
        state.library = library(state.targetctx.codegen(), "kernel")
        state.library.enable_object_caching()
        return super().define_pipelines()


class _Cache(NullCache):
    """Stands in for Numba's own cache, in which two processes can swap each other's entries."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, kinds: Any, context: Any) -> Any:
        entry = self._entry(kinds, context.codegen())
        if (code := entry.read()) is not None:
            with suppress(Exception):  # whatever is wrong with it, compiling puts it right
                result = CompileResult._rebuild(context, *pickle.loads(code))
                entry.note_loaded()
                return result
        for listener in cache.on_compile:
            listener()
        return None

    def save_overload(self, kinds: Any, result: Any) -> None:
        entry = self._entry(kinds, result.codegen)
        entry.note_loaded()
        if not result.library.has_dynamic_globals:  # which are addresses in this process
            entry.write(serialize.dumps(result._reduce()))

    def _entry(self, kinds: Any, codegen: Any) -> cache.Entry:
        stem = self._function.__name__
        for kind in kinds:
            if "points" in (fields := getattr(kind, "members", {})):
                stem += "-" + cache.kind_of(str(fields["points"].dtype), "slack" in fields)
                break
        compiler = (numba.__version__, codegen.magic_tuple(), int(config.OPT), config.BOUNDSCHECK)
        return cache.Entry(stem, repr((self._function.__module__, *map(str, kinds), compiler)))


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls: cached on disk, and run without the GIL."""
    dispatcher = njit(function, nogil=True, pipeline_class=_Compiler, **_OPTIONS)
    dispatcher._cache = _Cache(function)

    def call(*args: Any) -> Any:
        try:
            return dispatcher(*args)
        except Exception as error:  # once compiled, a kernel raises nothing
            raise cache.CompileError(f"{function.__name__}: {error!r}") from error

    return call


def inline(function: Callable[..., Any]) -> Any:
    """A function that kernels call, compiled once for each set of argument types.

    Numba's own wrappers compile it again for each literal argument, or each caller's options.
    """
    return inline_either(function, function, lambda kinds: True)


def inline_either(first: Any, second: Any, takes_first: Callable[[Any], bool]) -> Any:
    """Make calls to `first` in kernels run one of two bodies, chosen by the argument types."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _Compiler}
    bodies = {body: njit(body, **options, **_OPTIONS) for body in (first, second)}

    results: dict[Any, Any] = {}

    def compiled(kinds: Any) -> Any:
        kinds = tuple(types.unliteral(kind) for kind in kinds)
        if kinds not in results:
            body = bodies[first if takes_first(kinds) else second]
            results[kinds] = body._compiler.compile(kinds, None)
        return results[kinds]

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
