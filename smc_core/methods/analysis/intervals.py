"""Whether some value of the states can rule a reading out, by interval arithmetic on the graph."""

import math

from smc_core.distributions import FAMILIES, Distribution, support
from smc_core.distributions.family import NONNEGATIVE, POSITIVE, PROBABILITY
from smc_core.graph.nodes import Node, apply, ordered, symbols
from smc_core.language.model import Model

Interval = tuple[float, float]

_ANY: Interval = (-math.inf, math.inf)
_RISING = ("exp", "expm1", "log", "log1p", "logistic", "sqrt", "tanh", "add", "min", "max")
_FIXED = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "hypot": (0.0, math.inf)}
_FIXED |= dict.fromkeys(("less", "less_equal", "equal"), (0.0, 1.0))
#: Operations that can hold one value over a whole region of states.
_FLAT = ("min", "max", "where", "floor", "less", "less_equal", "equal", "cell")


def can_vanish(law: Distribution, model: Model) -> bool:
    """False only if every reading that some states allow is allowed by almost all of them."""

    def varies(node: Node) -> bool:
        return not symbols(node).isdisjoint(model.states)

    if any(map(varies, {"uniform": law.args, "binomial": law.args[:1]}.get(law.name, ()))):
        return True
    if law.name == "when":
        return can_vanish(law.parts[0], model)
    rules = FAMILIES[law.name].rules or [NONNEGATIVE] * len(law.args)
    for argument, rule in zip(law.args, rules, strict=True):
        if not varies(argument):
            continue
        # A factor that is the same for all states, such as an exposure, rules out all or none.
        while rule is not PROBABILITY and argument.op in ("mul", "div"):
            sides = [side for side in argument.args if varies(side) or side.value < 0]
            if len(sides) > 1:
                break
            argument = sides[0]
        low, high = _interval(argument, model)
        ends = (0, 1 if rule is PROBABILITY else math.inf)
        if math.isnan(low):
            return True
        if rule in (POSITIVE, NONNEGATIVE, PROBABILITY):
            rests = any(node.op in _FLAT and varies(node) for node in ordered([argument]))
            touches = low == 0 or (rule is PROBABILITY and high == 1)
            if low < ends[0] or high > ends[1] or (rests and touches):
                return True
    return any(can_vanish(part, model) for part in law.parts)


def _interval(root: Node, model: Model) -> Interval:
    """NaN if some states may give no number."""
    found: dict[Node, Interval] = {}
    moving: set[Node] = set()
    for node in ordered([root]):
        if node.label in model.states or not moving.isdisjoint(node.args):
            moving.add(node)
        found[node] = _combined(node, [found[arg] for arg in node.args], model)
        if math.isnan(sum(map(abs, found[node]))):
            if node in moving:
                return math.nan, math.nan
            found[node] = (0, math.inf) if node.op in ("sqrt", "pow") else _ANY
    return found[root]


def _combined(node: Node, parts: list[Interval], model: Model) -> Interval:
    if node.is_constant:
        return node.value, node.value
    if node.op == "symbol":
        values = support(model.params[node.label]) if node.label in model.params else None
        return (values.low, values.high) if values else _ANY
    (a, b), (c, d) = parts[0], parts[-1]
    match node.op:
        case "cell":
            return float(model.table_data.min()), float(model.table_data.max())
        case op if op in _RISING:
            low, high = (apply(op, *ends).value for ends in zip(*parts, strict=True))
            return low, high
        case "sub":
            return a - d, b - c
        case "abs":
            return max(a, -b, 0), max(-a, b)
        case "mul" if node.args[0] is node.args[1]:
            return _times((max(a, -b, 0), max(-a, b)), (max(a, -b, 0), max(-a, b)))
        case "mul":
            return _times((a, b), (c, d))
        case "div" if c >= 0 and d > 0:
            return _times((a, b), (1 / d, 1 / c if c else math.inf))
        case "pow" if a >= 0 or (c == d and c % 2 == 0):
            return 0, math.inf
        case "pow" if not (c == d and c % 1 == 0):
            return math.nan, math.nan
        case "where":
            return min(parts[1][0], c), max(parts[1][1], d)
    return _FIXED.get(node.op, _ANY)


def _times(left: Interval, right: Interval) -> Interval:
    products = [x * y if x and y else 0.0 for x in left for y in right]
    return min(products), max(products)
