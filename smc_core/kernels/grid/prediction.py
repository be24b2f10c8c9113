"""The predicted mass of each cell: width_j * sum_i mass_i f(node_j | source_i)."""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.layout import V, larger, run_on, smaller
from smc_core.kernels.opcodes import Frame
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
    words,
)

ROOT_TWO_PI = math.sqrt(2 * math.pi)
#: Terms of the banded sum are kept down to this far below the depth.
MARGIN = 5.0
#: The recurrence starts from exp(log mass - u^2 / 2), which is taken as zero below exp(-345).
_LEAST_EXPONENT = -330.0
#: Stands for log 0 in a running maximum, where -inf would give NaN.
_NOTHING = -1e300


@inline
def _add_normal(
    sums: int, end: int, log_mass: Vector, u: Vector, step: Vector, decay: Vector
) -> None:
    """Add exp(log_mass - (u + j step)^2 / 2) to the j-th of `sums`, up to the address `end`.

    The ratio of two successive terms falls by the constant factor `decay` = exp(-step^2), so two
    exponentials serve the whole band (Greengard and Lee 2004).
    """
    exponent, last = fma(u * -0.5, u, log_mass), fma(step, float((end - sums) // V), u)
    underflows = smaller(exponent, fma(last * -0.5, last, log_mass)) < _LEAST_EXPONENT
    if end - sums <= 2 * V or any_lane(underflows & (log_mass > -math.inf)):
        for at in range(sums, end, V):
            store(at, load(at) + maths.exp_or_zero(fma(u * -0.5, u, log_mass)))
            u = u + step
        return
    term = maths.exp_or_zero(exponent)
    ratio = maths.exp_or_zero(select(term > 0.0, fma(step, -0.5, 0.0 - u) * step, math.nan))
    for at in range(sums, end, V):
        store(at, load(at) + term)
        term, ratio = term * ratio, ratio * decay


@kernel
def predict_banded(w: int) -> None:
    """For normal sources on an even mesh. Each adds to the nodes at which it is above the depth."""
    job, cut = words(w), floats(w)[g.DEPTH] + MARGIN
    count, origin, spacing = job[g.NODE_COUNT], load(w + g.NODE), load(w + g.WIDTH)
    for at in range(w + g.SUM, w + g.SUM + count * V, V):
        store(at, 0.0)
    per_cell = 1.0 / spacing
    known = step = cells = decay = log_height = splat(0.0)
    for at in range(w, w + job[g.SOURCE_COUNT] * V, V):
        log_mass, scale = load(at + g.SOURCE_LOG), load(at + g.USED_SCALE)
        counts = log_mass > -cut
        if not any_lane(counts):
            continue
        if any_lane(counts & (scale != known)):
            known, step, cells = scale, spacing / scale, scale * per_cell
            decay = maths.exp_or_zero(step * step * -1.0)
            log_height = maths.log(step * (1 / ROOT_TWO_PI))
        centre = (load(at + g.USED_CENTRE) - origin) * per_cell
        reach = sqrt((log_mass + cut) * 2.0) * cells
        lowest = -lane_largest(select(counts, reach - centre, -math.inf))
        highest = lane_largest(select(counts, reach + centre, -math.inf))
        if lowest < count and highest >= 0:
            first, last = math.ceil(max(lowest, 0.0)), math.floor(min(highest, count - 1.0))
            u, own = (
                (float(first) - centre) * step,
                select(counts, log_mass + log_height, -math.inf),
            )
            sums = w + g.SUM + first * V
            _add_normal(
                sums, sums + (last + 1 - first) * V, own, u, step, select(counts, decay, 0.0)
            )
            job[g.OPERATIONS] += 3 + (last - first) // 4
    for at in range(w, w + count * V, V):
        store(at + g.PREDICTED, maths.log(load(at + g.SUM)))


@inline
def _accumulate(at: int, term: Vector) -> None:
    """Add exp(term) to a sum that is kept as exp(PREDICTED) * SUM. A NaN adds nothing."""
    top, total = load(at + g.PREDICTED), load(at + g.SUM)
    small = maths.exp_or_zero(0.0 - absolute(term - top))
    store(at + g.SUM, select(term > top, fma(total, small, 1.0), total + small))
    store(at + g.PREDICTED, larger(term, top))


@inline
def _likely_nodes(w: int) -> tuple[int, int]:
    """The addresses between which the likelihood is high enough, under a prediction that falls by
    no more than the depth, for the posterior to be above the depth."""
    end, best = w + words(w)[g.NODE_COUNT] * V, splat(-math.inf)
    for at in range(w, end, V):
        best = larger(load(at + g.LIKELIHOOD), best)
    first, last, least = end, w, best - (2 * floats(w)[g.DEPTH] + MARGIN)
    for at in range(w, end, V):
        if any_lane(load(at + g.LIKELIHOOD) > least):
            first, last = min(first, at), at
    return max(first - V, w), min(last + 2 * V, end)


@inline
def _within_reach(source: int, start: int, end: int) -> tuple[int, int]:
    """The addresses between which the nodes are within half as much again as a source's reach."""
    reach = load(source + g.REACH) * load(source + g.USED_SCALE) * 1.5
    low, high = load(source + g.USED_CENTRE) - reach, load(source + g.USED_CENTRE) + reach
    while start < end and not any_lane(load(start + g.NODE) > low):
        start += V
    while start < end and not any_lane(load(end - V + g.NODE) < high):
        end -= V
    return start, end


@inline
def _add_source(w: int, source: int, density: int, log_mass: Vector, start: int, end: int) -> None:
    """Add one source to the nodes between two addresses. Its `density` is 0 if it is normal."""
    centre, inverse = load(source + g.USED_CENTRE), 1.0 / load(source + g.USED_SCALE)
    if density == 0:
        log_mass = log_mass + maths.log(inverse * (1 / ROOT_TWO_PI))
        for at in range(start, end, V):
            u = (load(at + g.NODE) - centre) * inverse
            _accumulate(at, fma(u * -0.5, u, log_mass))
        return
    inputs, stretch = words(w)[Frame.VECTORS.value], load(source + g.SCALE) * inverse
    store(inputs + g.IN_SOURCE, load(source + g.SOURCE_NODE))
    store(inputs + g.IN_OFFSET, load(source + g.CENTRE) - centre * stretch)
    store(inputs + g.IN_STRETCH, stretch)
    run_on(w, density, start + g.NODE, start + g.TERM, (end - start) // V)
    log_mass = log_mass + maths.log(stretch)
    for at in range(start, end, V):
        _accumulate(at, load(at + g.TERM) + log_mass)


@kernel
def predict_dense(w: int, stage: Pointer, within_reach: bool, where_likely: bool) -> None:
    """For any sources on any mesh, in logarithms, so that nothing underflows.

    Every source adds to every node, unless told to keep within its reach or to the likely nodes.
    """
    job = words(w)
    nodes = range(w, w + job[g.NODE_COUNT] * V, V)
    for at in nodes:
        store(at + g.PREDICTED, _NOTHING)
        store(at + g.SUM, 0.0)
    low, high = _likely_nodes(w) if where_likely else (w, w + job[g.NODE_COUNT] * V)
    first, cut = 0, floats(w)[g.DEPTH] + 2 * MARGIN
    for part in range(stage[g.PART_COUNT]):
        density = stage[g.PARTS + 2 * part + 1]
        for source in range(w + first, w + job[g.PART_ENDS + part], V):
            counts = load(source + g.SOURCE_LOG) > -cut
            start, end = _within_reach(source, low, high) if within_reach else (low, high)
            if start < end and any_lane(counts):
                log_mass = select(counts, load(source + g.SOURCE_LOG), -math.inf)
                _add_source(w, source, density, log_mass, start, end)
                job[g.OPERATIONS] += ((end - start) // V + 4) * (3 if density else 1)
        first = job[g.PART_ENDS + part]
    for at in nodes:
        mass = maths.log(load(at + g.SUM) * load(at + g.WIDTH))
        store(at + g.PREDICTED, load(at + g.PREDICTED) + mass)
