"""Lay nodes over a window, as finely as each place demands.

The mesh is even if that is affordable. Otherwise it is graded: fine at a few foci, and coarser
with the distance from them,

    1 / h(z)^2 = 1 / H^2 + sum_f 1 / (h_f^2 + (g (z - c_f))^2),

so that a needle beside a wide background, or a power tail, costs only the logarithm of its range.
Either way the nodes are smooth in their index, which keeps the trapezoid rule's error tiny.
"""

import math

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.layout import V, is_finite, larger, smaller
from smc_core.kernels.opcodes import Frame
from smc_core.kernels.vectors import (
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

#: The fewest cells of a window.
_FEWEST = 12
#: g, the growth of the spacing from one node to the next.
_GROWTH = 0.2
#: The most by which the spacing may differ within a mesh.
_RANGE = 1e9


@inline
def _spacing_at(w: int, node: Vector) -> Vector:
    growth, widest = _GROWTH * floats(w)[g.FINENESS], load(w + g.SPACING)
    density = 1.0 / (widest * widest)
    for focus in range(w + g.FOCUS, w + g.FOCUS + 2 * V * words(w)[g.FOCI], 2 * V):
        away = (node - load(focus)) * growth
        density = density + 1.0 / fma(away, away, load(focus + V))
    return 1.0 / sqrt(density)


@kernel
def _place_foci(w: int) -> None:
    """Put each focus where the mesh so far falls furthest short of a demand."""
    job = words(w)
    job[g.FOCI] = 0
    while job[g.FOCI] < g.MAX_FOCI:
        worst, position, spacing = splat(1.0), splat(0.0), splat(math.inf)
        for at in range(w, w + job[g.DEMAND_COUNT] * V, V):
            place, wanted = load(at + g.DEMAND_AT), larger(load(at + g.DEMAND), load(w + g.FINEST))
            shortfall = _spacing_at(w, place) / wanted
            worse = shortfall > worst
            worst, position = select(worse, shortfall, worst), select(worse, place, position)
            spacing = select(worse, wanted * 0.8, spacing)
        if not any_lane(worst > 1.1):
            return
        store(w + g.FOCUS + 2 * V * job[g.FOCI], position)
        store(w + g.FOCUS + 2 * V * job[g.FOCI] + V, spacing * spacing)
        job[g.FOCI] += 1


@inline
def _following(w: int, node: Vector, stride: float) -> Vector:
    """The next node, by the midpoint rule on dz/dj = stride * h(z)."""
    return fma(_spacing_at(w, fma(_spacing_at(w, node), 0.5 * stride, node)), stride, node)


@kernel
def _march(w: int, stride: float) -> int:
    """Step from the window's low end until every lane has passed its high end, and give the count.

    Three further nodes each way serve the stencil of the widths.
    """
    dither, node = load(words(w)[Frame.VECTORS.value] + g.IN_DITHER), load(w + g.LOW)
    node = node - _spacing_at(w, node) * dither * stride
    for _ in range(3):
        node = _following(w, node, -stride)
    count, last = -3, g.MAX_SOURCES - 4
    while count <= last + 3:
        store(w + g.NODE + count * V, node)
        if _FEWEST <= count < last and not any_lane(node < load(w + g.HIGH)):
            last = count
        node, count = _following(w, node, stride), count + 1
    return last + 1


@kernel
def _lay_graded(w: int) -> float:
    """Lay a graded mesh, and give the factor by which it had to be coarser than was demanded."""
    job, stride = words(w), 1.0
    count = _march(w, stride)
    while count > job[g.NODE_LIMIT] and stride < 1e3:
        stride *= min(1.1 * count / job[g.NODE_LIMIT], 4.0)
        count = _march(w, stride)
    job[g.NODE_COUNT] = min(count, job[g.NODE_LIMIT])
    for at in range(w + g.NODE, w + g.NODE + job[g.NODE_COUNT] * V, V):
        near, far = load(at + V) - load(at - V), load(at + 2 * V) - load(at - 2 * V)
        width = near * 0.75 - far * 0.15 + (load(at + 3 * V) - load(at - 3 * V)) * (1 / 60)
        store(at - g.NODE + g.WIDTH, larger(width, near * 0.25))
    return stride


@kernel
def lay_mesh(w: int, most_even: int) -> bool:
    """Lay the nodes and their widths, and say whether the demands could be met.

    An even mesh is used if it needs at most `most_even` nodes, or hardly more than a graded one.
    """
    job = words(w)
    low, high = load(w + g.LOW), load(w + g.HIGH)
    # A lane that is dead gets a harmless window.
    alive = (high > low) & (absolute(low) < 1e140) & (absolute(high) < 1e140)
    low, high = select(alive, low, 0.0), select(alive, high, 1.0)
    span = high - low
    finest = span * (1 / _FEWEST)
    store(w + g.SPACING, finest)
    for at in range(w, w + job[g.DEMAND_COUNT] * V, V):
        wanted = select(alive & is_finite(load(at + g.DEMAND_AT)), load(at + g.DEMAND), math.inf)
        store(at + g.DEMAND, wanted)
        finest = smaller(wanted, finest)
    finest = larger(finest, fma(span, 1 / _RANGE, (absolute(low) + absolute(high)) * 1e-13))
    store(w + g.LOW, low)
    store(w + g.HIGH, high)
    store(w + g.FINEST, finest)
    count = max(math.ceil(lane_largest(span / finest)), _FEWEST) + 2
    if count > min(most_even, job[g.NODE_LIMIT]):
        _place_foci(w)
        coarsened = _lay_graded(w)
        if count > min(1.2 * job[g.NODE_COUNT], job[g.NODE_LIMIT]):
            return bool(coarsened == 1)
    job[g.NODE_COUNT], job[g.FOCI] = count, 0
    spacing = span * (1 / (count - 2))
    origin = low - spacing * load(job[Frame.VECTORS.value] + g.IN_DITHER)
    for index in range(count):
        store(w + g.NODE + index * V, fma(spacing, float(index), origin))
        store(w + g.WIDTH + index * V, spacing)
    return True
