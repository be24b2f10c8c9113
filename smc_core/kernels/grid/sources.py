"""Turn the stored grid into the sources of a transition.

The stored nodes resolve the filter's density, but a transition can be narrower than their spacing.
The log masses are smooth in the node's index, so they are interpolated at k - 1 further sources
between each two nodes, with k as large as the transition needs. Each part of a mixture has its
own sources.
"""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.layout import V, is_finite, larger, pad, run_on, smaller
from smc_core.kernels.vectors import (
    Pointer,
    Vector,
    absolute,
    any_lane,
    floats,
    fma,
    lane_largest,
    load,
    select,
    splat,
    sqrt,
    store,
    word,
    words,
)

#: The most that two sources' centres may differ, in scales. The trapezoid rule's relative error on
#: a normal density is 2 exp(-2 pi^2 / step^2), which is 6e-4 at worst here, and changes sign.
_STEP = 1.55
#: The mesh's spacing, in sds of the predicted density's narrowest feature.
_SPACING = 1.05
#: The most sources to a cell. Beyond it they are widened instead.
_MOST_BETWEEN = 8.0
#: And the most sources of a part, for each node that a mesh may have.
_SOURCES = 3
#: Cells with less than exp(-this) of the mass do not decide k or the mesh.
_SIGNIFICANT = 9.0


@inline
def _slope(column: int, at: int, end: int) -> Vector:
    """The smaller of an entry's differences with its neighbours, so that a jump does not count."""
    here, slope = load(column + at), splat(math.inf)
    if at > 0:
        slope = here - load(column + at - V)
    if at + V < end:
        right = load(column + at + V) - here
        slope = select((absolute(right) < absolute(slope)) | (slope != slope), right, slope)
    return select(is_finite(slope), slope, 0.0)


@kernel
def _subdivisions(w: int, first: int) -> int:
    """k for the part described at `first`. It also adds what the part demands of the mesh.

    In the node's index, the integrand of the prediction has the precision

        c = (dm^2 + 4 ds^2) / s^2 + kappa

    for a centre m, a scale s, their differences dm and ds between nodes, and the log mass's
    curvature kappa. k = sqrt(c) / _STEP. Near m the prediction has the sd sqrt(s^2 + dm^2 / kappa).
    """
    job, fineness = words(w), floats(w)[g.FINENESS]
    end, worst = job[g.STORED_COUNT] * V, splat(0.0)
    demands = w + job[g.DEMAND_COUNT] * V
    for at in range(0, end, V):
        log_mass = load(w + g.STORED_LOG + at)
        counts = (log_mass > -_SIGNIFICANT) & (load(w + g.SHARE + first + at) > -math.inf)
        if not any_lane(counts):
            continue
        around = load(w + g.STORED_LOG + at - V) + load(w + g.STORED_LOG + at + V)
        curvature = larger(log_mass * 2.0 - around, 0.1) if end > V else splat(0.1)
        centre, scale = load(w + g.CENTRE + first + at), load(w + g.SCALE + first + at)
        shift, growth = _slope(w + g.CENTRE + first, at, end), _slope(w + g.SCALE + first, at, end)
        precision = fma(shift, shift, growth * growth * 4.0) / (scale * scale) + curvature
        worst = larger(select(counts, precision, 0.0), worst)
        variance = fma(scale, scale, shift * shift / curvature) * fma(log_mass, -0.2, 0.8)
        wanted = sqrt(variance) * (_SPACING * fineness)
        store(demands + g.DEMAND_AT, centre)
        store(demands + g.DEMAND, select(counts & is_finite(centre + wanted), wanted, math.inf))
        demands += V
    job[g.DEMAND_COUNT] = (demands - w) // V
    needed = math.sqrt(lane_largest(worst)) / (_STEP * fineness)
    return max(math.ceil(min(needed, _MOST_BETWEEN / fineness)), 1)


@inline
def _lagrange(t: float) -> tuple[float, float, float, float, float, float]:
    """The weights of the values at -2, ..., 3 in their interpolating polynomial at t."""
    a, b, c, d, e, f = t + 2, t + 1, t, t - 1, t - 2, t - 3
    low, middle, high = a * b, c * d, e * f
    outer = (-b * middle * high / 120, a * middle * high / 24, -low * d * high / 12)
    return (*outer, low * c * high / 12, -low * middle * f / 24, low * middle * e / 120)


@inline
def _interpolated(at: int, weights: tuple[float, float, float, float, float, float]) -> Vector:
    here = load(at)
    left = fma(load(at - 2 * V) - here, weights[0], (load(at - V) - here) * weights[1])
    right = fma(load(at + 2 * V) - here, weights[4], (load(at + 3 * V) - here) * weights[5])
    return here + fma(load(at + V) - here, weights[3], left + right)


@kernel
def _subdivide(w: int, first: int, between: int) -> None:
    """Write `between` sources for each stored cell, with masses that sum to one."""
    end, total = words(w)[g.STORED_COUNT] * V, splat(0.0)
    for offset in range(between):
        weights = _lagrange(offset / between)
        for at in range(0, end - V if offset else end, V):
            place = w + first + at * between + offset * V
            node, log_mass = load(w + g.STORED_NODE + at), load(w + g.STORED_LOG + at)
            if offset:
                # A resolved peak is barely above its nodes: more is the ringing of an edge.
                ceiling = larger(log_mass, load(w + g.STORED_LOG + at + V)) + 0.5
                node = _interpolated(w + g.STORED_NODE + at, weights)
                log_mass = smaller(_interpolated(w + g.STORED_LOG + at, weights), ceiling)
            store(place + g.SOURCE_NODE, node)
            store(place + g.SOURCE_LOG, log_mass)
            total = total + maths.exp_or_zero(log_mass)
    log_total = maths.log(total)
    for at in range(w + first, w + first + (end - V) * between + V, V):
        store(at + g.SOURCE_LOG, load(at + g.SOURCE_LOG) - log_total)


@inline
def _compensation(log_masses: int, excess: Vector, shift: Vector) -> Vector:
    """How far to move a source so as to undo, in the sum, an `excess` of variance.

    Added variance e diffuses a density p. Moving each point by e (log p)' / (1 + sqrt(1 - a)),
    with a = -e (log p)'', reverses that: exactly for a normal p, and else to first order.
    """
    before, here, after = load(log_masses - V), load(log_masses), load(log_masses + V)
    relative = excess / (shift * shift)
    gradient = smaller(larger((after - before) * 0.5, -3.0), 3.0)
    bend = smaller(larger((here * 2.0 - before - after) * relative, -0.5), 0.5)
    move = relative * shift * gradient / (sqrt(1.0 - bend) + 1.0)
    return select((excess > 0.0) & is_finite(move), move, 0.0)


@kernel
def _finish(w: int, first: int, count: int, between: int) -> None:
    """Widen the sources that are too narrow, weigh them by their part, and extend the window."""
    depth, step = floats(w)[g.DEPTH], _STEP * floats(w)[g.FINENESS]
    low, high, invalid = load(w + g.LOW), load(w + g.HIGH), load(w + g.INVALID)
    base, end = w + first, count * V
    for at in range(0, end, V):
        centre, scale = load(base + g.CENTRE + at), load(base + g.SCALE + at)
        shift = _slope(base + g.CENTRE, at, end)
        # A point mass is given a width that its position's digits can still resolve.
        least = fma(absolute(centre), 1e-10, 1e-100)
        used = select(
            scale >= 0.0, larger(larger(absolute(shift) * (1 / step), least), scale), scale
        )
        if 0 < at < end - V and any_lane(used > scale):
            excess = (used - scale) * (used + scale)
            centre = centre + _compensation(base + g.SOURCE_LOG + at, excess, shift)
        store(base + g.USED_CENTRE + at, centre)
        store(base + g.USED_SCALE + at, select(scale >= 0.0, used, math.nan))
    for at in range(base, base + end, V):
        centre, used, share = load(at + g.USED_CENTRE), load(at + g.USED_SCALE), load(at + g.SHARE)
        own, valid = load(at + g.SOURCE_LOG), is_finite(centre + used) & (share == share)
        invalid = select(
            valid, invalid, select((own > -depth) & (share != -math.inf), 1.0, invalid)
        )
        log_mass = select(valid & (own == own), own + share, -math.inf)
        store(at + g.SOURCE_LOG, log_mass)
        # NaN, and so ignored, for a source below the depth.
        left = sqrt((log_mass + (depth + math.log(between))) * (1 / depth))
        reach = load(at + g.REACH) * used * left
        low, high = smaller(centre - reach, low), larger(centre + reach, high)
    store(w + g.LOW, low)
    store(w + g.HIGH, high)
    store(w + g.INVALID, invalid)


@kernel
def lay_sources(w: int, stage: Pointer) -> None:
    """Fill the sources of every part, the window that they reach, and their demands on the mesh."""
    job = words(w)
    stored, first = job[g.STORED_COUNT], word(0)
    if stored > 1:
        pad(w + g.STORED_NODE, stored, 0.0)
        pad(w + g.STORED_LOG, stored, 1.0)
    store(w + g.LOW, math.inf)
    store(w + g.HIGH, -math.inf)
    store(w + g.INVALID, 0.0)
    job[g.DEMAND_COUNT] = 0
    for part in range(stage[g.PART_COUNT]):
        description = stage[g.PARTS + 2 * part]
        run_on(w, description, w + g.STORED_NODE, w + g.SHARE + first, stored)
        most = min(_SOURCES * job[g.NODE_LIMIT], g.MAX_SOURCES // stage[g.PART_COUNT])
        between = min(_subdivisions(w, first), max(most // stored, 1))
        between = between if stored > 1 else 1
        count = (stored - 1) * between + 1
        _subdivide(w, first, between)
        if between > 1:
            run_on(w, description, w + g.SOURCE_NODE + first, w + g.SHARE + first, count)
        _finish(w, first, count, between)
        first += count * V
        job[g.PART_ENDS + part] = first
    job[g.SOURCE_COUNT] = first // V
    job[g.OPERATIONS] += 4 * job[g.SOURCE_COUNT]
