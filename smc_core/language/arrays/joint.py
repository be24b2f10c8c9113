"""Distributions of a vector, each written as a chain: element j given those before it.

A chain is told the symbol of each element and whether it is `seen`. A draw's elements always are.
A channel's may be missing, and are then integrated out: the later ones do not condition on them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from smc_core.distributions.law import Distribution
from smc_core.graph.functions import (
    equal,
    exp,
    maximum,
    nonnegative,
    sqrt,
    sum_of_products,
    total,
    where,
)
from smc_core.graph.nodes import ONE, ZERO, Node, apply
from smc_core.language.arrays import covariances
from smc_core.language.arrays.values import Objects
from smc_core.language.budget import Budget, ExpressionError
from smc_core.language.model import Law

#: How far shares that were rounded to whole percents may be from adding up to 1.
_OFF_ONE = 0.05
#: Keeps 0 / 0 away with no comparison, which would count as a jump in the likelihood.
_LEAST_HAZARD = 1e-100


class Vector(NamedTuple):
    """The variable that a chain is for."""

    symbols: Sequence[Node]
    is_channel: bool

    @property
    def seen(self) -> list[Node]:
        return [equal(each, each) if self.is_channel else ONE for each in self.symbols]


class Joint(NamedTuple):
    """`chain(budget, vector, *args)` gives a law for each element."""

    chain: Callable[..., list[Law]]
    arguments: tuple[str, ...]
    #: How many dimensions each argument has.
    ranks: tuple[int, ...]


def _mvnormal(budget: Budget, x: Vector, mean: Objects, covariance: Objects) -> list[Law]:
    """x_j ~ normal(m_j, sqrt(d_j)), with m_j = mean_j + sum_{i<j} L_ji (x_i - m_i).

    L D L' is the covariance, for a unit lower triangular L. A draw with d_j = 0 is a formula.
    """
    seen = x.seen
    gains, variances = covariances.conditionals(budget, covariance, seen)
    laws: list[Law] = []
    errors: list[Node] = []
    for j, (row, variance) in enumerate(zip(gains, variances, strict=True)):
        centre = sum_of_products([ONE, *row.values()], [mean[j], *(errors[i] for i in row)])
        errors.append(where(seen[j], x.symbols[j] - centre, 0))
        is_formula = variance is ZERO and not x.is_channel
        laws.append(centre if is_formula else Distribution("normal", (centre, sqrt(variance))))
    return laws


def _binomials(x: Vector, n: Node, weights: Sequence[Node], others: Node) -> list[Law]:
    """x_j ~ binomial(n - the counts seen so far, w_j / the weights of all that are not seen yet).

    `others` is the weight of an outcome that is not counted.
    """
    laws: list[Law] = []
    unseen = ZERO
    for count, seen, weight, later in zip(
        x.symbols, x.seen, weights, _later(weights, others), strict=True
    ):
        laws.append(Distribution("binomial", (n, weight / (weight + (later + unseen)))))
        n, unseen = n - where(seen, count, 0), unseen + where(seen, 0, weight)
    return laws


def _later(weights: Sequence[Node], others: Node) -> list[Node]:
    """For each weight, `others` plus those after it."""
    sums = [others]
    for weight in reversed(weights[1:]):
        sums.append(weight + sums[-1])
    return sums[::-1]


def _multinomial(budget: Budget, x: Vector, n: Node, p: Objects) -> list[Law]:
    budget.spend(8 * len(p))
    _check("multinomial's n", [n], whole=True)
    _check("multinomial's p", p.tolist())
    if all(each is ZERO for each in p):
        raise ExpressionError("multinomial's p must not all be 0")
    laws = _binomials(x, n, [nonnegative(each) for each in p], ZERO)
    if not x.is_channel and len(p) > 1:
        laws[-1] = n - total(x.symbols[:-1])
    return laws


def _euler_multinomial(budget: Budget, x: Vector, n: Node, rates: Objects, dt: Node) -> list[Law]:
    """Each of n leaves with chance 1 - exp(-R dt), for R = sum(rates); by route j, rates_j / R."""
    budget.spend(12 * len(rates))
    _check("euler_multinomial's n", [n], whole=True)
    _check("euler_multinomial's rates", rates.tolist())
    _check("euler_multinomial's dt", [dt])
    hazards = [nonnegative(rate) * nonnegative(dt) for rate in rates]
    whole = maximum(total(hazards), _LEAST_HAZARD)
    share = -apply("expm1", -whole) / whole
    return _binomials(x, n, [hazard * share for hazard in hazards], exp(-whole))


def _dirichlet(budget: Budget, x: Vector, alpha: Objects) -> list[Law]:
    """Stick breaking: x_j is what is left times beta(alpha_j, the alphas that are not seen yet).

    The last is what is left. As a channel it has no weight, unless another is missing; but if
    the shares do not add up to 1, its law is invalid and so the reading is impossible.
    """
    budget.spend(8 * len(alpha))
    _check("dirichlet's alpha", alpha.tolist(), positive=True)
    if len(alpha) < 2:
        raise ExpressionError("dirichlet's alpha must have at least 2 elements")
    laws: list[Law] = []
    left, unseen = ONE, ZERO
    for share, seen, a, later in zip(
        x.symbols, x.seen, alpha, _later(alpha.tolist(), ZERO), strict=True
    ):
        args = (a, later + unseen, left)
        law = Distribution("scaled_beta", args) if laws else Distribution("beta", args[:2])
        if len(laws) < len(alpha) - 1:
            laws.append(law)
        else:
            counts = unseen + (abs(share - left) > _OFF_ONE)
            laws.append(
                Distribution("when", (counts,), (law,)) if x.is_channel else maximum(left, 0)
            )
        left, unseen = left - where(seen, share, 0), unseen + where(seen, 0, a)
    return laws


def _check(what: str, nodes: list[Node], whole: bool = False, positive: bool = False) -> None:
    rule = "positive" if positive else f"{'a whole number of ' * whole}at least 0"
    for value in (node.value for node in nodes if node.is_constant):
        if not 0 <= value < math.inf or (whole and value % 1) or (positive and value == 0):
            raise ExpressionError(f"{what} must be {rule}, not {value:.15g}")


JOINT = {
    "mvnormal": Joint(_mvnormal, ("mean", "covariance"), (1, 2)),
    "multinomial": Joint(_multinomial, ("n", "p"), (0, 1)),
    "euler_multinomial": Joint(_euler_multinomial, ("n", "rates", "dt"), (0, 1, 0)),
    "dirichlet": Joint(_dirichlet, ("alpha",), (1,)),
}
