"""The language's operators and functions, as operations on the graph."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from smc_core.distributions import FAMILIES, MODIFIERS
from smc_core.graph import functions
from smc_core.graph.elementary import ELEMENTARY
from smc_core.graph.nodes import ONE, Node, apply
from smc_core.language.arrays.functions import ARRAY_FUNCTIONS
from smc_core.language.arrays.joint import JOINT


def _is_truth(x: Node, depth: int = 8) -> bool:
    """Whether `x` is plainly 0 or 1: a comparison, or what `and`, `or` and `!=` make of them."""
    if depth and (x.op in ("mul", "max") or (x.op == "sub" and x.args[0] is ONE)):
        return all(_is_truth(arg, depth - 1) for arg in x.args)
    return x is ONE or x.op in ("less", "less_equal", "equal")


def _truth(x: Node) -> Node:
    return x if _is_truth(x) else 1 - functions.equal(x, 0)


PREFIX: dict[str, Callable[[Node], Node]] = {
    "-": operator.neg,
    "+": lambda x: x,
    "not": lambda x: functions.equal(x, 0),
}

INFIX: dict[str, Callable[[Node, Node], Node]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "**": operator.pow,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": functions.equal,
    "!=": lambda a, b: 1 - functions.equal(a, b),
    "and": lambda a, b: _truth(a) * _truth(b),
    "or": lambda a, b: functions.maximum(_truth(a), _truth(b)),
}


class Function(NamedTuple):
    """A function that is `variadic` takes further arguments like its last."""

    build: Callable[..., Node]
    arguments: tuple[str, ...] = ("x",)
    variadic: bool = False


FUNCTIONS: dict[str, Function] = {
    **{
        name: Function(partial(apply, name))
        for name in (
            "exp", "log1p", "expm1", "sqrt", "abs", "sin", "cos", "tan", "tanh", "floor",
            "logistic",
        )
    },
    "log": Function(functions.log),
    "logit": Function(functions.logit, ("p",)),
    "wrap": Function(functions.wrap, ("angle",)),
    "atan2": Function(partial(apply, "atan2"), ("y", "x")),
    "hypot": Function(partial(apply, "hypot"), ("x", "y")),
    "min": Function(lambda *args: reduce(functions.minimum, args), ("a", "b"), variadic=True),
    "max": Function(lambda *args: reduce(functions.maximum, args), ("a", "b"), variadic=True),
    "where": Function(functions.where, ("condition", "a", "b")),
    **{name: Function(*function) for name, function in ELEMENTARY.items()},
}  # fmt: skip

#: Everything that a text may call, in an expression and after `~`.
FUNCTION_NAMES = (*FUNCTIONS, *ARRAY_FUNCTIONS, "interp", "lookup", "prev")
DISTRIBUTIONS = (*FAMILIES, *MODIFIERS, *JOINT, "when")
