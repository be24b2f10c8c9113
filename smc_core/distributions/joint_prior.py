"""Several unknowns as one point z in R^d, where samplers and optimisers can move them freely.

`priors` are in dependency order, since one unknown may set the bounds of the next. A continuous
unknown is `from_real` of its coordinate. A whole number is its coordinate rounded: the probability
of k is spread evenly over the cell from k - 1/2 to k + 1/2, so that the same moves serve it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from smc_core.distributions import Distribution, draw, log_density
from smc_core.distributions.transforms import from_real, is_continuous, log_jacobian, to_real
from smc_core.graph.functions import floor
from smc_core.graph.nodes import ZERO, Node, substitute, symbol

Priors = Mapping[str, Distribution]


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


def coordinates(priors: Priors, point: Mapping[str, Node]) -> dict[str, Coordinate]:
    """The map between the unknowns and `point`, which has a coordinate for each of their names."""

    def value_of(name: str, prior: Distribution) -> Node:
        return from_real(prior, point[name]) if is_continuous(prior) else floor(point[name] + 0.5)

    values, found = in_order(priors, value_of, {}), {}
    for name, prior in priors.items():
        law, is_whole = given(prior, values), not is_continuous(prior)
        found[name] = Coordinate(
            value=values[name],
            log_prior=log_density(law, values[name]),
            log_jacobian=ZERO if is_whole else log_jacobian(law, point[name]),
            position=symbol(name) if is_whole else to_real(prior, symbol(name)),
            is_whole=is_whole,
        )
    return found
