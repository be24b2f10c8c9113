"""A `report` of states that may be integrated out.

One that is affine in them is normal, and exact. Any other is averaged over draws of them: random
ones in a particle filter, and in a Kalman filter the points of a lattice, one on each particle.
"""

import math

from smc_core.graph import noise
from smc_core.graph.collective import COUNT, INDEX
from smc_core.graph.functions import exp, floor, total
from smc_core.graph.nodes import Node, apply
from smc_core.methods.filters.delayed_sampling import Walk
from smc_core.methods.interface import Belief

#: The lattice is spread this much wider than the distribution, and reweighted, so that it
#: reaches the tails. In many dimensions that would cost more than it gains.
_WIDENING, _WIDENED = 1.5, 2
#: Steps that fill the unit cube evenly; dimensions past these are drawn at random.
_STEPS = [(1 + math.sqrt(5)) / 2, *map(math.sqrt, (2, 3, 7, 11, 13))]


def describe(walk: Walk, name: str, report: Node, on_lattice: bool) -> Belief:
    """A particle's normal law for `report`, given draws of the states that it is not affine in.

    `on_lattice`, each draw is a lattice point z. The first `_WIDENED` of them have sd c =
    `_WIDENING`, so the particle's weight is multiplied by exp((c^-2 - 1) |z|^2 / 2) over those.
    """
    points: list[Node] = []

    def lattice(label: str) -> Node:
        dimension = len(points)
        if dimension > len(_STEPS):
            return noise.normal(f"{label} report")
        turns = (INDEX + 0.5) * (_STEPS[dimension - 1] if dimension else 1 / COUNT)
        width = _WIDENING if dimension < _WIDENED else 1
        points.append(width * apply("ndtri", turns - floor(turns)))
        return points[-1]

    walk.standard_normal = lattice if on_lattice else lambda label: noise.normal(f"{label} report")
    result = walk.gaussian(report, name)
    squares = total(point * point for point in points[:_WIDENED])
    return Belief(result.mean, result.variance, exp((_WIDENING**-2 - 1) / 2 * squares))
