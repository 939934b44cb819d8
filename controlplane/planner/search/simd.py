"""Arithmetic on rows of `COLUMNS` numbers at once, which Numba makes slow as plain loops.

A row is the last axis of a contiguous array, and holds int32s or float32s; or half as many
float64s, which only `relax` takes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

COLUMNS, FLOAT64_COLUMNS = 16, 8
LONGEST = 2**30 - 1  # sums stop here, so that two of them fit in 32 bits

_INTS, _FLOATS = ir.VectorType(ir.IntType(32), COLUMNS), ir.VectorType(ir.FloatType(), COLUMNS)
_VECTORS = {
    types.int32: _INTS,
    types.float32: _FLOATS,
    types.float64: ir.VectorType(ir.DoubleType(), FLOAT64_COLUMNS),
}


def new_rows(count: int, dtype: DTypeLike) -> NDArray:
    """Rows that each fill one cache line."""
    columns = 4 * COLUMNS // np.dtype(dtype).itemsize
    room = np.empty((count + 1) * columns, dtype)
    skip = -room.__array_interface__["data"][0] // room.itemsize % columns
    return room[skip : skip + count * columns].reshape(count, columns)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of the first row of each argument that is an array."""
    return [
        builder.bitcast(
            context.make_array(kind)(context, builder, array).data,
            _VECTORS[kind.dtype].as_pointer(),
        )
        for kind, array in zip(signature.args, arguments, strict=True)
        if isinstance(kind, types.Array)
    ]


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _any(builder: Any, truths: Any) -> Any:
    bits = builder.bitcast(truths, ir.IntType(truths.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@intrinsic
def relax(typing: Any, here: Any, there: Any, step: Any) -> Any:
    """`here[:] = minimum(here, there + step)`; true if `here` changed. Int32s stop at LONGEST."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _addresses(context, builder, signature, arguments)
        old, rest, length = (builder.load(row, align=4) for row in rows)
        if here.dtype == types.float64:
            through = builder.fadd(rest, length)
            is_less = builder.fcmp_ordered("<", through, old)
        else:
            through = _least(builder, builder.add(rest, length), _INTS([LONGEST] * COLUMNS))
            is_less = builder.icmp_signed("<", through, old)
        builder.store(builder.select(is_less, through, old), rows[0], align=4)
        return _any(builder, is_less)

    return types.boolean(here, there, step), generate


@intrinsic
def combine(typing: Any, out: Any, factors: Any, three: Any, row: Any) -> Any:
    """`out[:] = (*three, row) · factors`, for four float32 rows of factors and an int32 row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, table, own = _addresses(context, builder, signature, arguments)
        *scales, last = (builder.load(cgutils.gep(builder, table, i), align=4) for i in range(4))
        total = builder.fmul(builder.sitofp(builder.load(own, align=4), _FLOATS), last)
        for number, scale in zip(cgutils.unpack_tuple(builder, arguments[2]), scales, strict=True):
            term = _spread(builder, builder.sitofp(number, ir.FloatType()))
            total = builder.fadd(total, builder.fmul(term, scale))
        builder.store(total, target, align=4)

    return types.void(out, factors, three, row), generate


@intrinsic
def exceeds(typing: Any, first: Any, second: Any, most: Any) -> Any:
    """`any(first + second > most)` for float32 rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _addresses(context, builder, signature, arguments)
        total = builder.fadd(*(builder.load(row, align=4) for row in rows))
        limit = _spread(builder, builder.fptrunc(arguments[2], ir.FloatType()))
        return _any(builder, builder.fcmp_ordered(">", total, limit))

    return types.boolean(first, second, types.float64), generate


@intrinsic
def highest_sum(typing: Any, first: Any, second: Any) -> Any:
    """`max(first + second)` for float32 rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _addresses(context, builder, signature, arguments)
        total = builder.fadd(*(builder.load(row, align=4) for row in rows))
        kind = ir.FunctionType(ir.FloatType(), [_FLOATS])
        name = f"llvm.vector.reduce.fmax.v{COLUMNS}f32"
        most = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.fpext(builder.call(most, [total], fastmath=("nnan",)), ir.DoubleType())

    return types.float64(first, second), generate
