"""A proposal for a normal state that is read through counts, where none has a closed form.

Counts can say much more than the transition does, and then few blind draws survive. Steps of
Fisher scoring (the iterated extended Kalman update) find where the state is likely given the
counts. A share of the draws still comes from the transition, so no weight can be large.
"""

import math

from smc_core.distributions import Distribution, moments
from smc_core.graph.derivatives import gradient
from smc_core.graph.functions import clip, ratio, sqrt, square, total, where
from smc_core.graph.nodes import Node, constant, rewrite, symbol, symbols
from smc_core.language.model import Model, previous

_COUNTS = ("poisson", "binomial", "neg_binomial")
_STEPS, _LONGEST_STEP, _BLIND_SHARE = 3, 2.5, 0.1


def proposals(model: Model) -> dict[str, Distribution]:
    """The user's `propose` statements; with none, those that can be derived."""
    if model.proposals:
        return model.proposals
    latent = {*model.transition, *map(previous, model.states)}
    derived, reads = {}, {c: symbols(*law.nodes()) for c, law in model.observations.items()}
    for name in model.states:
        law = model.transition[name]
        readers = {c: d for c, d in model.observations.items() if name in reads[c]}
        if isinstance(law, Node) or law.name != "normal" or not readers:
            continue
        # A state that is tied to others is left free, so that they can be integrated out.
        read = symbols(*law.args).union(*(reads[channel] for channel in readers))
        counted = all(each.name in _COUNTS for each in readers.values())
        if counted and read & latent <= {name, previous(name)}:
            derived[name] = _guide(name, law, readers)
    return derived


def _guide(name: str, law: Distribution, readers: dict[str, Distribution]) -> Distribution:
    """0.9 normal(x, v + d^2) + 0.1 `law`, for a transition `law` of normal(m, s^2).

    From x = m, each step is d = v (U(x) - (x - m) / s^2), clipped, with v = 1 / (I(x) + 1 / s^2).
    U and I are the counts' score and Fisher information.
    """
    scores, informations = [], []
    for channel, reader in readers.items():
        expected, variance = moments(reader)
        [slope] = gradient(expected, [name])
        gain = where(variance > 0, ratio(slope, variance), 0)
        scores.append(gain * (symbol(channel) - expected))
        informations.append(gain * slope)
    mean, sd = law.args
    point, prior = mean, 1 / square(sd)
    for _ in range(_STEPS):
        score, information = rewrite([total(scores), total(informations)], {name: point})
        variance = 1 / (information + prior)
        step = (score - (point - mean) * prior) * variance
        step = clip(step, -_LONGEST_STEP * sd, _LONGEST_STEP * sd)
        point = point + step
    # The last step's length shows how far the search is from settled.
    spread = sqrt(variance + square(step))
    found = spread < math.inf
    fitted = Distribution("normal", (where(found, point, mean), where(found, spread, sd)))
    shares = constant(1 - _BLIND_SHARE), constant(_BLIND_SHARE)
    return Distribution("mixture", shares, (fitted, law))
