"""Vectors of 32 lanes, atomics and stack memory, as Numba intrinsics.

The vectors are LLVM's own, which it lowers to whatever the processor has (AVX-512, AVX2, NEON).
A comparison gives an int64 mask whose bit i is lane i. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32
ALL = (1 << LANES) - 1

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    """The Numba type of 32 numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, kind: Any, memory: Any, offset: Any = None) -> Any:
    """Where an element of a contiguous array or of a pointer is."""
    if isinstance(kind, types.Array):
        memory = context.make_array(kind)(context, builder, memory).data
    return memory if offset is None else builder.gep(memory, [offset])


def _vector(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """`value` as `lanes`: a scalar is converted and repeated."""
    if isinstance(kind, Lanes):
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), _I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_I32, LANES)(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for `emit(builder, *vectors)`, where each scalar argument takes the first's type."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *p, signature.args[0]) for p in pairs))

    return codegen


def _arithmetic(function: Any, instruction: str) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: (
            a if isinstance(a, Lanes) and (b == a or isinstance(b, types.Number)) else None
        )

    for other in (Lanes, types.Number):
        emit = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))
        lower_builtin(function, Lanes, other)(emit)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


def _compare(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    whole = isinstance(getattr(a.type, "element", a.type), ir.IntType)
    return (builder.icmp_signed if whole else builder.fcmp_ordered)(comparison, a, b)


def _pick(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.select(_compare(builder, comparison, a, b), a, b)


def _flags(builder: Any, mask: Any) -> Any:
    return builder.bitcast(builder.trunc(mask, _I32), ir.VectorType(ir.IntType(1), LANES))


def _mask_of(comparison: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.zext(builder.bitcast(_compare(builder, comparison, a, b), _I32), _I64)

    return _lanewise(emit)


@intrinsic
def load(typing: Any, memory: Any, offset: Any) -> Any:
    """The 32 elements from `offset` on."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        at = builder.bitcast(_address(context, builder, memory, *args), vector.as_pointer())
        return builder.load(at, align=memory.dtype.bitwidth // 8)

    return Lanes(memory.dtype)(memory, types.int64), codegen


@intrinsic
def store(typing: Any, memory: Any, offset: Any, value: Any) -> Any:
    """Write lanes, or one scalar 32 times, from `offset` on."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _vector(context, builder, args[2], value, Lanes(memory.dtype))
        at = _address(context, builder, memory, *args[:2])
        size = memory.dtype.bitwidth // 8
        builder.store(vector, builder.bitcast(at, vector.type.as_pointer()), align=size)

    if isinstance(value, Lanes) and value.dtype != memory.dtype:
        return None
    return types.void(memory, types.int64, value), codegen


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _vector(context, builder, args[0], value, signature.return_type)

    return Lanes(types.unliteral(value))(value), codegen


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Lanes of zero, typed as `like`'s elements are."""
    lanes = Lanes(like.dtype)
    return lanes(like), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def widen(typing: Any, lanes: Any) -> Any:
    """Float lanes as float64."""

    def emit(builder: Any, a: Any) -> Any:
        doubles = ir.VectorType(ir.DoubleType(), LANES)
        return a if lanes.dtype == types.float64 else builder.fpext(a, doubles)

    return Lanes(types.float64)(lanes), _lanewise(emit)


@intrinsic
def add_square(typing: Any, total: Any, step: Any) -> Any:
    """total + step², fused where that is faster: for filters, never for the distance rule."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.fadd(a, builder.fmul(b, b, flags=["contract"]), flags=["contract"])

    return total(total, step), _lanewise(emit)


def _extreme(typing: Any, a: Any, b: Any, comparison: str) -> Any:
    """For lanes, and for scalars too: Python's min and max each cost Numba a compilation."""
    if isinstance(a, Lanes):
        return a(a, b), _lanewise(lambda builder, x, y: _pick(builder, comparison, x, y))
    kind = typing.unify_types(types.unliteral(a), types.unliteral(b))
    return kind(kind, kind), lambda context, builder, _, args: _pick(builder, comparison, *args)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return _extreme(typing, a, b, "<")


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return _extreme(typing, a, b, ">")


@intrinsic
def at_most(typing: Any, a: Any, b: Any) -> Any:
    """The mask of a <= b."""
    return types.int64(a, b), _mask_of("<=")


@intrinsic
def equal(typing: Any, a: Any, b: Any) -> Any:
    """The mask of a == b."""
    return types.int64(a, b), _mask_of("==")


@intrinsic
def replace(typing: Any, lanes: Any, mask: Any, value: Any) -> Any:
    """`lanes` with `value` in those of `mask`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        new = _vector(context, builder, args[2], value, lanes)
        return builder.select(_flags(builder, args[1]), new, args[0])

    return lanes(lanes, types.int64, value), codegen


@intrinsic
def add_where(typing: Any, memory: Any, mask: Any, amount: Any) -> Any:
    """Add `amount` to those of 32 integers that are in `mask`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        step = _vector(context, builder, args[2], amount, Lanes(memory.dtype))
        at = builder.bitcast(args[0], step.type.as_pointer())
        step = builder.select(_flags(builder, args[1]), step, step.type(None))
        builder.store(builder.add(builder.load(at, align=8), step), at, align=8)

    return types.void(memory, types.int64, amount), codegen


def _reduction(comparison: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        while half := a.type.count // 2:
            picks = ir.VectorType(_I32, half)
            low, high = (
                builder.shuffle_vector(a, a, picks(list(range(start, start + half))))
                for start in (0, half)
            )
            a = _pick(builder, comparison, low, high)
        return builder.extract_element(a, _I32(0))

    return _lanewise(emit)


@intrinsic
def smallest(typing: Any, lanes: Any) -> Any:
    return lanes.dtype(lanes), _reduction("<")


@intrinsic
def largest(typing: Any, lanes: Any) -> Any:
    return lanes.dtype(lanes), _reduction(">")


@intrinsic
def first_lane(typing: Any, mask: Any) -> Any:
    """The lowest set bit of a mask that is not empty."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), codegen


@intrinsic
def lane_count(typing: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic(prefer_literal=True)
def scratch(typing: Any, like: Any, size: Any) -> Any:
    """A pointer to `size` (a constant) unset elements on the stack, typed as `like`'s are."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    dtype = like.instance_type if isinstance(like, types.NumberClass) else like.dtype

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(context.get_value_type(dtype), size.literal_value)
        memory.align = 64
        return memory

    return types.CPointer(dtype)(like, size), codegen


@intrinsic
def pointer(typing: Any, memory: Any, offset: Any) -> Any:
    """A pointer to an element of a contiguous array, counted as if it were flat."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _address(context, builder, memory, *args)

    return types.CPointer(memory.dtype)(memory, types.int64), codegen


@intrinsic
def prefetch(typing: Any, memory: Any, offset: Any) -> Any:
    """Start to fetch an element that will be read soon."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at = builder.bitcast(_address(context, builder, memory, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [at.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [at, _I32(0), _I32(3), _I32(1)])

    return types.void(memory, types.int64), codegen


@intrinsic
def shared_read(typing: Any, memory: Any, offset: Any) -> Any:
    """Read an integer that another thread may be writing."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _address(context, builder, memory, *args)
        value = builder.load_atomic(at, "monotonic", memory.dtype.bitwidth // 8)
        return context.cast(builder, value, memory.dtype, types.int64)

    return types.int64(memory, types.int64), codegen


@intrinsic
def shared_write(typing: Any, memory: Any, offset: Any, value: Any) -> Any:
    """Write an integer that another thread may be reading."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at = _address(context, builder, memory, *args[:2])
        builder.store_atomic(args[2], at, "monotonic", memory.dtype.bitwidth // 8)

    return types.void(memory, types.int64, memory.dtype), codegen


@intrinsic
def swap_if(typing: Any, memory: Any, offset: Any, expected: Any, value: Any) -> Any:
    """Atomically write `value` if the element is still `expected`; say whether it was."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _address(context, builder, memory, *args[:2])
        return builder.extract_value(builder.cmpxchg(at, *args[2:], "seq_cst", "monotonic"), 1)

    return types.boolean(memory, types.int64, memory.dtype, memory.dtype), codegen


@intrinsic
def fetch_add(typing: Any, memory: Any, amount: Any) -> Any:
    """Atomically add to the first element; returns what it was."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _address(context, builder, memory, args[0])
        return builder.atomic_rmw("add", at, args[1], "monotonic")

    return memory.dtype(memory, memory.dtype), codegen
