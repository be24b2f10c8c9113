"""Continuous distributions on the positive numbers."""

import math

from smc_core.distributions.family import POSITIVE, REAL, Family, Pair
from smc_core.distributions.real import Normal
from smc_core.distributions.supports import Support
from smc_core.distributions.terms import HUGE, TINY, poisson_term, positive, variance_of, within
from smc_core.graph import noise
from smc_core.graph.functions import (
    clip,
    equal,
    exp,
    guard,
    log,
    maximum,
    nonnegative,
    ratio,
    square,
    where,
)
from smc_core.graph.nodes import ZERO, Node, apply


class LogNormal(Family):
    arguments = ("mu", "sigma")
    rules = (REAL, POSITIVE)

    def support(self) -> Support:
        return Support(0, excludes_low=True)

    def draw(self, label: str) -> Node:
        z = Normal(*self.args).draw(label)
        return exp(clip(guard(z, z), math.log(TINY), math.log(HUGE)))

    def log_density(self, x: Node) -> Node:
        return within(x > 0, Normal(*self.args).log_density(log(x)) - log(x))

    def moments(self) -> Pair:
        mu, spread = self.args[0], variance_of(self.args[1])
        return exp(mu + spread / 2), exp(2 * (mu + spread)) * -apply("expm1", -spread)

    def tails(self, x: Node) -> Pair:
        return Normal(*self.args).tails(log(maximum(x, 0)))


class HalfNormal(Family):
    arguments = ("sd",)
    rules = (POSITIVE,)

    def support(self) -> Support:
        return Support(0)

    def draw(self, label: str) -> Node:
        return nonnegative(self.args[0]) * abs(noise.normal(label))

    def log_density(self, x: Node) -> Node:
        return within(x >= 0, Normal(ZERO, *self.args).log_density(x) + math.log(2))

    def moments(self) -> Pair:
        (sd,) = self.args
        return math.sqrt(2 / math.pi) * nonnegative(sd), (1 - 2 / math.pi) * variance_of(sd)

    def tails(self, x: Node) -> Pair:
        z = ratio(maximum(x, 0), nonnegative(self.args[0]))
        above = 2 * apply("ndtr", -z)
        near_zero = math.sqrt(2 / math.pi) * z * (1 - square(z) / 6 * (1 - 0.15 * square(z)))
        return where(z < 0.01, near_zero, 1 - above), above


class Exponential(Family):
    arguments = ("rate",)
    rules = (POSITIVE,)

    def support(self) -> Support:
        return Support(0)

    def draw(self, label: str) -> Node:
        return ratio(log(noise.uniform(label)), -positive(self.args[0]))

    def log_density(self, x: Node) -> Node:
        (rate,) = self.args
        return within(x >= 0, log(rate) - rate * x)

    def moments(self) -> Pair:
        mean = 1 / positive(self.args[0])
        return mean, square(mean)

    def tails(self, x: Node) -> Pair:
        exponent = -positive(self.args[0]) * maximum(x, 0)
        return -apply("expm1", exponent), exp(exponent)


class Gamma(Family):
    """Zero is in the support only for a shape of 1, where its density is positive and finite."""

    arguments = ("shape", "rate")
    rules = (POSITIVE, POSITIVE)

    def support(self) -> Support:
        shape = self.args[0]
        return Support(0, excludes_low=shape.is_constant and shape.value != 1)

    def draw(self, label: str) -> Node:
        shape, rate = map(positive, self.args)
        return maximum(ratio(noise.gamma(label, shape), rate), TINY)

    def log_density(self, x: Node) -> Node:
        shape, rate = self.args
        inside = _log_density_of_log(shape, rate * x, log(rate) + log(x)) - log(x)
        return where(x > 0, inside, within(equal(shape, 1) * equal(x, 0), log(rate)))

    def moments(self) -> Pair:
        shape, rate = map(positive, self.args)
        return shape / rate, shape / rate / rate

    def tails(self, x: Node) -> Pair:
        shape, rate = map(positive, self.args)
        scaled = rate * maximum(x, 0)
        return apply("gammainc", shape, scaled), apply("gammaincc", shape, scaled)


class InverseGamma(Family):
    arguments = ("shape", "scale")
    rules = (POSITIVE, POSITIVE)

    def support(self) -> Support:
        return Support(0, excludes_low=True)

    def draw(self, label: str) -> Node:
        shape, scale = map(positive, self.args)
        return clip(scale / noise.gamma(label, shape), TINY, HUGE)

    def log_density(self, x: Node) -> Node:
        shape, scale = self.args
        return within(x > 0, _log_density_of_log(shape, scale / x, log(scale) - log(x)) - log(x))

    def moments(self) -> Pair:
        shape, scale = map(positive, self.args)
        mean = scale / maximum(shape - 1, 0)
        return mean, square(mean) / maximum(shape - 2, 0)

    def tails(self, x: Node) -> Pair:
        shape, scale = map(positive, self.args)
        scaled = scale / abs(maximum(x, 0))
        return apply("gammaincc", shape, scaled), apply("gammainc", shape, scaled)


def _log_density_of_log(shape: Node, y: Node, log_y: Node) -> Node:
    """The log density of log(Y) at `log_y`, for a gamma Y with rate 1."""
    if 0 < shape.value <= 100:  # A constant too small for the plain form to lose digits.
        return shape * log_y - y - apply("gammaln", shape)
    return poisson_term(shape, y, log_y) + log(shape)
