"""The Kalman filter of a model with many linked states, on whole matrices.

It gives what `StateMover` gives when it integrates out every state. But a step is one call of a
routine, where that one's graph would grow with the cube of the states. The cloud has each
state's mean and variance as entries, and the covariance's factor as its wide entry.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from smc_core.distributions import Distribution
from smc_core.graph.functions import equal, where
from smc_core.graph.nodes import ONE, ZERO, Node, constant, ordered, rebuild, rewrite, symbol
from smc_core.graph.program import Array
from smc_core.graph.routines import Routine, wide_entry
from smc_core.kernels.matrices.layout import Latest, System
from smc_core.kernels.matrices.routines import filter_step, project
from smc_core.language.model import Model, previous
from smc_core.methods.analysis.linear_system import LinearSystem, affine_parts
from smc_core.methods.filters.delayed_sampling import Walk
from smc_core.methods.filters.kalman import Gaussian
from smc_core.methods.filters.matrix_settings import Equations, MatrixSettings, whole_vectors
from smc_core.methods.filters.reports import describe
from smc_core.methods.filters.state_mover import StateMover, Strategy, lagged
from smc_core.methods.interface import (
    BELIEVED,
    Belief,
    Cloud,
    Move,
    Mover,
    Phase,
    Prediction,
    Present,
)

_LATEST = "@.latest"


def known_part(model: Model, system: LinearSystem) -> Model:
    """The model with only the states that no noise reaches."""
    init, transition = (
        {name: law for name, law in statements.items() if name in system.known}
        for statements in (model.init, model.transition)
    )
    return replace(
        model, states=system.known, init=init, transition=transition, observations={}, reports={}
    )


class MatrixKalman(Mover):
    """With no unknown parameter, the particles share one filter."""

    predicts_marginals = True

    def __init__(self, model: Model, system: LinearSystem, lag: int = 0) -> None:
        self.model, self.system, self.lag = model, system, lag
        self._known = StateMover(known_part(model, system), Strategy(), lag)
        self._is_shared = is_shared = not model.params
        self._settings = settings = MatrixSettings(system, lag, is_shared)
        self._wide = wide_entry(settings.size, is_shared)
        #: The entries that a step's results go to, before and after those of the channels.
        self._now = [entry for name in system.states for entry in self._entries(name)]
        earliest = [lagged(name, lag) for name in system.states if lag]
        self._then = [entry for name in earliest for entry in self._entries(name)]
        channels, equations = len(system.channels), settings.equations
        scratch = whole_vectors(len(equations.coefficients) + channels) + whole_vectors(channels)
        self._step = Routine(
            filter_step,
            settings.words,
            results=1 + len(self._now) + 2 * channels + len(self._then),
            scratch=scratch + settings.size + len(equations.values) + settings.work,
            cost=settings.cost,
            is_shared=is_shared,
            arrays=equations.arrays,
        )
        self._reports = {name: _Report(system, settings, x) for name, x in model.reports.items()}

    def _entries(self, state: str) -> tuple[str, str]:
        mark = "@" * self._is_shared
        return f"{mark}mean({state})", f"{mark}variance({state})"

    def _means(self, cloud: Cloud) -> dict[str, Node]:
        return {name: cloud[self._entries(name)[0]] for name in self.system.states}

    def start(self) -> Cloud:
        own = dict.fromkeys([*self._now, *self._then, self._wide, _LATEST], ZERO)
        return self._known.start() | own

    def _call(
        self, cloud: Cloud, phase: Phase, present: Present
    ) -> tuple[Move, Node, Sequence[Node]]:
        """The known states' move, the new wide entry, and the results of `filter_step`."""
        known = self._known.move(cloud, phase, {})
        readings = [
            where(_if_read(name) if present[name] is ONE else present[name], symbol(name), math.nan)
            for name in self.model.observations
        ]
        means = self._means(cloud).values()
        # The transition's coefficients are computed even in a phase that has none.
        values = {previous(name): cloud[name] for name in self.system.known} | known.values
        coefficients = rewrite(self._settings.equations.coefficients, values)
        arguments = [constant(phase), cloud[_LATEST], *means, *coefficients, *readings]
        return known, *self._step(cloud[self._wide], arguments)

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        known, wide, (log_density, *results) = self._call(cloud, phase, present)
        moved = dict(zip(self._now, results, strict=False))
        moved |= zip(self._then, results[len(results) - len(self._then) :], strict=True)
        moved |= {self._wide: wide, _LATEST: constant(Latest.TRANSITION)}
        return Move(known.cloud | moved, known.log_weight + log_density, known.values)

    def shift_lags(self, cloud: Cloud) -> Cloud:
        """The routine moves its own states back at the start of the next step."""
        return self._known.shift_lags(cloud) | {_LATEST: constant(Latest.READING)}

    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        """They are results of the same call as the step's own."""
        channels = self.model.observations
        results = self._call(cloud, phase, dict.fromkeys(channels, ONE))[2][1 + len(self._now) :]
        return {
            name: [(ONE, Distribution("normal", (results[2 * i], results[2 * i + 1])))]
            for i, name in enumerate(channels)
        }

    def log_predictive(self, cloud: Cloud, present: Present) -> tuple[Node, bool]:
        return self.move(cloud, Phase.MOVE, present).log_weight, True

    def _belief(self, cloud: Cloud, name: str) -> Belief:
        mean, variance = self._entries(name)
        if mean not in cloud:
            return Belief(cloud[name])
        return Belief(cloud[mean], cloud[variance], is_shared=self._is_shared)

    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        beliefs = {name: self._belief(cloud, name) for name in self.model.states}
        for name, report in self._reports.items():
            walk = self._known.load(Walk(True, {}), cloud, Phase.SAME)
            report.load(walk, cloud[self._wide], self._means(cloud))
            beliefs[name] = describe(walk, name, report.formula, self.identical)
        return beliefs

    def smoothed(self, cloud: Cloud) -> dict[str, Belief]:
        states = self.model.states if self.lag else ()
        return {name: self._belief(cloud, lagged(name, self.lag)) for name in states}

    def draw_states(
        self, column: Callable[[str], Array], generator: np.random.Generator
    ) -> dict[str, Array]:
        """m + L z, for standard normal z."""
        names = self.system.states
        entries = {name: self._entries(name)[0] for name in names}
        states = {name: column(entries.get(name, name)) for name in self.model.states}
        start, stride = self._settings.words[System.FACTOR], self._settings.stride
        factors = column(self._wide)[:, start : start + len(names) * stride]
        factors = factors.reshape(-1, len(names), stride)
        sources = generator.standard_normal((len(states[names[0]]), stride))
        offsets = factors @ sources.reshape(len(factors), -1, stride).transpose(0, 2, 1)
        for name, offset in zip(names, offsets.transpose(1, 0, 2), strict=True):
            states[name] += offset.ravel()
        return states


def _if_read(channel: str) -> Node:
    """A channel's presence in its general form, so that a step and its predictions are one call."""
    return equal(symbol(channel), symbol(channel)) * symbol(BELIEVED)


class _Report:
    """A report as a `formula` of a few affine functions of the states, whose joint law is small."""

    def __init__(self, system: LinearSystem, settings: MatrixSettings, report: Node) -> None:
        parts = affine_parts(report, system.states)
        self._parts = {f".part{i}": node for i, node in enumerate(parts)}
        new = {node: symbol(name) for name, node in self._parts.items()}
        for node in ordered([report]):
            if node not in new:
                new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
        self.formula, count = new[report], len(parts)
        self._equations = equations = Equations(list(parts.values()), len(system.states))
        words = settings.words.copy()
        words[list(equations.words)] = list(equations.words.values())
        self._project = Routine(
            project,
            words,
            results=count * (count + 1) // 2,
            scratch=settings.stride * (1 + count) + len(equations.values),
            cost=0.2 * settings.stride * (len(equations.values) + count**2),
            is_shared=bool(words[System.IS_SHARED]),
            arrays=equations.arrays,
        )

    def load(self, walk: Walk, wide: Node, means: Mapping[str, Node]) -> None:
        """Give `walk`, which has all else that the report reads, the law of the parts."""
        root = iter(self._project(wide, rewrite(self._equations.coefficients, walk.points))[1])
        centres = rewrite(list(self._parts.values()), {**walk.points, **means})
        names = list(self._parts)
        for i, (name, centre) in enumerate(zip(names, centres, strict=True)):
            walk.normals[name] = Gaussian(centre, {basis: next(root) for basis in names[: i + 1]})
