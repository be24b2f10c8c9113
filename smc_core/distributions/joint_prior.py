"""Several unknowns as one point z in R^d, where samplers and optimisers can move them freely.

`priors` are in dependency order, since one unknown may set the bounds of the next. A continuous
unknown is `from_real` of its coordinate. A whole number is its coordinate rounded: the probability
of k is spread evenly over the cell from k - 1/2 to k + 1/2, so that the same moves serve it.

A vague prior can have much of its mass where no float is: half of inv_gamma(0.001, 0.001) lies
above 1e300. Such draws are clipped, so that the last float has all that mass. It is spread over the
z beyond that end, with an exponential density. The density of z then integrates to one and is the
law of the draws, as an estimate of the evidence needs.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from smc_core.distributions import Distribution, draw, log_density, tails
from smc_core.distributions.transforms import ends, from_real, is_continuous, log_jacobian, to_real
from smc_core.graph import noise
from smc_core.graph.functions import exp, floor, log, where
from smc_core.graph.nodes import ZERO, Node, constant, substitute, symbol

Priors = Mapping[str, Distribution]

#: No sampler has the particles to see a smaller share of a prior.
_NEGLIGIBLE = 1e-12
#: A clipped draw's z is within rounding of its end.
_ROUNDING = 1e-9


def given(prior: Distribution, values: Mapping[str, Node]) -> Distribution:
    """`prior` with `values` in place of the unknowns that its arguments read."""
    return prior.map(lambda node: substitute(node, values))


def in_order(
    priors: Priors, value_of: Callable[[str, Distribution], Node], known: Mapping[str, Node]
) -> dict[str, Node]:
    """`value_of(name, prior)` for each unknown, given `known` and the values before it."""
    values: dict[str, Node] = {}
    for name, prior in priors.items():
        values[name] = value_of(name, given(prior, {**known, **values}))
    return values


def joint_draw(priors: Priors) -> list[Node]:
    """One draw of all the unknowns."""
    return list(in_order(priors, lambda name, prior: draw(prior, name), {}).values())


@dataclass(frozen=True)
class Coordinate:
    """One unknown x and its coordinate z. The point's log density is the sum, over the unknowns,
    of `log_prior + log_jacobian`."""

    #: x, log p(x | the earlier unknowns) and log |dx/dz|, as graphs of the coordinates.
    value: Node
    log_prior: Node
    log_jacobian: Node
    #: z, as a graph of the unknowns by name.
    position: Node
    is_whole: bool
    #: A random amount to add to `position` if x is at an end of the floats; otherwise zero.
    overshoot: Node


def _tails_beyond_floats(law: Distribution) -> Iterator[tuple[float, Node, Node]]:
    """For each end that may have mass beyond it: its z, whether it has, and the tail's rate.

    The rate is p(z) / P(beyond z) at the end, which keeps the density continuous and the mass
    right. For a gamma, an inverse gamma or a beta the tail is then the true one.
    """
    for end in ends(law) if is_continuous(law) else ():
        last = from_real(law, constant(end))
        mass = tails(law, last)[end > 0]
        if not mass.value < _NEGLIGIBLE:
            density = exp(log_density(law, last) + log_jacobian(law, constant(end)))
            yield end, mass >= _NEGLIGIBLE, density / mass


def coordinates(priors: Priors, point: Mapping[str, Node]) -> dict[str, Coordinate]:
    """The map between the unknowns and `point`, which has a coordinate for each of their names."""

    def value_of(name: str, prior: Distribution) -> Node:
        return from_real(prior, point[name]) if is_continuous(prior) else floor(point[name] + 0.5)

    values, found = in_order(priors, value_of, {}), {}
    for name, prior in priors.items():
        law, is_whole = given(prior, values), not is_continuous(prior)
        jacobian = ZERO if is_whole else log_jacobian(law, point[name])
        position, overshoot = symbol(name) if is_whole else to_real(prior, symbol(name)), ZERO
        for end, counts, rate in _tails_beyond_floats(law):
            excess = math.copysign(1, end) * (point[name] - end)
            beyond = log_jacobian(law, constant(end)) - rate * excess
            jacobian = where(counts * (excess > 0), beyond, jacobian)
        for end, counts, rate in _tails_beyond_floats(prior):
            side = math.copysign(1, end)
            drawn = end - side * log(noise.uniform(f"{name} overshoot")) / rate
            clipped = counts * (side * (position - end) > -_ROUNDING)
            overshoot = where(clipped, drawn - position, overshoot)
        found[name] = Coordinate(
            value=values[name],
            log_prior=log_density(law, values[name]),
            log_jacobian=jacobian,
            position=position,
            is_whole=is_whole,
            overshoot=overshoot,
        )
    return found
