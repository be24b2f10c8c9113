"""Distributions of counts."""

import math

from smc_core.distributions.bounded import Beta
from smc_core.distributions.choices import Categorical
from smc_core.distributions.family import COUNT, NONNEGATIVE, POSITIVE, PROBABILITY, Family, Pair
from smc_core.distributions.far_tails import (
    log_beta_tails,
    log_complement_of,
    log_gamma_tails,
)
from smc_core.distributions.ranges import (
    Count,
    OnLine,
)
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
    rising,
    within,
)
from smc_core.graph import noise
from smc_core.graph.functions import (
    equal,
    exp,
    floor,
    guard,
    log,
    log1p,
    minimum,
    nonnegative,
    ratio,
    where,
)
from smc_core.graph.nodes import ONE, ZERO, Node, apply


class Bernoulli(Count):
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

    def log_split(self, k: Node) -> Pair:
        log_q, log_p = (self.log_density(x) for x in (ZERO, ONE))
        return where(k > 1, 0, log_q), where(k > 1, -math.inf, log_p)

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        return Categorical(*_chances(self.args[0])[::-1]).draw_between(label, low, high)

    def moments_between(self, low: Node, high: Node) -> Pair:
        return Categorical(*_chances(self.args[0])[::-1]).moments_between(low, high)


class Binomial(Count):
    """Zero trials give zero whatever `p` is. It is often a share of what has run out: 0 / 0."""

    arguments = ("n", "p")
    rules = (COUNT, PROBABILITY)

    def support(self) -> Support:
        return _up_to(self.args[0])

    def draw(self, label: str) -> Node:
        return where(equal(self.args[0], 0), 0, noise.binomial(label, *self.args))

    def log_density(self, x: Node) -> Node:
        n, p = self.args
        inside = binomial_term((x, n - x), (p, complement(p)), (log(p), log_complement(p)))
        density = provided(is_count(n) * _is_probability(p), within(is_count(x) * (x <= n), inside))
        return where(equal(n, 0), _at_zero(x), density)

    def moments(self) -> Pair:
        n = provided(is_count(self.args[0]), self.args[0])
        p, q = (where(equal(self.args[0], 0), 0, each) for each in _chances(self.args[1]))
        return n * p, n * p * q

    def tails(self, x: Node) -> Pair:
        n, k = self.args[0], -floor(-x)
        at_least, fewer = beta_tails(k, n - k + 1, *_chances(self.args[1]))
        return _count_tails(self, x, where(k > n, 1, fewer), where(k > n, 0, at_least))

    def log_split(self, k: Node) -> Pair:
        n = provided(is_count(self.args[0]), self.args[0])
        at_least, fewer = log_beta_tails(k, n - k + 1, *_chances(self.args[1]))
        return where(k > n, 0, fewer), where(k > n, -math.inf, at_least)

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        n, p = self.args
        moment = where(n < order, 0, rising(n - order + 1, order) * p**order)
        return moment, Binomial(n - order, p)


class BetaBinomial(Count):
    """binomial(n, p) for p ~ beta(a, b). Zero trials give zero whatever `a` and `b` are.

    Its tails are sums of up to n terms, and NaN for an n above `lanewise.MOST_TRIALS`.
    """

    arguments = ("n", "a", "b")
    rules = (COUNT, POSITIVE, POSITIVE)

    def support(self) -> Support:
        return _up_to(self.args[0])

    def _checked(self) -> tuple[Node, Node, Node]:
        n, a, b = self.args
        return provided(is_count(n), n), positive(a), positive(b)

    def draw(self, label: str) -> Node:
        return Binomial(self.args[0], Beta(*self.args[1:]).draw(f"{label}/p")).draw(label)

    def log_density(self, x: Node) -> Node:
        """By Bayes' rule at any p: binomial(x; n, p) beta(p; a, b) / beta(p; a + x, b + n - x).

        At the posterior mean of p, each of the three keeps its digits however large a and b are.
        """
        n, a, b = self._checked()
        up, down = a + x, b + (n - x)
        chances = up / (up + down), down / (up + down)
        prior, data, posterior = (
            binomial_term(counts, chances, (log(chances[0]), log(chances[1])))
            for counts in ((a, b), (x, n - x), (up, down))
        )
        scales = log(a / up) + log(b / down) + log1p(n / (a + b))
        inside = within(is_count(x) * (x <= n), prior + data - posterior + scales)
        return where(equal(n, 0), _at_zero(x), guard(inside, n + a + b))

    def moments(self) -> Pair:
        n, a, b = self._checked()
        mean = n * (a / (a + b))
        variance = mean * (b / (a + b)) * ((a + b + n) / (a + b + 1))
        return where(equal(n, 0), 0, mean), where(equal(n, 0), 0, variance)

    def tails(self, x: Node) -> Pair:
        return exp(self.log_sides(x)[0]), exp(self.log_strict_sides(x)[1])

    def log_split(self, k: Node) -> Pair:
        n, a, b = self._checked()
        at_least = self.log_density(k) + apply("log_tail_ratio", k, n, a, b)
        fewer = self.log_density(k - 1) + apply("log_tail_ratio", n - k + 1, n, b, a)
        return (
            where(k > n, 0, where(at_least < fewer, log_complement_of(at_least), fewer)),
            where(k > n, -math.inf, where(fewer < at_least, log_complement_of(fewer), at_least)),
        )

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        n, a, b = self.args
        moment = rising(n - order + 1, order) * rising(a, order) / rising(a + b, order)
        return where(n < order, 0, moment), BetaBinomial(n - order, a + order, b)


class Poisson(Count):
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

    def log_split(self, k: Node) -> Pair:
        return log_gamma_tails(k, nonnegative(self.args[0]))[::-1]

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        return self.args[0] ** order, self


class NegativeBinomial(Count):
    """A mean of zero gives zero whatever `size` is, as when both count cases and none is left."""

    arguments = ("mean", "size")
    rules = (NONNEGATIVE, POSITIVE)

    def support(self) -> Support:
        return Support(0, integer=True)

    def _checked(self) -> Pair:
        return nonnegative(self.args[0]), positive(self.args[1])

    def _has_no_size(self) -> Node:
        """1 where the mean is zero and the size is invalid.

        Results are replaced there, not the size: one that the particles share must stay shared.
        """
        size = self._checked()[1]
        return where(equal(size, size), 0, equal(self.args[0], 0))

    def draw(self, label: str) -> Node:
        mean, size = self._checked()
        rate = mean * ratio(noise.gamma(f"{label}/rate", size), size)
        return where(self._has_no_size(), 0, noise.poisson(label, rate))

    def log_density(self, x: Node) -> Node:
        mean, size = self._checked()
        both = mean + size
        log_chances = log(mean) - log(both), log(size) - log(both)
        term = binomial_term((x, size), (mean / both, size / both), log_chances)
        density = within(is_count(x), term + log(size / (size + x)))
        return where(self._has_no_size(), _at_zero(x), density)

    def moments(self) -> Pair:
        mean, size = self._checked()
        return mean, mean * where(self._has_no_size(), 0, 1 + ratio(mean, size))

    def tails(self, x: Node) -> Pair:
        mean, size = self._checked()
        at_least, fewer = beta_tails(-floor(-x), size, mean / (mean + size), size / (mean + size))
        is_empty = self._has_no_size()
        return _count_tails(self, x, where(is_empty, 1, fewer), where(is_empty, 0, at_least))

    def log_split(self, k: Node) -> Pair:
        mean, size = self._checked()
        at_least, fewer = log_beta_tails(k, size, mean / (mean + size), size / (mean + size))
        is_empty = self._has_no_size()
        return where(is_empty, 0, fewer), where(is_empty, -math.inf, at_least)

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        mean, size = self._checked()
        odds = mean / size
        biased = NegativeBinomial(odds * (size + order), size + order)
        return where(self._has_no_size(), 0, odds**order * rising(size, order)), biased


def _up_to(trials: Node) -> Support:
    return Support(0, trials.value if trials.is_constant else math.inf, integer=True)


def _at_zero(x: Node) -> Node:
    """The log probability of `x` when the count can only be zero."""
    return within(equal(x, 0), 0)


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
