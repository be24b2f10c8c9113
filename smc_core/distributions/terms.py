"""Pieces that several families share, in forms that keep their digits at extreme arguments.

The count and gamma-like densities use the saddle-point form of Loader (2000), "Fast and accurate
computation of binomial probabilities", in which no large terms cancel.
"""

import math

from smc_core.distributions.family import Pair
from smc_core.graph.functions import (
    equal,
    floor,
    guard,
    log,
    log1p,
    nonnegative,
    ratio,
    square,
    where,
)
from smc_core.graph.nodes import ONE, Node, Operand, apply

#: Draws that must be positive and finite stay between these.
TINY, HUGE = 1e-300, 1e300
BELOW_ONE = 1 - 2.0**-53
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def provided(condition: Node, value: Operand) -> Node:
    """`value`, or NaN for a particle whose arguments fail `condition`."""
    return where(condition, value, math.nan)


def within(condition: Node, log_density: Operand) -> Node:
    return where(condition, log_density, -math.inf)


def positive(x: Node) -> Node:
    """`x` where it is positive and finite, else NaN."""
    return provided(x > 0, guard(x, x))


def is_count(x: Node) -> Node:
    return equal(abs(floor(x)), x) * (x < math.inf)


def variance_of(sd: Node) -> Node:
    return nonnegative(sd.args[0]) if sd.op == "sqrt" else square(nonnegative(sd))


def rising(x: Node, order: int) -> Node:
    """x (x + 1) ... (x + order - 1)."""
    return math.prod((x + k for k in range(1, order)), start=x)


def complement(p: Node) -> Node:
    """1 - p, without the subtraction where the graph shows a way."""
    if p.op == "logistic":
        return apply("logistic", -p.args[0])
    if p.op == "sub" and p.args[0] is ONE:
        return p.args[1]
    return 1 - p


def log_complement(p: Node) -> Node:
    rest = complement(p)
    return log1p(-p) if p.is_constant or rest is 1 - p else log(rest)


def log_factorial_excess(n: Node) -> Node:
    """log(n!) - n log(n) + n, for a real n of at least 0."""
    direct = apply("gammaln", n + 1) - where(equal(n, 0), 0, n * log(n)) + n
    s = 1 / square(n)
    stirling = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / n
    return where(n < 25, direct, 0.5 * log(n) + LOG_ROOT_TWO_PI + stirling)


def _scaled_log_ratio(count: Node, surplus: Node, log_expected: Node) -> Node:
    """count * log(expected / count), where expected = count + surplus."""
    relative = ratio(surplus, count)
    log_ratio = where(abs(relative) < 0.5, log1p(relative), log_expected - log(count))
    return where(equal(count, 0), 0, count * log_ratio)


def poisson_term(count: Node, rate: Node, log_rate: Node) -> Node:
    """log(rate^count exp(-rate) / count!), for a real count."""
    surplus = rate - count
    return _scaled_log_ratio(count, surplus, log_rate) - surplus - log_factorial_excess(count)


def binomial_term(counts: Pair, chances: Pair, log_chances: Pair) -> Node:
    """log(C(s + f, s) p^s q^f), for real `counts` (s, f) and `chances` (p, q = 1 - p)."""
    successes, failures = counts
    trials = successes + failures
    surplus = failures * chances[0] - successes * chances[1]
    return (
        _scaled_log_ratio(successes, surplus, log(trials) + log_chances[0])
        + _scaled_log_ratio(failures, -surplus, log(trials) + log_chances[1])
        + (log_factorial_excess(trials) - log_factorial_excess(failures))
        - log_factorial_excess(successes)
    )


def symmetric_tails(z: Node, beyond: Node) -> Pair:
    """Both tails at `z` of a law symmetric about zero, from the mass `beyond` |z| on one side."""
    return where(z < 0, beyond, 1 - beyond), where(z < 0, 1 - beyond, beyond)


def beta_tails(a: Node, b: Node, x: Node, rest: Node) -> Pair:
    """The beta(a, b) mass below and above `x`, from the smaller of `x` and `rest` = 1 - x."""
    low = x <= 0.5
    args = where(low, a, b), where(low, b, a), where(low, x, rest)
    near, far = apply("betainc", *args), apply("betaincc", *args)
    return where(low, near, far), where(low, far, near)
