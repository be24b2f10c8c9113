"""Which of a model's variables no random draw reaches, and which readings have no noise."""

from smc_core.distributions import Distribution
from smc_core.graph.nodes import ZERO, Node, ordered, symbols
from smc_core.language.model import Model, previous


def noiseless(model: Model) -> tuple[str, ...]:
    """The states that are formulas of parameters, inputs, time, memories and each other alone."""
    reads: dict[str, set[str]] = {}
    for name in model.states:
        first, later = model.init[name], model.transition[name]
        if isinstance(first, Node) and isinstance(later, Node):
            reads[name] = symbols(first, later)
    while True:
        noisy = {s for name in model.transition.keys() - reads for s in (name, previous(name))}
        reached = [name for name in reads if reads[name] & noisy]
        if not reached:
            return tuple(reads)
        for name in reached:
            del reads[name]


def is_noiseless(law: Distribution) -> bool:
    """Whether a channel is written `normal(EXPR, 0)`."""
    return law.name == "normal" and law.args[1] is ZERO


def may_be_noiseless(law: Distribution) -> bool:
    """Also true of an element of a singular `mvnormal`, whose sd tests which others were read."""
    tests = (node for node in ordered(law.args[1:]) if node.op == "equal")
    return is_noiseless(law) or (
        law.name == "normal" and any(a is b for a, b in (n.args for n in tests))
    )
