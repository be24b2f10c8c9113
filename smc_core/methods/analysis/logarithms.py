"""Rewrite a model in the logarithms of its positive variables, where it may be linear and normal.

A lognormal variable x becomes a normal one under the same name, and is read as exp(x). So does a
formula that is a positive multiple of an exponential, such as `prev(n) * exp(r + e)`. Products,
quotients and powers are gathered as c exp(z), where no random variable is in c, so that
log(c exp(z)) becomes log(c) + z however it was spelled.
"""

from dataclasses import dataclass, replace

from smc_core.distributions import Distribution
from smc_core.graph.functions import exp, log, sqrt, where
from smc_core.graph.nodes import ONE, ZERO, Node, ordered, rebuild, symbols
from smc_core.language.model import Law, Model, previous
from smc_core.methods.analysis.intervals import is_positive
from smc_core.methods.analysis.noiseless import noiseless

#: (c, z), for c exp(z).
Product = tuple[Node, Node]


@dataclass(frozen=True)
class InLogarithms:
    model: Model
    #: The states, lets and reports whose names now stand for their logarithms.
    logged: frozenset[str]
    #: For each lognormal channel, the normal one of its logarithm that takes its place.
    channels: dict[str, str]


def in_logarithms(model: Model) -> InLogarithms | None:
    """The same model with all that can be in logarithms; None if that changes no statement."""
    steady = noiseless(model)
    random = {name for name in model.transition if name not in steady}
    logged = random - model.angles
    while True:
        rewriter = _Rewriter(model, random, logged)
        laws = [(n, law) for group in (model.init, model.transition) for n, law in group.items()]
        unfit = {name for name, law in laws if name in logged and rewriter.log_law(law) is None}
        if not unfit:
            break
        logged -= unfit

    def rewritten(name: str, law: Law) -> Law:
        if name in logged and (in_logs := rewriter.log_law(law)) is not None:
            return in_logs
        return rewriter.plain(law) if isinstance(law, Node) else law.map(rewriter.plain)

    channels, observations, reports = {}, {}, {}
    for name, law in model.observations.items():
        law = law.map(rewriter.plain)
        if law.name == "lognormal" and symbols(*law.args) & random:
            channels[name], law = f"log({name})", Distribution("normal", law.args)
        observations[channels.get(name, name)] = law
    for name, report in model.reports.items():
        varies = symbols(report) & random and name not in model.angles
        logarithm = rewriter.logarithm(report) if varies else None
        reports[name] = rewriter.plain(report) if logarithm is None else logarithm
        logged |= set() if logarithm is None else {name}
    init, transition = (
        {name: rewritten(name, law) for name, law in group.items()}
        for group in (model.init, model.transition)
    )
    if (init, transition, observations) == (model.init, model.transition, model.observations):
        return None
    changed = replace(
        model,
        init=init,
        transition=transition,
        observations=observations,
        reports=reports,
        proposals={},
    )
    return InLogarithms(changed, frozenset(logged), channels)


class _Rewriter:
    """Rewrites expressions over the `random` variables, of which the `logged` are logarithms."""

    def __init__(self, model: Model, random: set[str], logged: set[str]) -> None:
        self._model = model
        self._random = random | set(map(previous, random))
        self._logged = logged | set(map(previous, logged))
        self._plain: dict[Node, Node] = {}
        self._products: dict[Node, Product | None] = {}
        self._varying: set[Node] = set()

    def plain(self, root: Node) -> Node:
        """The same quantity, over the new variables."""
        for node in ordered([root]):
            if node not in self._plain:
                self._visit(node)
        return self._plain[root]

    def logarithm(self, root: Node) -> Node | None:
        """log(root), if `root` is c exp(z) for a c that is known to be positive."""
        self.plain(root)
        product = self._products[root]
        if product is None or not is_positive(product[0], self._model):
            return None
        return log(product[0]) + product[1]

    def log_law(self, law: Law) -> Law | None:
        """The law of a variable's logarithm, if it has a normal one or a formula."""
        if isinstance(law, Node):
            return self.logarithm(law)
        return Distribution("normal", law.args).map(self.plain) if law.name == "lognormal" else None

    def _visit(self, node: Node) -> None:
        plain, product = node, None
        if node.op == "symbol" and node.label in self._random:
            self._varying.add(node)
            if node.label in self._logged:
                plain, product = exp(node), (ONE, node)
        elif self._varying.isdisjoint(node.args):
            product = node, ZERO
        else:
            self._varying.add(node)
            plain = rebuild(node, tuple(self._plain[arg] for arg in node.args))
            product = self._gathered(node)
            if node.op == "log" and (inner := self._products[node.args[0]]):
                plain = log(inner[0]) + inner[1]
        self._plain[node], self._products[node] = plain, product

    def _gathered(self, node: Node) -> Product | None:
        first, last = node.args[0], node.args[-1]
        if node.op == "exp":
            return ONE, self._plain[first]
        if node.op == "pow" and last in self._varying:
            base = self.logarithm(first)
            return None if base is None else (ONE, base * self._plain[last])
        parts = [part for arg in node.args if (part := self._products[arg])]
        if len(parts) < len(node.args):
            return None
        (c, z), (d, w) = parts[0], parts[-1]
        match node.op:
            case "mul":
                return c * d, z + w
            case "div" | "ratio":
                return c / d, z - w
            case "pow":
                return ONE if c is ONE else c**last, last * z
            case "sqrt":
                return sqrt(c), 0.5 * z
            case "abs":
                return abs(c), z
            case "add" | "sub" | "min" | "max" if z is w:
                return rebuild(node, (c, d)), z
            case "where" if first not in self._varying:
                return where(first, parts[1][0], d), where(first, parts[1][1], w)
        return None
