"""The forward filter for finite states (Baum and Petrie 1966; Rabiner 1989), with no random draw.

Each particle holds p(k), the probability of each joint configuration k of the states given its own
parameters. With the transition T and the reading's density g, a step is

    a(k) = g(y | k) sum_j p(j) T(j, k),    G = sum_k a(k),    p(k) <- a(k) / G.

It keeps log p(k), so a configuration that has been improbable for long can still come back, and
p(k) beside it for the estimates. With a `lag` it keeps, for each of that many readings, the
backward kernel B(j | k): the probability of j at the reading before, given k at this one.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from smc_core.config import Config
from smc_core.distributions import Distribution
from smc_core.graph.functions import exp, guard, log, maximum, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, constant, substitute, symbol
from smc_core.graph.program import MAX_INSTRUCTIONS, Array
from smc_core.language.model import Model, previous, remembered
from smc_core.methods.analysis.finite_states import (
    Chance,
    Configuration,
    NotFiniteError,
    find_finite_states,
)
from smc_core.methods.filters.bootstrap import statements
from smc_core.methods.filters.state_mover import lagged
from smc_core.methods.filters.tail_cutoff import reading_density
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

#: Stands for log 0, so that differences of logarithms stay numbers.
_NEVER = -1e300
#: Probabilities that sum to within this of one have lost nothing.
_ROUNDING = 1e-9
#: The most numbers of a particle that a lag may add.
_MOST_CARRIED = 20_000


def obstacle(model: Model, config: Config) -> str:
    """Why the forward filter does not apply; empty if it does."""
    try:
        size = len(find_finite_states(model).configurations)
    except NotFiniteError as error:
        return str(error)
    if config.lag * size**2 > _MOST_CARRIED:
        return f"with {size} configurations, `lag` can be at most {_MOST_CARRIED // size**2}"
    if config.lag and config.step and 4 * size**3 > MAX_INSTRUCTIONS:
        return f"{size} configurations are too many for `lag` together with `step`"
    return ""


def _probability(k: int) -> str:
    return f".chance{k}"


def _logarithm(k: int) -> str:
    return f".log_chance{k}"


def _kernel(back: int, j: int, k: int) -> str:
    """B(j | k), `back` readings ago. At 0 it leads from now to the latest reading."""
    return f".back{back}.{j}.{k}"


class ForwardMover(Mover):
    """A noiseless state is one column. So is each value of a finite state that is no constant."""

    def __init__(self, model: Model, config: Config) -> None:
        self.model, self.lag, self._has_gaps = model, config.lag, bool(config.step)
        self.chain = find_finite_states(model)
        self._indices = range(len(self.chain.configurations))
        self._steady = [name for name in model.states if name not in self.chain.names]
        formulas = (v for each in self.chain.configurations for v in each if not v.is_constant)
        self._columns = {value: f".value{i}" for i, value in enumerate(dict.fromkeys(formulas))}
        self._carried = [*self._steady, *self._columns.values()]

    def start(self) -> Cloud:
        cloud = dict.fromkeys(self._carried, ZERO)
        for k in self._indices:
            cloud[_probability(k)] = constant(k == 0)
            cloud[_logarithm(k)] = constant(_NEVER if k else 0)
        for back in range(self.lag + 1) if self.lag else ():
            cloud |= {lagged(name, back): ZERO for name in self._carried} | self._identity(back)
        return cloud

    def _identity(self, back: int) -> Cloud:
        return {_kernel(back, j, k): constant(j == k) for j in self._indices for k in self._indices}

    def _known(self, cloud: Cloud, phase: Phase) -> dict[str, Node]:
        """The parameters, the memories, and the noiseless states before and after `phase`."""
        known = {n: cloud[n] if n in cloud else cloud[common(n)] for n in self.model.params}
        known |= {n: cloud[n] for n in map(remembered, self.model.memories) if n in cloud}
        known |= {label: cloud[n] for n in self._steady for label in (n, previous(n))}
        for name, law in statements(self.model, phase).items():
            if name in self._steady and isinstance(law, Node):
                known[name] = substitute(law, known)
        return known

    def _advance(
        self, known: dict[str, Node], phase: Phase, before: dict[Configuration, Chance]
    ) -> dict[Configuration, Chance]:
        """sum_j before(j) T(j, k), for each k that can follow."""
        if phase == Phase.SAME:
            return before
        before = {(): Chance()} if phase == Phase.FIRST else before
        laws = statements(self.model, phase)
        return self.chain.advance(laws, before, _sum, lambda node: substitute(node, known))

    def _formulas(
        self, known: dict[str, Node], phase: Phase, reached: Sequence[Configuration]
    ) -> Cloud:
        """The carried columns after `phase`."""
        if phase == Phase.SAME:
            return {}
        used = {value for configuration in reached for value in configuration}
        return {name: known[name] for name in self._steady} | {
            column: substitute(value, known) if value in used else ZERO
            for value, column in self._columns.items()
        }

    def _states(self, cloud: Cloud, configuration: Configuration, back: int = 0) -> dict[str, Node]:
        """Each state's value in a configuration, now or `back` readings ago."""

        def read(column: str) -> Node:
            return cloud[lagged(column, back) if back else column]

        return {name: read(name) for name in self._steady} | {
            name: value if value.is_constant else read(self._columns[value])
            for name, value in zip(self.chain.names, configuration, strict=True)
        }

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        """The step above. A configuration in which an argument is invalid loses its probability."""
        known, configurations = self._known(cloud, phase), self.chain.configurations
        before = {c: Chance(ONE, cloud[_logarithm(k)]) for k, c in enumerate(configurations)}
        ahead = self._advance(known, phase, before)
        changed = self._formulas(known, phase, list(ahead))
        prior = [_log(ahead[c]) if c in ahead else constant(_NEVER) for c in configurations]
        logs, outcomes, after = [], [], cloud | changed
        # What the transition left of the probability. The rest met an invalid argument.
        left = total(_valid(exp(each)) for each in prior)
        share, is_lost = log((1 - left) / len(prior)), where(left > 1 - _ROUNDING, 0, math.nan)
        for configuration, chance in zip(configurations, prior, strict=True):
            states, joint = self._states(after, configuration), chance
            for channel, law in self.model.observations.items():
                if present[channel] is not ZERO and configuration in ahead:
                    density = reading_density(_given(law, known | states), symbol(channel))
                    joint += where(present[channel], density, 0)
            witness = total(value for value in states.values() if not value.is_constant)
            logs.append(_floored(guard(joint, witness)))
            earlier = self._states(cloud, configuration)
            values = known | states | {previous(name): x for name, x in earlier.items()}
            own = where(chance > _NEVER, guard(joint, witness), 0)
            outcomes += [Outcome(chance, own, values), Outcome(share, is_lost, values)]
        peak = reduce(maximum, logs)
        shares = [exp(each - peak) for each in logs]
        whole = total(shares)
        for k in self._indices:
            changed[_probability(k)] = shares[k] * (1 / whole)
            changed[_logarithm(k)] = logs[k] - peak - log(whole)
        if self.lag and phase != Phase.SAME:
            changed |= self._look_back(cloud, known, phase, prior)
        return Move(
            changed, where(peak > _NEVER / 2, peak + log(whole), -math.inf), known, outcomes
        )

    def _look_back(
        self, cloud: Cloud, known: dict[str, Node], phase: Phase, prior: list[Node]
    ) -> Cloud:
        """B(j | k) = p(j) T(j, k) / sum_j p(j) T(j, k), chained over the transitions of a gap.

        After a restart from `init`, the past is independent of the present: B(j | k) = p(j).
        """
        indices, configurations = self._indices, self.chain.configurations
        kernel = {(j, k): cloud[_probability(j)] for j in indices for k in indices}
        for j, source in enumerate(configurations) if phase == Phase.MOVE else ():
            row = self._advance(known, phase, {source: Chance()})
            for k, target in enumerate(configurations):
                kernel[j, k] = ZERO
                if target in row:
                    joint = cloud[_logarithm(j)] + _log(row[target])
                    kernel[j, k] = where(joint > _NEVER / 2, exp(joint - prior[k]), 0)
        if self._has_gaps:
            kernel = {
                (i, k): total(kernel[j, k] * cloud[_kernel(0, i, j)] for j in indices)
                for i, k in kernel
            }
        return {_kernel(0, j, k): share for (j, k), share in kernel.items()}

    def shift_lags(self, cloud: Cloud) -> Cloud:
        if not self.lag:
            return {}
        moved = self._identity(0) | {lagged(name, 0): cloud[name] for name in self._carried}
        for back in range(self.lag):
            moved |= {lagged(name, back + 1): cloud[lagged(name, back)] for name in self._carried}
            for j in self._indices:
                moved |= {
                    _kernel(back + 1, j, k): cloud[_kernel(back, j, k)] for k in self._indices
                }
        return moved

    def _chances(self, cloud: Cloud) -> list[Node]:
        return [cloud[_probability(k)] for k in self._indices]

    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        """Each channel's mixture over the configurations, with equal parts joined."""
        known = self._known(cloud, phase)
        before = dict(
            zip(self.chain.configurations, map(Chance, self._chances(cloud)), strict=True)
        )
        ahead = self._advance(known, phase, before)
        after = cloud | self._formulas(known, phase, list(ahead))
        predictions: dict[str, Prediction] = {}
        for channel, law in self.model.observations.items():
            parts: dict[Distribution, Node] = {}
            for configuration, (factor, exponent) in ahead.items():
                part = _given(law, known | self._states(after, configuration))
                parts[part] = parts.get(part, ZERO) + _valid(factor * exp(exponent))
            mixture = Distribution("mixture", tuple(parts.values()), tuple(parts))
            predictions[channel] = [(ONE, mixture if len(parts) > 1 else mixture.parts[0])]
        return predictions

    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        known, chances = self._known(cloud, Phase.SAME), self._chances(cloud)
        values = [known | self._states(cloud, each) for each in self.chain.configurations]
        quantities = {name: symbol(name) for name in self.model.states} | self.model.reports
        return {
            name: Belief.discrete(chances, [substitute(quantity, each) for each in values])
            for name, quantity in quantities.items()
        }

    def smoothed(self, cloud: Cloud) -> dict[str, Belief]:
        """p(j) <- sum_k B(j | k) p(k), back through the `lag` kernels."""
        if not self.lag:
            return {}
        chances = self._chances(cloud)
        for back in range(1, self.lag + 1):
            chances = [
                total(cloud[_kernel(back, j, k)] * chances[k] for k in self._indices)
                for j in self._indices
            ]
        values = [self._states(cloud, each, self.lag) for each in self.chain.configurations]
        return {
            name: Belief.discrete(chances, [each[name] for each in values])
            for name in self.model.states
        }

    def draw_states(
        self, column: Callable[[str], Array], generator: np.random.Generator
    ) -> dict[str, Array]:
        """One joint configuration for each particle, drawn by its probabilities."""
        edges = np.cumsum([column(_probability(k)) for k in self._indices], axis=0)
        size = edges.shape[1]
        chosen = (edges[:-1] <= generator.random(size) * edges[-1]).sum(axis=0)
        states = {name: column(name) for name in self._steady}
        for i, name in enumerate(self.chain.names):
            values = [
                np.full(size, each[i].value)
                if each[i].is_constant
                else column(self._columns[each[i]])
                for each in self.chain.configurations
            ]
            states[name] = np.array(values)[chosen, np.arange(size)]
        return {name: states[name] for name in self.model.states}


def _given(law: Distribution, values: dict[str, Node]) -> Distribution:
    return law.map(lambda node: substitute(node, values))


def _valid(factor: Node) -> Node:
    return where(factor > 0, factor, 0)


def _floored(logarithm: Node) -> Node:
    """`_NEVER` in place of -inf and NaN."""
    return where(logarithm > _NEVER, logarithm, _NEVER)


def _log(chance: Chance) -> Node:
    return chance.exponent + log(chance.factor)


def _sum(chances: list[Chance]) -> Chance:
    """sum_i f_i exp(e_i), with the largest e_i whose f_i is not 0 as its exponent.

    No logarithm of a transition's probability is taken. Sums over the same e_i share their
    exponentials if there are two terms, or if the f_i are constants.
    """
    if len(chances) == 1:
        return chances[0]
    terms: dict[Node, Node] = {}
    for factor, exponent in chances:
        terms[exponent] = terms.get(exponent, ZERO) + _valid(factor)
    if len(terms) == 1:
        return Chance(terms[chances[0].exponent], chances[0].exponent)
    pairs = [(_floored(exponent), factor) for exponent, factor in terms.items()]
    if len(pairs) == 2:
        (a, f), (b, g) = pairs
        lesser, first = exp(-abs(a - b)), (f > 0) * ((a >= b) + (g <= 0))
        return Chance(where(first, f + g * lesser, g + f * lesser), where(first, a, b))
    counted = [where(factor > 0, exponent, _NEVER) for exponent, factor in pairs]
    peak = reduce(maximum, counted)
    return Chance(total(f * exp(e - peak) for e, (_, f) in zip(counted, pairs, strict=True)), peak)
