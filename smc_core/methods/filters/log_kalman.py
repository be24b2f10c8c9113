"""The Kalman filter of a model that is linear and normal in logarithms.

The recursion runs on the rewritten model, so a positive state's column holds the mean of its
logarithm. All that leaves the mover is on the user's own scale. A lognormal reading y has the
density p(y) = p(log y) / y.
"""

import math
from collections.abc import Callable

import numpy as np

from smc_core.distributions import Distribution
from smc_core.graph.functions import log, where
from smc_core.graph.nodes import ZERO, Node, rewrite, substitute, symbol
from smc_core.graph.program import Array
from smc_core.language.model import Model
from smc_core.methods.analysis.logarithms import InLogarithms
from smc_core.methods.filters.tail_cutoff import is_absurd
from smc_core.methods.interface import (
    Belief,
    Cloud,
    Move,
    Mover,
    MoverAround,
    Phase,
    Prediction,
    Present,
)


class LogKalmanMover(MoverAround):
    """`inner` integrates out every random state of `logs.model`."""

    def __init__(self, model: Model, logs: InLogarithms, inner: Mover) -> None:
        super().__init__(inner)
        self.model, self._logs = model, logs
        self._readings = {inner: log(symbol(name)) for name, inner in logs.channels.items()}

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        channels = self._logs.channels
        move = super().move(cloud, phase, {channels.get(n, n): present[n] for n in present})
        log_weight, *entries = rewrite([move.log_weight, *move.cloud.values()], self._readings)
        read = [name for name in channels if present[name] is not ZERO]
        predictions = self.predict(cloud, phase) if read else {}
        for name in read:
            [(_, law)], value = predictions[name], symbol(name)
            jacobian = where(is_absurd(law, value), -math.inf, -log(value))
            log_weight += where(present[name], jacobian, 0)
        return Move(dict(zip(move.cloud, entries, strict=True)), log_weight)

    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        channels = self._logs.channels
        inner = {
            name: [(p, law.map(lambda x: substitute(x, self._readings))) for p, law in prediction]
            for name, prediction in super().predict(cloud, phase).items()
        }
        return {
            name: [(p, Distribution("lognormal", law.args)) for p, law in inner[channels[name]]]
            if name in channels
            else inner[name]
            for name in self.model.observations
        }

    def _on_own_scale(self, beliefs: dict[str, Belief]) -> dict[str, Belief]:
        return {
            name: belief.exponential() if name in self._logs.logged else belief
            for name, belief in beliefs.items()
        }

    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        return self._on_own_scale(super().beliefs(cloud))

    def log_predictive(self, cloud: Cloud, present: Present) -> tuple[Node, bool]:
        return self.move(cloud, Phase.MOVE, present).log_weight, True

    def smoothed(self, cloud: Cloud) -> dict[str, Belief]:
        return self._on_own_scale(super().smoothed(cloud))

    def draw_states(
        self, column: Callable[[str], Array], generator: np.random.Generator
    ) -> dict[str, Array]:
        drawn = super().draw_states(column, generator)
        with np.errstate(over="ignore"):
            return {n: np.exp(x) if n in self._logs.logged else x for n, x in drawn.items()}
