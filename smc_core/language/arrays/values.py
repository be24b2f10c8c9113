"""What an expression stands for: one node, or a NumPy array of nodes."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.nodes import Node, constants, symbol
from smc_core.language.budget import Budget, ExpressionError
from smc_core.language.wording import shape_of

Shape = tuple[int, ...]
Objects = NDArray[np.object_]
#: An array here has at least one dimension.
Value = Node | Objects


class Conditions(np.ndarray[Any, np.dtype[np.object_]]):
    """An array that comparisons gave. Constant ones are then 0 or 1, and look like indices."""


def shape(value: Value) -> Shape:
    return () if isinstance(value, Node) else value.shape


def flat(value: Value) -> list[Node]:
    return [value] if isinstance(value, Node) else value.ravel().tolist()


def packed(items: Iterable[Any], size: Shape) -> Objects:
    """`items`, whatever they are, as an array of this shape."""
    return np.fromiter(items, object, math.prod(size)).reshape(size)


def as_array(value: Value) -> Objects:
    return packed([value], ()) if isinstance(value, Node) else value


def as_value(array: Any) -> Value:
    """What NumPy made of arrays of nodes."""
    result: Value = array if isinstance(array, Node) or array.ndim else array.item()
    return result


def of_numbers(numbers: NDArray[Any]) -> Value:
    return as_value(packed(constants(numbers.astype(float).ravel().tolist()), numbers.shape))


def numbers_of(value: Value) -> NDArray[np.float64] | None:
    """The elements' values, if they are all constant."""
    nodes = flat(value)
    if any(node.op != "constant" for node in nodes):
        return None
    return np.array([node.value for node in nodes], np.float64).reshape(shape(value))


def element_names(name: str, size: Shape) -> list[str]:
    """`F[0,0]`, `F[0,1]`, ... in row order; for a number, its own name."""
    if not size:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(size)]


def symbols_for(name: str, size: Shape, label: Callable[[str], str] = str) -> Value:
    return as_value(packed((symbol(label(each)) for each in element_names(name, size)), size))


def whole(value: Value, what: str, least: float = -math.inf) -> int:
    """A constant whole number. `what` names it in the error."""
    if not isinstance(value, Node):
        found = shape_of(value.shape)
    elif not value.is_constant:
        found = "something that is not known when the model is compiled"
    elif value.value.is_integer() and least <= value.value and abs(value.value) < 2**53:
        return int(value.value)
    else:
        found = f"{value.value:.15g}"
    bound = f" of at least {least}" if math.isfinite(least) else ""
    raise ExpressionError(f"{what} must be a constant whole number{bound}; found {found}")


def common_shape(shapes: Iterable[Shape]) -> Shape:
    """The shape to which all of these broadcast, by NumPy's rule."""
    found: Shape = ()
    for each in shapes:
        try:
            found = found if each == found else np.broadcast_shapes(found, each)
        except ValueError:
            raise ExpressionError(f"the shapes {found} and {each} do not combine") from None
    return found


def spread(value: Value, size: Shape) -> Objects:
    return np.broadcast_to(as_array(value), size, subok=True)


def each_of(budget: Budget, build: Callable[..., Any], values: Sequence[Any]) -> Objects:
    """`build` on the elements of arrays or nodes, broadcast together. Equal calls are made once."""
    size = common_shape(map(shape, values))
    budget.allocate(size)
    budget.spend(math.prod(size) * len(values) // 8)
    calls = list(zip(*(spread(value, size).ravel().tolist() for value in values), strict=True))
    distinct = dict.fromkeys(calls)
    budget.spend(len(distinct) * max(len(values) - 1, 1))
    results = {args: build(*args) for args in distinct}
    return packed(map(results.get, calls), size)


def elementwise(budget: Budget, build: Callable[..., Node], *values: Value) -> Value:
    for value in values:
        if not isinstance(value, Node):
            return each_of(budget, build, values)
    return build(*values)


def stacked(budget: Budget, items: Sequence[Value]) -> Objects:
    """The array whose rows are `items`."""
    inner = shape(items[0]) if items else ()
    for item in items:
        if shape(item) != inner:
            raise ExpressionError(
                f"an array's items must have one shape; found {shape_of(inner)} and "
                f"{shape_of(shape(item))}. To join them end to end, write concat(a, b)"
            )
    budget.allocate(size := (len(items), *inner))
    return packed((node for item in items for node in flat(item)), size)
