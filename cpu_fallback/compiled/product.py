"""The matrix product of two leaves, blocked for the processor's registers and written as LLVM code.

A block is a few queries by two native vectors of targets. Its sums stay in registers, so each
column costs one multiply-add a vector and little else.
"""

import platform
from functools import partial

import numba
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.types import boolean, int64

from cpu_fallback.compiled.simd import I64, LANES, broadcast, primitive, vector_at

_FUSED = ["contract"]


def cpu_features() -> set[str]:
    """LLVM's names of the instruction sets that Numba compiles for."""
    if (features := numba.config.CPU_FEATURES) is None:
        features = get_host_cpu_features()
    return {name[1:] for name in features.split(",") if name.startswith("+")}


def _registers() -> tuple[int, int]:
    """The bits of a vector register, and how many there are. A wrong guess costs only speed."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return 128, 32
    features = cpu_features()
    return (512, 32) if "avx512f" in features else (256 if "avx" in features else 128, 16)


@primitive(
    lambda lanes, columns, resume, queries, targets, added, sums, limits, wanted: (
        (int64, int64, int64, boolean, queries, targets, added, sums, limits, wanted)
    )
)
def multiply(builder: IRBuilder, lanes: Value, *operands: Value) -> Value:
    """For each q of `lanes`, set row q of `sums` to `added` - q·t, plus its old value if `resume`.

    Returns the lanes for which that is at most `limits[q]` for one of the targets `wanted[q]`.
    `queries` and `targets` point into leaves, and `columns` is even.
    """
    bits, registers = _registers()
    todo, kept = (cgutils.alloca_once_value(builder, value) for value in (lanes, I64(0)))
    for size in (8, 4) if registers > 16 else (4,):
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        left = builder.ctpop(builder.load(todo))
        builder.cbranch(builder.icmp_signed(">", left, I64(size - 4)), body, done)
        builder.position_at_end(body)
        _block(builder, _take(builder, todo, size), 2 * bits, kept, *operands)
        builder.branch(test)
        builder.position_at_end(done)
    return builder.load(kept)


def _take(builder: IRBuilder, todo: Value, size: int) -> list[Value]:
    """Take `size` lanes out of the mask at `todo`. If it runs out, the first is repeated."""
    mask, taken = builder.load(todo), list[Value]()
    for _ in range(size):
        lane = builder.cttz(mask, cgutils.false_bit)
        if taken:
            lane = builder.select(builder.icmp_signed("==", mask, I64(0)), taken[0], lane)
        taken.append(lane)
        mask = builder.and_(mask, builder.sub(mask, I64(1)))
    builder.store(mask, todo)
    return taken


def _block(builder: IRBuilder, lanes: list[Value], bits: int, kept: Value, *args: Value) -> None:
    """The queries in `lanes` against a whole leaf, `bits` of targets at a time."""
    columns, resume, queries, targets, added, sums, limits, wanted = args
    width = bits // (32 if isinstance(added.type.element, ir.FloatType) else 64)
    vector = ir.VectorType(added.type.element, width)
    at = partial(vector_at, builder, width)

    def spread(memory: Value, offset: Value) -> Value:
        return broadcast(builder, builder.load(builder.gep(memory, [offset])), width)

    initial = builder.bitcast(cgutils.alloca_once_value(builder, added), targets.type)
    totals = [cgutils.alloca_once(builder, vector) for _ in lanes]
    with cgutils.for_range_slice(builder, I64(0), I64(LANES), I64(width)) as (lane, _):
        rows = [at(sums, builder.mul(q, I64(LANES)), lane) for q in lanes]
        start = builder.load(at(initial, lane), align=4)
        for total in totals:
            builder.store(start, total)
        with builder.if_then(resume):
            for total, row in zip(totals, rows, strict=True):
                builder.store(builder.fadd(start, builder.load(row, align=4)), total)

        end = builder.mul(columns, I64(LANES))
        with cgutils.for_range_slice(builder, I64(0), end, I64(2 * LANES)) as (pair, _):
            for column in (pair, builder.add(pair, I64(LANES))):
                values = builder.load(at(targets, lane, column), align=4)
                for q, total in zip(lanes, totals, strict=True):
                    value = spread(builder.gep(queries, [q]), column)
                    term = builder.fmul(values, value, flags=_FUSED)
                    builder.store(builder.fsub(builder.load(total), term, flags=_FUSED), total)

        for q, total, row in zip(lanes, totals, rows, strict=True):
            builder.store(builder.load(total), row, align=4)
            near = builder.fcmp_ordered("<=", builder.load(total), spread(limits, q))
            hits = builder.shl(builder.zext(builder.bitcast(near, ir.IntType(width)), I64), lane)
            hits = builder.and_(hits, builder.load(builder.gep(wanted, [q])))
            some = builder.zext(builder.icmp_signed("!=", hits, I64(0)), I64)
            builder.store(builder.or_(builder.load(kept), builder.shl(some, q)), kept)
