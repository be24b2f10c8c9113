"""A joint normal distribution in square-root form, as graphs.

Each variable is a mean plus a weighted sum of independent standard normal sources. Conditioning
and triangularising are both Gram-Schmidt steps on those weights, so a covariance is never
formed or subtracted and cannot lose its positivity (the array form of the Kalman filter).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from smc_core.graph.functions import sqrt, total
from smc_core.graph.matrices import reciprocal
from smc_core.graph.nodes import ONE, ZERO, Node

#: A weight for each source, by the source's name.
Loadings = dict[str, Node]


@dataclass
class Gaussian:
    """x = mean + sum_s loadings[s] e_s, for independent standard normal sources e_s."""

    mean: Node
    loadings: Loadings

    @property
    def variance(self) -> Node:
        return total(weight * weight for weight in self.loadings.values())

    @property
    def sd(self) -> Node:
        weights = list(self.loadings.values())
        return abs(weights[0]) if len(weights) == 1 else sqrt(self.variance)

    def add(self, factor: Node, loadings: Loadings) -> None:
        for source, weight in loadings.items():
            self.loadings[source] = self.loadings.get(source, ZERO) + factor * weight


def split_off(target: Gaussian, others: Iterable[Gaussian], active: Node = ONE) -> list[Node]:
    """Take out of `others` what `target` explains, wherever `active` is 1.

    With u the target's loadings over its sd, each other's loadings l become l - k u, where k = l.u
    is its covariance with the standardised target. Returns each k.
    """
    scale = reciprocal(target.sd) * active
    direction = {source: weight * scale for source, weight in target.loadings.items()}
    shares = []
    for other in others:
        common = [source for source in other.loadings if source in direction]
        share = total(other.loadings[source] * direction[source] for source in common)
        if share is not ZERO:
            other.add(-share, direction)
        shares.append(share)
    return shares


def eliminate(target: Gaussian, others: Sequence[Gaussian]) -> tuple[Node, list[Node]]:
    """Write `target` as a multiple of one new source, and take that source out of `others`."""
    if len(target.loadings) == 1:
        [(source, weight)] = target.loadings.items()
        return weight, [other.loadings.pop(source, ZERO) for other in others]
    return target.sd, split_off(target, others)


def shift(others: Iterable[Gaussian], shares: Iterable[Node], value: Node) -> None:
    """mean += k * value: condition `others` on the value of a source that was split off."""
    for other, share in zip(others, shares, strict=True):
        if share is not ZERO:
            other.mean = other.mean + share * value
