"""An estimator for a config with a `start_time`, whose first reading follows a transition.

The first row, which holds the time since the start, becomes two: the start itself, with nothing
read, and then the reading. The first one's record is dropped.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from smc_core.config import Config
from smc_core.engine.estimator import Estimator, NoParticleLeftError, Record, ancestors_of
from smc_core.graph.program import Array
from smc_core.language.model import Model
from smc_core.readings.row import Row
from smc_core.readings.timeline import Timeline, follows_start


def started(estimator: Estimator, model: Model, config: Config) -> Estimator:
    """`estimator`, able to take the first row that a `Reader` for this config gives."""
    if config.start_time is None:
        return estimator
    return cast(Estimator, _Started(estimator, Timeline(config), len(model.observations)))


class _Started:
    def __init__(self, inner: Estimator, timeline: Timeline, channels: int) -> None:
        self._inner, self._timeline, self._channels = inner, timeline, channels
        #: The rows that were added.
        self._starts = 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._inner, name)

    @property
    def steps(self) -> int:
        return self._inner.steps - self._starts

    def ancestors(self) -> NDArray[np.intp] | None:
        return ancestors_of(self._inner)

    def step(self, row: Row) -> Record:
        if not follows_start(row):
            return self._inner.step(row)
        trial = self._inner.copy()
        start, reading = self._timeline.with_start(np.array([row]), self._channels).tolist()
        trial.step(start)
        record = trial.step(reading)
        self._inner, self._starts = trial, self._starts + 1
        return record

    def advance(self, rows: Array) -> Array:
        if not (len(rows) and follows_start(rows[0])):
            return self._inner.advance(rows)
        first = np.array([self.step(rows[0].tolist())])
        if len(rows) == 1:
            return first
        return np.concatenate([first, _counting(self._inner.advance, rows[1:], before=1)])

    def forecast(self, rows: Array) -> Array:
        longer = self._timeline.with_start(rows, self._channels)
        added = len(longer) - len(rows)
        return _counting(self._inner.forecast, longer, before=-added)[added:]

    def copy(self) -> Self:
        twin = copy(self)
        twin._inner = self._inner.copy()
        return twin


def _counting(apply: Callable[[Array], Array], rows: Array, before: int) -> Array:
    """`apply(rows)`, with a failure's place counted as if `before` rows came first."""
    try:
        return apply(rows)
    except NoParticleLeftError as failure:
        raise NoParticleLeftError(max(failure.done + before, 0)) from None
