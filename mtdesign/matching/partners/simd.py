"""The distances from all points of a leaf at once, in vector instructions.

Nearly all of a search's time goes here, and the compiler does not see by itself that a
leaf's running sums fit in registers. Spelling that out makes it five times as fast.
"""

from typing import Any

import numpy as np

from mtdesign._typing import Floats
from mtdesign.matching.compiled import compiled_by
from mtdesign.matching.partners.kd_tree import LEAF


def _within() -> Any:
    from numba import types
    from numba.extending import intrinsic

    @intrinsic
    def native(typer, table, low, high, reach, extra, out):  # type: ignore[no-untyped-def]
        return types.int64(table, low, high, reach, extra, out), _write_within

    return lambda table, low, high, reach, extra, out: native(
        table, low, high, reach, extra, out
    )


def _lowest_bit() -> Any:
    from numba.extending import intrinsic

    @intrinsic
    def native(typer, bits):  # type: ignore[no-untyped-def]
        return bits(bits), _write_lowest_bit

    return lambda bits: native(bits)


@compiled_by(_within)
def within(
    table: Floats,
    low: Floats,
    high: Floats | None,
    reach: Floats,
    extra: float,
    out: Floats,
) -> int:
    """Return a bit for each column of the table, set if it is in reach of the box.

    Without `high` the box is a point. The squared distances go to `out`. They are
    summed axis by axis, as SciPy sums them, so that ties fall the same way.
    """
    nearest = table.T.clip(low, low if high is None else high).T
    out[:], limits = sum((table - nearest) ** 2), reach + extra
    return sum(1 << int(j) for j in np.flatnonzero(out <= limits * abs(limits)))


@compiled_by(_lowest_bit)
def lowest_bit(bits: int) -> int:
    """Return the place of the lowest bit that is set."""
    return (bits & -bits).bit_length() - 1


def _write_lowest_bit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    from numba.core import cgutils

    return builder.cttz(given[0], cgutils.false_bit)


def _write_within(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    table, *sides, reach, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, given, strict=True)
        if isinstance(kind, types.Array)
    )
    simd, index = ir.VectorType(ir.DoubleType(), LEAF), ir.IntType(32)

    def row(array: Any, number: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, simd.as_pointer()), [number])

    def spread(value: Any) -> Any:
        first = builder.insert_element(simd(None), value, index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, LEAF)(None))

    def item(array: Any, number: Any) -> Any:
        step = builder.mul(number, builder.extract_value(array.strides, 0))
        return builder.load(cgutils.pointer_add(builder, array.data, step))

    def pick(order: str, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(order, a, b), a, b)

    total = cgutils.alloca_once(builder, simd)
    builder.store(simd(None), total)
    with cgutils.for_range(builder, builder.extract_value(table.shape, 0)) as axis:
        values = builder.load(row(table, axis.index), align=8)
        low, *high = (spread(item(side, axis.index)) for side in sides)
        nearest = pick("<", pick(">", values, low), *high) if high else low
        gap = builder.fsub(values, nearest)
        builder.store(builder.fadd(builder.load(total), builder.fmul(gap, gap)), total)
    squares = builder.load(total)
    builder.store(squares, row(out, index(0)), align=8)
    limits = builder.fadd(builder.load(row(reach, index(0)), align=8), spread(given[4]))
    limits = builder.fmul(limits, pick(">", limits, builder.fneg(limits)))
    bits = builder.bitcast(
        builder.fcmp_ordered("<=", squares, limits), ir.IntType(LEAF)
    )
    return builder.zext(bits, ir.IntType(64))
