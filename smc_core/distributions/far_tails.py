"""Logarithms of distribution functions, which stay finite where the functions underflow.

There a continued fraction takes over (DLMF 8.9 and 8.17). It is over 35 sds from the centre, where
a few terms give all the digits.
"""

import math
from collections.abc import Callable

from smc_core.distributions.family import Pair
from smc_core.distributions.terms import beta_tails, within
from smc_core.graph.functions import log, log1p, where
from smc_core.graph.nodes import ONE, Node, apply

#: A probability below this has lost digits, or soon will.
UNDERFLOWS = 1e-280
#: Pairs of terms. Tests against 50-digit arithmetic pass with 4.
_DEPTH = 5


def log_complement_of(log_p: Node) -> Node:
    """log(1 - exp(log_p)), accurate at both ends (Maechler 2012)."""
    return where(log_p > -math.log(2), log(-apply("expm1", log_p)), log1p(-apply("exp", log_p)))


def logs_of(below: Node, above: Node) -> Pair:
    """The logarithms of two probabilities that sum to one, both from the smaller."""
    return (
        where(above < 0.5, log1p(-above), log(below)),
        where(below < 0.5, log1p(-below), log(above)),
    )


def _log_fraction(odd: Callable[[int], Node], even: Callable[[int], Node]) -> Node:
    """log(1 + odd(0) / (1 + even(1) / (1 + odd(1) / ...)))."""
    rest = ONE
    for m in range(_DEPTH, 0, -1):
        rest = 1 + odd(m - 1) / (1 + even(m) / rest)
    return log(rest)


def log_gamma_tails(a: Node, x: Node) -> Pair:
    """log P(a, x) and log Q(a, x): the mass of gamma(a, 1) below and above an `x` of at least 0."""
    below, above = apply("gammainc", a, x), apply("gammaincc", a, x)
    front = a * log(x) - x - apply("gammaln", a)
    far_below = (front - log(a)) - _log_fraction(
        lambda m: -(a + m) / ((a + 2 * m) * (a + 2 * m + 1)) * x,
        lambda m: m / ((a + 2 * m - 1) * (a + 2 * m)) * x,
    )
    rest = x - a + (2 * _DEPTH + 1)
    for m in range(_DEPTH, 0, -1):
        rest = x - a + (2 * m - 1) - m * (m - a) / rest
    far_above = within(x < math.inf, front - log(rest))
    log_below, log_above = logs_of(below, above)
    return (
        where(below < UNDERFLOWS, far_below, log_below),
        where(above < UNDERFLOWS, far_above, log_above),
    )


def log_far_beta_tail(a: Node, b: Node, x: Node, rest: Node) -> Node:
    """log I_x(a, b) for an `x` far below the mean. `rest` is 1 - x."""
    log_x, log_rest = logs_of(x, rest)
    front = a * log_x + b * log_rest - (log(a) + apply("betaln", a, b))
    return front - _log_fraction(
        lambda m: -(a + m) / (a + 2 * m) * ((a + b + m) / (a + 2 * m + 1)) * x,
        lambda m: m * (b - m) / ((a + 2 * m - 1) * (a + 2 * m)) * x,
    )


def log_beta_tails(a: Node, b: Node, x: Node, rest: Node) -> Pair:
    """The logarithms of the beta(a, b) mass below and above `x`. `rest` is 1 - x."""
    below, above = beta_tails(a, b, x, rest)
    log_below, log_above = logs_of(below, above)
    return (
        where(below < UNDERFLOWS, log_far_beta_tail(a, b, x, rest), log_below),
        where(above < UNDERFLOWS, log_far_beta_tail(b, a, rest, x), log_above),
    )
