"""A rough search for a maximum along given directions, to find a start for Newton's method.

A prior may be many orders of magnitude off. The likelihood is then all but flat in the logarithm of
a variance. A slope would take that for the maximum, but doubling steps cross it.
"""

import math
from collections.abc import Callable, Sequence

from smc_core.graph.program import Array

Height = Callable[[Array], float]

#: The search ends when a sweep over the directions gains less than this many nats.
_LEAST_SWEEP, _MOST_SWEEPS = 2.0, 8
#: A line is left once its gains are falling and below this, as on the way to a variance of zero.
_LEAST_GAIN = 0.5
_MOST_DOUBLINGS = 40
#: Heights this close are level. A plateau's edge is sought this many steps away: all the floats.
_LEVEL, _FURTHEST = 0.02, 1024


def climb(height: Height, point: Array, steps: Sequence[Array]) -> tuple[Array, float]:
    """The point that sweeps over the directions `steps` reach from `point`, and its height."""
    top = height(point)
    for _ in range(_MOST_SWEEPS):
        before = top
        for step in steps:
            point, top = _along(height, point, top, step)
        if not top - before >= _LEAST_SWEEP:
            break
    return point, top


def _along(height: Height, point: Array, top: float, step: Array) -> tuple[Array, float]:
    """Double the step while that gains; then try the top of a parabola through the last three."""
    ahead, behind = height(point + step), math.nan
    if not ahead > top:
        behind, ahead, step = ahead, height(point - step), -step
    if abs(ahead - top) < _LEVEL and not abs(behind - top) >= _LEVEL:
        ways = (_off_plateau(height, point, top, way) for way in (step, -step))
        point, reached = max(ways, key=lambda way: way[1])
        return _along(height, point, reached, step) if reached > top + _LEVEL else (point, top)
    back, last_gain = 1.0, 0.0
    for _ in range(_MOST_DOUBLINGS):
        if not (gain := ahead - top) > 0:
            break
        point, behind, top = point + step, top, ahead
        if gain < min(last_gain, _LEAST_GAIN):
            return point, top
        back, last_gain, step = 0.5, gain, 2 * step
        ahead = height(point + step)
    # The three lie at -back, 0 and 1 steps.
    rise, fall = (top - behind) / back, top - ahead
    if 0 < rise + fall < math.inf:
        trial = point + step * (rise - back * fall) / (2 * (rise + fall))
        if (reached := height(trial)) > top:
            return trial, reached
    return point, top


def _off_plateau(height: Height, point: Array, top: float, step: Array) -> tuple[Array, float]:
    """A higher point, if the level ground ends in a rise. That may be narrow, and just before a
    fall, so the edge is bisected.
    """
    level, fallen = 0.0, math.inf
    while fallen - level > 1 and level < _FURTHEST:
        distance = 4 * max(level, 1) if fallen == math.inf else (level + fallen) / 2
        reached = height(point + distance * step)
        if reached > top + _LEVEL:
            return point + distance * step, reached
        level, fallen = (distance, fallen) if reached > top - _LEVEL else (level, distance)
    return point, top
