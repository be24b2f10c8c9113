"""Forward filtering, backward sampling (Godsill, Doucet and West 2004), linear in the particles.

Going back, each path starts from its particle's own ancestor and tries a few others, drawn by
their weights, in Metropolis steps on the transition density (Bunch and Godsill 2013; Dau and
Chopin 2023). Unlike rejection sampling, this needs no bound and takes a fixed time.
"""

from dataclasses import replace

import numpy as np

from smc_core.graph import collective, noise
from smc_core.graph.collective import COUNT, gather
from smc_core.graph.functions import floor, log, where
from smc_core.graph.nodes import Node, substitute, symbol
from smc_core.graph.program import Array
from smc_core.kernels.stepping import IMPOSSIBLE
from smc_core.language.model import Model, previous
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.interface import Cloud, Phase
from smc_core.methods.planning.planner import analyse_filter
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.smoothing.densities import Densities, require_noisy_readings
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.tape import earlier, later, require_memory
from smc_core.readings.row import steps_of

ANCESTOR, LOG_WEIGHT = ".ancestor", ".log_weight"
#: The way back has no use for the weights, so it keeps each path's particle in their place.
_CHOSEN = LOG_WEIGHT
_INCREMENT = ".increment"

#: For each variable, its value with the shape (step, path).
Paths = dict[str, Array]


def sampling_mover(model: Model, guided: bool) -> StateMover:
    """A mover that gives every state and let a value."""
    strategy = analyse_filter(model, "guided", ()).strategy if guided else Strategy()
    return StateMover(model, replace(strategy, needed=frozenset(model.transition)))


def descendants(model: Model, ancestors: Node) -> Cloud:
    """What a mover starts from: the parameters, and the step before after resampling."""
    cloud = {name: gather(symbol(earlier(name)), ancestors) for name in model.states}
    return cloud | {name: symbol(name) for name in model.params}


def plenty(problem: Problem, numbers: float, most: int) -> int:
    """The config's particles, or more if the series is so short that they fit in `numbers`."""
    steps, columns = _extent(problem)
    return max(problem.config.particles, min(int(numbers / steps / columns), most))


def _extent(problem: Problem) -> tuple[float, int]:
    return steps_of(problem.rows).sum(), len(Densities(problem.model).variables) + 2


def require_room(problem: Problem, particles: int) -> None:
    """Refuse, before any work, a series whose particles cannot all be kept."""
    steps, columns = _extent(problem)
    require_memory(steps, particles, problem.rows.shape[1], columns)


def any_particle(label: str) -> Node:
    return floor(noise.uniform(label) * COUNT)


class BackwardSampler:
    """Where the transition has no density, a path can only follow its ancestors."""

    def __init__(self, steps: Steps, particles: int, moves: int = 2) -> None:
        require_noisy_readings(steps.model)
        self.steps, self._model, self.densities = steps, steps.model, Densities(steps.model)
        self._moves = 0 if self.densities.pinned else moves
        columns = [*self.densities.variables, ANCESTOR, LOG_WEIGHT]
        self._tape = tape = steps.tape([_INCREMENT], columns, particles)
        config = steps.problem.config
        mover = sampling_mover(self._model, config.filter != "bootstrap")
        name = "bootstrap" if mover.strategy.is_bootstrap else "guided"
        steps.problem.note_use("paths", name, config.resampling, 1.0)
        forward = [tape.compile(self._step_forward(mover, phase)) for phase in Phase]
        backward = [tape.compile(self._step_back(phase)) for phase in Phase]
        self._forward = tape.sweep(forward, steps.phases)
        self._backward = tape.sweep(backward, steps.phases, backward=True)

    def filter(self, values: Array) -> float:
        """Run the filter at the parameters `values`, keeping every step. Returns the
        log-likelihood's estimate, the sum over the steps of log mean(w).
        """
        problem = self.steps.problem
        self._tape.numbers[:, : len(values)] = values
        self._forward(problem.new_seed())
        increments = self._tape[_INCREMENT][:-1]
        if not (usable := (increments >= IMPOSSIBLE) & (increments < np.inf)).all():
            raise AnalysisError(
                f"no particle explains the reading at t = "
                f"{problem.times[self.steps.reading[usable.argmin()]]}; use more particles"
            )
        return float(increments.sum())

    @property
    def ancestors(self) -> Array:
        """(step, particle): each one's parent at the step before, in the last `filter`."""
        return self._tape[ANCESTOR]

    def filtered(self, name: str) -> Array:
        """A variable's particles, (step, particle), between `filter` and `sample`."""
        return self._tape[name]

    def sample(self) -> Paths:
        """Draw a path for each particle. This overwrites the filter's weights, so call it once
        after each `filter`.
        """
        self._backward(self.steps.problem.new_seed())
        return {name: self._tape[name][1:] for name in self.densities.variables}

    def paths(self, values: Array) -> Paths:
        self.filter(values)
        return self.sample()

    def variety(self) -> Array:
        """At each reading, the effective number of particles that the paths pass through."""
        chosen = self._tape[_CHOSEN]
        counts = (np.bincount(chosen[step].astype(np.intp)) for step in self.steps.ends)
        return np.array([each.sum() ** 2 / (each @ each) for each in counts])

    def _step_forward(self, mover: StateMover, phase: Phase) -> dict[str, Node]:
        weights = collective.scaled_weight(symbol(earlier(LOG_WEIGHT)), symbol(earlier(_INCREMENT)))
        ancestors = collective.ancestors("", weights, self.steps.problem.config.resampling)
        move = mover.move(descendants(self._model, ancestors), phase, self.steps.present)
        peak = collective.largest(move.log_weight)
        mean = collective.dot(collective.scaled_weight(move.log_weight, peak)) / COUNT
        drawn = {n: move.values[n] for n in self.densities.variables if n in move.values}
        return drawn | {
            ANCESTOR: ancestors,
            LOG_WEIGHT: move.log_weight,
            _INCREMENT: peak + log(mean),
        }

    def _step_back(self, phase: Phase) -> dict[str, Node]:
        here = {name: gather(symbol(name), symbol(_CHOSEN)) for name in self.densities.variables}
        own = any_particle("restart") if phase == Phase.FIRST else symbol(_CHOSEN)
        ancestor = gather(symbol(ANCESTOR), own)

        def fit(candidate: Node) -> Node:
            before = descendants(self._model, candidate)
            past = {previous(name): before[name] for name in self._model.states}
            return substitute(self.densities.transition, here | past)

        if phase == Phase.MOVE and self._moves:
            current = fit(ancestor)
            for move in range(self._moves):
                # One draw serves twice: its whole and its fractional part are independent.
                point = noise.uniform(f"move {move}") * COUNT
                candidate = gather(symbol(ANCESTOR), point)
                accepted = log(point - floor(point)) < fit(candidate) - current
                ancestor = where(accepted, candidate, ancestor)
                current = where(accepted, fit(candidate), current)
        # The step after this one is done with, so the paths take its columns.
        return {later(name): value for name, value in here.items()} | {earlier(_CHOSEN): ancestor}
