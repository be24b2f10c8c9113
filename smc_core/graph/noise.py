"""Random draws, one a particle. Draws with different labels are independent.

An invalid argument gives NaN.
"""

from smc_core.graph.nodes import Node, Operand, as_node, make, ordered


def normal(label: str) -> Node:
    """Standard normal."""
    return make("normal", (), label)


def uniform(label: str) -> Node:
    """Uniform on the open interval (0, 1), with 52 random bits."""
    return make("uniform", (), label)


def gamma(label: str, shape: Operand) -> Node:
    """Gamma with rate 1. Below a shape of about 0.02 a draw can underflow to zero."""
    return make("gamma", (as_node(shape),), label)


def poisson(label: str, rate: Operand) -> Node:
    return make("poisson", (as_node(rate),), label)


def binomial(label: str, trials: Operand, p: Operand) -> Node:
    return make("binomial", (as_node(trials), as_node(p)), label)


def von_mises(label: str, kappa: Operand) -> Node:
    """Von Mises around zero, in -pi..pi."""
    return make("von_mises", (as_node(kappa),), label)


OPERATIONS = frozenset({"normal", "uniform", "gamma", "poisson", "binomial", "von_mises"})


def is_random(*roots: Node) -> bool:
    """Whether any random draw is under `roots`."""
    return any(node.op in OPERATIONS for node in ordered(roots))
