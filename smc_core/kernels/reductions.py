"""Sums over particles: each tile leaves its share, and the shares are joined in order."""

import math

from smc_core.kernels.cache import kernel
from smc_core.kernels.opcodes import Op
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    fma,
    lane,
    lane_numbers,
    lane_sum,
    load,
    select,
    splat,
    store,
)


@kernel
def reduce_tile(
    op: int, out: int, gap: int, operands: tuple[int, int, int, int, int, int], count: int
) -> None:
    """A mean or variance also leaves, `gap` bytes on, the weight that it was taken over."""
    a, a_moves, b, b_moves, c, _ = operands
    total = mass = splat(0.0)
    left = count - lane_numbers()
    if op == Op.LARGEST:
        total = splat(-math.inf)
        for at in range(0, 8 * count, VECTOR_BYTES):
            x = load(a + (at & a_moves))
            total = select((left > 0.0) & (x > total), x, total)
            left = left - LANES
    elif op == Op.DOT:
        for at in range(0, 8 * count, VECTOR_BYTES):
            more = fma(load(a + (at & a_moves)), load(b + (at & b_moves)), total)
            total = select(left > 0.0, more, total)
            left = left - LANES
    else:
        centre = load(c)
        for at in range(0, 8 * count, VECTOR_BYTES):
            weight, x = load(a + (at & a_moves)), load(b + (at & b_moves)) - centre
            term = weight * x if op == Op.MEAN else weight * x * x
            counts = (left > 0.0) & (term == term)
            total, mass = select(counts, total + term, total), select(counts, mass + weight, mass)
            left = left - LANES
        store(out + gap, mass)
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
    largest = -math.inf
    for i in range(LANES):
        largest = max(largest, lane(lanes, i))
    return largest
