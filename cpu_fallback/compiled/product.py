"""The product of two leaves, blocked for the processor's registers and written as LLVM code.

A block is a few queries by two native vectors of targets. Its sums stay in registers, so each
column costs one multiply-add a vector and little else.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cpu_fallback.compiled.simd import LANES

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FUSED = ["contract"]


def _registers(context: Any) -> tuple[int, int]:
    """The bits of a vector register, and how many there are. A wrong guess costs only speed."""
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 512, 32
    if "+avx" in features:
        return 256, 16
    return 128, 32 if triple.startswith(("aarch64", "arm64")) else 16


@intrinsic
def multiply(
    typing: Any,
    ours: Any,
    lanes: Any,
    theirs: Any,
    columns: Any,
    added: Any,
    resume: Any,
    sums: Any,
    room: Any,
    wanted: Any,
) -> Any:
    """For each q of `lanes`, set row q of `sums` to `added` - q·t, plus itself if to `resume`.

    Returns the lanes for which that is at most `room[q]` in one of `wanted[q]`. `ours` and `theirs`
    point into leaves, and `columns` is even.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, registers = _registers(context)
        todo, kept = (cgutils.alloca_once_value(builder, value) for value in (args[1], _I64(0)))
        width = 2 * bits // theirs.dtype.bitwidth
        for size in (8, 4) if registers > 16 else (4,):
            test, body, done = (builder.append_basic_block() for _ in range(3))
            builder.branch(test)
            builder.position_at_end(test)
            left = builder.ctpop(builder.load(todo))
            builder.cbranch(builder.icmp_signed(">", left, _I64(size - 4)), body, done)
            builder.position_at_end(body)
            _block(builder, _take(builder, todo, size), width, kept, *args)
            builder.branch(test)
            builder.position_at_end(done)
        return builder.load(kept)

    whole = types.int64
    return whole(ours, whole, theirs, whole, added, types.boolean, sums, room, wanted), codegen


def _take(builder: Any, todo: Any, size: int) -> list[Any]:
    """Take `size` lanes out of the mask at `todo`. If it runs out, the first is repeated."""
    mask, taken = builder.load(todo), list[Any]()
    for _ in range(size):
        lane = builder.cttz(mask, cgutils.false_bit)
        if taken:
            lane = builder.select(builder.icmp_signed("==", mask, _I64(0)), taken[0], lane)
        taken.append(lane)
        mask = builder.and_(mask, builder.sub(mask, _I64(1)))
    builder.store(mask, todo)
    return taken


def _block(builder: Any, queries: list[Any], width: int, kept: Any, *args: Any) -> None:
    """The `queries` against a whole leaf, `width` targets at a time."""
    ours, _, theirs, columns, added, resume, sums, room, wanted = args
    vector = ir.VectorType(added.type.element, width)

    def at(memory: Any, *offsets: Any) -> Any:
        for offset in offsets:
            memory = builder.gep(memory, [offset])
        return builder.bitcast(memory, vector.as_pointer())

    def spread(memory: Any, offset: Any) -> Any:
        value = builder.load(builder.gep(memory, [offset]))
        first = builder.insert_element(vector(ir.Undefined), value, _I32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_I32, width)(None))

    initial = builder.bitcast(cgutils.alloca_once_value(builder, added), theirs.type)
    totals = [cgutils.alloca_once(builder, vector) for _ in queries]
    with cgutils.for_range_slice(builder, _I64(0), _I64(LANES), _I64(width)) as (lane, _):
        rows = [at(sums, builder.mul(q, _I64(LANES)), lane) for q in queries]
        start = builder.load(at(initial, lane), align=4)
        for total in totals:
            builder.store(start, total)
        with builder.if_then(resume):
            for total, row in zip(totals, rows, strict=True):
                builder.store(builder.fadd(start, builder.load(row, align=4)), total)

        end = builder.mul(columns, _I64(LANES))
        with cgutils.for_range_slice(builder, _I64(0), end, _I64(2 * LANES)) as (pair, _):
            for column in (pair, builder.add(pair, _I64(LANES))):
                targets = builder.load(at(theirs, lane, column), align=4)
                for q, total in zip(queries, totals, strict=True):
                    value = spread(builder.gep(ours, [q]), column)
                    term = builder.fmul(targets, value, flags=_FUSED)
                    builder.store(builder.fsub(builder.load(total), term, flags=_FUSED), total)

        for q, total, row in zip(queries, totals, rows, strict=True):
            builder.store(builder.load(total), row, align=4)
            near = builder.fcmp_ordered("<=", builder.load(total), spread(room, q))
            hits = builder.shl(builder.zext(builder.bitcast(near, ir.IntType(width)), _I64), lane)
            hits = builder.and_(hits, builder.load(builder.gep(wanted, [q])))
            some = builder.zext(builder.icmp_signed("!=", hits, _I64(0)), _I64)
            builder.store(builder.or_(builder.load(kept), builder.shl(some, q)), kept)
