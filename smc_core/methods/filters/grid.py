"""The grid filter (Kitagawa 1987): the filtering recursion by quadrature, for one continuous state.

With nodes z_j whose cells have widths h_j, a transition density f and a likelihood g,

    predicted_j = h_j sum_i mass_i f(z_j | z_i)
    p(y_t | y_1, ..., y_(t-1)) = sum_j predicted_j g(y_t | z_j)

and the new masses are the terms of that last sum, normalised. It has no Monte Carlo noise. The
nodes lie on a scale where the state is unbounded, so that its density has no edge.

This module writes f, g and the estimates as graphs. `kernels/grid/` chooses the nodes and sums.
"""

import math
from dataclasses import dataclass

from smc_core.config import Config
from smc_core.distributions import Distribution, edges, is_circular, log_density, moments, support
from smc_core.distributions.terms import LOG_ROOT_TWO_PI
from smc_core.distributions.transforms import from_real, log_jacobian
from smc_core.graph import collective
from smc_core.graph.functions import (
    equal,
    exp,
    guard,
    log,
    maximum,
    minimum,
    nonnegative,
    sqrt,
    total,
    where,
)
from smc_core.graph.nodes import (
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    ordered,
    substitute,
    symbol,
    symbols,
)
from smc_core.kernels.grid.layout import MAX_NEEDLES
from smc_core.language.model import Model, previous
from smc_core.methods import summaries
from smc_core.methods.analysis.chain import VARIABLE, Chain, NoChainError
from smc_core.methods.analysis.differentiability import jumps
from smc_core.methods.filters.tail_cutoff import reading_density
from smc_core.methods.interface import BELIEVED, Belief

#: The symbols of a node; of the source's node, and the map `OFFSET + STRETCH * node` at which its
#: density is taken; and of the depth, in nats, to which tails are kept.
NODE, SOURCE, OFFSET, STRETCH, DEPTH = ".node", ".source", ".offset", ".stretch", ".depth"
#: In the estimates' graphs: the log of a cell's mass, and of its point's weight.
LOG_MASS, LOG_WEIGHT = ".log_mass", ".log_weight"
#: Cells with less mass are left out of the estimates, where one odd value would spoil a report.
_NEGLIGIBLE = -25.0
#: A prediction may lack this much mass through quadrature alone. Usual models lack under 2e-5.
_LEAK = 0.01
#: The furthest that a first mesh follows a power tail, in its scales.
_FURTHEST = 1e4


@dataclass(frozen=True)
class Part:
    """One part of a transition, as graphs of the source's node."""

    log_share: Node
    #: Where it lands on the grid's scale; the width of its narrowest feature; and how many of
    #: those widths it takes to fall to the depth.
    centre: Node
    scale: Node
    reach: Node
    #: Its log density at `OFFSET + STRETCH * NODE` given `SOURCE`; None if it is normal.
    log_density: Node | None = None


@dataclass(frozen=True)
class Stage:
    """One way of reaching a reading: from `init`, by a transition, or at the same instant."""

    parts: tuple[Part, ...]
    #: The log likelihood at `NODE`, then the log density of each part of a channel's mixture.
    likelihoods: tuple[Node, ...]
    has_power_tails: bool


class GridGraphs:
    """The graphs of a model's grid filter. It raises `NoChainError` if the chain suits no grid.

    `moved` says which link gave the states: `init`, or a transition. Each has its own scale.
    """

    def __init__(self, model: Model, chain: Chain, leaps: bool = False) -> None:
        """A chain that `leaps` takes all of a row's transitions as one, and reads their count."""
        self.model, self.chain, self.leaps = model, chain, leaps
        self._present = {
            name: equal(symbol(name), symbol(name)) * symbol(BELIEVED)
            for name in model.observations
        }
        self._links = chain.first, chain.later
        self._scales = [_scale_of(link.law, model, link is chain.first) for link in self._links]
        stay = (Part(ZERO, symbol(NODE), ZERO, sqrt(2 * symbol(DEPTH))),)
        #: In the order of `kernels/grid/layout.py`.
        self.stages = (
            self._stage(False, False),
            self._stage(True, False),
            self._stage(True, True),
            *(Stage(stay, self._likelihoods(moved), False) for moved in (False, True)),
        )

    def states(self, moved: bool, node: str = NODE) -> dict[str, Node]:
        """Each state's value at a node."""
        scale, value = self._scales[moved], symbol(node)
        known = {VARIABLE: from_real(scale, value) if scale else value}
        return {name: substitute(each, known) for name, each in self._links[moved].states.items()}

    def _channels(self, moved: bool) -> dict[str, Distribution]:
        states = self.states(moved)
        return {name: _given(law, states) for name, law in self.model.observations.items()}

    def _likelihoods(self, moved: bool) -> tuple[Node, ...]:
        channels, present = self._channels(moved), self._present
        whole = total(
            where(present[name], reading_density(law, symbol(name)), 0)
            for name, law in channels.items()
        )
        needles = [
            where(present[name], reading_density(part, symbol(name)), 0)
            for name, law in channels.items()
            for part in (law.parts if law.name == "mixture" else ())
            if NODE in symbols(*part.nodes())
        ]
        return guard(whole, total(self.states(moved).values())), *needles[:MAX_NEEDLES]

    def _stage(self, moved: bool, source_moved: bool) -> Stage:
        law, scale = self._links[moved].law, self._scales[moved]
        shares = [log(w) - log(total(law.args)) for w in law.args] if law.parts else [ZERO]

        at_node, at_source = (
            {previous(name): x for name, x in self.states(source_moved, node).items()}
            for node in (NODE, SOURCE)
        )
        parts = []
        for share, part in zip(shares, law.parts or (law,), strict=True):
            density = None if _is_normal(part, scale) else _density(_given(part, at_source), scale)
            extent = _extent(_given(part, at_node), scale)
            parts.append(Part(substitute(share, at_node), *extent, density))
        heavy = any(part.name == "student_t" for part in law.parts or (law,))
        return Stage(tuple(parts), self._likelihoods(moved), heavy)

    def predictions(self, moved: bool, config: Config) -> dict[tuple[str, str], list[Node]]:
        """Each channel's numbers, over the predicted cells of all points."""
        return {
            ("observed", name): summaries.predict(
                _weights(),
                [(ONE, self.model.marginal(name, law))],
                symbol(name) if config.tail_probability else None,
            )
            for name, law in self._channels(moved).items()
        }

    def loss(self, moved: bool) -> tuple[Node, Node]:
        """Over the predicted cells: the share of the weight that invalid arguments lose, and the
        line that loses the most. What never reached a cell was lost by the chain's own statement.
        """
        weights, lines = _weights(), self.model.lines
        lacking = 1 - collective.dot(weights)
        lost = most = where(lacking > _LEAK, lacking, 0)
        line = constant(lines.get(("state" if moved else "init", self.chain.name), 0))
        for name, law in self._channels(moved).items():
            density = log_density(law, symbol(name))
            is_valid = where(equal(symbol(name), symbol(name)), equal(density, density), 1)
            share = collective.dot(weights, 1 - is_valid)
            line = where(share > most, lines.get(("observe", name), 0), line)
            weights, lost, most = weights * is_valid, lost + share, maximum(share, most)
        return lost, line

    def estimates(self, moved: bool, config: Config) -> dict[tuple[str, str], list[Node]]:
        """The numbers of each state, report and parameter, over the cells of all points."""
        model, weights, states = self.model, _weights(), self.states(moved)
        reports = {name: substitute(node, states) for name, node in model.reports.items()}
        values = {("state", name): node for name, node in (states | reports).items()}
        values |= {("params", name): symbol(name) for name in model.params}
        found = {}
        for (group, name), value in values.items():
            belief, is_angle = Belief(value), name in model.angles
            # A parameter's quantiles need no cells, and `GridPoints` fills them in.
            levels = () if group == "params" and not is_angle else config.quantiles
            numbers = summaries.summarise(weights, belief, levels, is_angle)
            numbers += [ZERO] * (len(config.quantiles) - len(levels))
            if name in reports:
                numbers = summaries.only_if_defined(weights, belief, numbers)
            found[group, name] = numbers
        return found

    def has_jump(self) -> bool:
        """Whether a density jumps as the state varies. The trapezoid rule then errs by O(h)."""
        if any(map(_reads_node, jumps(self._roots(), inside_indices=True))):
            return True
        laws = self._channels(True).values()
        parts = [part for law in laws for part in law.parts or (law,)]
        return any(_reads_node(edge) for part in parts for edge in edges(part))

    def has_kink(self) -> bool:
        """Whether a density's slope jumps as the state varies, which needs a much finer mesh."""
        laws = (self.chain.later.law, *self.model.observations.values())
        if any(part.name == "laplace" for law in laws for part in law.parts or (law,)):
            return True
        return any(
            n.op in ("abs", "min", "max", "cell") and _reads_node(n) for n in ordered(self._roots())
        )

    def _roots(self) -> list[Node]:
        """The arguments of the transition and the channels, with the chain's variable at a node."""
        states = {
            n: substitute(x, {VARIABLE: symbol(NODE)}) for n, x in self.chain.later.states.items()
        }
        known = states | {previous(name): value for name, value in states.items()}
        laws = (self.chain.later.law, *self.model.observations.values())
        return [node for law in laws for node in _given(law, known).nodes()]


def _reads_node(node: Node) -> bool:
    return NODE in symbols(node)


def _given(law: Distribution, values: dict[str, Node]) -> Distribution:
    return law.map(lambda node: substitute(node, values))


def _weights() -> Node:
    log_mass = symbol(LOG_MASS)
    return where(log_mass > _NEGLIGIBLE, exp(log_mass + symbol(LOG_WEIGHT)), 0)


def _scale_of(law: Distribution, model: Model, is_first: bool) -> Distribution | None:
    """The law whose map to the line is the grid's scale; None if the nodes are the values."""
    parts = law.parts or (law,)
    fixed = symbols(*law.nodes()) <= model.params.keys()
    if not law.parts and fixed and (law.name == "uniform" or (is_first and is_circular(law))):
        return law
    moving = [p for p in parts if p.name == "uniform" and not symbols(*p.args) <= {*model.params}]
    if moving:
        raise NoChainError("a uniform whose range moves has edges that no grid can follow")
    ranges = {(s.low, s.high) for s in map(support, parts)}
    if any(part.name != "uniform" and support(part).low == 0 for part in parts):
        if len(ranges) > 1 or any(part.name == "uniform" for part in parts):
            raise NoChainError("the parts of its mixture have different bounds")
        return parts[0]
    return None


def _is_normal(law: Distribution, scale: Distribution | None) -> bool:
    """Whether `law` is normal on the grid's scale. A uniform is, on its own probit."""
    return law.name in ("normal", "lognormal") or (law.name == "uniform" and scale is not None)


def _density(law: Distribution, scale: Distribution | None) -> Node:
    """The log density on the grid's scale. It is taken for every pair of a source and a node, so
    the usual families have their plain forms here, which lose a few digits that a grid can spare.
    """
    z = symbol(OFFSET) + symbol(STRETCH) * symbol(NODE)
    a, b = law.args[0], law.args[-1]
    match law.name:
        case "student_t":
            u = (z - law.args[1]) * (1 / (b * sqrt(a)))
            return log_density(law, law.args[1]) - (a + 1) / 2 * log(u * u + 1)
        case "gamma" | "inv_gamma":
            z = z if law.name == "gamma" else -z
            return a * z + (a * log(b) - _log_gamma(a)) - b * exp(z)
        case "beta":
            log_beta = _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)
            return a * z - log_beta - (a + b) * (maximum(z, 0) + log(1 + exp(-abs(z))))
    if scale is not None:
        return log_density(law, from_real(scale, z)) + log_jacobian(scale, z)
    if is_circular(law):
        return where(abs(z - a) <= math.pi, log_density(law, z), -math.inf)
    return log_density(law, z)


def _log_gamma(x: Node) -> Node:
    """log Gamma(x) for x > 0, to 1e-8: Stirling's series at x + 4, less four logarithms.

    The engine's own `gammaln` takes one lane at a time.
    """
    y, product = x + 4, log(x) + log((x + 1) * (x + 2) * (x + 3))
    s = 1 / (y * y)
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / y
    return (y - 0.5) * log(y) - y + LOG_ROOT_TWO_PI + series - product


def _extent(law: Distribution, scale: Distribution | None) -> tuple[Node, Node, Node]:
    """A `Part`'s centre, scale and reach. The reach is rough: the window grows if it must."""
    depth, a, b = symbol(DEPTH), law.args[0], law.args[-1]
    normal_reach = sqrt(2 * depth)
    match law.name:
        case "normal" | "lognormal":
            return a, nonnegative(b), normal_reach
        case "uniform" if scale is not None:
            return guard(ZERO, log(b - a)), ONE, normal_reach
        case "uniform":
            return (a + b) / 2, sqrt(moments(law)[1]) / 10, constant(25)
        case "student_t":
            # The density has poles sqrt(df) scales off the real line, which limit the rule's step.
            share = minimum(0.4 * sqrt(a), 1)
            reach = minimum(sqrt(a * apply("expm1", 2 * depth / (a + 1))), _FURTHEST)
            return law.args[1], nonnegative(b) * share, reach / share
        case "laplace":
            return a, 0.15 * nonnegative(b), depth / 0.2
        case "von_mises" if scale is not None:
            width = minimum(0.4 / sqrt(b), 1)
            return ZERO, width, normal_reach / width
        case "von_mises":
            width = minimum(1 / sqrt(b), 0.5)
            return a, width, minimum(1.3 * normal_reach / sqrt(b), math.pi) / width
    # In its logarithm or logit each of these has a mode, the curvature 1 / variance there, and an
    # exponential tail. Its other tail falls over a distance of about 1, however wide it is.
    mode, variance = {
        "gamma": (log(a / b), 1 / a),
        "inv_gamma": (log(b / a), 1 / a),
        "exponential": (-log(a), ONE),
        "half_normal": (log(a), ONE),
        "beta": (log(a / b), 1 / a + 1 / b),
    }[law.name]
    width = minimum(sqrt(variance), 0.35 if law.name == "half_normal" else 0.6)
    return mode, width, minimum(normal_reach * sqrt(variance) + depth * variance / 2, 700) / width
