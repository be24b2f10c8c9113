"""Conditional SMC: a filter in which particle 0 follows a given path, and which draws a new one.

It leaves the smoothing distribution invariant with any number of particles (Andrieu, Doucet and
Holenstein 2010). With ancestor sampling, particle 0 also draws a new past at each step (Lindsten,
Jordan and Schon 2014), so that early states are redrawn too.
"""

import math

import numpy as np

from smc_core.graph import collective, noise
from smc_core.graph.collective import INDEX, gather
from smc_core.graph.functions import equal, log, total, where
from smc_core.graph.nodes import ZERO, Node, substitute, symbol
from smc_core.graph.program import Array
from smc_core.language.model import previous
from smc_core.methods.interface import Phase
from smc_core.offline.smoothing.backward import (
    ANCESTOR,
    LOG_WEIGHT,
    Paths,
    any_particle,
    descendants,
    sampling_mover,
)
from smc_core.offline.smoothing.densities import Densities
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.tape import earlier


def _given(name: str) -> str:
    return f"{name}.given"


class ConditionalFilter:
    def __init__(self, steps: Steps, particles: int, samples_ancestors: bool) -> None:
        self._steps, self._model, self.densities = steps, steps.model, Densities(steps.model)
        self._samples_ancestors, names = samples_ancestors, self.densities.variables
        self._tape = steps.tape(list(map(_given, names)), [*names, ANCESTOR, LOG_WEIGHT], particles)
        programs = [self._tape.compile(self._step(phase)) for phase in Phase]
        self._forward = self._tape.sweep(programs, steps.phases)
        self._every = np.arange(len(steps) - 1)
        #: Rough seconds for a call of `rejuvenate`.
        each = programs[Phase.MOVE]
        self.cost = 1e-9 * len(steps) * (1000 + 15 * each.length + particles * 20)

    def rejuvenate(self, values: Array, path: Paths) -> Paths:
        """The chain's next path: run the filter at the parameters `values` with particle 0 held to
        `path`, draw a last particle by its weight, and follow its ancestors back.

        Each variable has the shape (step, 1).
        """
        tape = self._tape
        tape.numbers[:, : len(values)] = values
        for name, column in path.items():
            tape[_given(name)][:-1] = column[:, 0]
        self._forward(self._steps.problem.new_seed())
        particle, ancestor, line = 0, tape[ANCESTOR].item, []
        for step in range(len(self._every), 0, -1):
            particle = int(ancestor(step, particle))
            line.append(particle)
        chosen = np.array(line[::-1])
        return {name: tape[name][self._every, chosen][:, None] for name in path}

    def _ancestors(self, phase: Phase) -> Node:
        logs = symbol(earlier(LOG_WEIGHT))
        weights = collective.scaled_weight(logs, collective.largest(logs))
        # The draws come sorted, so the one that makes way for particle 0 is picked at random.
        drawn = collective.ancestors("", weights, "multinomial")
        dropped = gather(any_particle("dropped"), ZERO)
        others = gather(drawn, where(equal(INDEX, dropped), 0, INDEX))
        if phase == Phase.MOVE and self._samples_ancestors:
            links = {name: symbol(_given(name)) for name in self.densities.variables}
            links |= {previous(name): symbol(earlier(name)) for name in self._model.states}
            logs += substitute(self.densities.transition, links)
        elif phase != Phase.FIRST:
            return where(INDEX, others, 0)
        # The largest of log weights plus Gumbel noise is a draw by the weights.
        keys = logs - log(-log(noise.uniform("ancestor")))
        won = equal(keys, collective.largest(keys)) * (keys > -math.inf)
        return where(INDEX, others, collective.largest(where(won, INDEX, 0)))

    def _step(self, phase: Phase) -> dict[str, Node]:
        ancestors, present = self._ancestors(phase), self._steps.present
        cloud = descendants(self._model, ancestors)
        mover = sampling_mover(self._model, self._steps.problem.config.filter != "bootstrap")
        # The given path's weight is known only if a weight depends on the ancestor alone.
        plain = {name: symbol(name) for name in cloud}
        walks = mover.walks(plain, phase, present)
        adapted = not any(noise.is_random(walk.log_prior, walk.log_weight) for walk in walks)
        if phase == Phase.MOVE:
            name = "guided" if adapted and not mover.strategy.is_bootstrap else "bootstrap"
            # Only multinomial draws stay as they are when one of them is given.
            self._steps.problem.note_use("paths", name, "multinomial", 1.0)
        if adapted:
            move = mover.move(cloud, phase, present)
        else:
            move = sampling_mover(self._model, False).move(
                cloud, phase, dict.fromkeys(present, ZERO)
            )
        drawn = {
            name: where(INDEX, move.values[name], symbol(_given(name)))
            for name in self.densities.variables
            if name in move.values
        }
        log_weight = move.log_weight
        if not adapted:
            log_weight = where(INDEX, log_weight, 0) + total(
                where(present[term.name], substitute(term.log_density, drawn), 0)
                for term in self.densities.terms
                if term.phase is None
            )
        return drawn | {ANCESTOR: ancestors, LOG_WEIGHT: log_weight}
