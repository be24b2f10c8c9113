"""The numbers of an estimate, as graphs over the weighted cloud."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

from smc_core.distributions import Distribution, is_circular, moments, tails
from smc_core.graph import collective
from smc_core.graph.functions import (
    equal,
    exp,
    guard,
    log,
    maximum,
    minimum,
    sqrt,
    square,
    total,
    where,
    wrap,
)
from smc_core.graph.nodes import ONE, ZERO, Node, apply
from smc_core.methods.interface import Belief, Prediction

#: Halvings of a quantile's bracket. Values within 1e-12 of its width are not told apart.
_HALVINGS = 40
#: A sum of probabilities that falls short of a level by this share has only been rounded down.
_ROUNDING = 1e-12


def _average(weights: Node, value: Node) -> Node:
    return collective.mean(weights, value)


def _on_circle(weights: Node, parts: list[tuple[Node, Node, Node]]) -> tuple[Node, Node]:
    """The mean direction and circular sd of a mixture of (chance, direction, -2 log R)."""
    east, north = (
        _average(weights, total(p * exp(-0.5 * spread) * apply(op, x) for p, x, spread in parts))
        for op in ("cos", "sin")
    )
    direction = apply("atan2", north, east)
    # 1 - R, summed from terms that are each small, keeps a narrow spread's digits.
    shortfall = total(
        p * (2 * exp(-0.5 * spread) * square(apply("sin", (x - direction) / 2)))
        - p * apply("expm1", -0.5 * spread)
        for p, x, spread in parts
    )
    return direction, sqrt(-2 * apply("log1p", -minimum(_average(weights, shortfall), 1)))


def summarise(weights: Node, belief: Belief, levels: Sequence[float], angle: bool) -> list[Node]:
    """The mean, the sd and each quantile of a mixture of laws with means m_i, variances v_i.

    mean = sum_i W^i m_i, and sd^2 = sum_i W^i ((m_i - mean)^2 + v_i), where W are the normalised
    `weights` times the belief's emphasis. An `angle` has the mean direction, and sd^2 = -2 log R
    for the mean resultant length R.
    """
    if belief.is_shared and not angle:
        sd = sqrt(belief.variance)
        return [belief.mean, sd, *(belief.mean + sd * apply("ndtri", level) for level in levels)]
    weights, value, atoms = weights * belief.emphasis, belief.mean, belief.atoms
    if angle and atoms:
        mean, sd = _on_circle(weights, [(p, x, ZERO) for p, x in atoms])
        atoms = tuple((p, mean + wrap(x - mean)) for p, x in atoms)
    elif angle:
        mean, sd = _on_circle(weights, [(ONE, value, belief.variance)])
        value = mean + wrap(value - mean)
    else:
        rough = _average(weights, value)
        # The second pass also mends the first one's rounding, so a constant's sd is exactly 0.
        excess = collective.mean(weights, value, rough)
        between = maximum(collective.variance(weights, value, rough) - square(excess), 0)
        mean, sd = rough + excess, sqrt(between + _average(weights, belief.variance))
    if atoms:
        return [mean, sd, *(_discrete_quantile(weights, atoms, level) for level in levels)]
    centre, variance = belief.logarithm or (value, belief.variance)
    quantiles = [collective.quantile(weights, centre, sqrt(variance), level) for level in levels]
    return [mean, sd, *(map(exp, quantiles) if belief.logarithm else quantiles)]


def _discrete_quantile(weights: Node, atoms: Sequence[tuple[Node, Node]], level: float) -> Node:
    """The least x with sum_i W^i sum_k p_ik [x_ik <= x] >= level, for `atoms` (p_k, x_k).

    Constants are taken in order. Values that may differ between particles are bisected, between
    the same quantile of each particle's least value and of its greatest.
    """
    wanted = level * (1 - _ROUNDING)
    if all(x.is_constant for _, x in atoms):
        chances, values = zip(*sorted(atoms, key=lambda atom: atom[1].value), strict=True)
        found: Node = values[-1]
        for below, value in reversed(list(zip(accumulate(chances), values[:-1], strict=False))):
            found = where(_average(weights, below) >= wanted, value, found)
        return found
    low, high = (
        collective.quantile(weights, reduce(extreme, [x for _, x in atoms]), ZERO, level)
        for extreme in (minimum, maximum)
    )
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = _average(weights, total(p * (x <= middle) for p, x in atoms)) >= wanted
        low, high = where(enough, low, middle), where(enough, middle, high)
    within = [where((weights * p > 0) * (x <= high), x, -math.inf) for p, x in atoms]
    return collective.largest(reduce(maximum, within))


def only_if_defined(weights: Node, belief: Belief, numbers: list[Node]) -> list[Node]:
    """NaN if a particle that counts has no value: averages would pass over it in silence."""
    undefined = collective.dot(weights, 1 - equal(belief.mean, belief.mean))
    return [guard(number, log(equal(undefined, 0))) for number in numbers]


def predict(weights: Node, prediction: Prediction, reading: Node | None) -> list[Node]:
    """A channel's mean and sd, over the particles and the parts of each one's `prediction`.

    Given a `reading` y, it adds the tail probability min(1, 2 P(Y <= y), 2 P(Y >= y)); for an
    angle, the chance of one further than y from the mean direction.
    """
    parts = [(chance, *moments(law)) for chance, law in prediction]
    circular = all(is_circular(law) for _, law in prediction)
    if circular:
        mean, sd = _on_circle(weights, parts)
    else:
        own = total(chance * centre for chance, centre, _ in parts)
        within = total(p * (variance + square(centre - own)) for p, centre, variance in parts)
        if len(parts) == 1:
            own, within = parts[0][1:]
        mean = _average(weights, own)
        sd = sqrt(collective.variance(weights, own, mean) + _average(weights, within))
    if reading is None:
        return [mean, sd]
    if circular:
        away = abs(wrap(reading - mean))
        beyond = total(p * _outside(law, mean - away, mean + away) for p, law in prediction)
        return [mean, sd, _average(weights, beyond)]
    sides = [(chance, tails(law, reading)) for chance, law in prediction]
    below, above = (_average(weights, total(p * pair[i] for p, pair in sides)) for i in (0, 1))
    return [mean, sd, guard(minimum(2 * minimum(below, above), 1), reading)]


def _outside(law: Distribution, low: Node, high: Node) -> Node:
    """The chance of an angle off the arc from `low` to `high`."""
    if law.parts:
        pairs = zip(law.args, law.parts, strict=True)
        return total(weight * _outside(part, low, high) for weight, part in pairs) / total(law.args)
    (before, _), (through, after) = tails(law, low), tails(law, high)
    uncut = wrap(low - law.args[0]) <= wrap(high - law.args[0])
    return where(uncut, before + after, maximum(before - through, 0))
