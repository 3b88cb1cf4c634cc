"""Products and distances of int8 codes, written as LLVM code.

Codes are addressed as int32 *words* of four columns. A *packed* leaf holds 32 codes word by word,
so that one instruction multiplies a word of a query with that word of many targets.
"""

from functools import partial

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.core import cgutils
from numba.types import int64, void

from cpu_fallback.compiled.product import cpu_features
from cpu_fallback.compiled.simd import I32, I64, LANES, broadcast, primitive, vector_at

I8, I16 = ir.IntType(8), ir.IntType(16)
_FEATURES = cpu_features()
_BITS = 512 if "avx512vnni" in _FEATURES else 256 if "avx2" in _FEATURES else 128
_HAS_VNNI = bool({"avx512vnni", "avxvnni"} & _FEATURES)

HAS_BYTE_PRODUCT = _BITS > 128
"""Whether the processor's instructions multiply codes faster than floats."""
BIAS = 128 * _HAS_VNNI
"""What a packed leaf adds to each column, since x86's instruction wants one side unsigned."""
PACKING_MASK = -0x7F7F7F80 * _HAS_VNNI
"""Adds `BIAS` to each column of a word, by exclusive or."""
QUERIES = 8
"""In one product."""


def _cast(builder: IRBuilder, vector: Value, element: ir.IntType) -> Value:
    bits = vector.type.count * vector.type.element.width
    return builder.bitcast(vector, ir.VectorType(element, bits // element.width))


def _call(builder: IRBuilder, name: str, result: ir.Type, *operands: Value) -> Value:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _pair_sums(builder: IRBuilder, a: Value, b: Value) -> Value:
    """a[2i]·b[2i] + a[2i+1]·b[2i+1] of int16 vectors, in the form that LLVM makes `pmaddwd` of."""
    count = a.type.count
    products = builder.mul(*(builder.sext(side, ir.VectorType(I32, count)) for side in (a, b)))
    halves = (ir.VectorType(I32, count // 2)(list(range(first, count, 2))) for first in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, half) for half in halves))


def _add_products(builder: IRBuilder, total: Value, targets: Value, query: Value) -> Value:
    """`total` plus, in each int32 lane, the dot product of the four columns of the two words."""
    if _HAS_VNNI:
        operands = (_cast(builder, side, I8) for side in (targets, query))
        return _call(builder, f"llvm.x86.avx512.vpdpbusd.{_BITS}", total.type, total, *operands)
    if _BITS == 256:
        # The query's signs move to the targets. No code is -128, so no sum of two saturates.
        targets, query = _cast(builder, targets, I8), _cast(builder, query, I8)
        signed = _call(builder, "llvm.x86.avx2.psign.b", query.type, targets, query)
        sizes = _call(builder, "llvm.abs.v32i8", query.type, query, cgutils.false_bit)
        pairs = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, 16), sizes, signed)
        ones = pairs.type([1] * 16)
        return builder.add(total, _call(builder, "llvm.x86.avx2.pmadd.wd", total.type, pairs, ones))
    sides = [_cast(builder, side, I16) for side in (targets, query)]
    byte = sides[0].type([8] * sides[0].type.count)
    even = (builder.ashr(builder.shl(side, byte), byte) for side in sides)
    odd = (builder.ashr(side, byte) for side in sides)
    return builder.add(total, builder.add(_pair_sums(builder, *even), _pair_sums(builder, *odd)))


@primitive(
    lambda codes, offsets, size, leaf, words, out: (void, codes, offsets, int64, leaf, int64, out)
)
def multiply_codes(
    builder: IRBuilder,
    codes: Value,
    offsets: Value,
    size: Value,
    leaf: Value,
    words: Value,
    out: Value,
) -> None:
    """Set `out[32·k + t]` to the product of the first `words` (a multiple of 8) of two codes.

    Query k starts at `codes[offsets[k]]`, and target t is in the packed `leaf`, with its `BIAS`.
    Only the first `size` queries are sure to be done, but all `QUERIES` offsets must be valid.
    """
    width = _BITS // 32
    height, vector = QUERIES if _BITS == 512 else 4, ir.VectorType(I32, width)
    at = partial(vector_at, builder, width)

    # The sums of `height` queries by two vectors of targets stay in registers.
    totals = [[cgutils.alloca_once(builder, vector) for _ in range(2)] for _ in range(height)]
    with (
        cgutils.for_range_slice(builder, I64(0), size, I64(height)) as (first, _),
        cgutils.for_range_slice(builder, I64(0), I64(LANES), I64(2 * width)) as (lane, _),
    ):
        numbers = [builder.add(first, I64(k)) for k in range(height)]
        queries = [builder.gep(codes, [builder.load(builder.gep(offsets, [k]))]) for k in numbers]
        for row in totals:
            for total in row:
                builder.store(vector(None), total)
        with cgutils.for_range_slice(builder, I64(0), words, I64(2)) as (pair, _):
            for word in (pair, builder.add(pair, I64(1))):
                start = builder.mul(word, I64(LANES))
                sides = [
                    builder.load(at(leaf, start, lane, I64(j * width)), align=4) for j in (0, 1)
                ]
                for query, row in zip(queries, totals, strict=True):
                    value = broadcast(builder, builder.load(builder.gep(query, [word])), width)
                    for targets, total in zip(sides, row, strict=True):
                        more = _add_products(builder, builder.load(total), targets, value)
                        builder.store(more, total)
        for k, row in zip(numbers, totals, strict=True):
            for j, total in enumerate(row):
                place = at(out, builder.mul(k, I64(LANES)), lane, I64(j * width))
                builder.store(builder.load(total), place, align=4)


def _sum_of_squares(builder: IRBuilder, a: Value, b: Value, words: Value) -> Value:
    """Of a - b over `words`, a multiple of 8. `b` is a code, or one number for every column."""
    columns, sums = ir.VectorType(I16, 32), ir.VectorType(I32, 16)

    def read(code: Value, word: Value) -> Value:
        if not code.type.is_pointer:
            return broadcast(builder, builder.trunc(code, I16), 32)
        place = builder.bitcast(builder.gep(code, [word]), ir.VectorType(I8, 32).as_pointer())
        return builder.sext(builder.load(place, align=4), columns)

    total = cgutils.alloca_once(builder, sums)
    builder.store(sums(None), total)
    with cgutils.for_range_slice(builder, I64(0), words, I64(8)) as (word, _):
        steps = builder.sub(read(a, word), read(b, word))
        builder.store(builder.add(builder.load(total), _pair_sums(builder, steps, steps)), total)
    return builder.sext(
        _call(builder, "llvm.vector.reduce.add.v16i32", I32, builder.load(total)), I64
    )


@primitive(lambda a, b, words: (int64, a, b, int64))
def code_distance(builder: IRBuilder, a: Value, b: Value, words: Value) -> Value:
    """The d² between the first `words` of two codes."""
    return _sum_of_squares(builder, a, b, words)


@primitive(lambda code, shift, words: (int64, code, int64, int64))
def code_norm(builder: IRBuilder, code: Value, shift: Value, words: Value) -> Value:
    """The squared norm of the first `words` of a code, with `shift` added to each column."""
    return _sum_of_squares(builder, code, builder.neg(shift), words)
