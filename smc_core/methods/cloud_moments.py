"""The mean and covariance of a cloud's parameters, on the scale where they are unbounded."""

import math
from collections.abc import Callable, Mapping, Sequence

from smc_core.distributions import Distribution
from smc_core.distributions.joint_prior import given, in_order
from smc_core.distributions.transforms import from_real, to_real
from smc_core.graph import collective
from smc_core.graph.functions import minimum
from smc_core.graph.matrices import Matrix, solve_lower
from smc_core.graph.nodes import Node, apply
from smc_core.methods.interface import Cloud

Priors = Mapping[str, Distribution]

#: The least share of a half-normal or exponential prior that can lie below a particle, so that
#: none reaches zero.
_LEAST = 1e-14


# A prior whose mode is zero has a long left tail on the log scale. Jitter as wide as that tail
# would throw particles far out to the right, so these are mapped to a standard normal instead.
def _to_line(prior: Distribution, x: Node) -> Node:
    if prior.name == "half_normal":
        log_above = apply("log_ndtr", -x / prior.args[0]) + math.log(2)
    elif prior.name == "exponential":
        log_above = -x * prior.args[0]
    else:
        return to_real(prior, x)
    return -apply("ndtri_exp", minimum(log_above, -_LEAST))


def _from_line(prior: Distribution, z: Node) -> Node:
    if prior.name not in ("half_normal", "exponential"):
        return from_real(prior, z)
    log_above = minimum(apply("log_ndtr", -z), -_LEAST)
    if prior.name == "exponential":
        return -log_above / prior.args[0]
    return -apply("ndtri_exp", log_above - math.log(2)) * prior.args[0]


def unbounded(priors: Priors, cloud: Cloud, names: Sequence[str]) -> list[Node]:
    """The coordinate z of each of `names`, on a scale that covers the whole real line."""
    return [_to_line(given(priors[name], cloud), cloud[name]) for name in names]


def bounded(
    priors: Priors,
    cloud: Cloud,
    names: Sequence[str],
    point: Sequence[Node],
    inverse: Callable[[Distribution, Node], Node] = _from_line,
) -> Cloud:
    """The inverse of `unbounded`: the parameters `names` at the coordinates `point`.

    They are taken in order, since one may bound the next. `cloud` gives any other parameter that
    their priors read.
    """
    at = dict(zip(names, point, strict=True))
    chosen = {name: priors[name] for name in names}
    return in_order(chosen, lambda name, prior: inverse(prior, at[name]), cloud)


def moments(weights: Node, point: Sequence[Node]) -> tuple[list[Node], Matrix]:
    """The weighted mean m = sum(w z) and covariance C = sum(w (z - m)(z - m)') of `point`.

    The sums are over the particles, with `weights` w. Row i of C has its first i + 1 entries.
    """
    means = [collective.mean(weights, coordinate) for coordinate in point]
    offsets = [coordinate - mean for coordinate, mean in zip(point, means, strict=True)]
    rows = [
        [collective.mean(weights, a * b) for b in offsets[: i + 1]] for i, a in enumerate(offsets)
    ]
    return means, rows


def standardised(point: Sequence[Node], means: Sequence[Node], factor: Matrix) -> list[Node]:
    """L^-1 (z - m), for the `point` z, the `means` m and the covariance's Cholesky `factor` L."""
    return solve_lower(factor, [value - mean for value, mean in zip(point, means, strict=True)])
