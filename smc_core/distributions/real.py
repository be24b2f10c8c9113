"""Distributions on the whole real line, and on the circle."""

import math
from collections.abc import Callable

import numpy as np

from smc_core.distributions.family import NONNEGATIVE, POSITIVE, REAL, Family, Pair
from smc_core.distributions.far_tails import (
    UNDERFLOWS,
    log_far_beta_tail,
)
from smc_core.distributions.ranges import (
    Continuous,
    at_finite,
    bounded_moments,
    exponential_between,
    pooled,
)
from smc_core.distributions.terms import (
    LOG_ROOT_TWO_PI,
    TINY,
    log_factorial_excess,
    positive,
    provided,
    symmetric_tails,
    variance_of,
)
from smc_core.graph import noise
from smc_core.graph.functions import (
    exp,
    guard,
    log,
    log1p,
    maximum,
    minimum,
    nonnegative,
    ratio,
    sqrt,
    square,
    total,
    where,
    wrap,
)
from smc_core.graph.nodes import ONE, ZERO, Node, apply, constant

#: The error of a Student t's moments on a range, at a df of 1 or 2, is of this order.
_OFF_POLE = 1e-6
#: In scales, the width of a range whose variance the edges' terms give to about three digits.
_FLAT = 2e-4


class Normal(Continuous):
    arguments = ("mean", "sd")
    rules = (REAL, POSITIVE)

    def draw(self, label: str) -> Node:
        mean, sd = self.args
        return mean + nonnegative(sd) * noise.normal(label)

    def log_density(self, x: Node) -> Node:
        mean, sd = self.args
        return -0.5 * square(ratio(x - mean, sd)) - (log(sd) + LOG_ROOT_TWO_PI)

    def moments(self) -> Pair:
        mean, sd = self.args
        return mean, variance_of(sd)

    def tails(self, x: Node) -> Pair:
        mean, sd = self.args
        z = ratio(x - mean, nonnegative(sd))
        return apply("ndtr", z), apply("ndtr", -z)

    def log_cdfs(self, x: Node) -> Pair:
        z = ratio(x - self.args[0], nonnegative(self.args[1]))
        return apply("log_ndtr", z), apply("log_ndtr", -z)

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        z = apply("ndtri_exp", minimum(log_below, log_above))
        return self.args[0] + self.args[1] * where(log_below < log_above, z, -z)

    def moments_between(self, low: Node, high: Node) -> Pair:
        """E[z] = e(a) - e(b) and E[z^2] = 1 + a e(a) - b e(b) on a <= z <= b, e = phi / mass."""
        mean, sd = self.args
        first, second = _edge_terms(self, low, high, lambda z: ONE)
        variance = variance_of(sd) * (1 + second - square(first))
        return _or_flat(sd, (mean + sd * first, variance), low, high)


class StudentT(Continuous):
    """Beyond 1e154 scales from `loc` the square overflows, and the density counts as zero."""

    arguments = ("df", "loc", "scale")
    rules = (POSITIVE, REAL, POSITIVE)

    def draw(self, label: str) -> Node:
        df, loc, scale = self.args
        half = positive(df) / 2
        precision = maximum(ratio(noise.gamma(f"{label}/precision", half), half), TINY)
        return loc + nonnegative(scale) * noise.normal(label) / sqrt(precision)

    def log_density(self, x: Node) -> Node:
        """log f(x) = c - log(scale) - (df + 1) / 2 log(1 + z^2 / df), for z = (x - loc) / scale.

        c = log Gamma((df + 1) / 2) - log Gamma(df / 2) - log(pi df) / 2, in a form that keeps its
        digits at a large df.
        """
        df, loc, scale = self.args
        half = positive(df) / 2
        # log(gamma(half + 1/2) / gamma(half) / sqrt(half)), which tends to zero as df grows.
        gamma_ratio = (log_factorial_excess(half + 0.5) - log_factorial_excess(half)) + (
            (half - 0.5) * log1p(0.5 / half) - 0.5
        )
        peak = gamma_ratio - LOG_ROOT_TWO_PI - log(scale)
        return peak - (half + 0.5) * log1p(ratio(square(ratio(x - loc, scale)), df))

    def moments(self) -> Pair:
        df, loc, scale = self.args
        inflation = where(df > 2, df / (df - 2), provided(df > 1, math.inf))
        return provided(df > 1, loc), variance_of(scale) * inflation

    def tails(self, x: Node) -> Pair:
        df, loc, scale = self.args
        z = ratio(x - loc, nonnegative(scale))
        return symmetric_tails(z, apply("stdtr", positive(df), -abs(z)))

    def log_cdfs(self, x: Node) -> Pair:
        df, loc, scale = self.args
        z = ratio(x - loc, nonnegative(scale))
        beyond, odds = apply("stdtr", positive(df), -abs(z)), square(z) / df
        far = log_far_beta_tail(df / 2, constant(0.5), 1 / (1 + odds), 1 / (1 + 1 / odds))
        return _log_symmetric_tails(z, where(beyond < UNDERFLOWS, far - math.log(2), log(beyond)))

    def moments_between(self, low: Node, high: Node) -> Pair:
        """E[z] = (e(a) - e(b)) / (df - 1) and E[z^2] = (df + a e(a) - b e(b)) / (df - 2), on
        a <= z <= b, for e(z) = (df + z^2) f(z) / mass.

        They are 0 / 0 at a df of 1 and of 2, where the df is moved by `_OFF_POLE`.
        """
        given, loc, scale = self.args
        df = given + _OFF_POLE * 2 * (minimum(abs(given - 1), abs(given - 2)) < _OFF_POLE)
        first, second = _edge_terms(StudentT(df, loc, scale), low, high, lambda z: df + square(z))
        first, second = first / (df - 1), (df + second) / (df - 2)
        is_bounded = high - low < math.inf
        mean = provided(maximum(is_bounded, given > 1), loc + scale * first)
        spread = where(maximum(is_bounded, given > 2), second - square(first), math.inf)
        return _or_flat(scale, (mean, guard(variance_of(scale) * spread, mean)), low, high)


class Cauchy(Continuous):
    arguments = ("loc", "scale")
    rules = (REAL, POSITIVE)

    def draw(self, label: str) -> Node:
        loc, scale = self.args
        return loc + nonnegative(scale) * apply("tan", math.pi * (noise.uniform(label) - 0.5))

    def log_density(self, x: Node) -> Node:
        loc, scale = self.args
        return log(scale) - math.log(math.pi) - 2 * log(apply("hypot", x - loc, scale))

    def moments(self) -> Pair:
        return constant(math.nan), constant(math.nan)

    def tails(self, x: Node) -> Pair:
        loc, scale = self.args[0], nonnegative(self.args[1])
        return apply("atan2", scale, loc - x) / math.pi, apply("atan2", scale, x - loc) / math.pi

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        z = 1 / apply("tan", math.pi * exp(minimum(log_below, log_above)))
        return self.args[0] + self.args[1] * where(log_below < log_above, -z, z)

    def moments_between(self, low: Node, high: Node) -> Pair:
        return StudentT(ONE, *self.args).moments_between(low, high)


class Laplace(Continuous):
    arguments = ("loc", "scale")
    rules = (REAL, POSITIVE)

    def draw(self, label: str) -> Node:
        loc, scale = self.args
        u = noise.uniform(label)
        fall = log(2 * minimum(u, 1 - u))
        return loc + nonnegative(scale) * where(u < 0.5, fall, -fall)

    def log_density(self, x: Node) -> Node:
        loc, scale = self.args
        return -(log(scale) + math.log(2)) - ratio(abs(x - loc), scale)

    def moments(self) -> Pair:
        loc, scale = self.args
        return loc, 2 * variance_of(scale)

    def tails(self, x: Node) -> Pair:
        loc, scale = self.args
        z = ratio(x - loc, nonnegative(scale))
        return symmetric_tails(z, 0.5 * exp(-abs(z)))

    def log_cdfs(self, x: Node) -> Pair:
        z = ratio(x - self.args[0], nonnegative(self.args[1]))
        return _log_symmetric_tails(z, -abs(z) - math.log(2))

    def quantile(self, log_below: Node, log_above: Node) -> Node:
        z = minimum(log_below, log_above) + math.log(2)
        return self.args[0] + self.args[1] * where(log_below < log_above, z, -z)

    def moments_between(self, low: Node, high: Node) -> Pair:
        loc, scale = self.args[0], positive(self.args[1])
        a, b = (low - loc) / scale, (high - loc) / scale
        log_right, right = exponential_between(maximum(a, 0), maximum(b, 0))
        log_left, left = exponential_between(maximum(-b, 0), maximum(-a, 0))
        mean, variance = pooled([log_right, log_left], [right, (-left[0], left[1])])
        return loc + scale * mean, square(scale) * variance


class VonMises(Family):
    """Draws lie within pi of the mean, and the density takes any real angle."""

    arguments = ("mean", "kappa")
    rules = (REAL, NONNEGATIVE)

    def draw(self, label: str) -> Node:
        mean, kappa = self.args
        return mean + noise.von_mises(label, kappa)

    def log_density(self, x: Node) -> Node:
        return self._log_density_at(x - self.args[0])

    def _log_density_at(self, offset: Node) -> Node:
        kappa = nonnegative(self.args[1])
        height = log(2 * math.pi * apply("i0e", kappa))
        return -2 * kappa * square(apply("sin", offset / 2)) - height

    def moments(self) -> Pair:
        mean, kappa = self.args[0], nonnegative(self.args[1])
        direct = -2 * log(apply("i1e", kappa) / apply("i0e", kappa))
        series = (1 + (0.5 + 11 / 24 / kappa) / kappa) / kappa
        return mean, where(kappa < 1e4, direct, series)

    def tails(self, x: Node) -> Pair:
        """Gauss-Legendre from `x` outwards, until the density has fallen by exp(-32)."""
        mean, kappa = self.args
        offset = wrap(x - mean)
        start = minimum(abs(offset), math.pi)
        reach = minimum(square(apply("sin", start / 2)) + 16 / abs(kappa), 1)
        half = maximum(apply("atan2", sqrt(reach), sqrt(1 - reach)) - start / 2, 0)
        points, weights = np.polynomial.legendre.leggauss(24)
        beyond = half * total(
            float(weight) * exp(self._log_density_at(start + half * float(1 + point)))
            for point, weight in zip(points, weights, strict=True)
        )
        return symmetric_tails(offset, beyond)


def _log_symmetric_tails(z: Node, log_beyond: Node) -> Pair:
    rest = log1p(-exp(log_beyond))
    return where(z < 0, log_beyond, rest), where(z < 0, rest, log_beyond)


def _or_flat(scale: Node, moments: Pair, low: Node, high: Node) -> Pair:
    """`moments`; or a uniform's, on a range so narrow that the edges' terms would cancel."""
    is_flat = high - low < _FLAT * scale
    mean = where(is_flat, (low + high) / 2, moments[0])
    return bounded_moments(mean, where(is_flat, square(high - low) / 12, moments[1]), low, high)


def _edge_terms(family: Continuous, low: Node, high: Node, kernel: Callable[[Node], Node]) -> Pair:
    """e(a) - e(b) and a e(a) - b e(b), for e(z) = kernel(z) f(z) / P(a <= z <= b).

    z is standardised by the family's last two arguments, and a and b are `low` and `high` in z.
    """
    loc, scale = family.args[-2:]
    log_mass, first, second = family.log_mass(low, high), ZERO, ZERO
    for sign, bound in ((1, low), (-1, high)):
        z = (bound - loc) / scale
        edge = sign * kernel(z) * scale * exp(family.log_density(bound) - log_mass)
        first, second = first + at_finite(bound, edge), second + at_finite(bound, z * edge)
    return first, second
