"""Symbolic derivatives of an expression graph, in reverse mode and in forward mode.

A derivative is a graph again, so it compiles like any other and can itself be differentiated.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from smc_core.graph.functions import (
    equal,
    exp,
    floor,
    log,
    log1p,
    logistic,
    maximum,
    minimum,
    sqrt,
    square,
    total,
    where,
)
from smc_core.graph.nodes import FOLDS, ONE, ZERO, Node, Operand, apply, as_node, ordered, symbol

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

#: Operations that are constant between jumps. A table's `cell` takes a whole index.
_STEPS = frozenset({"cell", "equal", "floor", "less", "less_equal"})


def gradient(root: Node, names: Sequence[str]) -> list[Node]:
    """The derivative of `root` by each of the symbols `names`.

    At a kink it is the derivative on one side. Nothing comes from the side of a `where`, `min` or
    `max` that is not taken, not even a NaN. Raises ValueError if a symbol acts through the
    argument of a random draw.
    """
    order = ordered([root])
    varying = {symbol(name) for name in names}
    for node in order:
        if node.op not in _STEPS and not varying.isdisjoint(node.args):
            varying.add(node)

    # Each node's adjoints, keyed by the condition (0 or 1) under which each counts. The condition
    # is applied only where paths meet, because multiplying by it would turn 0 * NaN into NaN.
    passed: dict[Node, dict[Node, Node]] = {root: {ONE: ONE}}
    found: dict[str, Node] = {}
    for node in reversed(order):
        if node not in varying or node not in passed:
            continue
        taken, adjoint = _merge(passed.pop(node))
        if node.op == "symbol":
            found[node.label] = where(taken, adjoint, 0)
        for index, arg in enumerate(node.args):
            if arg in varying and (share := _share(node, index, taken, adjoint)):
                condition, amount = share
                shares = passed.setdefault(arg, {})
                shares[condition] = shares.get(condition, ZERO) + amount
    return [found.get(name, ZERO) for name in names]


def tangents(roots: Sequence[Node], rates: Mapping[str, Node]) -> list[Node]:
    """Forward mode: sum_s (d root / d s) rates[s] for each of `roots`, over the symbols s.

    One pass serves any number of roots. It is for first derivatives only: where a rate is zero the
    result is zero, even under a square root of zero, and has no derivative of its own.
    """
    found: dict[Node, Node] = {symbol(name): rate for name, rate in rates.items()}
    for node in ordered(roots):
        inner = [found.get(arg, ZERO) for arg in node.args]
        if node.op in _STEPS or all(rate is ZERO for rate in inner):
            continue
        parts = []
        for index, rate in enumerate(inner):
            if rate is not ZERO and (share := _share(node, index, ONE, rate)):
                condition, amount = share
                singular = node.op in ("sqrt", "log", "pow", "hypot", "asin", "acos")
                parts.append(where(rate if singular else condition, amount, 0))
        found[node] = total(parts)
    return [found.get(root, ZERO) for root in roots]


def _merge(shares: dict[Node, Node]) -> tuple[Node, Node]:
    if len(shares) == 1:
        return next(iter(shares.items()))
    taken = ONE if ONE in shares else reduce(maximum, shares)
    return taken, total(where(condition, amount, 0) for condition, amount in shares.items())


def _share(node: Node, index: int, taken: Node, adjoint: Node) -> tuple[Node, Node] | None:
    """The condition under which `node`'s argument `index` gets an adjoint, and that adjoint."""
    match node.op, index:
        case ("where", 0) | ("guard", 1) | ("log_tail_ratio", 0 | 1):
            return None
        case "where", _:
            condition, first = node.args[0], index == 1
        case "max", _:
            condition, first = node.args[0] >= node.args[1], index == 0
        case "min", _:
            condition, first = node.args[0] <= node.args[1], index == 0
        case _ if node.op not in FOLDS:
            raise ValueError(f"a {node.op} draw has no derivative by its arguments")
        case _:
            return taken, adjoint * _partial(node, index)
    return (where(condition, taken, 0) if first else where(condition, 0, taken)), adjoint


def _partial(y: Node, index: int) -> Node:
    """The derivative of `y` by its argument `index`."""
    if len(y.args) == 1:
        return as_node(_UNARY[y.op](y.args[0], y))
    a, b, x = y.args[0], y.args[1], y.args[-1]
    match y.op, index:
        case ("add", _) | ("sub" | "mod" | "guard", 0):
            return ONE
        case "sub", _:
            return -ONE
        case "mul", _:
            return y.args[1 - index]
        case "div" | "ratio", _:
            return -y / b if index else 1 / b
        case "mod", _:
            return -floor((a - y) / b + 0.5)
        case "pow", _:
            return where(equal(a, 0), 0, y * log(a)) if index else b * a ** (b - 1)
        case "hypot", _:
            return y.args[index] / y
        case "atan2", _:
            return (-a if index else b) / (square(a) + square(b))
        case "betaln", _:
            return apply("psi", y.args[index]) - apply("psi", a + b)
        case "gammainc" | "gammaincc", 1:
            density = exp((a - 1) * log(x) - x - apply("gammaln", a))
            return density if y.op == "gammainc" else -density
        case "betainc" | "betaincc", 2:
            density = exp((a - 1) * log(x) + (b - 1) * log1p(-x) - apply("betaln", a, b))
            return density if y.op == "betainc" else -density
        case "stdtr", 1:
            log_kernel = -(a + 1) / 2 * log1p(square(x) / a)
            return exp(log_kernel - apply("betaln", a / 2, 0.5)) / sqrt(a)
    return _by_shape(y, index)


def _by_shape(y: Node, index: int) -> Node:
    """A distribution function has no closed derivative by a shape: a fourth-order difference."""
    shape = y.args[index]
    step = 1e-3 * minimum(shape, sqrt(shape))

    def at(steps: int) -> Node:
        return apply(y.op, *y.args[:index], shape + steps * step, *y.args[index + 1 :])

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def _trigamma(x: Node) -> Node:
    """The recurrence up to x + 10, then the asymptotic series; below zero, by reflection."""
    reflected = square(math.pi / apply("sin", math.pi * x))
    direct = _positive_trigamma(where(x > 0, x, 1 - x))
    return where(x > 0, direct, reflected - direct)


def _positive_trigamma(x: Node) -> Node:
    r = 1 / (x + 10)
    series = ZERO
    for bernoulli in (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6):
        series = square(r) * (bernoulli + series)
    near = total(square(1 / (x + k)) for k in range(10))
    return near + r * (1 + r / 2 + series)


def _sign(x: Node) -> Node:
    return where(x < 0, -1, 1)


#: Each function's derivative, from its argument and its value.
_UNARY: dict[str, Callable[[Node, Node], Operand]] = {
    "abs": lambda x, y: _sign(x),
    "acos": lambda x, y: -1 / sqrt((1 - x) * (1 + x)),
    "asin": lambda x, y: 1 / sqrt((1 - x) * (1 + x)),
    "atan": lambda x, y: 1 / (1 + square(x)),
    "cosh": lambda x, y: apply("sinh", x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * exp(-square(x)),
    "log10": lambda x, y: 1 / math.log(10) / x,
    "log2": lambda x, y: 1 / math.log(2) / x,
    "sinh": lambda x, y: apply("cosh", x),
    "cos": lambda x, y: -apply("sin", x),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: exp(x),
    "gammaln": lambda x, y: apply("psi", x),
    "i0e": lambda x, y: apply("i1e", x) - _sign(x) * y,
    "i1e": lambda x, y: apply("i0e", x) - where(equal(x, 0), 0.5, y / x) - _sign(x) * y,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "log_ndtr": lambda x, y: exp(-0.5 * square(x) - _LOG_ROOT_TWO_PI - y),
    "logistic": lambda x, y: y * logistic(-x),
    "ndtr": lambda x, y: exp(-0.5 * square(x) - _LOG_ROOT_TWO_PI),
    "ndtri": lambda x, y: exp(0.5 * square(y) + _LOG_ROOT_TWO_PI),
    "ndtri_exp": lambda x, y: exp(x + 0.5 * square(y) + _LOG_ROOT_TWO_PI),
    "nonnegative": lambda x, y: 1,
    "psi": lambda x, y: _trigamma(x),
    "sin": lambda x, y: apply("cos", x),
    "sqrt": lambda x, y: 0.5 / y,
    "tan": lambda x, y: 1 + square(y),
    "tanh": lambda x, y: 4 * logistic(2 * x) * logistic(-2 * x),
}
