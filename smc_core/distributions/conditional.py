"""A channel's distribution that holds only under a condition."""

import math

from smc_core.distributions.family import Family, Pair
from smc_core.distributions.supports import Support
from smc_core.graph.functions import where
from smc_core.graph.nodes import Node


class When(Family):
    """Where the condition is false a reading has no weight, and only its mean is predicted."""

    def __init__(self, condition: Node, part: Family) -> None:
        super().__init__(condition)
        self.part = part

    def _or(self, value: Node, otherwise: float = math.nan) -> Node:
        return where(self.args[0], value, otherwise)

    def support(self) -> Support:
        return self.part.support()

    def draw(self, label: str) -> Node:
        return self._or(self.part.draw(label))

    def log_density(self, x: Node) -> Node:
        return self._or(self.part.log_density(x), 0)

    def moments(self) -> Pair:
        mean, variance = self.part.moments()
        return mean, self._or(variance)

    def tails(self, x: Node) -> Pair:
        below, above = self.part.tails(x)
        return self._or(below), self._or(above)
