"""Interval arithmetic on the graph: whether a reading can be ruled out, or a factor be zero."""

import math

from smc_core.distributions import FAMILIES, Distribution, edges, support, unmodified
from smc_core.distributions.expansions import EXPANSIONS
from smc_core.distributions.family import NONNEGATIVE, POSITIVE, PROBABILITY
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.elementary import sinc
from smc_core.graph.nodes import Node, apply, ordered, symbols
from smc_core.language.model import Model

Interval = tuple[float, float]

_ANY: Interval = (-math.inf, math.inf)
_RISING = {"exp", "expm1", "log", "log1p", "logistic", "sqrt", "tanh", "add", "min", "max"}
_RISING |= {"atan", "asin", "sinh", "log10", "log2", "erf", "ndtr", "floor"}
_FIXED = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "hypot": (0.0, math.inf)}
_FIXED |= dict.fromkeys(("less", "less_equal", "equal"), (0.0, 1.0))
#: Just below the least values of log Gamma on the positive numbers, and of sinc.
_LEAST_LOG_GAMMA, _LEAST_SINC = -0.1215, -0.2173
#: Operations that can hold one value over a whole region of states.
_FLAT = ("min", "max", "where", "floor", "less", "less_equal", "equal", "cell")


def can_vanish(law: Distribution, model: Model) -> bool:
    """False only if every reading that some states allow is allowed by almost all of them."""

    def varies(node: Node) -> bool:
        return not symbols(node).isdisjoint(model.states)

    if any(map(varies, edges(law))):
        return True
    if nested := unmodified(law):
        return can_vanish(nested[1], model)
    if law.name == "when":
        return can_vanish(law.parts[0], model)
    if law.name == "factor":
        return varies(law.args[0]) and not _interval(law.args[0], model)[0] > -math.inf
    rules = (FAMILIES | EXPANSIONS)[law.name].rules or [NONNEGATIVE] * len(law.args)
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


def is_positive(root: Node, model: Model) -> bool:
    """Whether `root` is above zero at any inputs and times, for almost all parameters."""
    positive: dict[Node, bool] = {}
    smooth: set[Node] = set()
    for node in ordered([root]):
        signs = [positive[arg] for arg in node.args]
        if node.op == "symbol":
            if node.label in model.params and is_continuous(model.params[node.label]):
                smooth.add(node)
        elif node.op not in _FLAT and smooth.issuperset(node.args):
            smooth.add(node)
        match node.op:
            case "constant":
                positive[node] = node.value > 0
            case "exp" | "logistic":
                positive[node] = True
            case "symbol" if node.label == "dt":
                positive[node] = True
            case "add" | "mul" | "div" | "ratio" | "min" | "sqrt" | "abs" if all(signs):
                positive[node] = True
            case "max" | "pow" if signs[0] or (node.op == "max" and signs[1]):
                positive[node] = True
            case "where":
                positive[node] = signs[1] and signs[2]
            case _:
                # A smooth function of continuous parameters is almost never at its lower bound.
                low, high = _interval(node, model)
                positive[node] = low > 0 or (low == 0 < high and node in smooth)
    return positive[root]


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
        case "acos":
            return apply("acos", b).value, apply("acos", a).value
        case "cosh":
            return apply("cosh", max(a, -b, 0)).value, apply("cosh", max(-a, b)).value
        case "gammaln" if a >= 0:
            return _LEAST_LOG_GAMMA, max(apply("gammaln", end).value for end in (a, b))
        case "where" if _is_sinc(node):
            return _LEAST_SINC, 1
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


def _is_sinc(node: Node) -> bool:
    """Its last branch divides by pi x."""
    last = node.args[-1]
    return last.op == "div" and last.args[1].op == "mul" and node is sinc(last.args[1].args[1])


def _times(left: Interval, right: Interval) -> Interval:
    products = [x * y if x and y else 0.0 for x in left for y in right]
    return min(products), max(products)
