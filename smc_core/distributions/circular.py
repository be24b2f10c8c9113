"""A heavy-tailed distribution for a quantity that comes round again, such as a compass bearing."""

import math

from smc_core.distributions.family import POSITIVE, REAL, Family, Pair
from smc_core.distributions.real import StudentT
from smc_core.graph import noise
from smc_core.graph.functions import exp, floor, guard, log, log_sum_exp, square, where
from smc_core.graph.nodes import ONE, ZERO, Node


class CircularT(Family):
    """A Student t on a circle. What falls over half a period from `loc` is spread evenly round it.

    With d = x - loc brought into -period/2..period/2, the density is t(d) + q / period, where t is
    the density of student_t(df, 0, scale) and q its mass beyond half a period. Draws, moments and
    tails are those of loc + d.
    """

    arguments = ("df", "loc", "scale", "period")
    rules = (POSITIVE, REAL, POSITIVE, POSITIVE)

    def __init__(self, *args: Node) -> None:
        super().__init__(*args)
        df, self._loc, scale, period = args
        self._period = where(period > 0, period, math.nan)
        self._line = StudentT(df, ZERO, scale)
        #: q / 2.
        self._beyond = self._line.tails(-self._period / 2)[0]

    def _offset(self, x: Node) -> Node:
        return x - self._loc - self._period * floor((x - self._loc) / self._period + 0.5)

    def draw(self, label: str) -> Node:
        near, anywhere = self._line.draw(label), noise.uniform(f"{label}/anywhere") - 0.5
        offset = where(abs(near) > self._period / 2, self._period * anywhere, near)
        return guard(self._loc + offset, self._period)

    def log_density(self, x: Node) -> Node:
        even = log(2 * self._beyond / self._period)
        return log_sum_exp([self._line.log_density(self._offset(x)), even])

    def moments(self) -> Pair:
        """The variance is q period^2 / 12 + scale^2 df / (df - 2) (1 - q - 2 a (1 + a^2 / df) f(a))

        for a = period / (2 scale) and the standard t density f. It is NaN at a df of exactly 2.
        """
        df, _, scale, _ = self.args
        a = self._period / (2 * scale)
        edge = 2 * a * (1 + square(a) / df) * exp(StudentT(df, ZERO, ONE).log_density(a))
        near = square(scale) * df / (df - 2) * (1 - 2 * self._beyond - edge)
        return self._loc, near + self._beyond * square(self._period) / 6

    def tails(self, x: Node) -> Pair:
        offset = self._offset(x)
        below, above = self._line.tails(offset)
        moved = 2 * self._beyond * offset / self._period
        return below + moved, above - moved
