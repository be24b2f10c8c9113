"""The distributions of the model language, as expression graphs.

An argument that is invalid for a particle gives it a NaN draw, and a log density of NaN or -inf.
"""

from typing import cast

from smc_core.distributions.choices import Mixture
from smc_core.distributions.conditional import When
from smc_core.distributions.expansions import EXPANSIONS
from smc_core.distributions.family import Family
from smc_core.distributions.law import Distribution
from smc_core.distributions.modifiers import MODIFIER_CLASSES
from smc_core.distributions.names import FAMILIES, MODIFIERS, modified, unmodified
from smc_core.distributions.ranges import OnLine
from smc_core.distributions.supports import Support
from smc_core.graph.nodes import Node

__all__ = [
    "FAMILIES",
    "MODIFIERS",
    "Distribution",
    "Family",
    "Support",
    "constant_problem",
    "draw",
    "edges",
    "is_circular",
    "log_density",
    "modified",
    "moments",
    "support",
    "tails",
    "unmodified",
]


def _family(dist: Distribution) -> Family:
    if dist.name == "mixture":
        parts = [_family(part) for part in dist.parts]
        return Mixture(*dist.args, parts=parts, circular=is_circular(dist))
    if dist.name == "when":
        return When(dist.args[0], _family(dist.parts[0]))
    if nested := unmodified(dist):
        kind, base, args = nested
        return MODIFIER_CLASSES[kind](cast(OnLine, _family(base)), *args)
    return (FAMILIES.get(dist.name) or EXPANSIONS[dist.name])(*dist.args)


def constant_problem(dist: Distribution) -> tuple[int, str] | None:
    """The index of a constant argument that is invalid, and what is wrong with it.

    A fault inside a mixture's part has the index of that part's weight. For `censored`,
    `truncated` and `rounded` the index counts as they are written, with the distribution at 0.
    """
    if nested := unmodified(dist):
        return _problem_of_modified(dist, *nested[:2])
    for index, part in enumerate(dist.parts):
        if problem := constant_problem(part):
            return index, problem[1]
    return _family(dist).constant_problem(dist.name)


def _problem_of_modified(
    dist: Distribution, kind: str, base: Distribution
) -> tuple[int, str] | None:
    names = set(dist.name.replace("/", " ").split())
    if "when" in names:
        return 0, f"`when` cannot be inside {kind}; write when(CONDITION, {kind}(...))"
    if circular := names & {"von_mises", "circular_t"}:
        return 0, f"{min(circular)} cannot be {kind}, because values on a circle have no order"
    if problem := constant_problem(base):
        return 0, problem[1]
    problem = _family(dist).constant_problem(kind)
    return problem and (problem[0] + 1, problem[1])


def support(dist: Distribution) -> Support:
    """The widest support that the constant arguments allow."""
    return _family(dist).support()


def edges(dist: Distribution) -> tuple[Node, ...]:
    """The arguments that say which values are possible. A mixture's parts have their own."""
    if nested := unmodified(dist):
        _, base, args = nested
        return (*args, *(edge for part in _leaves(base) for edge in edges(part)))
    if dist.name == "scaled_beta":
        return dist.args[2:]
    return dist.args[: {"uniform": 2, "binomial": 1, "beta_binomial": 1}.get(dist.name, 0)]


def _leaves(dist: Distribution) -> list[Distribution]:
    return [leaf for part in dist.parts for leaf in _leaves(part)] or [dist]


def is_circular(dist: Distribution) -> bool:
    """Whether `dist` is a von Mises distribution, or a mixture of nothing else."""
    return all(map(is_circular, dist.parts)) if dist.parts else dist.name == "von_mises"


def draw(dist: Distribution, label: str) -> Node:
    """One draw a particle, from noise labelled `label` or `label/...`.

    A scale, a Poisson rate or a number of trials that is zero gives a point mass.
    """
    return _family(dist).draw(label)


def log_density(dist: Distribution, x: Node) -> Node:
    """The log density or log probability at `x`: -inf outside the support."""
    return _family(dist).log_density(x)


def moments(dist: Distribution) -> tuple[Node, Node]:
    """The mean and variance, NaN or infinite where there is none.

    On the circle they are the mean direction and -2 log R, for a mean resultant length R.
    """
    return _family(dist).moments()


def tails(dist: Distribution, x: Node) -> tuple[Node, Node]:
    """P(X <= x) and P(X >= x), each accurate when tiny. The circle is cut opposite the mean."""
    return _family(dist).tails(x)
