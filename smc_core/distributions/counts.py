"""Distributions of counts."""

import math

from smc_core.distributions.family import COUNT, NONNEGATIVE, POSITIVE, PROBABILITY, Family, Pair
from smc_core.distributions.supports import Support
from smc_core.distributions.terms import (
    beta_tails,
    binomial_term,
    complement,
    is_count,
    log_complement,
    poisson_term,
    positive,
    provided,
    within,
)
from smc_core.graph import noise
from smc_core.graph.functions import equal, exp, floor, log, minimum, nonnegative, ratio, where
from smc_core.graph.nodes import ONE, Node, apply


class Bernoulli(Family):
    arguments = ("p",)
    rules = (PROBABILITY,)

    def support(self) -> Support:
        return Support(0, 1, integer=True)

    def draw(self, label: str) -> Node:
        (p,) = self.args
        return provided(_is_probability(p), noise.uniform(label) < p)

    def log_density(self, x: Node) -> Node:
        (p,) = self.args
        chosen = where(equal(x, 1), log(p), within(equal(x, 0), log_complement(p)))
        return chosen if p.op == "logistic" else provided(_is_probability(p), chosen)

    def moments(self) -> Pair:
        p, q = _chances(self.args[0])
        return p, p * q

    def tails(self, x: Node) -> Pair:
        p, q = _chances(self.args[0])
        return where(x >= 1, 1, where(x >= 0, q, 0)), where(x <= 0, 1, where(x <= 1, p, 0))


class Binomial(Family):
    arguments = ("n", "p")
    rules = (COUNT, PROBABILITY)

    def support(self) -> Support:
        n = self.args[0]
        return Support(0, n.value if n.is_constant else math.inf, integer=True)

    def draw(self, label: str) -> Node:
        return noise.binomial(label, *self.args)

    def log_density(self, x: Node) -> Node:
        n, p = self.args
        inside = binomial_term((x, n - x), (p, complement(p)), (log(p), log_complement(p)))
        return provided(is_count(n) * _is_probability(p), within(is_count(x) * (x <= n), inside))

    def moments(self) -> Pair:
        n = provided(is_count(self.args[0]), self.args[0])
        p, q = _chances(self.args[1])
        return n * p, n * p * q

    def tails(self, x: Node) -> Pair:
        n, k = self.args[0], -floor(-x)
        at_least, fewer = beta_tails(k, n - k + 1, *_chances(self.args[1]))
        return _count_tails(self, x, where(k > n, 1, fewer), where(k > n, 0, at_least))


class Poisson(Family):
    arguments = ("rate",)
    rules = (NONNEGATIVE,)

    def support(self) -> Support:
        return Support(0, integer=True)

    def draw(self, label: str) -> Node:
        return noise.poisson(label, *self.args)

    def log_density(self, x: Node) -> Node:
        (rate,) = self.args
        return within(is_count(x), poisson_term(x, nonnegative(rate), log(rate)))

    def moments(self) -> Pair:
        rate = nonnegative(self.args[0])
        return rate, rate

    def tails(self, x: Node) -> Pair:
        rate, k = nonnegative(self.args[0]), -floor(-x)
        return _count_tails(self, x, apply("gammaincc", k, rate), apply("gammainc", k, rate))


class NegativeBinomial(Family):
    arguments = ("mean", "size")
    rules = (NONNEGATIVE, POSITIVE)

    def support(self) -> Support:
        return Support(0, integer=True)

    def _checked(self) -> Pair:
        return nonnegative(self.args[0]), positive(self.args[1])

    def draw(self, label: str) -> Node:
        mean, size = self._checked()
        return noise.poisson(label, mean * ratio(noise.gamma(f"{label}/rate", size), size))

    def log_density(self, x: Node) -> Node:
        mean, size = self._checked()
        both = mean + size
        log_chances = log(mean) - log(both), log(size) - log(both)
        term = binomial_term((x, size), (mean / both, size / both), log_chances)
        return within(is_count(x), term + log(size / (size + x)))

    def moments(self) -> Pair:
        mean, size = self._checked()
        return mean, mean * (1 + ratio(mean, size))

    def tails(self, x: Node) -> Pair:
        mean, size = self._checked()
        at_least, fewer = beta_tails(-floor(-x), size, mean / (mean + size), size / (mean + size))
        return _count_tails(self, x, fewer, at_least)


def _is_probability(p: Node) -> Node:
    return (p >= 0) * (p <= ONE)


def _chances(p: Node) -> Pair:
    if p.op == "logistic":
        return p, complement(p)
    return provided(_is_probability(p), p), provided(_is_probability(p), complement(p))


def _count_tails(family: Family, x: Node, fewer: Node, at_least: Node) -> Pair:
    """Both tails from P(X < x) and P(X >= x), which need to be right only for a positive x."""
    at_most = minimum(where(x > 0, fewer, 0) + exp(family.log_density(x)), 1)
    return at_most, where(x > 0, at_least, 1)
