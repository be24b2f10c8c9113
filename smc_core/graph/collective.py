"""Operations across the particles of a cloud. Most give one number, shared by all of them."""

from smc_core.graph.nodes import ZERO, Node, Operand, as_node, constant, make
from smc_core.graph.routines import gather_wide, is_wide
from smc_core.kernels.opcodes import SCHEMES

#: The number of particles, and each particle's position from zero.
COUNT, INDEX = make("count"), make("index")


def dot(a: Operand, b: Operand = 1) -> Node:
    """The sum of `a * b`."""
    return make("dot", (as_node(a), as_node(b)))


def largest(x: Node) -> Node:
    """The maximum, ignoring NaN; -inf if there is nothing else."""
    return make("largest", (x,))


def scaled_weight(log_weight: Node, peak: Node) -> Node:
    """exp(log_weight - peak), or 0 where that is NaN."""
    return make("weight", (log_weight, peak))


def mean(weights: Node, x: Node, centre: Node = ZERO) -> Node:
    """The weighted mean of `x - centre`, over the particles whose `x` is not NaN.

    The weights need not sum to one. `centre` must be the same for all particles.
    """
    return x - centre if x.is_constant else make("mean", (weights, x, centre))


def variance(weights: Node, x: Node, centre: Node) -> Node:
    """The weighted mean of `(x - centre)^2`, as in `mean`."""
    return (x - centre) ** 2 if x.is_constant else make("variance", (weights, x, centre))


def quantile(weights: Node, x: Node, sd: Node, probability: float) -> Node:
    """A quantile of the mixture of `normal(x, sd)`, in which an `sd` of zero is a point."""
    return make("quantile", (weights, x, sd, constant(probability)))


def ancestors(label: str, weights: Node, scheme: str) -> Node:
    """Resampling: for each new particle, the index of its ancestor, drawn by `weights`."""
    return make("ancestors", (weights, constant(SCHEMES.index(scheme))), label)


def running_total(x: Node, labels: Node) -> Node:
    """The sum of `x` up to each particle, which starts again wherever the label changes."""
    return make("running_total", (x, labels))


def gather(x: Node, index: Node) -> Node:
    """The `x` of particle number `floor(index)`; NaN if there is no such particle."""
    if is_wide(x):
        return gather_wide(x, index)
    return x if x.is_constant else make("gather", (x, index))
