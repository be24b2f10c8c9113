"""How much weight a move lost to invalid arguments, and at which line of the model.

An invalid argument, such as a negative sd, gives a particle a log weight of NaN, which counts as no
weight. The filter then answers as if that could not have happened. A step only looks for a NaN. If
it finds one, the engine takes the same step again, with the same draws, through `loss`.
"""

from collections.abc import Iterator

from smc_core.distributions import draw, log_density
from smc_core.graph import collective
from smc_core.graph.functions import equal, exp, guard, maximum, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, substitute, symbol
from smc_core.language.model import Law, Model, previous, remembered
from smc_core.methods.interface import (
    LOG_WEIGHT,
    WEIGHT,
    Cloud,
    Move,
    Mover,
    Outcome,
    Phase,
    Present,
    common,
)


def alarm(move: Move, log_weights: Node) -> Node:
    """NaN if the log weight of any particle, or of any outcome that it sums over, is NaN."""
    witness = total([log_weights, *(outcome.log_weight for outcome in move.outcomes)])
    return collective.dot(witness, witness)


def loss(
    mover: Mover, before: Cloud, move: Move, phase: Phase, present: Present
) -> tuple[Node, Node]:
    """The share of the weight that `move` lost, and the line that lost the most of it, or 0.

    The share is sum_i W^i sum_c P(c) [log G_c^i is NaN], over the particles i and the outcomes c
    that each sums over. A particle that was invalid already has been counted before.
    """
    model = mover.model
    known = {name: before.get(name, before.get(common(name), ZERO)) for name in model.params}
    known |= {name: before[name] for name in map(remembered, model.memories) if name in before}
    weights = before[WEIGHT] * equal(before[LOG_WEIGHT], before[LOG_WEIGHT])
    if phase != Phase.FIRST:
        beliefs = mover.beliefs(before)
        states = {name: beliefs[name].mean for name in model.states}
        known |= {previous(n) if phase == Phase.MOVE else n: mean for n, mean in states.items()}
        weights *= _is_finite(total(states.values()))

    lost, by_line = ZERO, dict[int, Node]()
    for outcome in move.outcomes or [Outcome(ZERO, move.log_weight, move.values)]:
        chance = exp(outcome.log_chance)
        chance = where(equal(chance, chance), chance, 1 / max(len(move.outcomes), 1))
        share = where(equal(outcome.log_weight, outcome.log_weight), 0, chance)
        lost += share
        for line, is_valid in _statements(model, known, outcome.values, phase, present):
            by_line[line] = by_line.get(line, ZERO) + where(is_valid, 0, share)
            share = where(is_valid, share, 0)
    worst, most = ZERO, ZERO
    for line, share in by_line.items():
        summed = collective.dot(weights, share)
        worst, most = where(summed > most, line, worst), maximum(summed, most)
    return collective.dot(weights, lost) / collective.dot(before[WEIGHT]), worst


def _statements(
    model: Model, known: Cloud, drawn: Cloud, phase: Phase, present: Present
) -> Iterator[tuple[int, Node]]:
    """Each statement's line, in the order in which they run, and whether it is valid.

    A statement is valid if it can be drawn from, given the values that the move has `drawn`. Where
    the move kept no value, or a later statement spoilt it, that new draw stands in.
    """
    lines = model.lines
    values = known | {name: drawn[name] for name in drawn if name not in model.transition}
    for name in model.params:
        yield lines.get(("param", name), 0), _is_finite(values[name])

    def sampled(name: str, law: Law) -> Node:
        if isinstance(law, Node):
            return substitute(law, values)
        return draw(law.map(lambda node: substitute(node, values)), f"{name} again")

    is_first = phase == Phase.FIRST
    keyword, laws = ("init", model.init) if is_first else ("state", model.transition)
    proposals = model.first_proposals if is_first else model.proposals
    for name, law in laws.items() if phase != Phase.SAME else ():
        again = sampled(name, law)
        yield lines.get((keyword, name), 0), _is_finite(again)
        if name in proposals:
            is_read = equal(total(present.values()), len(present))
            is_valid = where(is_read, _is_finite(sampled(name, proposals[name])), ONE)
            yield lines.get(("propose init" if is_first else "propose", name), 0), is_valid
        own = drawn.get(name, again)
        values[name] = where(_is_finite(own), own, again)
    values |= {name: drawn[name] for name in model.states if phase == Phase.SAME and name in drawn}
    for name, law in model.observations.items():
        density = log_density(law.map(lambda node: substitute(node, values)), symbol(name))
        yield (
            lines.get(("observe", name), 0),
            where(present[name], equal(density, density), 1),
        )


def _is_finite(value: Node) -> Node:
    return guard(ONE, value) > 0
