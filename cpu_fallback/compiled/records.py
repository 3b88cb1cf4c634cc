"""Records that cross into kernels as plain C structs.

A kernel sees each array field as a bare pointer. Against a tuple of arrays, that is quicker to
compile, and leaves almost nothing to do under the GIL when the kernel is called.
"""

import dataclasses
import struct
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

_NUMBERS = (int, float, np.integer)


@dataclasses.dataclass(frozen=True, eq=False)
class Struct:
    """A frozen dataclass of contiguous arrays, ints and floats; kernels see no more."""

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @cached_property
    def _numba_type_(self) -> "StructType":
        """Numba asks for this before it unboxes, so the struct's bytes are made here too.

        The fields keep alive what its pointers point to.
        """
        kinds: list[Any] = []
        words, layout = [], ""
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                kind, value = value.dtype, value.ctypes.data
            elif isinstance(value, _NUMBERS):
                kind = type(value)
            else:
                continue
            kinds.append((name, kind))
            words.append(value)
            layout += "d" if isinstance(value, float) else "q"
        vars(self)["_packed"] = struct.pack(layout, *words)
        return _type(tuple(kinds))


class StructType(types.Type):
    def __init__(self, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(name=f"Struct({', '.join(f'{k}: {v}' for k, v in members.items())})")


@cache
def _type(kinds: tuple[Any, ...]) -> StructType:
    def member(kind: Any) -> Any:
        if isinstance(kind, np.dtype):
            return types.CPointer(from_dtype(kind))
        return types.float64 if issubclass(kind, float) else types.int64

    return StructType({name: member(kind) for name, kind in kinds})


@register_model(StructType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, list(kind.members.items()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.members.get(name)


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, kind: StructType, value: Any, name: str) -> Any:
    return builder.extract_value(value, list(kind.members).index(name))


@unbox(StructType)
def _unbox(kind: StructType, record: Any, c: Any) -> Any:
    packed = c.pyapi.object_getattr_string(record, "_packed")
    failed = c.builder.icmp_unsigned("==", packed, packed.type(None))
    value = c.context.get_value_type(kind)
    slot = cgutils.alloca_once(c.builder, value)
    with c.builder.if_then(c.builder.not_(failed), likely=True):
        data = c.builder.bitcast(c.pyapi.bytes_as_string(packed), value.as_pointer())
        c.builder.store(c.builder.load(data), slot)
        c.pyapi.decref(packed)
    return NativeValue(c.builder.load(slot), is_error=failed)
