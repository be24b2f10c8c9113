"""Distributions on the whole real line, and on the circle."""

import math

import numpy as np

from smc_core.distributions.family import NONNEGATIVE, POSITIVE, REAL, Family, Pair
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
from smc_core.graph.nodes import Node, apply


class Normal(Family):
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


class StudentT(Family):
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


class Laplace(Family):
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
