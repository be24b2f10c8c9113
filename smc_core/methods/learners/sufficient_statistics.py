"""Split a log density into a sum of (function of the parameters) times (function of the data).

The data's factors are then sufficient statistics: their sums fix the function that EM maximises.
"""

from collections import Counter
from collections.abc import Collection
from functools import partial
from math import prod

from smc_core.distributions import Distribution, log_density
from smc_core.distributions.terms import log_complement
from smc_core.graph.functions import exp, log, sqrt, square, total, where
from smc_core.graph.nodes import (
    ONE,
    ZERO,
    Node,
    apply,
    ordered,
    rebuild,
    substitute,
    symbol,
    symbols,
)
from smc_core.methods.interface import common

MAX_STATISTICS = 200
#: Each `where` between parameters doubles the cases; only so many are taken apart.
_MAX_CHOICES = 5

#: Functions of the parameters alone that are multiplied together.
Product = tuple[Node, ...]
#: A sum: for each product, the function of the data that multiplies it.
Terms = dict[Product, Node]


class NotSeparableError(Exception):
    """No fixed number of statistics holds what the data say about the parameters."""


def statistics(law: Distribution, value: Node, parameters: Collection[str]) -> dict[Node, Node]:
    """Each function of the `parameters` in the log density at `value`, with its statistic.

    Where a law hides a further variable (a mixture's part, a Student t's precision), the
    statistic is an expectation over it, at the parameters' present values: the `common` ones.
    """
    separated = _Separation(parameters).terms(_kernel(law, value, parameters))
    return {_multiplied(key): data for key, data in separated.items() if key}


def _kernel(law: Distribution, x: Node, parameters: Collection[str], depth: int = 0) -> Node:
    """The log density in its plainest form, less what the parameters have no part in."""
    if symbols(*law.nodes()).isdisjoint(parameters):
        return ZERO
    for node in ordered(law.args) if depth < _MAX_CHOICES else ():
        if node.op == "where" and _chooses_by_data(node, parameters):
            sides = (law.map(partial(_replaced, old=node, new=side)) for side in node.args[1:])
            return where(node.args[0], *(_kernel(side, x, parameters, depth + 1) for side in sides))
    present = {name: symbol(common(name)) for name in parameters}
    a, b = law.args[0], law.args[-1]
    match law.name:
        case "normal" | "lognormal" | "half_normal":
            error = {"normal": x - a, "lognormal": log(x) - a, "half_normal": x}[law.name]
            return -0.5 * square(error / b) - log(b)
        case "student_t" if symbols(a).isdisjoint(parameters):
            spread = square((x - law.args[1]) / b)
            return -0.5 * substitute((a + 1) / (a + spread), present) * spread - log(b)
        case "laplace":
            return -abs(x - a) / b - log(b)
        case "von_mises":
            closeness = total(apply(op, x) * apply(op, a) for op in ("cos", "sin"))
            return b * closeness - (log(apply("i0e", b)) + b)
        case "exponential":
            return log(a) - a * x
        case "gamma":
            return a * log(b) + a * log(x) - b * x - apply("gammaln", a)
        case "inv_gamma":
            return a * log(b) - a * log(x) - b / x - apply("gammaln", a)
        case "beta":
            return a * log(x) + b * log_complement(x) - apply("betaln", a, b)
        case "poisson":
            return x * log(a) - a
        case "bernoulli" | "binomial":
            return x * log(b) + ((a if law.name == "binomial" else ONE) - x) * log_complement(b)
        case "neg_binomial" if symbols(b).isdisjoint(parameters):
            return x * log(a) - (x + b) * log(a + b)
        case "categorical":
            chosen = total(where(x - k, 0, 1) * log(p) for k, p in enumerate(law.args))
            return chosen - log(total(law.args))
        case "when":
            return where(a, _kernel(law.parts[0], x, parameters), 0)
        case "mixture":
            whole, terms = log_density(law, x) + log(total(law.args)), []
            for weight, part in zip(law.args, law.parts, strict=True):
                share = substitute(weight * exp(log_density(part, x) - whole), present)
                terms.append(where(share, share * (log(weight) + _kernel(part, x, parameters)), 0))
            return total(terms) - log(total(law.args))
    raise NotSeparableError


def _chooses_by_data(node: Node, parameters: Collection[str]) -> bool:
    return symbols(node.args[0]).isdisjoint(parameters) and not symbols(node).isdisjoint(parameters)


def _replaced(root: Node, old: Node, new: Node) -> Node:
    nodes: dict[Node, Node] = {}
    for node in ordered([root]):
        args = tuple(nodes[arg] for arg in node.args)
        nodes[node] = new if node is old else rebuild(node, args)
    return nodes[root]


def _multiplied(key: Product) -> Node:
    return prod(key, start=ONE)


class _Separation:
    def __init__(self, parameters: Collection[str]) -> None:
        self._parameters = parameters
        #: One order for each product, so that a * b and b * a share a statistic.
        self._orders: dict[frozenset[tuple[Node, int]], Product] = {}

    def terms(self, root: Node) -> Terms:
        """`root` as sum_k f_k(parameters) s_k(data), or else `NotSeparableError`."""
        found: dict[Node, Terms] = {}
        for node in ordered([root]):
            parts = [found[arg] for arg in node.args]
            if node.op == "symbol" and node.label in self._parameters:
                found[node] = {(node,): ONE}
            elif all(part.keys() <= {()} for part in parts):
                found[node] = {(): node}
            elif all(data.is_constant for part in parts for data in part.values()):
                found[node] = {(node,): ONE}
            else:
                found[node] = self._combined(node, parts)
            if len(found[node]) > MAX_STATISTICS:
                raise NotSeparableError
        return found[root]

    def _product(self, left: Terms, right: Terms) -> Terms:
        result: Terms = {}
        for a, x in left.items():
            for b, y in right.items():
                key = self._orders.setdefault(frozenset(Counter(a + b).items()), a + b)
                result[key] = result.get(key, ZERO) + x * y
        return result

    def _combined(self, node: Node, parts: list[Terms]) -> Terms:
        a, b = parts[0], parts[-1]
        match node.op:
            case "add" | "sub":
                return {key: apply(node.op, a.get(key, ZERO), b.get(key, ZERO)) for key in a | b}
            case "mul":
                return self._product(a, b)
            case "where" if a.keys() <= {()}:
                sides = parts[1] | b
                return {
                    k: where(node.args[0], parts[1].get(k, ZERO), b.get(k, ZERO)) for k in sides
                }
            case "div" | "ratio":
                own, data = _factors(b)
                return self._product(a, _term(1 / own, 1 / data))
            case "exp" if all(data.is_constant for key, data in a.items() if key):
                own = total(_multiplied(key) * data for key, data in a.items() if key)
                return _term(exp(own), exp(a.get((), ZERO)))
            case "log":
                own, data = _factors(a)
                return {(log(abs(own)),): ONE, (): log(abs(data))}
            case "sqrt" | "abs":
                own, data = _factors(a)
                change = sqrt if node.op == "sqrt" else abs
                return _term(change(abs(own)), change(abs(data)))
            case "pow" if node.args[1].is_constant:
                own, data = _factors(a)
                return _term(own ** node.args[1], data ** node.args[1])
        raise NotSeparableError


def _factors(terms: Terms) -> tuple[Node, Node]:
    """The parameters' factor and the data's, of a sum that has only one term."""
    if len(terms) > 1:
        raise NotSeparableError
    [(key, data)] = terms.items()
    return _multiplied(key), data


def _term(own: Node, data: Node) -> Terms:
    return {(): own * data} if own.is_constant else {(own,): data}
