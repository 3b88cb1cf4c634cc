"""Watch what the library asks of CuPy. That needs none of the library's own functions by name."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from inspect import isroutine
from typing import Any, NamedTuple

from bench.hardware.machine import cupy
from gpu_dbscanpp._inputs import device

_COPIES = {"set", "get", "item", "tolist", "asarray", "asnumpy", "__bool__", "__int__", "__float__"}
_OPERATORS = {
    f"__{name}__"
    for name in (
        *("getitem", "setitem", "array_ufunc", "array_function", "neg", "invert", "abs"),
        *("eq", "ne", "lt", "le", "gt", "ge"),
        *(
            form + operator
            for operator in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or")
            for form in ("", "r", "i")
        ),
    )
}
_NO_DEVICE_WORK = ("_", "empty", "get_", "view", "reshape")


class Call(NamedTuple):
    name: str
    """A kernel of the library's, or "cupy." and a function, method or operator."""
    arguments: tuple[Any, ...]

    @property
    def is_launch(self) -> bool:
        return not self.name.startswith("cupy.")

    @property
    def is_copy(self) -> bool:
        """Between the host and the device."""
        return not self.is_launch and self.name.removeprefix("cupy.") in _COPIES


class Watch:
    """Runs each launch of the library's kernels inside `around(call)`.

    Make one for the process, before any fit: the library keeps the kernels that it has loaded.
    """

    def __init__(self, *compiler_options: str) -> None:
        self.around: Callable[[Call], AbstractContextManager] = lambda call: nullcontext()
        compile_module = cupy().RawModule

        def raw_module(**given: Any) -> _Proxy:
            if compiler_options:
                given["options"] = (*given.get("options", ()), *compiler_options)
            module = compile_module(**given)
            return _Proxy(module, get_function=partial(self._kernel, module))

        cupy().RawModule = raw_module

    def include_cupy(self) -> None:
        """Also CuPy's own work: copies, sorts, and all other functions and methods of arrays."""
        cp = cupy()
        for name in dir(cp.ndarray):
            method = getattr(cp.ndarray, name, None)
            is_work = name in _OPERATORS | _COPIES or not name.startswith(_NO_DEVICE_WORK)
            if is_work and isroutine(method):
                setattr(cp.ndarray, name, self._watched(f"cupy.{name}", method))
        # Only the library gets these, since CuPy's own code needs its ufuncs as they are.
        functions = {
            name: _Function(value, call=self._watched(f"cupy.{name}", value))
            for name, value in vars(cp).items()
            if callable(value) and name.islower() and not isinstance(value, type)
            if not name.startswith(_NO_DEVICE_WORK)
        }
        proxy = _Proxy(cp, **functions)
        device._import_cupy = lambda: proxy

    def _kernel(self, module: Any, name: str) -> Callable[..., None]:
        return self._watched(name, module.get_function(name))

    def _watched(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*args: Any, **kwargs: Any) -> Any:
            with self.around(Call(name, (*args, *kwargs.values()))):
                return function(*args, **kwargs)

        return watched


class _Proxy:
    """An object, with some attributes replaced."""

    def __init__(self, original: Any, /, **replaced: Any) -> None:
        vars(self).update(replaced, _original=original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


class _Function(_Proxy):
    """It keeps a ufunc's methods, such as `at`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.call(*args, **kwargs)
