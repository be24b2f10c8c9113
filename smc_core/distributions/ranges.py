"""A distribution over a range of its values: the mass there, draws from it, and its moments.

`censored`, `truncated` and `rounded` are made of these. Masses are logarithms, so a range may lie
anywhere in a tail. A bound may be infinite.
"""

import math
import sys
from abc import abstractmethod
from collections.abc import Sequence

from smc_core.distributions.family import Family, Pair
from smc_core.distributions.far_tails import log_complement_of, logs_of
from smc_core.distributions.terms import HUGE, within
from smc_core.graph import noise
from smc_core.graph.elementary import ceil
from smc_core.graph.functions import (
    clip,
    equal,
    exp,
    floor,
    guard,
    log,
    log1p,
    log_sum_exp,
    maximum,
    minimum,
    square,
    total,
    where,
)
from smc_core.graph.nodes import Node, Operand, apply, constant

MINUS_INFINITY, INFINITY = constant(-math.inf), constant(math.inf)
#: Where a tail's logarithm changes by less than this over a range, the difference of two tails has
#: fewer digits than the midpoint rule. Both then have about ten.
_NARROW = 2e-5
#: Halvings of the logarithms of all floats, which leave a quantile 13 digits.
_HALVINGS = 54
_LOG_HUGE = math.log(HUGE)
_ULP, _LEAST = sys.float_info.epsilon, sys.float_info.min


class OnLine(Family):
    """A family whose values are ordered, as those on a circle are not. Ranges include both ends."""

    @abstractmethod
    def log_cdfs(self, x: Node) -> Pair:
        """log P(X <= x) and log P(X > x), at a finite `x`."""

    @abstractmethod
    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        """A draw of X given low <= X <= high."""

    @abstractmethod
    def moments_between(self, low: Node, high: Node) -> Pair:
        """The mean and variance of X given low <= X <= high."""

    def before(self, x: Node) -> Node:
        """A number y such that X <= y just when X < x."""
        return minimum(x * (1 - _ULP), x * (1 + _ULP)) - _LEAST

    def after(self, x: Node) -> Node:
        """A number y such that X >= y just when X > x."""
        return maximum(x * (1 - _ULP), x * (1 + _ULP)) + _LEAST

    def log_sides(self, x: Node) -> Pair:
        """`log_cdfs` at an `x` that may be infinite."""
        ends = where(x > 0, 0, -math.inf), where(x > 0, -math.inf, 0)
        if math.isinf(x.value):
            return ends
        (below, above), is_end = self.log_cdfs(x), equal(abs(x), math.inf)
        return where(is_end, ends[0], below), where(is_end, ends[1], above)

    def log_strict_sides(self, x: Node) -> Pair:
        """log P(X < x) and log P(X >= x)."""
        return self.log_sides(self.before(x))

    def log_mass(self, low: Node, high: Node) -> Node:
        """log P(low <= X <= high)."""
        tail, gap = self._tail_and_gap(low, high)
        return where(equal(tail, -math.inf), -math.inf, tail + log_complement_of(-gap))

    def _tail_and_gap(self, low: Node, high: Node) -> Pair:
        """The log of the smaller tail that holds the range, and by how much that falls over it."""
        (earlier, onwards), (through, beyond) = self.log_strict_sides(low), self.log_sides(high)
        if low is MINUS_INFINITY or high is INFINITY:
            return (through if low is MINUS_INFINITY else onwards), INFINITY
        is_lower = through < onwards
        gap = where(is_lower, through - earlier, onwards - beyond)
        return where(is_lower, through, onwards), maximum(gap, 0)


class Standard(OnLine):
    """A family that is not made of others."""

    def log_cdfs(self, x: Node) -> Pair:
        return logs_of(*self.tails(x))

    def size_biased(self, order: int) -> tuple[Node, OnLine]:
        """m = E[X^order], and the law whose density is x^order f(x) / m.

        A family gives either this or its own `moments_between`.
        """
        raise NotImplementedError

    def quantile(self, log_below: Node, log_above: Node) -> Node | None:
        """The x with these two tails, if it has a closed form."""
        return None

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        """By inversion: x has the share u of the range's mass below it, for a uniform u.

        With no closed form it is found by bisection. That is slow, so it serves only the particles
        whose plain draw falls outside the range.
        """
        u, log_mass = noise.uniform(f"{label}/share"), self.log_mass(low, high)
        log_below = log_sum_exp([self.log_strict_sides(low)[0], log(u) + log_mass])
        log_above = log_sum_exp([self.log_sides(high)[1], log1p(-u) + log_mass])
        x = self.quantile(log_below, log_above)
        if x is None:
            plain = self.draw(label)
            outside = maximum(plain < low, plain > high)
            x = where(outside, self._bisect(log_below, log_above, outside), plain)
        return guard(self._inside(x, low, high), log_mass)

    def _inside(self, x: Node, low: Node, high: Node) -> Node:
        return clip(x, low, high)

    def _bisect(self, log_below: Node, log_above: Node, wanted: Node) -> Node:
        """The least x that reaches the tails, among x = exp(z - c) - exp(-z - c) for |z| <= 2c."""

        def at(z: Node) -> Node:
            # SciPy's functions return at once from a NaN.
            return where(wanted, exp(z - _LOG_HUGE) - exp(-_LOG_HUGE - z), math.nan)

        z, is_lower = constant(2 * _LOG_HUGE), log_below < log_above
        for halving in range(_HALVINGS):
            trial = z - 2 * _LOG_HUGE / 2**halving
            below, above = self.log_cdfs(at(trial))
            z = where(where(is_lower, below >= log_below, above <= log_above), trial, z)
        return at(z)

    def _biased_range(self, order: int, low: Node, high: Node) -> Pair:
        return low, high

    def _raw_moments(self, low: Node, high: Node) -> list[Node]:
        """E[X^k | range] = E[X^k] P_k(range) / P(range) for k = 1, 2, where P_k is size-biased."""
        raw = []
        for order in (1, 2):
            moment, biased = self.size_biased(order)
            log_mass = biased.log_mass(*self._biased_range(order, low, high))
            share = exp(log_mass - self.log_mass(low, high))
            raw.append(where(equal(moment, 0), 0, moment * share))
        return raw

    def moments_between(self, low: Node, high: Node) -> Pair:
        first, second = self._raw_moments(low, high)
        return bounded_moments(first, second - square(first), low, high)


class Continuous(Standard):
    def log_strict_sides(self, x: Node) -> Pair:
        return self.log_sides(x)

    def log_mass(self, low: Node, high: Node) -> Node:
        difference = super().log_mass(low, high)
        if low is MINUS_INFINITY or high is INFINITY:
            return difference
        values = self.support()
        start, end = maximum(low, values.low), minimum(high, values.high)
        midpoint = self.log_density((start + end) / 2) + log(end - start)
        is_narrow = (self._tail_and_gap(low, high)[1] < _NARROW) * (start < end)
        return where(is_narrow, midpoint, difference)


class Count(Standard):
    """A family of whole numbers from 0. Its `size_biased` is by factorial powers, and shifted:

    m = E[X (X - 1) ... (X - order + 1)], and the law of X - order under that weight.
    """

    @abstractmethod
    def log_split(self, k: Node) -> Pair:
        """log P(X < k) and log P(X >= k), for a finite whole `k` of at least 1."""

    def log_cdfs(self, x: Node) -> Pair:
        fewer, at_least = self.log_split(clip(floor(x) + 1, 1, HUGE))
        return where(x < 0, -math.inf, fewer), where(x < 0, 0, at_least)

    def before(self, x: Node) -> Node:
        return ceil(x) - 1

    def after(self, x: Node) -> Node:
        return floor(x) + 1

    def _inside(self, x: Node, low: Node, high: Node) -> Node:
        return clip(floor(x), ceil(low), floor(high))

    def _biased_range(self, order: int, low: Node, high: Node) -> Pair:
        return low - order, high - order

    def _raw_moments(self, low: Node, high: Node) -> list[Node]:
        first, second = super()._raw_moments(low, high)
        return [first, second + first]


def bounded_moments(mean: Node, variance: Node, low: Node, high: Node) -> Pair:
    """Moments held to what the range allows, since rounding can take a narrow one's beyond that."""
    return clip(mean, low, high), clip(variance, 0, square(high - low) / 4)


def at_finite(bound: Node, value: Node, otherwise: Operand = 0) -> Node:
    """`value`, a term for one end of a range, unless that end is open."""
    return where(abs(bound) < math.inf, value, otherwise)


def pooled(log_masses: Sequence[Node], moments: Sequence[Pair]) -> Pair:
    """The mean and variance of a mixture. A part with no mass may have any moments, even NaN."""
    whole = log_sum_exp(log_masses)
    shares = [exp(each - whole) for each in log_masses]

    def average(values: Sequence[Node]) -> Node:
        return total(where(equal(p, 0), 0, p * x) for p, x in zip(shares, values, strict=True))

    centre = average([mean for mean, _ in moments])
    return centre, average([variance + square(mean - centre) for mean, variance in moments])


def exponential_between(low: Node, high: Node) -> tuple[Node, Pair]:
    """The log mass and the moments of exponential(1) on a range of numbers that are at least 0."""
    width = high - low
    mean = low + 1 - at_finite(high, width / apply("expm1", width))
    variance = 1 - at_finite(high, square(width / 2 / apply("sinh", width / 2)))
    log_mass = within(width > 0, log_complement_of(-width) - low)
    return log_mass, bounded_moments(mean, variance, low, high)
