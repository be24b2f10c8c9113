"""Which of a model's variables no random draw reaches."""

from smc_core.graph.nodes import Node, symbols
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
