"""A reading's log density, with heavy tails cut off so that absurd values are impossible.

A light tail puts a sensor's 3.4e38 far below the density at which a reading counts as impossible.
A heavy tail does not: it would take that one value as proof of the fattest tail or the widest
scale that the prior allows. So heavy tails end where no measurement can be.
"""

import math
from collections.abc import Iterable, Sequence

from smc_core.distributions import Distribution, log_density, unmodified
from smc_core.graph.functions import equal, log, log_sum_exp, where
from smc_core.graph.nodes import Node, constant
from smc_core.kernels.stepping import IMPOSSIBLE

#: In scales from the centre. A Cauchy distribution has less than 1e-20 of its mass beyond.
REACH = 1e20
#: A lognormal's own spread is allowed this many sigmas besides.
_SIGMAS = 10
#: A density on the scale of y is about 1 / |y|. This many nats less is 6 sds of a normal.
_NATS = 20


def reading_density(law: Distribution, value: Node) -> Node:
    """log law(value), or -inf far out in a Student t, Cauchy, lognormal or inverse gamma tail.

    Far out is both over `REACH` in size and over `REACH` scales from the centre; for a lognormal,
    log(value) - mu > log(REACH) + `_SIGMAS` sigma. Each part of a mixture is cut off by itself.
    """
    if not _has_heavy_tail(law):
        return log_density(law, value)
    if nested := unmodified(law):
        # What is read at a bound of `censored` may stand for any value beyond it.
        kind, base, bounds = nested
        is_cut = equal(reading_density(base, value), -math.inf) * (abs(value) > REACH)
        for bound in bounds if kind == "censored" else ():
            is_cut *= 1 - equal(value, bound)
        return where(is_cut, -math.inf, log_density(law, value))
    if law.name == "when":
        return where(law.args[0], reading_density(law.parts[0], value), 0)
    if law.name == "mixture":
        choice = Distribution("categorical", law.args)
        return log_sum_exp(
            [
                log_density(choice, constant(k)) + reading_density(part, value)
                for k, part in enumerate(law.parts)
            ]
        )
    return where(is_absurd(law, value), -math.inf, log_density(law, value))


def is_absurd(law: Distribution, value: Node) -> Node:
    """1 where `value` is far out in one of those heavy tails."""
    scale = law.args[-1]
    if law.name == "lognormal":
        far = log(value) - law.args[0] > math.log(REACH) + _SIGMAS * scale
    else:
        far = abs(value - (0 if law.name == "inv_gamma" else law.args[-2])) > REACH * scale
    # An ordinary number is never absurd, however small a stuck sensor has made the scale.
    return far * (abs(value) > REACH)


def is_huge(readings: Iterable[float]) -> bool:
    """Whether any is over `REACH`. No wider scale or state is searched for to explain it."""
    return any(abs(value) > REACH for value in readings)


def least_density(readings: Sequence[float]) -> float:
    """The predictive log density below which a grid treats these readings as missing.

    A grid can follow a huge reading to a state that makes its scale as large, and then it is not
    far out. So it must also be within `_NATS` of the density 1 / |y| that its size suggests.
    """
    if not is_huge(readings):
        return IMPOSSIBLE
    return -sum(math.log(abs(value)) for value in readings if abs(value) > 1) - _NATS


def _has_heavy_tail(law: Distribution) -> bool:
    heavy = law.name in ("student_t", "cauchy", "lognormal", "inv_gamma")
    nested = unmodified(law)
    return heavy or any(map(_has_heavy_tail, [nested[1]] if nested else law.parts))
