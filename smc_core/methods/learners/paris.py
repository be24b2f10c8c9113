"""Running sums over the path of the states, averaged over all the paths that the readings allow.

Each particle carries the expected sum given its present state. Passing that down from parent to
child alone would degenerate, since all particles soon share one ancestor. So each also draws
a few other possible parents, and averages by how likely each is to have been its own. This is
the PaRIS recursion (Olsson and Westerborn 2017) with the backward draws replaced by importance
weights around the true parent, which keeps the cost fixed and needs no bound on the density.
"""

from collections.abc import Mapping, Sequence

from smc_core.distributions import Distribution, log_density
from smc_core.graph import collective, noise
from smc_core.graph.functions import equal, exp, floor, log, log_sum_exp, total, where
from smc_core.graph.nodes import ZERO, Node, rewrite, symbol, symbols
from smc_core.language.model import Model, previous
from smc_core.methods.interface import WEIGHT, Cloud, Move, Phase, Present
from smc_core.methods.learners.method import Setup

#: How many other parents each particle considers at a transition.
CANDIDATES = 3


def densities(model: Model) -> dict[str, Distribution]:
    """The laws whose product is the density of one transition and its reading."""
    laws = model.transition | model.observations
    return {name: law for name, law in laws.items() if isinstance(law, Distribution)}


def obstacle(setup: Setup) -> str:
    """Why sums cannot be smoothed, or "": that needs sampled states and a transition density."""
    if setup.filter in ("kalman", "rao_blackwell"):
        return (
            f"it looks back over sampled states, and filter '{setup.filter}' integrates them out; "
            "leave filter at 'auto'"
        )
    fixed = {*setup.model.params, *map(previous, setup.model.states)}
    for name, law in setup.model.transition.items():
        if isinstance(law, Node) and symbols(law) & fixed:
            return (
                f"'{name}' moves without noise of its own, so the transition has no density; "
                "use 'auto', or for a linear and normal model 'score' with filter 'kalman'"
            )
    return ""


def finite(value: Node) -> Node:
    return where(abs(value) < float("inf"), value, 0)


class SmoothedSums:
    """`terms` gives, for each law of `densities`, what it adds to each of the `columns`.

    A term reads the model's symbols, and the cloud's shared entries.
    """

    def __init__(
        self, model: Model, columns: Sequence[str], terms: Mapping[str, Sequence[Node]]
    ) -> None:
        self._model, self.columns, self._terms = model, columns, terms
        laws = densities(model)
        self._moving = [name for name in laws if name in model.transition]
        self._log_density = total(log_density(laws[name], symbol(name)) for name in self._moving)

    def advanced(self, before: Cloud, move: Move, phase: Phase, seen: Present) -> list[Node]:
        """Each particle's sums T after `move`, one node for each of the `columns`.

            T^i <- sum_j b_j (T^j + s(x_{t-1}^j, x_t^i)) + r(x_t^i, y_t)
            b_j is proportional to W^j f(x_t^i | x_{t-1}^j), and sum_j b_j = 1

        j runs over the particle's own parent and `CANDIDATES` others, drawn uniformly. W are the
        parents' weights, f is the transition density, and s and r are the `terms` of the transition
        and of the channels that were read. The law of the first state adds nothing.
        """
        sums = [before[column] for column in self.columns]
        if phase == Phase.FIRST:
            sums = [collective.mean(before[WEIGHT], each) for each in sums]
        elif phase == Phase.MOVE and self._moving:
            sums = self._averaged_over_parents(before, move.values)
        for channel, present in seen.items():
            terms = rewrite(self._terms[channel], move.values)
            sums = [old + where(present, new, 0) for old, new in zip(sums, terms, strict=True)]
        # Only a particle that has lost its weight can have a sum that is not finite.
        return [finite(each) for each in sums]

    def _averaged_over_parents(self, before: Cloud, values: Cloud) -> list[Node]:
        added = [total(each) for each in zip(*map(self._terms.get, self._moving), strict=True)]
        logs, options = [], []
        for candidate in range(CANDIDATES + 1):
            index = floor(noise.uniform(f"parent {candidate}") * collective.COUNT)
            parent = {
                name: collective.gather(before[name], index) if candidate else before[name]
                for name in (WEIGHT, *self._model.states, *self.columns)
            }
            past = {previous(name): parent[name] for name in self._model.states}
            density, *terms = rewrite([self._log_density, *added], values | past)
            chance = log(parent[WEIGHT]) + density
            # Where the noise is zero there is no density, and the true parent is the only one.
            logs.append(where(equal(chance, chance), chance, -float("inf") if candidate else ZERO))
            options.append(
                [parent[n] + finite(t) for n, t in zip(self.columns, terms, strict=True)]
            )
        whole = log_sum_exp(logs)
        shares = [exp(each - whole) for each in logs]
        return [
            own
            + total(finite(s * (other - own)) for s, other in zip(shares[1:], others, strict=True))
            for own, *others in zip(*options, strict=True)
        ]
