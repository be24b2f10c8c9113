"""Whether a model's likelihood can be differentiated with respect to its parameters."""

from collections.abc import Iterator

from smc_core.distributions import Distribution
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.nodes import Node, ordered, symbols
from smc_core.language.model import Law, Model

_JUMPS = ("less", "less_equal", "equal", "floor", "mod")


def obstacle(model: Model) -> str | None:
    """Why the likelihood cannot be climbed by its derivatives, if it cannot."""
    for name, prior in model.params.items():
        if not is_continuous(prior):
            return f"'{name}' is discrete, so the likelihood has no slope along it"
    laws = [*model.transition.items(), *model.observations.items()]
    used = symbols(*(node for _, law in laws for node in _nodes(law)))
    for name in model.params:
        if name not in used:
            return (
                f"no state or observe statement reads '{name}', so readings cannot keep moving it"
            )
    for statement, law in laws:
        for node, fault in _rough_places(law):
            for name in sorted(symbols(node) & model.params.keys()):
                return f"'{name}' {fault} in '{statement}', so the likelihood is not smooth in it"
    return None


def _nodes(law: Law) -> list[Node]:
    return [law] if isinstance(law, Node) else law.nodes()


def _rough_places(law: Law) -> Iterator[tuple[Node, str]]:
    nodes = ordered(_nodes(law))
    # A lookup rounds its index, but interpolates across the jump.
    continuous = set(ordered(node for node in nodes if node.op == "cell"))
    for node in nodes:
        if node.op in _JUMPS and node not in continuous:
            yield node, "is compared or rounded"
    if isinstance(law, Distribution):
        for bound in {"uniform": law.args, "binomial": law.args[:1]}.get(law.name, ()):
            yield bound, f"sets the range of a {law.name}"
        for part in law.parts:
            yield from _rough_places(part)
