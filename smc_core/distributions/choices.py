"""Distributions that choose by weight: among the numbers 0, 1, ..., or among distributions."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate
from typing import cast

from smc_core.distributions.family import NONNEGATIVE, Family, Pair, Problem, broken
from smc_core.distributions.ranges import (
    INFINITY,
    MINUS_INFINITY,
    OnLine,
    pooled,
)
from smc_core.distributions.supports import Support, union
from smc_core.distributions.terms import is_count, positive, within
from smc_core.graph import noise
from smc_core.graph.elementary import ceil
from smc_core.graph.functions import (
    equal,
    exp,
    floor,
    guard,
    log,
    log_sum_exp,
    maximum,
    minimum,
    nonnegative,
    select,
    square,
    total,
    where,
)
from smc_core.graph.nodes import Node, apply


class Categorical(OnLine):
    def _sum(self) -> Node:
        return positive(total(map(nonnegative, self.args)))

    def probabilities(self) -> list[Node]:
        whole = self._sum()
        return [weight / whole for weight in self.args]

    def log_probabilities(self) -> list[Node]:
        log_whole = log(self._sum())
        return [log(weight) - log_whole for weight in self.args]

    def constant_problem(self, name: str) -> Problem | None:
        """A constant weight that is negative or not finite, or a sum that is 0 or overflows."""
        weights = "probabilities" if name == "categorical" else "weights"
        for index, weight in enumerate(self.args):
            if message := broken(weight, NONNEGATIVE):
                return index, f"{name}'s {weights} {message}"
        if all(weight.value == 0 for weight in self.args):
            return 0, f"{name}'s {weights} must not all be 0"
        if all(weight.is_constant for weight in self.args) and broken(self._sum(), NONNEGATIVE):
            return 0, f"the sum of {name}'s {weights} overflows"
        return None

    def support(self) -> Support:
        return Support(0, len(self.args) - 1, integer=True)

    def draw(self, label: str) -> Node:
        point = noise.uniform(label) * self._sum()
        edges = list(accumulate(map(nonnegative, self.args)))[:-1]
        return guard(total(edge <= point for edge in edges), self._sum())

    def log_density(self, x: Node) -> Node:
        chosen = log(select(x, self.args)) - log(self._sum())
        return within(is_count(x) * (x < len(self.args)), chosen)

    def moments(self) -> Pair:
        chances = list(enumerate(self.probabilities()))
        mean = total(k * p for k, p in chances)
        return mean, total(p * square(k - mean) for k, p in chances)

    def tails(self, x: Node) -> Pair:
        weights = list(enumerate(self.args))
        below = total(weight * (x >= k) for k, weight in weights)
        above = total(weight * (x <= k) for k, weight in weights)
        return below / self._sum(), above / self._sum()

    def _within(self, low: Node, high: Node) -> "Categorical":
        kept = (where((low <= k) * (high >= k), w, 0) for k, w in enumerate(self.args))
        return Categorical(*(guard(weight, self._sum()) for weight in kept))

    def before(self, x: Node) -> Node:
        return ceil(x) - 1

    def after(self, x: Node) -> Node:
        return floor(x) + 1

    def log_cdfs(self, x: Node) -> Pair:
        return self.log_mass(MINUS_INFINITY, x), self.log_mass(self.after(x), INFINITY)

    def log_mass(self, low: Node, high: Node) -> Node:
        return log(total(self._within(low, high).args) / self._sum())

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        return self._within(low, high).draw(label)

    def moments_between(self, low: Node, high: Node) -> Pair:
        return self._within(low, high).moments()


class Mixture(OnLine):
    """The density sum_k p_k f_k(x), for parts f_k and normalised weights p_k.

    If some parts are discrete and some continuous, their probabilities and densities are added as
    they are.
    """

    def __init__(self, *weights: Node, parts: Sequence[Family], circular: bool) -> None:
        super().__init__(*weights)
        self.choice = Categorical(*weights)
        self.parts = parts
        self.circular = circular

    def constant_problem(self, name: str) -> Problem | None:
        return self.choice.constant_problem(name)

    def support(self) -> Support:
        return union([part.support() for part in self.parts])

    def draw(self, label: str) -> Node:
        index = self.choice.draw(f"{label}/part")
        draws = [part.draw(f"{label}/{k}") for k, part in enumerate(self.parts)]
        # An invalid argument costs the particle its weight whichever part is chosen.
        return guard(select(index, draws), total([index, *draws]))

    def log_density(self, x: Node) -> Node:
        pairs = zip(self.choice.log_probabilities(), self.parts, strict=True)
        return log_sum_exp([log_weight + part.log_density(x) for log_weight, part in pairs])

    def _average(self, values: Sequence[Node]) -> Node:
        """A part of weight zero is left out, even if its value is infinite."""
        pairs = zip(self.choice.probabilities(), values, strict=True)
        return total(where(equal(p, 0), 0, p * value) for p, value in pairs)

    def moments(self) -> Pair:
        """The mean m = sum_k p_k m_k, and the variance sum_k p_k (v_k + (m_k - m)^2).

        Part k has probability p_k, mean m_k and variance v_k. On the circle they are arg z and -2
        log |z|, for z = sum_k p_k exp(i m_k - v_k / 2).
        """
        moments = [part.moments() for part in self.parts]
        if self.circular:
            east, north = (
                self._average(
                    [exp(-0.5 * variance) * apply(op, mean) for mean, variance in moments]
                )
                for op in ("cos", "sin")
            )
            return apply("atan2", north, east), maximum(-log(square(east) + square(north)), 0)
        centre = self._average([mean for mean, _ in moments])
        spreads = [variance + square(mean - centre) for mean, variance in moments]
        return centre, self._average(spreads)

    def tails(self, x: Node) -> Pair:
        below, above = zip(*(part.tails(x) for part in self.parts), strict=True)
        return self._average(below), self._average(above)

    @property
    def _on_line(self) -> list[OnLine]:
        """The parts. A range is asked only of a mixture that has none on the circle."""
        return cast(list[OnLine], self.parts)

    def _weighted(self, logs: Iterable[Node]) -> list[Node]:
        return [a + b for a, b in zip(self.choice.log_probabilities(), logs, strict=True)]

    def _log_masses(self, low: Node, high: Node) -> list[Node]:
        return self._weighted(part.log_mass(low, high) for part in self._on_line)

    def before(self, x: Node) -> Node:
        return reduce(maximum, (part.before(x) for part in self._on_line))

    def after(self, x: Node) -> Node:
        return reduce(minimum, (part.after(x) for part in self._on_line))

    def log_cdfs(self, x: Node) -> Pair:
        below, above = zip(*(part.log_cdfs(x) for part in self._on_line), strict=True)
        return log_sum_exp(self._weighted(below)), log_sum_exp(self._weighted(above))

    def log_mass(self, low: Node, high: Node) -> Node:
        return log_sum_exp(self._log_masses(low, high))

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        shares = (exp(each - self.log_mass(low, high)) for each in self._log_masses(low, high))
        index = Categorical(*shares).draw(f"{label}/part")
        draws = [p.draw_between(f"{label}/{k}", low, high) for k, p in enumerate(self._on_line)]
        return guard(select(index, draws), index)

    def moments_between(self, low: Node, high: Node) -> Pair:
        moments = [part.moments_between(low, high) for part in self._on_line]
        return pooled(self._log_masses(low, high), moments)
