"""Families that no text names. The language writes a `factor` and a `dirichlet` with them."""

import math

from smc_core.distributions.bounded import Beta
from smc_core.distributions.family import POSITIVE, REAL, Family, Pair
from smc_core.distributions.supports import Support
from smc_core.graph.functions import log, square
from smc_core.graph.nodes import ZERO, Node, constant

_NAN = constant(math.nan)


class Factor(Family):
    """A channel whose log density is its argument, whatever is read. It predicts nothing."""

    arguments = ("log_weight",)
    rules = (REAL,)

    def draw(self, label: str) -> Node:
        return ZERO

    def log_density(self, x: Node) -> Node:
        return self.args[0]

    def moments(self) -> Pair:
        return _NAN, _NAN

    def tails(self, x: Node) -> Pair:
        return _NAN, _NAN


class ScaledBeta(Family):
    """`whole` times a beta(a, b), for a `whole` of at most 1."""

    arguments = ("a", "b", "whole")
    rules = (POSITIVE, POSITIVE, POSITIVE)

    def __init__(self, *args: Node) -> None:
        super().__init__(*args)
        self._share, self._whole = Beta(*args[:2]), args[2]

    def support(self) -> Support:
        return Support(0, 1, excludes_low=self._share.support().excludes_low)

    def draw(self, label: str) -> Node:
        return self._whole * self._share.draw(label)

    def log_density(self, x: Node) -> Node:
        return self._share.log_density(x / self._whole) - log(self._whole)

    def moments(self) -> Pair:
        mean, variance = self._share.moments()
        return self._whole * mean, square(self._whole) * variance

    def tails(self, x: Node) -> Pair:
        return self._share.tails(x / self._whole)


EXPANSIONS: dict[str, type[Family]] = {"factor": Factor, "scaled_beta": ScaledBeta}
