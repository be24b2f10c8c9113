"""`censored`, `truncated` and `rounded`: what becomes of a draw X from another distribution."""

import math
from dataclasses import replace
from typing import ClassVar

from smc_core.distributions.family import POSITIVE, Pair, Problem, broken
from smc_core.distributions.ranges import INFINITY, MINUS_INFINITY, OnLine, pooled
from smc_core.distributions.supports import Support
from smc_core.distributions.terms import positive, provided, within
from smc_core.graph.elementary import ceil
from smc_core.graph.functions import (
    clip,
    equal,
    exp,
    floor,
    guard,
    maximum,
    minimum,
    square,
    total,
    where,
)
from smc_core.graph.nodes import ZERO, Node

#: A reading within this share of `width` from a multiple is that multiple, printed short.
_OFF_MULTIPLE = 0.01
#: In widths, the rounding error of a bound that is meant to be a multiple.
_ROUNDING = 1e-9
#: The multiples on either side of the mean over which a narrow law's moments are summed.
_CELLS = 6


class Modifier(OnLine):
    arguments: ClassVar[tuple[str, ...]]

    def __init__(self, base: OnLine, *args: Node) -> None:
        super().__init__(*args)
        self.base = base

    def moments(self) -> Pair:
        return self.moments_between(MINUS_INFINITY, INFINITY)

    def tails(self, x: Node) -> Pair:
        return exp(self.log_sides(x)[0]), exp(self.log_strict_sides(x)[1])


class _Bounded(Modifier):
    arguments = ("low", "high")

    def constant_problem(self, name: str) -> Problem | None:
        low, high = (bound.value for bound in self.args)
        for index, (bound, wrong) in enumerate(zip(self.args, (math.inf, -math.inf), strict=True)):
            if bound.is_constant and (math.isnan(bound.value) or bound.value == wrong):
                return index, f"{name}'s {self.arguments[index]} must not be {bound.value}"
        if high <= low:
            return 1, f"{name}'s high must be above its low, {low:.15g}, not {high:.15g}"
        return None

    def support(self) -> Support:
        values, (low, high) = self.base.support(), self.args
        values = replace(values, parts=())
        if low.value > values.low:
            values = replace(values, low=low.value, excludes_low=False)
        if high.value < values.high:
            values = replace(values, high=high.value, excludes_high=False)
        return values


class Truncated(_Bounded):
    """X given low <= X <= high: the density f(x) / P(low <= X <= high) within the bounds."""

    def _log_whole(self) -> Node:
        """NaN where nothing lies between the bounds."""
        log_mass = self.base.log_mass(*self.args)
        return guard(log_mass, log_mass)

    def _within(self, low: Node, high: Node) -> Pair:
        own_low, own_high = self.args
        return (
            own_low if low is MINUS_INFINITY else maximum(low, own_low),
            own_high if high is INFINITY else minimum(high, own_high),
        )

    def constant_problem(self, name: str) -> Problem | None:
        if problem := super().constant_problem(name):
            return problem
        values = self.support()
        if values.low > values.high or self.base.log_mass(*self.args).value == -math.inf:
            return 0, f"{name}'s distribution has no mass between its bounds"
        return None

    def draw(self, label: str) -> Node:
        return self.base.draw_between(label, *self.args)

    def log_density(self, x: Node) -> Node:
        low, high = self.args
        return within((low <= x) * (x <= high), self.base.log_density(x)) - self._log_whole()

    def before(self, x: Node) -> Node:
        return self.base.before(x)

    def after(self, x: Node) -> Node:
        return self.base.after(x)

    def log_cdfs(self, x: Node) -> Pair:
        below, above = self.log_mass(MINUS_INFINITY, x), self.log_mass(self.after(x), INFINITY)
        return minimum(below, 0), minimum(above, 0)

    def log_mass(self, low: Node, high: Node) -> Node:
        return self.base.log_mass(*self._within(low, high)) - self._log_whole()

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        return self.base.draw_between(label, *self._within(low, high))

    def moments_between(self, low: Node, high: Node) -> Pair:
        return self.base.moments_between(*self._within(low, high))


class Censored(_Bounded):
    """clip(X, low, high). The bounds have the probabilities P(X <= low) and P(X >= high)."""

    def _valid(self, value: Node) -> Node:
        low, high = self.args
        return where(high <= low, math.nan, provided(equal(low, low) * equal(high, high), value))

    def _unclipped(self, low: Node, high: Node) -> Pair:
        """The range of X that is clipped into a range."""
        own_low, own_high = self.args
        return (
            low if low is MINUS_INFINITY else where(low <= own_low, -math.inf, low),
            high if high is INFINITY else where(high >= own_high, math.inf, high),
        )

    def support(self) -> Support:
        values, (low, high) = super().support(), self.args
        is_whole = all(math.isinf(bound.value) or bound.value % 1 == 0 for bound in self.args)
        values = replace(values, integer=values.integer and is_whole)
        if values.low > values.high:  # All of X lies beyond one bound.
            only = low.value if values.low == low.value else high.value
            return Support(only, only)
        return values

    def draw(self, label: str) -> Node:
        return self._valid(clip(self.base.draw(label), *self.args))

    def log_density(self, x: Node) -> Node:
        low, high = self.args
        density = within((low < x) * (x < high), self.base.log_density(x))
        density = where(equal(x, low), self.base.log_sides(low)[0], density)
        return self._valid(where(equal(x, high), self.base.log_strict_sides(high)[1], density))

    def before(self, x: Node) -> Node:
        low, high = self.args
        return maximum(self.base.before(x), where(x > high, high, where(x > low, low, -math.inf)))

    def after(self, x: Node) -> Node:
        low, high = self.args
        return minimum(self.base.after(x), where(x < low, low, where(x < high, high, math.inf)))

    def log_cdfs(self, x: Node) -> Pair:
        low, high = self.args
        below, above = self.base.log_sides(where(x < low, -math.inf, where(x >= high, math.inf, x)))
        return self._valid(below), self._valid(above)

    def log_mass(self, low: Node, high: Node) -> Node:
        meets = (low <= self.args[1]) * (high >= self.args[0]) * (low <= high)
        return self._valid(within(meets, self.base.log_mass(*self._unclipped(low, high))))

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        unclipped = self.base.draw_between(label, *self._unclipped(low, high))
        return self._valid(clip(unclipped, *self.args))

    def moments_between(self, low: Node, high: Node) -> Pair:
        base, (own_low, own_high) = self.base, self.args
        inner = maximum(low, base.after(own_low)), minimum(high, base.before(own_high))
        log_masses, moments = [base.log_mass(*inner)], [base.moments_between(*inner)]
        ends = base.log_sides(own_low)[0], base.log_strict_sides(own_high)[1]
        for bound, log_mass in zip(self.args, ends, strict=True):
            if not math.isinf(bound.value):
                log_masses.append(within((low <= bound) * (bound <= high), log_mass))
                moments.append((bound, ZERO))
        mean, variance = pooled(log_masses, moments)
        return self._valid(mean), variance


class Rounded(Modifier):
    """k w for the whole k with (k - 1/2) w <= X < (k + 1/2) w, where w is `width`."""

    arguments = ("width",)

    @property
    def _width(self) -> Node:
        return positive(self.args[0])

    def _nearest(self, x: Node) -> Node:
        return floor(x / self._width + 0.5)

    def _last(self, x: Node) -> Node:
        """k for the last multiple up to `x`."""
        return floor(x / self._width + _ROUNDING)

    def _first(self, x: Node) -> Node:
        return ceil(x / self._width - _ROUNDING)

    def _unrounded(self, low: Node, high: Node) -> Pair:
        """The range of X that is rounded into a range."""
        start, end = (self._first(low) - 0.5) * self._width, (self._last(high) + 0.5) * self._width
        return (
            low if low is MINUS_INFINITY else start,
            high if high is INFINITY else self.base.before(end),
        )

    def constant_problem(self, name: str) -> Problem | None:
        message = broken(self.args[0], POSITIVE)
        return (0, f"{name}'s width {message}") if message else None

    def support(self) -> Support:
        values, width = self.base.support(), self.args[0].value
        if not width > 0:
            return Support(0 if values.low >= 0 else -math.inf)
        low, high = (
            math.floor(end / width + 0.5) * width if math.isfinite(end / width) else end
            for end in (values.low, values.high)
        )
        if width % 1 == 0:
            return Support(low, high, integer=True)
        slack = _OFF_MULTIPLE * width
        return Support(low and low - slack, high and high + slack)

    def draw(self, label: str) -> Node:
        return self._nearest(self.base.draw(label)) * self._width

    def log_density(self, x: Node) -> Node:
        k, width = self._nearest(x), self._width
        log_mass = self.base.log_mass((k - 0.5) * width, self.base.before((k + 0.5) * width))
        return where(abs(x / width - k) > _OFF_MULTIPLE, -math.inf, log_mass)

    def before(self, x: Node) -> Node:
        return x if math.isinf(x.value) else (self._first(x) - 1) * self._width

    def after(self, x: Node) -> Node:
        return x if math.isinf(x.value) else (self._last(x) + 1) * self._width

    def log_cdfs(self, x: Node) -> Pair:
        return self.base.log_strict_sides((self._last(x) + 0.5) * self._width)

    def tails(self, x: Node) -> Pair:
        multiple = self._nearest(x) * self._width
        return super().tails(where(abs(x - multiple) > _OFF_MULTIPLE * self._width, x, multiple))

    def log_mass(self, low: Node, high: Node) -> Node:
        return self.base.log_mass(*self._unrounded(low, high))

    def draw_between(self, label: str, low: Node, high: Node) -> Node:
        k = self._nearest(self.base.draw_between(label, *self._unrounded(low, high)))
        return clip(clip(k, self._first(low), self._last(high)) * self._width, low, high)

    def moments_between(self, low: Node, high: Node) -> Pair:
        """Approximate. While X's sd is below w, they are sums over the multiples near its mean m.

        Otherwise they are Sheppard's: m, and X's variance plus w^2 / 12.
        """
        is_whole = low is MINUS_INFINITY and high is INFINITY
        unrounded = self.base if is_whole else Truncated(self.base, *self._unrounded(low, high))
        (mean, variance), width = unrounded.moments(), self._width
        centre = self._nearest(mean)
        # For J = k - centre, E[J] and E[J^2] are sums over the edges of P(|J| > j).
        up, down = (
            [unrounded.tails((centre + side * (j + 0.5)) * width) for j in range(_CELLS)]
            for side in (1, -1)
        )
        pairs = [(above, 1 - stays) for (_, above), (_, stays) in zip(up, down, strict=True)]
        first = total(above - below for above, below in pairs)
        second = total((2 * j + 1) * (above + below) for j, (above, below) in enumerate(pairs))
        is_narrow = variance < square(width)
        return (
            where(is_narrow, (centre + first) * width, mean),
            where(
                is_narrow,
                maximum(second - square(first), 0) * square(width),
                variance + square(width) / 12,
            ),
        )


MODIFIER_CLASSES: dict[str, type[Modifier]] = {
    "censored": Censored,
    "truncated": Truncated,
    "rounded": Rounded,
}
