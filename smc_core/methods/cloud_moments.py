"""The mean and covariance of a cloud's parameters, on the scale where they are unbounded."""

from collections.abc import Mapping, Sequence

from smc_core.distributions import Distribution
from smc_core.distributions.transforms import from_real, to_real
from smc_core.graph import collective
from smc_core.graph.matrices import Matrix, solve_lower
from smc_core.graph.nodes import Node, substitute
from smc_core.methods.parts import Cloud

Priors = Mapping[str, Distribution]


def _prior(priors: Priors, cloud: Cloud, name: str) -> Distribution:
    return priors[name].map(lambda node: substitute(node, cloud))


def unbounded(priors: Priors, cloud: Cloud, names: Sequence[str]) -> list[Node]:
    return [to_real(_prior(priors, cloud, name), cloud[name]) for name in names]


def bounded(priors: Priors, cloud: Cloud, names: Sequence[str], point: Sequence[Node]) -> Cloud:
    """The parameters at `point`, taken in order, since one may bound the next."""
    values: Cloud = {}
    for name, coordinate in zip(names, point, strict=True):
        values[name] = from_real(_prior(priors, cloud | values, name), coordinate)
    return values


def moments(weights: Node, point: Sequence[Node]) -> tuple[list[Node], Matrix]:
    """The mean, and the rows of the covariance's lower triangle."""
    means = [collective.mean(weights, coordinate) for coordinate in point]
    offsets = [coordinate - mean for coordinate, mean in zip(point, means, strict=True)]
    rows = [
        [collective.mean(weights, a * b) for b in offsets[: i + 1]] for i, a in enumerate(offsets)
    ]
    return means, rows


def standardised(point: Sequence[Node], means: Sequence[Node], factor: Matrix) -> list[Node]:
    return solve_lower(factor, [value - mean for value, mean in zip(point, means, strict=True)])
