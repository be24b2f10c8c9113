"""Sums over particles: each tile leaves its share, and the shares are joined in order."""

import math

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.opcodes import Op
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    Vector,
    any_lane,
    fma,
    lane_largest,
    lane_numbers,
    lane_sum,
    load,
    select,
    splat,
    store,
)


@inline
def _moments(
    operands: tuple[int, int, int, int, int, int], last: int, real: Vector, skips_nan: bool
) -> tuple[Vector, Vector, Vector]:
    """Looking for NaN takes as long as the sums do, so that is left until one has shown in them.

    `real` says which lanes of the vector at `last` are particles.
    """
    a, a_moves, b, b_moves, c, _ = operands
    centre, weight = load(c), load(a + (last & a_moves))
    x = load(b + (last & b_moves)) - centre
    term = weight * x
    counts = real & (term == term)
    total, first = select(counts, weight + 0.0, 0.0), select(counts, term + 0.0, 0.0)
    second = select(counts, fma(term, x, 0.0), 0.0)
    for at in range(last - VECTOR_BYTES, -1, -VECTOR_BYTES):
        weight, x = load(a + (at & a_moves)), load(b + (at & b_moves)) - centre
        term = weight * x
        if skips_nan:
            counts = term == term
            weight, x = select(counts, weight, 0.0), select(counts, x, 0.0)
            term = select(counts, term, 0.0)
        total, first, second = total + weight, first + term, fma(term, x, second)
    return total, first, second


@inline
def reduce_tile(
    op: int, out: int, gap: int, operands: tuple[int, int, int, int, int, int], count: int
) -> None:
    """One tile's part of a reduction over particles, as vectors `gap` bytes apart from `out`.

    `operands` holds the addresses of a, b and c, each followed by its mask. Over `count` particles,
    lane by lane:

        LARGEST   max a, ignoring NaN
        DOT       sum a b, sum a
        MOMENTS   sum a, sum a (b - c), sum a (b - c)^2, over those where a (b - c) is not NaN
    """
    a, a_moves, b, b_moves, _, _ = operands
    last = (count - 1) // LANES * VECTOR_BYTES
    real = lane_numbers() < count - last // 8
    total = first = second = splat(0.0)
    if op == Op.LARGEST:
        total = select(real, load(a + (last & a_moves)), -math.inf)
        total = select(total == total, total, -math.inf)
        for at in range(0, last, VECTOR_BYTES):
            x = load(a + (at & a_moves))
            total = select(x > total, x, total)
    elif op == Op.DOT:
        x = load(a + (last & a_moves))
        total, first = select(real, x * load(b + (last & b_moves)), 0.0), select(real, x, 0.0)
        for at in range(0, last, VECTOR_BYTES):
            x = load(a + (at & a_moves))
            total, first = fma(x, load(b + (at & b_moves)), total), first + x
        store(out + gap, first)
    else:
        total, first, second = _moments(operands, last, real, False)
        if any_lane(first != first):
            total, first, second = _moments(operands, last, real, True)
        store(out + gap, first)
        store(out + 2 * gap, second)
    store(out, total)


@kernel
def join_sum(shares: int, size: int) -> float:
    total = splat(0.0)
    for at in range(shares, shares + size, VECTOR_BYTES):
        total = total + load(at)
    return float(lane_sum(total))


@kernel
def join_largest(shares: int, size: int) -> float:
    lanes = splat(-math.inf)
    for at in range(shares, shares + size, VECTOR_BYTES):
        lanes = select(load(at) > lanes, load(at), lanes)
    return float(lane_largest(lanes))
