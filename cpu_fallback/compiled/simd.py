"""Vectors of 32 lanes, atomics and stack memory, for use in kernels.

The vectors are LLVM's own, which it lowers to whatever the processor has (AVX-512, AVX2, NEON).
A comparison gives an int64 mask whose bit i is lane i. `memory` is a pointer or a contiguous array,
indexed as if it were flat. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.types import int64, void

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

LANES = 32
ALL = (1 << LANES) - 1
I32, I64 = ir.IntType(32), ir.IntType(64)
as_int = cast("Callable[[object], int]", np.int64)
"""An int64 from a boolean, a narrower integer or a literal, which Numba would type apart."""

Typer = Callable[..., Sequence[types.Type] | None]
Emitter = Callable[..., Value | None]


class Lanes(types.Type):
    """The Numba type of 32 numbers."""

    def __init__(self, dtype: types.Number) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def broadcast(builder: IRBuilder, value: Value, count: int = LANES) -> Value:
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, count)(None))


def _define(function: object, patterns: list[tuple], typer: Typer, emit: Emitter) -> None:
    @wraps(typer)
    def result_type(*kinds: types.Type) -> types.Type | None:
        return found[0] if (found := typer(*kinds)) else None

    def lower(context: "BaseContext", builder: IRBuilder, sig: "Signature", args: list) -> Value:
        def convert(value: Value, kind: types.Type, wanted: types.Type) -> Value:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(wanted, Lanes) and not isinstance(kind, Lanes):
                return broadcast(builder, context.cast(builder, value, kind, wanted.dtype))
            if isinstance(wanted, types.IntegerLiteral):
                return I64(wanted.literal_value)
            if isinstance(wanted, types.TypeRef):
                return context.get_value_type(wanted.instance_type)
            return context.cast(builder, value, kind, wanted)

        return emit(builder, *map(convert, args, sig.args, (typer(*sig.args) or ())[1:]))

    type_callable(function)(lambda context: result_type)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def primitive(typer: Typer) -> Callable[[Emitter], Callable[..., Any]]:
    """Let kernels call `emit(builder, *operands)`, which writes LLVM code, as `emit(*arguments)`.

    `typer` maps the arguments' types to that of the result, followed by those of the operands.
    Arguments are converted to them: a scalar is broadcast to `Lanes`, an array becomes a pointer,
    and a `TypeRef` becomes an LLVM type.
    """

    def decorate(emit: Emitter) -> Emitter:
        _define(emit, [(types.VarArg(types.Any),)], typer, emit)
        return emit

    return decorate


def _lanewise(a: types.Type, b: types.Type) -> Sequence[types.Type] | None:
    return (a, a, a) if isinstance(a, Lanes) and (b == a or isinstance(b, types.Number)) else None


def _is_integer(value: Value) -> bool:
    return isinstance(getattr(value.type, "element", value.type), ir.IntType)


def _arithmetic(name: str, builder: IRBuilder, a: Value, b: Value) -> Value:
    return getattr(builder, name if _is_integer(a) else f"f{name}")(a, b)


for _operator in (operator.add, operator.sub, operator.mul):
    _patterns = [(Lanes, Lanes), (Lanes, types.Number)]
    _define(_operator, _patterns, _lanewise, partial(_arithmetic, _operator.__name__))


def _compare(builder: IRBuilder, comparison: str, a: Value, b: Value) -> Value:
    return (builder.icmp_signed if _is_integer(a) else builder.fcmp_ordered)(comparison, a, b)


def _pick(builder: IRBuilder, comparison: str, a: Value, b: Value) -> Value:
    return builder.select(_compare(builder, comparison, a, b), a, b)


def vector_at(builder: IRBuilder, count: int, memory: Value, *offsets: Value) -> Value:
    """A pointer to `count` elements, from the sum of the `offsets` on."""
    for offset in offsets:
        memory = builder.gep(memory, [offset])
    return builder.bitcast(memory, ir.VectorType(memory.type.pointee, count).as_pointer())


@primitive(lambda memory, offset: (Lanes(memory.dtype), memory, int64))
def load(builder: IRBuilder, memory: Value, offset: Value) -> Value:
    """The 32 elements from `offset` on."""
    return builder.load(vector_at(builder, LANES, memory, offset), align=4)


@primitive(lambda memory, offset, value: (void, memory, int64, Lanes(memory.dtype)))
def store(builder: IRBuilder, memory: Value, offset: Value, value: Value) -> None:
    """Write lanes, or one scalar 32 times, from `offset` on."""
    builder.store(value, vector_at(builder, LANES, memory, offset), align=4)


@primitive(lambda value: (Lanes(value), Lanes(value)))
def splat(builder: IRBuilder, value: Value) -> Value:
    """`value` in every lane."""
    return value


@primitive(lambda like: (Lanes(like.dtype), types.TypeRef(Lanes(like.dtype))))
def zeros(builder: IRBuilder, vector: ir.Type) -> Value:
    """Lanes of zero, typed like other lanes or a pointer's elements."""
    return vector(None)


@primitive(lambda a: (Lanes(int64 if a.dtype in types.integer_domain else types.float64), a))
def widen(builder: IRBuilder, lanes: Value) -> Value:
    """Lanes as int64 or float64."""
    if _is_integer(lanes):
        return builder.sext(lanes, ir.VectorType(I64, LANES))
    return builder.fpext(lanes, ir.VectorType(ir.DoubleType(), LANES))


@primitive(_lanewise)
def add_square(builder: IRBuilder, total: Value, step: Value) -> Value:
    """total + step², fused where that is faster: for filters, never for the exact distance."""
    return builder.fadd(total, builder.fmul(step, step, flags=["contract"]), flags=["contract"])


def _common_type(a: types.Type, b: types.Type) -> Sequence[types.Type]:
    widest = int64 if {a, b} <= types.integer_domain else types.float64
    return 3 * [a if a == b or isinstance(a, Lanes) else widest]


@primitive(_common_type)
def minimum(builder: IRBuilder, a: Value, b: Value) -> Value:
    """For lanes, and for scalars too: Python's min and max each cost Numba a compilation."""
    return _pick(builder, "<", a, b)


@primitive(_common_type)
def maximum(builder: IRBuilder, a: Value, b: Value) -> Value:
    return _pick(builder, ">", a, b)


@primitive(lambda a, b: (int64, a, a))
def at_most(builder: IRBuilder, a: Value, b: Value) -> Value:
    """The mask of a <= b."""
    return builder.zext(builder.bitcast(_compare(builder, "<=", a, b), I32), I64)


@primitive(lambda a, b: (int64, a, a))
def equal(builder: IRBuilder, a: Value, b: Value) -> Value:
    """The mask of a == b."""
    return builder.zext(builder.bitcast(_compare(builder, "==", a, b), I32), I64)


@primitive(lambda lanes, mask, value: (lanes, lanes, int64, lanes))
def replace(builder: IRBuilder, lanes: Value, mask: Value, value: Value) -> Value:
    """`lanes` with `value` in those of `mask`."""
    flags = builder.bitcast(builder.trunc(mask, I32), ir.VectorType(ir.IntType(1), LANES))
    return builder.select(flags, value, lanes)


@primitive(lambda memory, mask, amount: (void, memory, int64, Lanes(memory.dtype)))
def add_where(builder: IRBuilder, memory: Value, mask: Value, amount: Value) -> None:
    """Add `amount` to those of 32 integers that are in `mask`."""
    old = load(builder, memory, I64(0))
    store(builder, memory, I64(0), replace(builder, old, mask, builder.add(old, amount)))


@primitive(lambda lanes, first: (lanes, lanes, lanes))
def moved_up(builder: IRBuilder, lanes: Value, first: Value) -> Value:
    """Each lane takes the value of the one before it, and lane 0 takes `first`."""
    sources = ir.VectorType(I32, LANES)([LANES, *range(LANES - 1)])
    return builder.shuffle_vector(lanes, first, sources)


def reduce_lanes(
    builder: IRBuilder, combine: Callable[[Value, Value], Value], lanes: Value
) -> Value:
    while half := lanes.type.count // 2:
        indices = ir.VectorType(I32, half)
        low = builder.shuffle_vector(lanes, lanes, indices(list(range(half))))
        high = builder.shuffle_vector(lanes, lanes, indices(list(range(half, 2 * half))))
        lanes = combine(low, high)
    return builder.extract_element(lanes, I32(0))


@primitive(lambda lanes: (lanes.dtype, lanes))
def smallest(builder: IRBuilder, lanes: Value) -> Value:
    return reduce_lanes(builder, partial(_pick, builder, "<"), lanes)


@primitive(lambda lanes: (lanes.dtype, lanes))
def largest(builder: IRBuilder, lanes: Value) -> Value:
    return reduce_lanes(builder, partial(_pick, builder, ">"), lanes)


@primitive(lambda lanes: (lanes.dtype, lanes))
def total_of(builder: IRBuilder, lanes: Value) -> Value:
    """Their sum, in an order of its own."""
    return reduce_lanes(builder, partial(_arithmetic, "add", builder), lanes)


@primitive(lambda mask: (int64, int64))
def first_lane(builder: IRBuilder, mask: Value) -> Value:
    """The lowest set bit of a mask that is not empty."""
    return builder.cttz(mask, cgutils.true_bit)


class _LaneIterator(types.SimpleIteratorType):
    """A pointer to the mask of the lanes still to come."""


@register_model(_LaneIterator)
class _LaneIteratorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _LaneIterator) -> None:
        super().__init__(manager, kind, I64.as_pointer())


@primitive(lambda mask: (_LaneIterator("lanes", int64), int64))
def each_lane(builder: IRBuilder, mask: Value) -> Value:
    """Iterate over the set bits of a mask, from the lowest."""
    return cgutils.alloca_once_value(builder, mask)


@lower_builtin("iternext", _LaneIterator)
def _next_lane(context: "BaseContext", builder: IRBuilder, sig: "Signature", args: list) -> Value:
    mask = builder.load(args[0])
    builder.store(builder.and_(mask, builder.sub(mask, I64(1))), args[0])
    is_valid = builder.icmp_signed("!=", mask, I64(0))
    return cgutils.make_anonymous_struct(builder, [first_lane(builder, mask), is_valid])


@primitive(lambda mask: (int64, int64))
def lane_count(builder: IRBuilder, mask: Value) -> Value:
    return builder.ctpop(mask)


def _scratch_types(like: types.Type, size: types.Type) -> Sequence[types.Type] | None:
    if not isinstance(size, types.IntegerLiteral):
        return None
    dtype = like.instance_type if isinstance(like, types.NumberClass) else like.dtype
    return types.CPointer(dtype), types.TypeRef(dtype), size


@primitive(_scratch_types)
def scratch(builder: IRBuilder, element: ir.Type, size: Value) -> Value:
    """`size` (a constant) unset elements on the stack, of a NumPy type or typed like a pointer's.

    A call inside a loop gives the same memory each time, with its contents.
    """
    with builder.goto_entry_block():
        memory = builder.alloca(element, size)
    memory.align = 64
    return memory


@primitive(lambda memory, offset: (types.CPointer(memory.dtype), memory, int64))
def pointer(builder: IRBuilder, memory: Value, offset: Value) -> Value:
    return builder.gep(memory, [offset])


@primitive(lambda memory, offset: (void, memory, int64))
def prefetch(builder: IRBuilder, memory: Value, offset: Value) -> None:
    """Start to fetch an element that will be read soon."""
    at = builder.bitcast(builder.gep(memory, [offset]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [at.type, I32, I32, I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [at, I32(0), I32(3), I32(1)])


@primitive(lambda memory, offset: (int64, memory, int64))
def atomic_load(builder: IRBuilder, memory: Value, offset: Value) -> Value:
    """Read an integer that another thread may be writing."""
    size = memory.type.pointee.width // 8
    return builder.sext(builder.load_atomic(builder.gep(memory, [offset]), "monotonic", size), I64)


@primitive(lambda memory, offset, value: (void, memory, int64, memory.dtype))
def atomic_store(builder: IRBuilder, memory: Value, offset: Value, value: Value) -> None:
    """Write an integer that another thread may be reading."""
    builder.store_atomic(value, builder.gep(memory, [offset]), "monotonic", value.type.width // 8)


@primitive(lambda memory, at, old, new: (types.boolean, memory, int64, memory.dtype, memory.dtype))
def compare_swap(builder: IRBuilder, memory: Value, at: Value, old: Value, new: Value) -> Value:
    """Atomically write `new` if the element is still `old`; say whether it was."""
    result = builder.cmpxchg(builder.gep(memory, [at]), old, new, "seq_cst", "monotonic")
    return builder.extract_value(result, 1)


@primitive(lambda memory, amount: (memory.dtype, memory, memory.dtype))
def fetch_add(builder: IRBuilder, memory: Value, amount: Value) -> Value:
    """Atomically add to the first element; returns what it was."""
    return builder.atomic_rmw("add", memory, amount, "monotonic")
