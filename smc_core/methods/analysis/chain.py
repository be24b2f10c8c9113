"""Recognise a model whose states all follow from one continuous random variable.

That variable is a Markov chain on the line, which a grid can filter. It may be a state, or a sum
such as `prev(x) + e` inside `state x = max(prev(x) + e, 0)`.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

from smc_core.distributions import Distribution, log_density, support
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.functions import exp, log
from smc_core.graph.nodes import (
    ONE,
    ZERO,
    Node,
    constant,
    ordered,
    rebuild,
    substitute,
    symbol,
    symbols,
)
from smc_core.graph.structure import NotLinearError, slopes
from smc_core.kernels.grid.layout import MAX_PARTS
from smc_core.language.model import Law, Model, previous
from smc_core.methods.analysis.logarithms import in_logarithms
from smc_core.methods.analysis.noiseless import is_noiseless

#: The symbol of the chain's variable.
VARIABLE = ".variable"

_LOCATION_SCALE = ("normal", "student_t", "laplace")
#: The transitions whose centre, width and reach `filters/grid.py` knows.
_ON_GRID = {*_LOCATION_SCALE, "lognormal", "uniform", "von_mises", "gamma", "inv_gamma", "beta"}
_ON_GRID |= {"exponential", "half_normal"}


class NoChainError(Exception):
    """The message says why the states are not one continuous chain."""


@dataclass(frozen=True)
class Link:
    """How the chain arrives at a reading: u ~ `law`, and each state is a function of u."""

    law: Distribution
    #: Graphs of `VARIABLE` and the parameters alone.
    states: dict[str, Node]


@dataclass(frozen=True)
class Chain:
    #: The state or let that is sampled.
    name: str
    first: Link
    #: Its law also reads `prev(x)`, for states that either link gave.
    later: Link


def find_chain(model: Model) -> Chain:
    """The model's chain, or `NoChainError`."""
    if model.memories or model.normal_reports:
        raise NoChainError("a grid over a continuous state cannot keep memories")
    if any(map(is_noiseless, model.observations.values())):
        raise NoChainError("no node would meet a reading that has no noise")
    drawn = [n for n, law in model.transition.items() if _is_continuous_draw(law)]
    if not drawn:
        raise NoChainError("no transition draws a continuous value")
    try:
        later = _link(model, model.transition)
    except NoChainError:
        if (in_logs := _link_in_logarithms(model)) is None:
            raise
        later = in_logs
    return Chain(drawn[0], _link(model, model.init), later)


def _link_in_logarithms(model: Model) -> Link | None:
    """The transition of a positive state whose noise is a factor, as in `prev(n) * exp(r + e)`."""
    # Of a start, only its sign matters here.
    positive = Distribution("lognormal", (ZERO, ONE))
    starts = {
        name: positive if isinstance(law, Distribution) and support(law).low >= 0 else law
        for name, law in model.init.items()
    }
    logs = in_logarithms(replace(model, init=starts))
    if logs is None:
        return None
    try:
        link = _link(model, logs.model.transition)
    except NoChainError:
        return None
    logged = [name for name in model.states if name in logs.logged]
    before = {previous(name): log(symbol(previous(name))) for name in logged}
    states = link.states | {name: exp(link.states[name]) for name in logged}
    return Link(link.law.map(lambda node: substitute(node, before)), states)


def _is_continuous_draw(law: Law) -> bool:
    return isinstance(law, Distribution) and is_continuous(law)


def _link(model: Model, statements: Mapping[str, Law]) -> Link:
    """Write the formulas among `statements` in terms of their one continuous draw."""
    laws = dict(statements)
    drawn = [name for name, law in laws.items() if _is_continuous_draw(law)]
    if len(drawn) > 1:
        raise NoChainError(f"'{drawn[0]}' and '{drawn[1]}' are both continuous and sampled")
    if not drawn:
        # A known start is a point mass.
        name, start = next((n, law) for n, law in laws.items() if n in model.states)
        if not isinstance(start, Node):
            raise NoChainError(f"'{name}' starts as a whole number")
        drawn, laws[name] = [name], Distribution("normal", (start, ZERO))
    formulas: dict[str, Node] = {}
    draws: dict[str, Distribution] = {}
    for name, law in laws.items():
        if isinstance(law, Node):
            formulas[name] = substitute(law, formulas)
        else:
            draws[name] = law.map(lambda node: substitute(node, formulas))
    noise = draws.pop(drawn[0])
    if discrete := [name for name in draws if name in model.states]:
        raise NoChainError(f"'{discrete[0]}' is a discrete state beside the continuous one")
    states = {name: formulas.get(name, symbol(name)) for name in model.states}
    link = _in_one_variable(model, drawn[0], noise, states)
    law = _summed_over(link.law, draws)
    for part in law.parts or (law,):
        if part.name not in _ON_GRID:
            raise NoChainError(f"'{drawn[0]}' is {part.name}, for which a grid has no mesh")
    return Link(law, link.states)


def _in_one_variable(model: Model, name: str, law: Distribution, states: dict[str, Node]) -> Link:
    """Find u = a + b * `name` of which the states are functions, whatever a and b read."""
    for node in ordered(states.values()):
        try:
            slope = slopes(node, {name}).get(name)
        except NotLinearError:
            continue
        if slope is None:
            continue
        through = _replaced(states, node)
        if symbols(*through.values()) <= {VARIABLE, *model.params}:
            return Link(_shifted(name, law, substitute(node, {name: ZERO}), slope), through)
    raise NoChainError(
        f"the states are not functions of one sampled number: beside '{name}', they depend on "
        "their own past, an input or the time"
    )


def _replaced(roots: dict[str, Node], old: Node) -> dict[str, Node]:
    new = {old: symbol(VARIABLE)}
    for node in ordered(roots.values()):
        if node not in new:
            new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
    return {name: new[root] for name, root in roots.items()}


def _shifted(name: str, law: Distribution, offset: Node, slope: Node) -> Distribution:
    """The law of `offset + slope * x`, for x from `law`."""
    if offset is ZERO and slope is ONE:
        return law
    if law.parts:
        parts = tuple(_shifted(name, part, offset, slope) for part in law.parts)
        return Distribution(law.name, law.args, parts)
    if law.name in _LOCATION_SCALE:
        *shape, location, scale = law.args
        return Distribution(law.name, (*shape, offset + slope * location, abs(slope) * scale))
    raise NoChainError(
        f"'{name}' is {law.name}, and only normal, student_t or laplace noise may be"
        " scaled and added to a state"
    )


def _summed_over(law: Distribution, choices: Mapping[str, Distribution]) -> Distribution:
    """`law` as a flat mixture over the outcomes of the discrete lets that it reads."""
    outcomes = []
    for name, choice in choices.items():
        if choice.name not in ("bernoulli", "categorical"):
            raise NoChainError(f"'{name}' is {choice.name}, and is sampled as well")
        outcomes.append(range(max(len(choice.args), 2)))
    parts: list[tuple[Node, Distribution]] = []
    for values in itertools.product(*outcomes):
        known = dict(zip(choices, map(constant, values), strict=True))

        def given(node: Node, known: dict[str, Node] = known) -> Node:
            return substitute(node, known)

        log_chance = sum((log_density(c.map(given), known[n]) for n, c in choices.items()), ZERO)
        parts += _flattened(law.map(given), log_chance)
        if len(parts) > MAX_PARTS:
            raise NoChainError(f"its transition is a mixture of over {MAX_PARTS} parts")
    if len(parts) == 1:
        return parts[0][1]
    weights, laws = zip(*parts, strict=True)
    return Distribution("mixture", tuple(map(exp, weights)), laws)


def _flattened(law: Distribution, log_chance: Node) -> list[tuple[Node, Distribution]]:
    if not law.parts:
        return [(log_chance, law)]
    whole = log(sum(law.args, ZERO))
    pairs = zip(law.args, law.parts, strict=True)
    return [each for w, part in pairs for each in _flattened(part, log_chance + log(w) - whole)]
