"""The functions of whole arrays. Each gives what NumPy's of the same name gives."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.functions import maximum, minimum, sum_of_products, total
from smc_core.graph.nodes import ONE, ZERO, Node
from smc_core.language.arrays import values
from smc_core.language.arrays.values import Objects, Value, as_array, as_value, whole
from smc_core.language.budget import Budget, ExpressionError
from smc_core.language.wording import shape_of

#: NumPy multiplies constants about this many times faster than nodes are made.
_NUMPY_SPEED = 1000


class ArrayFunction(NamedTuple):
    """`build` takes the budget and the arguments, of which the last `optional` may be absent."""

    build: Callable[..., Value]
    arguments: tuple[str, ...]
    optional: int = 0
    variadic: bool = False


def matrix_product(budget: Budget, a: Value, b: Value) -> Value:
    """`a @ b` for vectors and matrices. Products with a constant zero are never formed."""
    left, right = as_array(a), as_array(b)
    if not (0 < left.ndim < 3 and 0 < right.ndim < 3 and left.shape[-1] == right.shape[0]):
        raise ExpressionError(
            f"a matrix product needs as many columns on the left as rows on the right; found "
            f"{shape_of(left.shape)} and {shape_of(right.shape)}"
        )
    budget.allocate(size := left.shape[:-1] + right.shape[1:])
    budget.spend((left.size + right.size) // 8)
    known_left, known_right = values.numbers_of(left), values.numbers_of(right)
    if known_left is not None and known_right is not None:
        budget.spend(math.prod(size) * len(right) // _NUMPY_SPEED + math.prod(size) // 2)
        with np.errstate(all="ignore"):
            # Not BLAS, whose last digits depend on the processor.
            known = np.einsum("ik,kj", np.atleast_2d(known_left), _as_columns(known_right))
        return values.of_numbers(known.reshape(size))
    rows, columns = (
        [{k: node for k, node in enumerate(line) if node is not ZERO} for line in lines.tolist()]
        for lines in (np.atleast_2d(left), _as_columns(right).T)
    )
    budget.spend(sum(map(len, rows)) * len(columns) // 8)
    budget.spend(2 * sum(len(row.keys() & column.keys()) for row in rows for column in columns))
    sums = (_inner(row, column) for row in rows for column in columns)
    return as_value(values.packed(sums, size))


def _inner(row: dict[int, Node], column: dict[int, Node]) -> Node:
    shared = list(filter(column.__contains__, row))
    return sum_of_products([row[k] for k in shared], [column[k] for k in shared])


def _sum(terms: list[Node]) -> Node:
    """`total`. Each term is taken for a constant times the rest, as in `sum(A[i] * x)`."""
    pairs = [
        term.args if term.op == "mul" and term.args[0].op == "constant" else (ONE, term)
        for term in terms
        if term is not ZERO
    ]
    return sum_of_products([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _as_columns(array: NDArray[Any]) -> NDArray[Any]:
    return array if array.ndim == 2 else array[:, None]


def _dot(budget: Budget, a: Value, b: Value) -> Value:
    if isinstance(a, Node) or isinstance(b, Node):
        return values.elementwise(budget, operator.mul, a, b)
    return matrix_product(budget, a, b)


def _axis(array: Objects, axis: Value) -> int:
    at = whole(axis, "an axis")
    if not -array.ndim <= at < array.ndim:
        raise ExpressionError(f"there is no axis {at} in {shape_of(array.shape)}")
    return at


def _lines(budget: Budget, x: Value, axis: Value | None) -> Objects:
    """`x` with `axis` last; with none, flattened."""
    array = as_array(x)
    budget.spend(array.size + 1)
    return array.ravel() if axis is None else np.moveaxis(array, _axis(array, axis), -1)


def _reduced(
    combine: Callable[[list[Node]], Node], budget: Budget, x: Value, axis: Value | None = None
) -> Value:
    lines = _lines(budget, x, axis)
    size = lines.shape[:-1]
    return as_value(values.packed((combine(lines[at].tolist()) for at in np.ndindex(size)), size))


def _mean(nodes: list[Node]) -> Node:
    return total(_some(nodes)) / len(nodes)


def _some(nodes: list[Node]) -> list[Node]:
    if not nodes:
        raise ExpressionError("this array is empty")
    return nodes


def _cumsum(budget: Budget, x: Value, axis: Value | None = None) -> Value:
    lines = _lines(budget, x, axis)
    sums = (node for at in np.ndindex(lines.shape[:-1]) for node in accumulate(lines[at].tolist()))
    result = values.packed(sums, lines.shape)
    return result if axis is None else np.moveaxis(result, -1, _axis(result, axis))


def _filled(fill: Node, budget: Budget, *sizes: Value) -> Objects:
    size = tuple(whole(node, "a size", 0) for each in sizes for node in values.flat(each)[:9])
    budget.allocate(size)
    return values.spread(fill, size).copy()


def _eye(budget: Budget, n: Value, m: Value | None = None) -> Value:
    size = whole(n, "a size", 0), whole(n if m is None else m, "a size", 0)
    budget.allocate(size)
    return values.of_numbers(np.eye(*size))


def _diag(budget: Budget, x: Value, k: Value = ZERO) -> Value:
    array, offset = as_array(x), whole(k, "a diagonal's offset")
    if array.ndim == 2:
        return np.diagonal(array, max(min(offset, array.shape[1]), -len(array)))
    if array.ndim != 1:
        raise ExpressionError(f"diag takes a vector or a matrix; found {shape_of(array.shape)}")
    budget.allocate(size := (len(array) + abs(offset),) * 2)
    matrix, along = values.spread(ZERO, size).copy(), np.arange(len(array))
    matrix[along + max(-offset, 0), along + max(offset, 0)] = array
    return matrix


def _roll(budget: Budget, x: Value, shift: Value, axis: Value | None = None) -> Value:
    array = as_array(x)
    budget.allocate(array.shape)
    at = None if axis is None else _axis(array, axis)
    return as_value(np.roll(array, whole(shift, "roll's shift"), at))


def _concat(budget: Budget, *parts: Value) -> Value:
    arrays = [np.atleast_1d(as_array(part)) for part in parts]
    for array in arrays:
        if array.shape[1:] != arrays[0].shape[1:]:
            raise ExpressionError(
                f"concat joins along the first axis, so the others must agree; found the shapes "
                f"{arrays[0].shape} and {array.shape}"
            )
    budget.allocate((sum(map(len, arrays)), *arrays[0].shape[1:]))
    return np.concatenate(arrays)


def _range(budget: Budget, *bounds: Value) -> Value:
    numbers = [whole(each, "an argument of range") for each in bounds]
    if numbers[2:] == [0]:
        raise ExpressionError("range's step must not be 0")
    span = range(*numbers)
    budget.allocate((len(span),))
    budget.spend(len(span))
    return values.of_numbers(np.array(span, np.float64))


def _reduction(combine: Callable[[list[Node]], Node]) -> ArrayFunction:
    return ArrayFunction(partial(_reduced, combine), ("x", "axis"), optional=1)


ARRAY_FUNCTIONS = {
    "sum": _reduction(_sum),
    "prod": _reduction(lambda nodes: reduce(operator.mul, nodes, ONE)),
    "mean": _reduction(_mean),
    "cumsum": ArrayFunction(_cumsum, ("x", "axis"), optional=1),
    "dot": ArrayFunction(_dot, ("a", "b")),
    "diag": ArrayFunction(_diag, ("x", "k"), optional=1),
    "eye": ArrayFunction(_eye, ("n", "m"), optional=1),
    "zeros": ArrayFunction(lambda *args: as_value(_filled(ZERO, *args)), ("n",), variadic=True),
    "ones": ArrayFunction(lambda *args: as_value(_filled(ONE, *args)), ("n",), variadic=True),
    "roll": ArrayFunction(_roll, ("x", "shift", "axis"), optional=1),
    "concat": ArrayFunction(_concat, ("a",), variadic=True),
    "transpose": ArrayFunction(lambda _, x: as_value(as_array(x).T), ("x",)),
    "range": ArrayFunction(_range, ("start", "stop", "step"), optional=2),
}
#: `min(x)` and `max(x)` of one array.
EXTREMES = {
    "min": partial(_reduced, lambda nodes: reduce(minimum, _some(nodes))),
    "max": partial(_reduced, lambda nodes: reduce(maximum, _some(nodes))),
}
