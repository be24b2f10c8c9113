"""Continuous distributions on the positive numbers."""

import math

from smc_core.distributions.family import POSITIVE, REAL, Pair
from smc_core.distributions.far_tails import (
    log_complement_of,
    log_gamma_tails,
    logs_of,
)
from smc_core.distributions.ranges import (
    Continuous,
    OnLine,
    exponential_between,
)
from smc_core.distributions.real import Normal
from smc_core.distributions.supports import Support
from smc_core.distributions.terms import (
    HUGE,
    TINY,
    poisson_term,
    positive,
    rising,
    variance_of,
    within,
)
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
from smc_core.graph.nodes import ONE, ZERO, Node, apply

#: Where log H is below this, 1 - exp(-H) is H.
_LINEAR = -40


class LogNormal(Continuous):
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

    def log_cdfs(self, x: Node) -> Pair:
        return Normal(*self.args).log_cdfs(log(maximum(x, 0)))

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        return clip(exp(Normal(*self.args).quantile(log_below, log_above)), TINY, HUGE)

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        mu, sigma = self.args
        shift = order * variance_of(sigma)
        return exp(order * (mu + shift / 2)), LogNormal(mu + shift, sigma)


class HalfNormal(Continuous):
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

    def log_cdfs(self, x: Node) -> Pair:
        z = ratio(maximum(x, 0), nonnegative(self.args[0]))
        log_below, log_above = logs_of(*self.tails(x))
        return log_below, where(z < 1, log_above, math.log(2) + apply("log_ndtr", -z))

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        near_zero = math.sqrt(math.pi / 2) * exp(log_below)
        elsewhere = -apply("ndtri_exp", log_above - math.log(2))
        return self.args[0] * where(near_zero < 1e-5, near_zero, elsewhere)

    def moments_between(self, low: Node, high: Node) -> Pair:
        return Normal(ZERO, *self.args).moments_between(maximum(low, 0), high)


class Exponential(Continuous):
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

    def log_cdfs(self, x: Node) -> Pair:
        log_above = -positive(self.args[0]) * maximum(x, 0)
        return log_complement_of(log_above), log_above

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        return _hazard(log_below, log_above) / self.args[0]

    def moments_between(self, low: Node, high: Node) -> Pair:
        rate = positive(self.args[0])
        mean, variance = exponential_between(rate * maximum(low, 0), rate * maximum(high, 0))[1]
        return mean / rate, variance / square(rate)


class Weibull(Continuous):
    """P(X > x) = exp(-(x / scale)^shape). Zero is in the support only for a shape of 1."""

    arguments = ("shape", "scale")
    rules = (POSITIVE, POSITIVE)

    def support(self) -> Support:
        return Gamma(*self.args).support()

    def _log_hazard(self, x: Node) -> Node:
        """log H, for the cumulative hazard H = (x / scale)^shape."""
        shape, scale = map(positive, self.args)
        return shape * log(maximum(x, 0) / scale)

    def _at_hazard(self, hazard: Node) -> Node:
        shape, scale = map(positive, self.args)
        return clip(scale * exp(log(hazard) / shape), TINY, HUGE)

    def draw(self, label: str) -> Node:
        return self._at_hazard(-log(noise.uniform(label)))

    def log_density(self, x: Node) -> Node:
        (shape, scale), log_hazard = map(positive, self.args), self._log_hazard(x)
        inside = log(shape) - log(x) + log_hazard - exp(log_hazard)
        return where(x > 0, inside, within(equal(shape, 1) * equal(x, 0), -log(scale)))

    def moments(self) -> Pair:
        shape, scale = map(positive, self.args)
        first, second = (apply("gammaln", 1 + order / shape) for order in (1, 2))
        mean = scale * exp(first)
        return mean, square(mean) * apply("expm1", second - 2 * first)

    def tails(self, x: Node) -> Pair:
        hazard = exp(self._log_hazard(x))
        return -apply("expm1", -hazard), exp(-hazard)

    def log_cdfs(self, x: Node) -> Pair:
        log_hazard = self._log_hazard(x)
        log_above = -exp(log_hazard)
        return where(log_hazard < _LINEAR, log_hazard, log_complement_of(log_above)), log_above

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        tiny = self.args[1] * exp(log_below / self.args[0])
        return where(log_below < _LINEAR, tiny, self._at_hazard(_hazard(log_below, log_above)))

    def _raw_moments(self, low: Node, high: Node) -> list[Node]:
        """Where H is tiny the density is a power of x, and H itself may underflow."""
        shape, share = self.args[0], maximum(low, 0) / high
        powers = (
            high**k * shape / (shape + k) * (1 - share ** (shape + k)) / (1 - share**shape)
            for k in (1, 2)
        )
        pairs = zip(powers, super()._raw_moments(low, high), strict=True)
        return [where(self._log_hazard(high) < _LINEAR, power, usual) for power, usual in pairs]

    def _biased_range(self, order: int, low: Node, high: Node) -> Pair:
        return exp(self._log_hazard(low)), exp(self._log_hazard(high))

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        """The law is that of the cumulative hazard."""
        shape = 1 + order / positive(self.args[0])
        return self.args[1] ** order * exp(apply("gammaln", shape)), Gamma(shape, ONE)


class Gamma(Continuous):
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

    def log_cdfs(self, x: Node) -> Pair:
        shape, rate = map(positive, self.args)
        return log_gamma_tails(shape, rate * maximum(x, 0))

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        shape, rate = self.args
        return rising(shape, order) / rate**order, Gamma(shape + order, rate)


class InverseGamma(Continuous):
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

    def log_cdfs(self, x: Node) -> Pair:
        shape, scale = map(positive, self.args)
        return log_gamma_tails(shape, scale / abs(maximum(x, 0)))[::-1]

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        """NaN unless the shape is above `order`, even on a range that has the moment."""
        shape, scale = positive(self.args[0] - order), self.args[1]
        return scale**order / rising(shape, order), InverseGamma(shape, scale)


def _log_density_of_log(shape: Node, y: Node, log_y: Node) -> Node:
    """The log density of log(Y) at `log_y`, for a gamma Y with rate 1."""
    if 0 < shape.value <= 100:  # A constant too small for the plain form to lose digits.
        return shape * log_y - y - apply("gammaln", shape)
    return poisson_term(shape, y, log_y) + log(shape)


def _hazard(log_below: Node, log_above: Node) -> Node:
    """-log P(X > x), from whichever tail has the digits."""
    return -where(log_below < log_above, log_complement_of(log_below), log_above)
