"""Every use of Numba's private interfaces: a quicker compiler pipeline, and our disk cache.

Nothing here is needed for a right result: `jit` falls back on plain `njit` if any of it fails.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache as memoize

import numba
from llvmlite import binding, ir
from numba import njit, types
from numba.core import config, serialize
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global
from numba.extending import lower_builtin

from cpu_fallback.compiled import cache

Function = Callable[..., object]
Kinds = tuple[types.Type, ...]
# No kernel allocates, so reference counts are off. fastmath stays off too: it would reorder and
# fuse the sums of the exact distance.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


class _Library(JITCodeLibrary):
    """Optimises once. Numba's two earlier rounds serve reference counts, which are off here."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _InlineLibrary(_Library):
    """Code that is only ever inlined: its caller optimises it and turns it into instructions."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(Compiler):
    def define_pipelines(self) -> object:
        state = self.state
        state.flags.no_compile = state.flags.forceinline
        library = _InlineLibrary if state.flags.forceinline else _Library
        state.library = library(state.targetctx.codegen(), "kernel")
        state.library.enable_object_caching()
        return super().define_pipelines()


class _Cache(NullCache):
    """Stands in for Numba's own cache, in which two processes can swap each other's entries."""

    def __init__(self, entry: cache.Entry) -> None:
        self._entry = entry

    def load_overload(self, kinds: Kinds, context: BaseContext) -> CompileResult | None:
        if (code := self._entry.read()) is not None:
            with suppress(Exception):  # whatever is wrong with it, compiling puts it right
                return CompileResult._rebuild(context, *pickle.loads(code))
        cache.announce_compile()
        return None

    def save_overload(self, kinds: Kinds, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # those are addresses in this process
            self._entry.write(serialize.dumps(result._reduce()))


def cached_njit(function: Function, kinds: Kinds, stem: str) -> Callable:
    """A kernel's machine code for these argument types, from the disk cache if it is there."""
    dispatcher = njit(function, nogil=True, pipeline_class=_Compiler, **_OPTIONS)
    processor = dispatcher.targetctx.codegen().magic_tuple()
    compiler = (numba.__version__, processor, int(config.OPT), config.BOUNDSCHECK)
    key = repr((function.__module__, *map(str, kinds), compiler))
    dispatcher._cache = _Cache(cache.Entry(stem, key))
    return dispatcher.compile(kinds)


def register_inline(
    function: Function, choose: Callable[..., Function], enabled: Callable[[], bool]
) -> None:
    """While `enabled()`, compile calls to `function` as calls to `choose(*argument_types)`.

    Each body is compiled once for each set of types. Numba's `overload` compiles it again for each
    literal argument and each caller's options, and optimises it before its caller does.
    """

    @memoize
    def compiled(*kinds: types.Type) -> CompileResult:
        options = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _Compiler}
        return njit(choose(*kinds), **options, **_OPTIONS)._compiler.compile(kinds, None)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Kinds, keywords: object) -> Signature | None:
            return compiled(*map(types.unliteral, kinds)).signature if enabled() else None

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: list) -> ir.Value:
        result = compiled(*sig.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, sig, args)
