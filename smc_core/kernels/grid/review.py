"""Check a posterior's range and resolution, and say what mesh it needs if they fall short."""

import math

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.layout import V, larger, pad, smaller
from smc_core.kernels.vectors import (
    Pointer,
    Vector,
    absolute,
    any_lane,
    floats,
    fma,
    load,
    select,
    splat,
    sqrt,
    store,
    word,
    words,
)

#: What a review finds, as bits: the mesh is too coarse; the posterior runs past an end of it.
COARSE, OPEN = 1, 2

#: The largest second and fourth differences of the log masses at the peak. A second difference of
#: 1 is a spacing of one sd. The fourth bounds the error of interpolating between the nodes.
SECOND, _FOURTH = 1.5, 0.3
#: Shares of the depth: down to which the mesh must resolve the posterior, to which the posterior
#: must fall at the window's ends, and to which a reading may lie in the banded prediction's tail.
RESOLVED, CLOSED, EXPECTED = 0.4, 0.55, 0.6
#: A new mesh aims this far inside the limits, and is at most this many times as fine as the last.
_SAFETY, _MOST_ZOOM = 0.85, 12.0
#: How many times, and by what factor, a window under power tails grows towards a far reading.
_SEARCHES, _SEARCH_GROWTH = 3, 100.0


@kernel
def weigh(w: int) -> bool:
    """Fill the posterior's log masses and their peak, and say whether the reading is surprising."""
    peak = likeliest = expected = splat(-math.inf)
    for at in range(w, w + words(w)[g.NODE_COUNT] * V, V):
        predicted, likelihood = load(at + g.PREDICTED), load(at + g.LIKELIHOOD)
        log_mass = predicted + likelihood
        log_mass = select(log_mass < math.inf, log_mass, -math.inf)
        store(at + g.POSTERIOR, log_mass)
        peak, likeliest = larger(log_mass, peak), larger(likelihood, likeliest)
        expected = larger(predicted, expected)
    store(w + g.PEAK, peak)
    surprise = likeliest + expected - peak
    store(w + g.SURPRISE, larger(select(peak > -math.inf, surprise, 0.0), load(w + g.SURPRISE)))
    return bool(any_lane(surprise > EXPECTED * floats(w)[g.DEPTH]))


@inline
def _measure_roughness(w: int, end: int) -> None:
    """At each node, the square of the factor by which the spacing is too large.

    The limits widen as the mass falls, since an error there matters less.
    """
    depth, allowed = floats(w)[g.DEPTH], floats(w)[g.FINENESS] ** 2
    for at in range(w, w + end, V):
        level = load(at + g.POSTERIOR) - load(w + g.PEAK)
        store(at + g.LEVEL, larger(level, -depth - g.BELOW_DEPTH))
    pad(w + g.LEVEL, end // V, 1.0)
    for at in range(w + g.LEVEL, w + g.LEVEL + end, V):
        level = load(at)
        near, far = load(at - V) + load(at + V), load(at - 2 * V) + load(at + 2 * V)
        second, fourth = fma(level, -2.0, near), fma(level, 6.0, fma(near, -4.0, far))
        share = 1.0 / fma(level, -0.25, 1.0)
        uneven = sqrt(absolute(fourth) * (1 / _FOURTH)) * share
        roughness = larger(absolute(second) * (1 / SECOND), uneven) * share * (1 / allowed)
        store(at - g.LEVEL + g.ROUGHNESS, select(level > -RESOLVED * depth, roughness, 0.0))


@inline
def _find_needles(w: int, column: int, end: int) -> None:
    """A peak of the likelihood must be resolved however low its nodes are: it may lie between."""
    allowed = SECOND * floats(w)[g.FINENESS] ** 2
    alive = load(w + g.PEAK) > -math.inf
    for at in range(V, end - V, V):
        before, here, after = load(column + at - V), load(column + at), load(column + at + V)
        sharpness = (here * 2.0 - before - after) * (1 / allowed)
        needle = (here >= before) & (here >= after) & (sharpness > 1.0) & alive
        known = load(w + g.ROUGHNESS + at)
        store(w + g.ROUGHNESS + at, select(needle, larger(sharpness, known), known))


@inline
def _growth(w: int, edge: int, inner: int, attempt: int, heavy: bool) -> Vector:
    """By how many of its lengths the window must grow beyond the node at `edge`."""
    is_open = load(w + g.LEVEL + edge) > -CLOSED * floats(w)[g.DEPTH]
    growth = select(is_open, 0.5 * (attempt + 1) ** 2, 0.0)
    if heavy and attempt < _SEARCHES:
        # A power tail reaches any reading, however low the posterior is on the way there.
        rises = load(w + g.LIKELIHOOD + edge) - load(w + g.LIKELIHOOD + inner) > 1e-7
        growth = select(rises & (load(w + g.PEAK) > -math.inf), _SEARCH_GROWTH, growth)
    return growth


@kernel
def _demand(w: int, below: Vector, above: Vector) -> None:
    """Set the next window and its demands. `below` and `above` are its growth at each end."""
    job, depth = words(w), floats(w)[g.DEPTH]
    end, low, high = job[g.NODE_COUNT] * V, splat(math.inf), splat(-math.inf)
    for at in range(0, end, V):
        roughness, width = load(w + g.ROUGHNESS + at), load(w + g.WIDTH + at)
        active = (load(w + g.LEVEL + at) > -depth) | (roughness > 1.0)
        low = select(active, smaller(load(w + g.NODE + max(at - V, 0)), low), low)
        high = select(active, load(w + g.NODE + min(at + V, end - V)), high)
        factor = smaller(larger(_SAFETY / sqrt(roughness), 1 / _MOST_ZOOM), 2.0)
        # The shape at an open end is not the posterior's, so it is no reason to refine.
        factor = select(below + above > 0.0, larger(factor, 1.0), factor)
        store(w + g.DEMAND_AT + at, load(w + g.NODE + at))
        store(w + g.DEMAND + at, select(roughness > 0.0, width * factor, math.inf))
    job[g.DEMAND_COUNT] = job[g.NODE_COUNT]
    first, last = load(w + g.NODE), load(w + g.NODE + end - V)
    store(w + g.LOW, select(below > 0.0, first - (last - first) * below, low))
    store(w + g.HIGH, select(above > 0.0, last + (last - first) * above, high))


@kernel
def review(w: int, stage: Pointer, attempt: int) -> int:
    """COARSE and OPEN, as they hold in any lane. If either does, the next mesh is described.

    The first review of a step also sets how much finer than predicted the next step's mesh starts.
    """
    end, heavy = words(w)[g.NODE_COUNT] * V, stage[g.HEAVY] != 0
    _measure_roughness(w, end)
    for output in range(1 + stage[g.NEEDLES]):
        _find_needles(w, w + g.LIKELIHOOD + output * g.COLUMN_BYTES, end)
    worst = splat(0.0)
    for at in range(w + g.ROUGHNESS, w + g.ROUGHNESS + end, V):
        worst = larger(load(at), worst)
    if attempt == 0:
        old, spacing = load(w + g.NARROWING), load(w + g.WIDTH) / load(w + g.FINEST)
        new = old * (spacing if words(w)[g.FOCI] == 0 else splat(1.0)) * _SAFETY / sqrt(worst)
        # A reading that narrows it more than this is cheaper to find on a coarse mesh first.
        store(w + g.NARROWING, select(new > 0.3, smaller(new, smaller(old * 1.03, 1.0)), 1.0))
    below, above = (
        _growth(w, word(0), word(V), attempt, heavy),
        _growth(w, end - V, end - 2 * V, attempt, heavy),
    )
    found = COARSE * any_lane(worst > 1.0) + OPEN * any_lane(below + above > 0.0)
    if found:
        _demand(w, below, above)
    return int(found)
