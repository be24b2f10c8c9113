"""Recognise a chain whose transitions compose in closed form, so that a grid takes many as one.

If a step is x' ~ normal(a x + b, s), with a, b and s the same at every step, then k steps are

    x' ~ normal(a^k x + b G(a), s sqrt(G(a^2))), where G(r) = 1 + r + ... + r^(k-1).
"""

from dataclasses import replace

from smc_core.distributions import Distribution
from smc_core.graph.functions import equal, log, sqrt, square, where
from smc_core.graph.nodes import ZERO, Node, apply, substitute, symbol, symbols
from smc_core.graph.structure import NotLinearError, slopes
from smc_core.language.model import Model, previous
from smc_core.methods.analysis.chain import VARIABLE, Chain


def leaping(model: Model, chain: Chain) -> Chain | None:
    """The chain whose one transition is `dt` of this one's, or None if they do not compose.

    The model must not read `dt` itself, since that field of a row then holds the count.
    """
    law, states = chain.later.law, chain.later.states
    if law.name != "normal" or list(states.values()) != [symbol(VARIABLE)]:
        return None
    (mean, sd), before = law.args, previous(next(iter(states)))
    channels = [node for each in model.observations.values() for node in each.nodes()]
    others = symbols(*chain.first.law.nodes(), *channels, *model.reports.values())
    if "dt" in others or not (symbols(mean) - {before}) | symbols(sd) <= {*model.params}:
        return None
    try:
        a = slopes(mean, {before}).get(before, ZERO)
    except NotLinearError:
        return None
    b, k, series = substitute(mean, {before: ZERO}), symbol("dt"), _geometric(a)
    far = (1 - (1 - a) * series) * symbol(before) + b * series, sd * sqrt(_geometric(square(a)))
    args = tuple(where(equal(k, 1), one, many) for one, many in zip(law.args, far, strict=True))
    return replace(chain, later=replace(chain.later, law=Distribution("normal", args)))


def _geometric(r: Node) -> Node:
    """G(r), in a form that keeps its digits as r nears 1."""
    k = symbol("dt")
    positive = apply("expm1", k * log(r)) / apply("expm1", log(r))
    return where(equal(r, 1), k, where(r > 0, positive, (1 - apply("pow", r, k)) / (1 - r)))
