"""Quantiles of weighted particles, each a point or a normal distribution."""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import kernel
from smc_core.kernels.vectors import (
    LANES,
    Pointer,
    floats,
    lane_sum,
    load,
    select,
    splat,
)


@kernel
def _select(weights: Pointer, values: Pointer, size: int, wanted: float) -> float:
    """The least value with `wanted` weight at or below it. Overwrites both arrays."""
    while True:
        a, b, c = values[size // 4], values[size // 2], values[size - 1 - size // 4]
        pivot = max(min(a, b), min(max(a, b), c))
        below = through = 0.0
        for i in range(size):
            below += weights[i] * (values[i] < pivot)
            through += weights[i] * (values[i] <= pivot)
        if below < wanted <= through:
            return float(pivot)
        side = -1.0 if wanted <= below else 1.0
        if side > 0:
            wanted -= through
        kept = 0
        for i in range(size):
            weights[kept], values[kept] = weights[i], values[i]
            kept += side * (values[kept] - pivot) > 0
        if kept == 0:
            return float(pivot)
        size = kept


@kernel
def _solve(work: int, gap: int, size: int, wanted: float, low: float, high: float) -> float:
    """Newton's method on the mixture's distribution function, inside a shrinking bracket."""
    x = 0.5 * (low + high)
    for _ in range(200):
        mass = slope = splat(0.0)
        for at in range(work, work + 8 * size, 8 * LANES):
            weight, mean, sd = load(at), load(at + gap), load(at + 2 * gap)
            z = select(sd > 0.0, (x - mean) / sd, select(mean <= x, math.inf, -math.inf))
            mass = mass + weight * maths.ndtr(z)
            slope = slope + select(sd > 0.0, weight * maths.exp(z * z * -0.5) / sd, 0.0)
        excess = lane_sum(mass) - wanted
        low, high = (low, x) if excess > 0 else (x, high)
        following = x - excess * math.sqrt(2 * math.pi) / lane_sum(slope)
        if abs(excess) <= 1e-12 * wanted or following == x:
            break
        x = following if low < following < high else 0.5 * (low + high)
        if not low < x < high:
            return high
    return x


@kernel
def quantile(
    columns: tuple[int, int, int], size: int, probability: float, work: int, gap: int
) -> float:
    """The least x with sum_i w_i Phi((x - m_i) / s_i) >= probability * sum_i w_i.

    `columns` holds the addresses of the weights w, the means m and the sds s, each `size` long. An
    sd of 0 is a point mass. Particles with no weight, or a NaN mean or sd, are left out, and the
    result is NaN if none is left. `work` has three columns of scratch, `gap` bytes apart.
    """
    weights, means, sds = floats(work), floats(work + gap), floats(work + 2 * gap)
    kept, total, widest, low, high = 0, 0.0, 0.0, math.inf, -math.inf
    for i in range(size):
        weight, mean, sd = floats(columns[0])[i], floats(columns[1])[i], floats(columns[2])[i]
        if weight > 0 and mean == mean and sd == sd:
            weights[kept], means[kept], sds[kept] = weight, mean, sd
            kept, total, widest = kept + 1, total + weight, max(widest, sd)
            low, high = min(low, mean - 9 * sd), max(high, mean + 9 * sd)
    if kept == 0:
        return math.nan
    if widest == 0:
        return _select(weights, means, kept, probability * total)
    for i in range(kept, kept + -kept % LANES):
        weights[i] = means[i] = sds[i] = 0.0
    return _solve(work, gap, kept, probability * total, low, high)
