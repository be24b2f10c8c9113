"""The pivots of a covariance that is known only at run time, and which of them are always zero.

An expression is always zero if it is zero in exact arithmetic at a random point (the
Schwartz-Zippel test). The arithmetic is modulo a prime. What is not a sum, product or quotient
counts as a variable of its own, so an identity such as sin^2 + cos^2 = 1 is missed.
"""

import math
import random
from fractions import Fraction

from smc_core.graph.functions import where
from smc_core.graph.nodes import ZERO, Node

_PRIME = 2**127 - 1


def unless_zero(pivot: Node, value: Node, above: Node = ZERO, below: Node = ZERO) -> Node:
    """`value`; but 0 if `pivot` is from `below` to `above`, and NaN if it is lower."""
    return where(pivot > above, value, where(pivot >= below, 0, math.nan))


def zero_tests(node: Node) -> tuple[Node, ...]:
    """The two comparisons, if `node` is an `unless_zero`. No text can write its NaN."""
    if node.op != "where" or (rest := node.args[2]).op != "where":
        return ()
    test, zero, lost = rest.args
    is_one = (
        test.op == "less_equal" and zero is ZERO and lost.is_constant and math.isnan(lost.value)
    )
    return (node.args[0], test) if is_one else ()


class RandomPoint:
    """Values of nodes at one point. It remembers them, so shared parts are computed once."""

    def __init__(self) -> None:
        self._values: dict[Node, int] = {}
        self._random = random.Random(0)

    def vanishes(self, root: Node) -> bool:
        values, pending = self._values, [root]
        while pending:
            if (node := pending.pop()) in values:
                continue
            args = node.args[1:2] if zero_tests(node) else node.args * _is_rational(node)
            if lacking := [arg for arg in args if arg not in values]:
                pending += [node, *lacking]
            else:
                values[node] = self._value(node, [values[arg] for arg in args]) % _PRIME
        return values[root] == 0

    def _value(self, node: Node, args: list[int]) -> int:
        match node.op, args:
            case "constant", _ if math.isfinite(node.value):
                return _quotient(*_as_written(node.value).as_integer_ratio())
            case "add", [a, b]:
                return a + b
            case "sub", [a, b]:
                return a - b
            case "mul", [a, b]:
                return a * b
            case "pow", [a, _]:
                return pow(a, int(node.args[1].value), _PRIME)
            case _, [a, b]:
                return _quotient(a, b)
            case _, [value]:
                return value
        return self._random.randrange(1, _PRIME)


def _is_rational(node: Node) -> bool:
    if node.op == "pow":
        return node.args[1].value > 0 and node.args[1].value.is_integer()
    return node.op in ("add", "sub", "mul", "div", "ratio")


def _quotient(a: int, b: int) -> int:
    """0 if `b` is, as the inverse of a zero pivot is."""
    return a * pow(b, -1, _PRIME) if b else 0


def _as_written(value: float) -> Fraction:
    """The simple fraction, such as 1/3, of which `value` is the rounding; or else `value`."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - value) <= 4 * math.ulp(value) else Fraction(value)


def factors(root: Node) -> set[Node]:
    """Nodes of which one is zero just when `root` is."""
    found: set[Node] = set()
    seen, pending = {root}, [root]
    while pending:
        node = pending.pop()
        if _is_rational(node) and node.op not in ("add", "sub"):
            inner = set(node.args if node.op == "mul" else node.args[:1])
            pending += inner - seen
            seen |= inner
        elif not node.is_constant:
            found.add(node)
    return found
