"""`within`: an estimator whose records also hold a forecast from each reading.

A forecast is made on a copy, so the filter's own numbers are the same with it or without.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from smc_core.alarms.rules import Rule
from smc_core.config import Config
from smc_core.engine.estimator import (
    Estimator,
    NoParticleLeftError,
    Record,
    ancestors_of,
    steps_through,
)
from smc_core.errors import ObservationError
from smc_core.estimators.change_points.stream import MAX_CHANGES_IN_A_GAP, settings_for
from smc_core.graph.program import Array
from smc_core.language.model import READING_TIME, Model, is_hidden
from smc_core.methods.feynman_kac import Key
from smc_core.readings.row import CHANNELS, GAP_TOO_LONG, Row, T
from smc_core.readings.timeline import NUMBER, START, Position, Timeline

#: The seconds that a forecast takes beside its transitions, mostly to copy the estimator.
FORECAST_SECONDS = 5e-5


def ahead(length: float, group: str) -> str:
    """The group in a record that holds a group's forecast, so far ahead."""
    return f"{group} in {length!r}"


class Horizon(NamedTuple):
    length: float
    transitions: float
    dt: float


def horizons_of(rules: Sequence[Rule], model: Model, config: Config) -> list[Horizon]:
    """One for each distinct `within`."""
    timeline, found = Timeline(config), {}
    for rule in rules:
        if rule.within:
            length = rule.within.length
            ends = (Position(NUMBER, time, START.echo) for time in (0, length))
            transitions, _, dt = timeline.cross(*ends)
            if transitions == GAP_TOO_LONG:
                fault = f"is more steps of {config.step:g} than max_transitions allows"
                raise rule.refusal("within", fault)
            if model.change_points:
                rate = settings_for(model.change_points, config).prior.change_rate
                if length * rate > MAX_CHANGES_IN_A_GAP:
                    fault = f"is so long that over {MAX_CHANGES_IN_A_GAP} changes are expected"
                    raise rule.refusal("within", fault)
            found[length] = Horizon(length, transitions, dt)
    return list(found.values())


def foreseeing(estimator: Estimator, horizons: Sequence[Horizon], model: Model) -> Estimator:
    return cast(Estimator, _Foreseeing(estimator, horizons, model)) if horizons else estimator


def plain(estimator: Estimator) -> Estimator:
    """The estimator that `foreseeing` was given."""
    return estimator.inner if isinstance(estimator, _Foreseeing) else estimator


class _Foreseeing:
    """In the forecast's row no channel is read, and the inputs stay as they were last sent."""

    def __init__(self, inner: Estimator, horizons: Sequence[Horizon], model: Model) -> None:
        self.inner, self._horizons = inner, horizons
        # A factor's channel is always read.
        self._unread = [0.0 if is_hidden(name) else math.nan for name in model.observations]
        self._inputs = CHANNELS + len(self._unread)
        names = list(model.inputs)
        self._time = self._inputs + names.index(READING_TIME) if READING_TIME in names else T
        keys = [key for key in inner.record if len(key) == 3 and key[0] in ("state", "params")]
        self._places = np.array([inner.record[key] for key in keys], np.intp)
        record = dict(inner.record)
        for horizon in horizons:
            for group, name, position in keys:
                record[ahead(horizon.length, group), name, position] = len(record)
        self.record: Mapping[Key, int] = record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def ancestors(self) -> NDArray[np.intp] | None:
        return ancestors_of(self.inner)

    def step(self, row: Row) -> Record:
        record = list(self.inner.step(row))
        for length, transitions, dt in self._horizons:
            future = [transitions, row[T] + length, dt, *self._unread, *row[self._inputs :]]
            future[self._time] = future[T]
            try:
                record += self.inner.forecast(np.array([future]))[0, self._places].tolist()
            except (NoParticleLeftError, ObservationError):
                # A model that breaks down that far ahead says nothing of it. The reading stands.
                record += [math.nan] * len(self._places)
        return record

    def advance(self, rows: Array) -> Array:
        return steps_through(cast(Estimator, self), rows)

    def copy(self) -> Self:
        twin = copy(self)
        twin.inner = self.inner.copy()
        return twin
