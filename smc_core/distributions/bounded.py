"""Continuous distributions on an interval."""

import math

from smc_core.distributions.family import POSITIVE, REAL, Pair, Problem
from smc_core.distributions.far_tails import (
    log_beta_tails,
)
from smc_core.distributions.ranges import (
    Continuous,
    OnLine,
)
from smc_core.distributions.supports import Support
from smc_core.distributions.terms import (
    BELOW_ONE,
    TINY,
    beta_tails,
    binomial_term,
    complement,
    log_complement,
    positive,
    rising,
    within,
)
from smc_core.graph import noise
from smc_core.graph.functions import (
    clip,
    equal,
    log,
    logistic,
    maximum,
    minimum,
    nonnegative,
    square,
    where,
)
from smc_core.graph.nodes import Node, apply


class Uniform(Continuous):
    arguments = ("low", "high")
    rules = (REAL, REAL)

    def constant_problem(self, name: str) -> Problem | None:
        """A constant bound that is not finite, `high <= low`, or a width that overflows."""
        low, high = (bound.value for bound in self.args)
        if problem := super().constant_problem(name):
            return problem
        if high <= low:
            return 1, f"{name}'s high must be above its low, {low:.15g}, not {high:.15g}"
        if high - low == math.inf:
            return 1, f"{name}'s width, high - low, overflows"
        return None

    def support(self) -> Support:
        low, high = self.args
        return Support(
            low.value if low.is_constant else -math.inf,
            high.value if high.is_constant else math.inf,
        )

    def draw(self, label: str) -> Node:
        low, high = self.args
        return low + nonnegative(high - low) * noise.uniform(label)

    def log_density(self, x: Node) -> Node:
        low, high = self.args
        return within((low <= x) * (x <= high), 0) - log(positive(high - low))

    def moments(self) -> Pair:
        low, high = self.args
        width = nonnegative(high - low)
        return low + width / 2, square(width) / 12

    def tails(self, x: Node) -> Pair:
        low, high = self.args
        width = nonnegative(high - low)
        return clip((x - low) / width, 0, 1), clip((high - x) / width, 0, 1)

    def _within(self, low: Node, high: Node) -> "Uniform":
        return Uniform(maximum(low, self.args[0]), minimum(high, self.args[1]))

    def log_mass(self, low: Node, high: Node) -> Node:
        start, end = self._within(low, high).args
        return log(maximum(end - start, 0) / positive(self.args[1] - self.args[0]))

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        return self._within(low, high).draw(label)

    def moments_between(self, low: Node, high: Node) -> Pair:
        return self._within(low, high).moments()


class Beta(Continuous):
    """An end is in the support only if its shape is 1, where its density is positive and finite."""

    arguments = ("a", "b")
    rules = (POSITIVE, POSITIVE)

    def support(self) -> Support:
        low, high = (shape.is_constant and shape.value != 1 for shape in self.args)
        return Support(0, 1, excludes_low=low, excludes_high=high)

    def draw(self, label: str) -> Node:
        a, b = map(positive, self.args)
        log_odds = _log_gamma_draw(f"{label}/a", a) - _log_gamma_draw(f"{label}/b", b)
        return clip(logistic(log_odds), TINY, BELOW_ONE)

    def log_density(self, x: Node) -> Node:
        """log f(x) = (a - 1) log x + (b - 1) log(1 - x) - log B(a, b), for 0 < x < 1.

        f(0) is b if a = 1, and f(1) is a if b = 1; otherwise f is 0 at the ends, as it is outside.
        Unless a and b are constants with a + b <= 100, it is computed in the saddle-point form.
        """
        a, b = map(positive, self.args)
        rest, log_x, log_rest = complement(x), log(x), log_complement(x)
        if a.value + b.value <= 100:  # Constants too small for the plain form to lose digits.
            inside = (a - 1) * log_x + (b - 1) * log_rest - apply("betaln", a, b)
        else:
            scale = log(a) + log(b) - log(a + b)
            inside = binomial_term((a, b), (x, rest), (log_x, log_rest)) + scale - log_x - log_rest
        at_zero, at_one = equal(a, 1) * equal(x, 0), equal(b, 1) * equal(rest, 0)
        return where((x > 0) * (rest > 0), inside, where(at_zero, log(b), within(at_one, log(a))))

    def moments(self) -> Pair:
        a, b = map(positive, self.args)
        return a / (a + b), a / (a + b) * (b / (a + b)) / (a + b + 1)

    def tails(self, x: Node) -> Pair:
        a, b = map(positive, self.args)
        return beta_tails(a, b, clip(x, 0, 1), clip(complement(x), 0, 1))

    def log_cdfs(self, x: Node) -> Pair:
        a, b = map(positive, self.args)
        return log_beta_tails(a, b, clip(x, 0, 1), clip(complement(x), 0, 1))

    def _inside(self, x: Node, low: Node, high: Node) -> Node:
        return clip(clip(x, TINY, BELOW_ONE), low, high)

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        a, b = self.args
        return rising(a, order) / rising(a + b, order), Beta(a + order, b)


def _log_gamma_draw(label: str, shape: Node) -> Node:
    """The logarithm of a gamma draw, which stays finite where the draw would underflow."""
    if shape.value >= 1:
        return log(noise.gamma(label, shape))
    return log(noise.gamma(label, shape + 1)) + log(noise.uniform(f"{label}/power")) / shape
