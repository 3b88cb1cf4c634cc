"""Dataclasses that kernels receive as pointers to C structs.

A kernel sees each array field, which must be contiguous, as a bare pointer with no length. Compared
with a tuple of arrays, that is quicker to compile, and leaves little to do under the GIL at a call.
"""

import dataclasses
import struct
from functools import cache, cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

if TYPE_CHECKING:
    from numba.core.base import BaseContext

_WORD = ir.IntType(64)
_NUMBERS = (int, float, np.integer)


@dataclass_transform(eq_default=False, frozen_default=True)
class Struct:
    """Subclasses are frozen dataclasses. Kernels see their arrays, numbers and other structs."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @cached_property
    def _numba_type_(self) -> "StructType":
        """Numba asks for the type before it unboxes, so `_packed` is made here too: a word a field.

        The fields keep alive what its pointers point to.
        """
        kinds: dict[str, object] = {}  # not Numba's types, which are slow to make and to hash
        words, layout = [], ""
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                kinds[name], value = value.dtype, value.ctypes.data
            elif isinstance(value, _NUMBERS):
                kinds[name] = isinstance(value, float)
            elif isinstance(value, Struct):
                kinds[name] = value._numba_type_
                value = np.frombuffer(vars(value)["_packed"]).ctypes.data
            else:
                continue
            words.append(value)
            layout += "d" if isinstance(value, float) else "q"
        # Never replaced: a kernel may be reading it.
        vars(self).setdefault("_packed", struct.pack(layout, *words))
        return _struct_type(type(self).__name__, tuple(kinds), *kinds.values())


class StructType(types.NamedTuple):
    """The Numba type of a `Struct`. Its base class gives attributes their types."""

    def __init__(self, name: str, field_types: dict[str, types.Type]) -> None:
        self.field_types = field_types
        layout = SimpleNamespace(__name__=name, _fields=field_types)
        super().__init__(list(field_types.values()), layout)

    @property
    def key(self) -> object:
        return self.name, self.fields

    def __hash__(self) -> int:
        return hash(self.name)


@cache
def _struct_type(name: str, fields: tuple[str, ...], *kinds: object) -> StructType:
    """`kinds`: the dtype of an array, whether a number is a float, or the type of a struct."""

    def numba_type(kind: object) -> types.Type:
        if isinstance(kind, np.dtype):
            return types.CPointer(from_dtype(kind))
        return (types.float64 if kind else types.int64) if isinstance(kind, bool) else kind

    return StructType(name, dict(zip(fields, map(numba_type, kinds), strict=True)))


@register_model(StructType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@lower_getattr_generic(StructType)
def _read_field(
    context: "BaseContext", builder: ir.IRBuilder, kind: StructType, words: ir.Value, name: str
) -> ir.Value:
    pointer = context.get_value_type(kind.field_types[name]).as_pointer()
    word = builder.gep(words, [_WORD(kind.fields.index(name))], inbounds=True)
    value = builder.load(builder.bitcast(word, pointer))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # may leave loops
    return value


@unbox(StructType)
def _unbox(kind: StructType, instance: ir.Value, c: Any) -> NativeValue:
    packed = c.pyapi.object_getattr_string(instance, "_packed")
    words = c.builder.bitcast(c.pyapi.bytes_as_string(packed), _WORD.as_pointer())
    c.pyapi.decref(packed)  # the instance outlives the call, and holds another reference
    return NativeValue(words)
