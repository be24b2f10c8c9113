"""Block sampling (Doucet, Briers and Senecal 2006): draw the latest states anew at each reading.

Use it where readings say much about the recent past, as in stochastic volatility. Transitions
must be linear and normal. Each reading's log density is replaced by a quadratic around the latest
estimate of its state; a backward pass then gives the normal law of the block, given the state
before it, and the block is drawn forwards. A particle keeps, for each state in its block, the log
of target over proposal. The weight is the new block's sum of those, less the discarded one's.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from smc_core.distributions import Distribution
from smc_core.graph import collective, noise
from smc_core.graph.functions import clip, equal, guard, log, select, total, where
from smc_core.graph.matrices import Matrix, inner, solve_lower, solve_upper
from smc_core.graph.nodes import ONE, ZERO, Node, constant, rewrite, symbol
from smc_core.graph.noise import is_random
from smc_core.kernels.stepping import IMPOSSIBLE
from smc_core.language.model import Model, previous, remembered
from smc_core.methods.analysis.intervals import can_vanish
from smc_core.methods.filters.bootstrap import statements
from smc_core.methods.filters.delayed_sampling import Walk
from smc_core.methods.filters.kalman import Gaussian
from smc_core.methods.filters.laplace import LaplaceApproximation, Quadratic
from smc_core.methods.filters.marginalisation import FilterAnalysis
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.filters.tail_cutoff import reading_density
from smc_core.methods.interface import (
    WEIGHT,
    Belief,
    Cloud,
    Learner,
    Move,
    Mover,
    Phase,
    Prediction,
    Present,
)

#: The most that `block` times the cube of the number of states may be.
MAX_WORK = 4000
#: Every state is sampled, in view of the readings.
ANALYSIS = FilterAnalysis(Strategy(), informed=True, random=True, obstacles={})

_PHASE, _RATIO = ".phase", ".ratio"


@dataclass
class Linear:
    """New states as `mean + loadings @ noise`; `slopes` is the mean's slope by the old states."""

    mean: list[Node]
    slopes: Matrix
    loadings: Matrix


def _linear(model: Model, phase: Phase) -> Linear | str:
    """The step of `phase` over the model's symbols, or the name that is not linear and normal."""
    walk, before = Walk(True, {}), [previous(name) for name in model.states]
    walk.normals = {name: Gaussian(symbol(name), {name: ONE}) for name in before}
    for name, law in statements(model, phase).items():
        walk.define(name, law)
        if walk.forced or is_random(walk.witness([name])):
            return name
    states = [
        walk.normals.get(old if phase == Phase.SAME else name) or Gaussian(walk.points[name], {})
        for name, old in zip(model.states, before, strict=True)
    ]
    sources = dict.fromkeys(n for state in states for n in state.loadings if n not in before)
    slopes, loadings = (
        [[state.loadings.get(name, ZERO) for name in names] for state in states]
        for names in (before, sources)
    )
    return Linear([state.mean for state in states], slopes, loadings)


def obstacle(model: Model, length: int) -> str | None:
    """Why blocks of this length cannot be drawn, if they cannot."""
    if not model.states:
        return "it has no state"
    if isinstance(name := _linear(model, Phase.MOVE), str):
        return f"the transition of '{name}' is not linear and normal"
    for channel, law in model.observations.items():
        if can_vanish(law, model):
            return (
                f"some states may give a reading of '{channel}' no density at all, which would "
                "bias the weights. Keep its arguments valid for every state, with exp or logistic"
            )
    if length * len(model.states) ** 3 > MAX_WORK:
        return f"block times the cube of the number of states may be at most {MAX_WORK}"
    return None


def _kept(name: str, age: int) -> str:
    """The column for `name` as of `age` transitions ago."""
    return f"{name}.age{age}" if age else name


class BlockMover(Mover):
    """Keeps the latest `length` steps, each in a slot: a transition, or a repeat at one time."""

    def __init__(self, model: Model, length: int) -> None:
        self.model, self._length = model, length
        self._plain = StateMover(model, Strategy())
        steps = [_linear(model, phase) for phase in Phase]
        #: An init that is not normal is drawn once, and stands before the first block.
        self._first = Phase.SAME if isinstance(steps[Phase.FIRST], str) else Phase.FIRST
        linear = [step for step in steps if isinstance(step, Linear)]
        self._step = _either([step if isinstance(step, Linear) else linear[-1] for step in steps])
        self._laplace = LaplaceApproximation(
            model.states, total(map(_log_density, model.observations.items()))
        )
        #: What a slot holds: its reading, and each state's centre, where the quadratic is fitted.
        self._fields = [_PHASE, "t", "dt", *model.inputs, *model.observations, *model.states]
        self._fields += map(remembered, model.memories)

    def _entry(self, name: str, age: int) -> str:
        """Particles with parameters of their own are too unlike to share a slot's centre."""
        own = name in self.model.states and self.model.params
        return f"{'' if own else '@'}{name}.slot{age}"

    def start(self) -> Cloud:
        names = [self._entry(name, age) for name in self._fields for age in range(self._length)]
        names += [
            _kept(n, age) for n in (*self.model.states, _RATIO) for age in range(self._length)
        ]
        return dict.fromkeys([*names, *(_kept(name, 1) for name in self.model.params)], ZERO)

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        """Draw the latest L = `length` states anew, given the state before them and their readings.

        With transition f, observation law g, and q the normal proposal for the block, state k has

            r_k = log g(y_k | x_k) + log f(x_k | x_{k-1}) - log q(x_k | x_{k-1}, y_k, ..., y_t),
            log G_t = (sum of r_k over the L new states) - (sum over the L - 1 that they replace).

        With no channel read, the block gains a draw from the transition and is otherwise kept.
        """
        states, ages = self.model.states, range(self._length)
        plain = self._plain.move(cloud, phase, present)
        parameters = {name: cloud[name] for name in self.model.params}
        slots, path = self._aged(cloud, plain, phase, present)
        # With nothing read the weights must not change, so the block only moves along.
        read, log_weight = total(present.values()) > 0, plain.log_weight
        centres = path
        if read is not ZERO:
            typical = {n: collective.mean(cloud[WEIGHT], node) for n, node in parameters.items()}
            guess = [plain.cloud[name] for name in states]
            mode = self._laplace.mode(slots[0] | typical, guess, cloud[WEIGHT], plain.log_weight)
            slots[0] |= dict(zip(states, mode, strict=True))
            known = [slot | parameters for slot in slots]
            drawn = self._drawn(known, path[-1])
            centres = self._drawn(known, path[-1], typical=True) if parameters else path
            gain = total(drawn[age][_RATIO] - path[age][_RATIO] for age in ages)
            # A block drawn in view of a reading fits it however absurd it is. So whether the
            # reading is impossible is judged by draws from the transition.
            possible = log(collective.largest(plain.log_weight) >= IMPOSSIBLE)
            log_weight = where(read, gain + possible, log_weight)
            for old, new in zip(path, drawn, strict=False):
                old |= {name: where(read, new[name], old[name]) for name in new}
        logs = log(cloud[WEIGHT]) + log_weight
        weights = collective.scaled_weight(logs, collective.largest(logs))
        changed = {_kept(name, 1): value for name, value in parameters.items()}
        for age in ages:
            centre = {name: collective.mean(weights, path[age][name]) for name in states}
            if parameters:
                centre = {
                    n: where(read, centres[age][n], (slots if age else path)[age][n])
                    for n in states
                }
            changed |= {self._entry(n, age): node for n, node in (slots[age] | centre).items()}
            changed |= {_kept(name, age): node for name, node in path[age].items()}
        return Move(changed, log_weight, parameters | {name: changed[name] for name in states})

    def _aged(
        self, cloud: Cloud, plain: Move, phase: Phase, present: Present
    ) -> tuple[list[Cloud], list[Cloud]]:
        """The slots and each particle's path, newest first, with a plain draw at the head.

        The path is one longer: it ends with the state before the block.
        """
        states = self.model.states
        newest = {name: symbol(name) for name in self._fields}
        newest |= {name: where(there, symbol(name), math.nan) for name, there in present.items()}
        newest |= {name: cloud[name] for name in map(remembered, self.model.memories)}
        newest[_PHASE] = constant(self._first if phase == Phase.FIRST else phase)
        head = {name: plain.cloud[name] for name in states} | {_RATIO: ZERO}
        ages = range(self._length)
        if phase == Phase.FIRST:
            empty = newest | dict.fromkeys(present, constant(math.nan))
            empty |= {name: collective.mean(cloud[WEIGHT], head[name]) for name in states}
            older = [empty | {_PHASE: constant(Phase.SAME)} for _ in ages]
            path = [dict(head) for _ in ages]
        else:
            older = self._slots(cloud)
            path = [{name: cloud[_kept(name, age)] for name in head} for age in ages]
        return [newest, *older], [head, *path]

    def _slots(self, cloud: Cloud) -> list[Cloud]:
        ages = range(self._length)
        return [{n: cloud[self._entry(n, age)] for n in self._fields} for age in ages]

    def rescored(self, cloud: Cloud) -> Cloud:
        """Correct the kept ratios r_k of `move` for a change in the parameters from old to new.

            r_t += clip(R(new) - R(old), -1, 1)

        R(theta) is the sum of the r_k of the block drawn with no noise at theta. The next move
        subtracts only the sum of the r_k, so the newest can take the whole change. It is exact if
        the readings are linear and normal, where that sum does not depend on the noise, and the
        clip is not reached. It is used only after Liu-West's jitter, which is itself approximate.
        """
        slots = self._slots(cloud)
        anchor = {name: cloud[_kept(name, self._length - 1)] for name in self.model.states}
        then = {name: cloud[_kept(name, 1)] for name in self.model.params}
        now = {name: cloud[name] for name in self.model.params}
        old, new = (self._drawn([s | each for s in slots], anchor, True) for each in (then, now))
        change = total(b[_RATIO] - a[_RATIO] for a, b in zip(old, new, strict=True))
        # A large change means that the approximation is poor there, and could blow a weight up.
        return {_RATIO: cloud[_RATIO] + where(equal(change, change), clip(change, -1, 1), 0)}

    def _drawn(self, slots: list[Cloud], anchor: Cloud, typical: bool = False) -> list[Cloud]:
        """A new block after `anchor`, newest first; the `typical` one is drawn with no noise.

        The last slot is the anchor's own. States are taken relative to their slots' centres.
        """
        states, size = self.model.states, len(self.model.states)
        future = Quadratic([ZERO] * size, [[ZERO] * size for _ in states])
        passes = []
        for slot, earlier in pairwise(slots):
            known = slot | {previous(name): earlier[name] for name in states}
            slopes, loadings = (
                [rewrite(row, known) for row in rows]
                for rows in (self._step.slopes, self._step.loadings)
            )
            means = rewrite(self._step.mean, known)
            drift = [mean - slot[name] for mean, name in zip(means, states, strict=True)]
            future += self._laplace.expansion(slot)
            by_noise = future.through(loadings)
            factor = by_noise.noise_factor()
            pull = solve_lower(factor, by_noise.slope)
            columns = list(zip(*loadings, strict=True))
            gains = [
                solve_lower(factor, [inner(column, row) for column in columns])
                for row in future.curvature
            ]
            passes.append((slot, slopes, loadings, drift, factor, pull, gains))
            future = future.less(gains, pull).shifted(drift).through(slopes)

        offset = [anchor[name] - slots[-1][name] for name in states]
        block = []
        for age, (slot, slopes, loadings, drift, factor, pull, gains) in reversed(
            [*enumerate(passes)]
        ):
            expected = [inner(row, offset) + each for row, each in zip(slopes, drift, strict=True)]
            draws = [
                ZERO if typical else noise.normal(f"block {age} {k}") for k in range(len(pull))
            ]
            pulled = [
                draw + own - inner([row[k] for row in gains], expected)
                for k, (draw, own) in enumerate(zip(draws, pull, strict=True))
            ]
            shocks = solve_upper(factor, pulled)
            offset = [
                each + inner(row, shocks) for each, row in zip(expected, loadings, strict=True)
            ]
            state = {name: slot[name] + each for name, each in zip(states, offset, strict=True)}
            ratio = self._laplace.at(slot | state) - total(log(row[-1]) for row in factor)
            ratio += 0.5 * (inner(draws, draws) - inner(shocks, shocks))
            block.append(state | {_RATIO: guard(ratio, total(offset))})
        return block[::-1]

    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        return self._plain.predict(cloud, phase)

    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        return self._plain.beliefs(cloud)


class Rescoring(Learner):
    """Runs after Liu-West's jitter, which keeps the posterior and so must not change the weights.

    Without it the next block would weigh the new parameters by readings already counted.
    """

    def __init__(self, mover: BlockMover) -> None:
        super().__init__(())
        self._mover = mover

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        return self._mover.rescored(after)


def _log_density(channel: tuple[str, Distribution]) -> Node:
    """Zero for a missing reading, which a slot holds as NaN."""
    value = symbol(channel[0])
    return where(equal(value, value), reading_density(channel[1], value), 0)


def _either(steps: list[Linear]) -> Linear:
    """The step of whichever phase a slot has."""
    width = max(len(step.loadings[0]) for step in steps)

    def chosen(rows: tuple[list[Node], ...], length: int = 0) -> list[Node]:
        padded = [[*row, *[ZERO] * (length - len(row))] for row in rows]
        return [select(symbol(_PHASE), options) for options in zip(*padded, strict=True)]

    return Linear(
        chosen(tuple(step.mean for step in steps)),
        [chosen(rows) for rows in zip(*(step.slopes for step in steps), strict=True)],
        [chosen(rows, width) for rows in zip(*(step.loadings for step in steps), strict=True)],
    )
