"""Counting the work of merging before any of it is done."""

from collections.abc import Callable
from typing import Self

import numpy as np

from smc_core.engine.estimator import Estimator
from smc_core.graph.program import Array
from smc_core.readings.row import steps_of

#: Raises `WorkLimitError` if so many transitions, of so many readings, would take too long.
WorkCheck = Callable[[float, int], None]


class Tally:
    """Stands in for an estimator and all its copies, and only adds up their transitions."""

    nbytes = steps = 0

    def __init__(self, estimator: Estimator, check: WorkCheck) -> None:
        self.particles, self.cost = estimator.particles, estimator.cost
        self._width, self._check, self._transitions = len(estimator.record), check, 0.0
        self._readings = 0

    def copy(self) -> Self:
        return self

    def advance(self, rows: Array) -> Array:
        self._transitions += float(steps_of(rows).sum())
        self._readings += len(rows)
        self._check(self._transitions, self._readings)
        return np.zeros((len(rows), self._width))
