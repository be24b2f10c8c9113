"""The bootstrap, guided, Rao-Blackwellised and Kalman filters, as one `Mover`.

They differ only in their `Strategy`: when normal variables are drawn, which discrete ones are
summed over, and which states are never drawn at all (Doucet, Godsill and Andrieu 2000; Chen and
Liu 2000). An integrated state `x` is kept as its mean, in the column `x`, and its row of the
covariance's triangular factor, in the columns `x.root.y`.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from smc_core.distributions import Distribution, draw
from smc_core.graph.functions import equal, exp, guard, log_sum_exp, select, where
from smc_core.graph.nodes import ZERO, Node, symbols, too_large
from smc_core.graph.noise import is_random
from smc_core.graph.program import Array
from smc_core.language.model import Model, previous, remembered
from smc_core.methods.filters import bootstrap
from smc_core.methods.filters.delayed_sampling import Walk
from smc_core.methods.filters.kalman import Gaussian, eliminate
from smc_core.methods.filters.proposals import proposals
from smc_core.methods.filters.reports import describe
from smc_core.methods.interface import (
    Belief,
    Cloud,
    Move,
    Mover,
    Outcome,
    Phase,
    Prediction,
    Present,
    common,
)

#: The most numbers of a particle that a lag may add.
_MOST_CARRIED = 50_000


@dataclass(frozen=True)
class Strategy:
    """The default is the bootstrap filter."""

    #: Whether normal variables wait for the reading before they are drawn.
    delays: bool = False
    #: The states that are integrated out, in groups that are independent of each other.
    groups: tuple[tuple[str, ...], ...] = ()
    #: The discrete variables and mixtures that are summed over.
    summed: tuple[str, ...] = ()
    #: The variables that are drawn from a proposal: the user's, or a derived one.
    proposed: tuple[str, ...] = ()
    #: Further variables whose values a learner needs.
    needed: frozenset[str] = field(default_factory=frozenset)

    @property
    def is_bootstrap(self) -> bool:
        return not (self.delays or self.groups or self.summed or self.proposed)

    @property
    def integrated(self) -> tuple[str, ...]:
        return tuple(name for group in self.groups for name in group)


def root(name: str, basis: str) -> str:
    return f"{name}.root.{basis}"


def lagged(name: str, lag: int) -> str:
    """Where a state's value at the reading `lag` before the latest is kept."""
    return f"{name}.lag{lag}"


def outcomes(law: Distribution | Node) -> int:
    """How many values or parts there are to sum over; 1 if `law` is not of that kind."""
    if isinstance(law, Node) or law.name not in ("bernoulli", "categorical", "mixture"):
        return 1
    return 2 if law.name == "bernoulli" else len(law.args)


class StateMover(Mover):
    """With a `lag` it also carries the states of that many earlier readings."""

    def __init__(self, model: Model, strategy: Strategy, lag: int = 0) -> None:
        self.model, self.strategy, self.lag = model, strategy, lag
        self._guides = proposals(model) if strategy.proposed else {}
        integrated = strategy.integrated
        if lag * (len(model.states) + len(integrated) * (len(integrated) + 1)) > _MOST_CARRIED:
            raise too_large()
        #: For each normal column, the states whose sources it loads on.
        self.bases = {
            name: group[: i + 1] for group in strategy.groups for i, name in enumerate(group)
        }
        self._past = [lagged(name, back) for back in range(lag + 1) for name in model.states if lag]
        for back, name in itertools.product(range(lag + 1) if lag else (), integrated):
            self.bases[lagged(name, back)] = (*integrated, lagged(name, back))

    def start(self) -> Cloud:
        roots = [root(name, basis) for name, bases in self.bases.items() for basis in bases]
        return dict.fromkeys([*self.model.states, *self._past, *roots], ZERO)

    def load(self, walk: Walk, cloud: Cloud, phase: Phase) -> Walk:
        """Give `walk` the parameters, and the states as they were before `phase`."""
        for name in self.model.params:
            walk.points[name] = cloud[name] if name in cloud else cloud[common(name)]
        walk.points |= {n: cloud[n] for n in map(remembered, self.model.memories) if n in cloud}
        for name in (*self.model.states, *self._past):
            moves = phase != Phase.SAME and name in self.model.transition
            known_as = previous(name) if moves else name
            if name in self.bases:
                loadings = {basis: cloud[root(name, basis)] for basis in self.bases[name]}
                walk.normals[known_as] = Gaussian(cloud[name], loadings)
            else:
                walk.points[known_as] = cloud[name]
        return walk

    def branches(
        self, cloud: Cloud, phase: Phase, present: Present | None, typical: bool = False
    ) -> Iterator[tuple[Walk, dict[str, Distribution]]]:
        """A walk up to the reading for each choice of what is summed, and the channels' laws.

        With no `present`, no proposal uses the reading.
        """
        model, strategy = self.model, self.strategy
        laws = bootstrap.statements(model, phase)
        guided = strategy.proposed if present is not None and phase == Phase.MOVE else ()
        proposes_first = phase == Phase.FIRST and present is not None and not strategy.is_bootstrap
        first = model.first_proposals if proposes_first else {}
        summed = {
            name: range(outcomes(law))
            for name, law in (laws | model.observations).items()
            if name in strategy.summed and name not in first and outcomes(law) > 1
        }
        for choices in itertools.product(*summed.values()):
            walk = Walk(strategy.delays, dict(zip(summed, choices, strict=True)), typical)
            self.load(walk, cloud, phase)
            for name, law in laws.items():
                if name in first and isinstance(law, Distribution):
                    walk.propose(name, law, first[name], present or {})
                    walk.informed = True
                elif name in guided and isinstance(law, Distribution):
                    walk.propose(name, law, self._guides[name], present or {})
                else:
                    walk.define(name, law)
            chosen = {name: walk.chosen(name, law) for name, law in model.observations.items()}
            yield walk, {name: law for name, law in chosen.items() if isinstance(law, Distribution)}

    def walks(
        self, cloud: Cloud, phase: Phase, present: Present, typical: bool = False
    ) -> Iterator[Walk]:
        """Each branch taken through the reading, with all that is not integrated out drawn."""
        for walk, laws in self.branches(cloud, phase, present, typical):
            for channel in sorted(laws, key=lambda name: not walk.is_linear(laws[name])):
                if present[channel] is not ZERO:
                    walk.observe(channel, laws[channel], present[channel])
            for name in (*self.model.states, *sorted(self.strategy.needed)):
                if name not in self.bases:
                    walk.realise(name)
            yield walk

    def move(self, cloud: Cloud, phase: Phase, present: Present, typical: bool = False) -> Move:
        """Take each particle through one step, and weigh it.

        With sampled states x, transition f, proposal q and reading y, and the integrated states
        averaged out of each density by the Kalman recursion,

            G = p(y | x_t, past) f(x_t | past) / q(x_t | past, y).

        That is g(y | x_t) for the bootstrap filter, and p(y | past) if every draw waits for the
        reading. Where outcomes c are summed over, G = sum_c P(c) G_c, and the particle takes branch
        c with probability P(c) G_c / G. A `typical` move takes means in place of draws.
        """
        if self.strategy.is_bootstrap and not typical:
            known = self.load(Walk(False, {}), cloud, phase).points
            values = bootstrap.move(self.model, known, phase)
            kept = {name: values.get(name, ZERO) for name in self.start()}
            return Move(kept, bootstrap.log_weight(self.model, values, present), values)
        walks = list(self.walks(cloud, phase, present, typical))
        moves = [self.close(walk) for walk in walks]
        if len(moves) == 1:
            return moves[0]
        logs = [where(equal(m.log_weight, m.log_weight), m.log_weight, -1e308) for m in moves]
        whole = log_sum_exp(logs)
        index = draw(Distribution("categorical", tuple(exp(each - whole) for each in logs)), ".sum")

        def pick(options: list[dict[str, Node]]) -> dict[str, Node]:
            common = [name for name in options[0] if all(name in option for option in options)]
            return {name: select(index, [option[name] for option in options]) for name in common}

        summed = [
            Outcome(walk.log_prior, m.log_weight, m.values)
            for walk, m in zip(walks, moves, strict=True)
        ]
        return Move(pick([m.cloud for m in moves]), whole, pick([m.values for m in moves]), summed)

    def close(self, walk: Walk) -> Move:
        """A finished walk as a `Move`, with log weight `log_prior + log_weight`.

        The loadings of each group of D integrated states, on any number of sources, are reduced
        by Gram-Schmidt to a lower triangular L, shape (D, D), with the same covariance L L'.
        """
        witness = walk.witness([*self.model.transition])
        cloud = self.start() | {name: walk.points.get(name, ZERO) for name in self._past}
        cloud |= {name: walk.points.get(name, ZERO) for name in self.model.states}
        left = {name: walk.normals.get(name, Gaussian(cloud[name], {})) for name in self.bases}
        for name in self.bases:
            target = left.pop(name)
            cloud[name] = target.mean
            others = left if name in self.model.states else ()
            below = [other for other in others if name in self.bases[other]]
            weight, shares = eliminate(target, [left[other] for other in below])
            for other, share in zip((name, *below), (weight, *shares), strict=True):
                cloud[root(other, name)] = share
        return Move(cloud, guard(walk.log_prior + walk.log_weight, witness), walk.points)

    def shift_lags(self, cloud: Cloud) -> Cloud:
        """After a reading, move each carried state one place back."""
        moved: Cloud = {}
        for name, back in itertools.product(
            self.model.states, range(self.lag + 1) if self.lag else ()
        ):
            old, new = lagged(name, back - 1) if back else name, lagged(name, back)
            moved[new] = cloud[old]
            for basis in self.bases.get(new, ()):
                own = basis == new and back > 0
                moved[root(new, basis)] = cloud.get(root(old, old if own else basis), ZERO)
        return moved

    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        """Each channel's law given the particle, before the reading: a part for each branch.

        A normal channel has the normal variables that its mean is affine in integrated out.
        Whatever else a channel reads is drawn from the transition.
        """
        predictions: dict[str, Prediction] = {name: [] for name in self.model.observations}
        for walk, laws in self.branches(cloud, phase, None):
            for channel in sorted(laws, key=lambda name: not walk.is_linear(laws[name])):
                law = laws[channel]
                if law.name == "normal" and not walk.normals.keys().isdisjoint(symbols(*law.args)):
                    reading = walk.predictive(channel, law)
                    law = Distribution("normal", (reading.mean, reading.sd))
                else:
                    law = walk.given(law, channel)
                predictions[channel].append((exp(walk.log_prior), law))
        return predictions

    def belief(self, cloud: Cloud, name: str) -> Belief:
        loadings = {basis: cloud[root(name, basis)] for basis in self.bases.get(name, ())}
        return Belief(cloud[name], Gaussian(ZERO, loadings).variance)

    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        beliefs = {name: self.belief(cloud, name) for name in self.model.states}
        for name, report in self.model.reports.items():
            walk = self.load(Walk(True, {}), cloud, Phase.SAME)
            beliefs[name] = describe(walk, name, report, self.identical)
        return beliefs

    def log_predictive(self, cloud: Cloud, present: Present) -> tuple[Node, bool]:
        """The log weight of a move that takes means for draws: exact if no draw bears on it."""
        guess = self.move(cloud, Phase.MOVE, present, typical=True).log_weight
        walks = self.walks(cloud, Phase.MOVE, present)
        return guess, not any(is_random(walk.log_prior, walk.log_weight) for walk in walks)

    def smoothed(self, cloud: Cloud) -> dict[str, Belief]:
        states = self.model.states if self.lag else ()
        return {name: self.belief(cloud, lagged(name, self.lag)) for name in states}

    def loading_columns(self) -> dict[str, list[str]]:
        integrated = self.strategy.integrated
        return {name: [root(name, basis) for basis in self.bases[name]] for name in integrated}

    def draw_states(
        self, column: Callable[[str], Array], generator: np.random.Generator
    ) -> dict[str, Array]:
        """Integrated states are m + L z: their means m, their factor L, and standard normal z."""
        states, integrated = super().draw_states(column, generator), self.strategy.integrated
        sources = {name: generator.standard_normal(len(states[name])) for name in integrated}
        for name in integrated:
            for basis in self.bases[name]:
                states[name] += column(root(name, basis)) * sources[basis]
        return states
