"""Functions of one particle's values. Other pure operations are reached through `apply`."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.nodes import ZERO, Node, Operand, apply, as_node, combination, constant, make

#: Sums of fewer terms are those of models small enough to be compiled as graphs anyway.
_LONG_SUM = 17


def exp(x: Operand) -> Node:
    return apply("exp", x)


def log(x: Operand) -> Node:
    """The logarithm, undoing an `exp`, `sqrt` or `logistic` under it where that is safe."""
    x = as_node(x)
    if x.op == "exp":
        return x.args[0]
    if x.op == "sqrt":
        return 0.5 * log(x.args[0])
    if x.op == "logistic":
        return -softplus(-x.args[0])
    if x.op == "mul" and "exp" in (x.args[0].op, x.args[1].op):
        return log(x.args[0]) + log(x.args[1])
    return apply("log", x)


def log1p(x: Operand) -> Node:
    return apply("log1p", x)


def softplus(x: Operand) -> Node:
    """log(1 + exp(x)), without overflow."""
    return maximum(x, 0) + log1p(exp(-abs(as_node(x))))


def sqrt(x: Operand) -> Node:
    return apply("sqrt", x)


def square(x: Operand) -> Node:
    return apply("mul", x, x)


def floor(x: Operand) -> Node:
    return apply("floor", x)


def minimum(a: Operand, b: Operand) -> Node:
    return apply("min", a, b)


def maximum(a: Operand, b: Operand) -> Node:
    return apply("max", a, b)


def clip(x: Operand, low: Operand, high: Operand) -> Node:
    return minimum(maximum(x, low), high)


def equal(a: Operand, b: Operand) -> Node:
    return apply("equal", a, b)


def where(condition: Operand, a: Operand, b: Operand) -> Node:
    """`a` where `condition` is not zero, else `b`. A NaN on the other side does no harm."""
    return apply("where", condition, a, b)


def ratio(a: Operand, b: Operand) -> Node:
    """`a / b` to within two roundings: a divisor that all particles share is inverted once."""
    return apply("ratio", a, b)


def guard(value: Operand, witness: Operand) -> Node:
    """`value` where `witness` is finite, else NaN."""
    return apply("guard", value, witness)


def nonnegative(x: Operand) -> Node:
    """`x` where it is at least zero, else NaN. Free when the graph shows that it always is."""
    return apply("nonnegative", x)


def logistic(x: Operand) -> Node:
    return apply("logistic", x)


def logit(p: Operand) -> Node:
    return log(p) - log1p(-as_node(p))


def wrap(angle: Operand) -> Node:
    """An angle brought into -pi..pi."""
    return angle - 2 * math.pi * floor(as_node(angle) / (2 * math.pi) + 0.5)


def total(terms: Iterable[Operand]) -> Node:
    return reduce(lambda a, b: a + b, terms, ZERO)


def sum_of_products(a: Sequence[Node], b: Sequence[Node]) -> Node:
    """`total` of a_k b_k. It is a `Combination` if it is long, and one side is constant."""
    for known, others in ((a, b), (b, a)) if len(a) >= _LONG_SUM else ():
        coefficients = tuple([node.value for node in known])
        # Only a constant has a value that is not NaN.
        is_linear = all(coefficients) and math.isfinite(sum(coefficients))
        if is_linear and not (others[-1].is_constant or others[-2].is_constant):
            return combination(coefficients, tuple(others))
    return total(map(operator.mul, a, b))


def in_any_order(root: Node) -> Node:
    """The sum `root`, which the compiler may regroup. It can be compiled, but not analysed."""
    terms: list[Node] = []
    witnesses, pending = [], [(1.0, root)]
    while pending:
        sign, node = pending.pop()
        if node.op in ("add", "sub") and len(terms) + len(pending) < 64:
            pending += [(sign, node.args[0]), (sign if node.op == "add" else -sign, node.args[1])]
        elif node.op == "guard":
            pending.append((sign, node.args[0]))
            witnesses.append(node.args[1])
        else:
            terms.append(sign * node)
    return reduce(guard, witnesses, make("sum", tuple(terms)))


def log_sum_exp(terms: Sequence[Node]) -> Node:
    """log(sum_k exp(terms[k])), without overflow."""
    if len(terms) == 1:
        return terms[0]
    # The floor keeps a sum of zeros at -inf, where the subtraction would give NaN.
    largest = maximum(reduce(maximum, terms), -1e300)
    return largest + log(total(exp(term - largest) for term in terms))


def select(index: Node, choices: Sequence[Node]) -> Node:
    """`choices[index]`, for an index of 0, 1, ..."""
    chosen = choices[-1]
    for position in range(len(choices) - 2, -1, -1):
        chosen = where(equal(index, position), choices[position], chosen)
    return chosen


def recall(index: Node, offset: int, size: int) -> Node:
    """Cell floor(index) of the `size` at `offset` in a filter's own arrays; 0 if there is none.

    All particles must share `index`.
    """
    return make("recall", (index, constant(offset), constant(size)))


def lookup(table: NDArray[np.float64], offset: int, indices: Sequence[Node]) -> Node:
    """Linear interpolation in `table`, clamped at its edges, with an index for each axis.

    The table's cells stand at `offset` in the flat data that the program is compiled with.
    """

    def along(axis: int, position: Node) -> Node:
        if axis == table.ndim:
            if position.is_constant and math.isfinite(position.value):
                return constant(table.flat[int(position.value)])
            return make("cell", (position + offset,))
        last, stride = table.shape[axis] - 1, math.prod(table.shape[axis + 1 :])
        index = clip(indices[axis], 0, last)
        below = floor(index)
        low = along(axis + 1, position + stride * below)
        high = along(axis + 1, position + stride * minimum(below + 1, last))
        return low + (index - below) * (high - low)

    return along(0, ZERO)
