"""`within`: an estimator whose records also hold forecasts from each reading, across a span.

They are for the span's end, and for up to `_PARTS` instants inside it. Those stand still on the
time axis as the span moves over them: instants that moved with it would pass over a brief crossing
one after another, and raise and clear the alarm each time.

A forecast is made on a copy, so the filter's own numbers are the same with it or without.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import pairwise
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
from smc_core.graph.nodes import Node, symbols
from smc_core.graph.program import Array
from smc_core.language.model import READING_TIME, Model, is_hidden, previous
from smc_core.methods.feynman_kac import Key
from smc_core.readings.row import CHANNELS, DT, GAP_TOO_LONG, Row, T
from smc_core.readings.timeline import NUMBER, START, Position, Timeline

#: The seconds that a forecast takes beside its transitions, mostly to copy the estimator.
FORECAST_SECONDS = 1e-4
_PARTS = 16
#: The forecasts that a record holds for a span. The last is for its end, as are any left over.
POINTS = _PARTS + 1
#: The most transitions of a discrete-time model that has no `step`.
_MOST_READINGS = 1000

#: A row's transitions, t and dt.
_Leg = tuple[float, float, float]


def ahead(length: float, group: str, point: int) -> str:
    """The group in a record that holds one of a group's forecasts, across a span so long."""
    return f"{group} in {length!r}, {point}"


class Horizon(NamedTuple):
    length: float
    #: The most that its forecasts take.
    transitions: float
    #: The length of each, if the config has a `step`.
    dt: float | None
    #: Whether, with no `step`, the model moves once for each reading whatever the gap.
    is_by_readings: bool
    #: The alarms' `of`.
    names: frozenset[str | None]

    def paths(self, now: float, gap: float, has_states: bool) -> list[list[_Leg]]:
        """Forecasts to make from `now`, after a reading that came `gap` after the one before."""
        length, dt = self.length, self.dt
        if self.is_by_readings:
            count = max(round(min(length / gap, self.transitions)), 1) if gap > 0 else 1
            gap = min(gap, length) or length
            return [[(1, now + done * gap, gap) for done in range(1, count + 1)]]
        if dt is not None:
            stops = [0, *_stops(int(self.transitions), now / dt)]
            return [[(b - a, now + b * dt, dt) for a, b in pairwise(stops)]]
        part = length / _PARTS
        first = part - now % part if part else 0.0
        inside = [first + done * part for done in range(_PARTS)]
        offsets = [0.0, *(each for each in inside if 0 < each < length)]
        if not has_states:
            return [[(1, now + b, b - a) for a, b in pairwise([*offsets, length])]]
        # The end is one transition away, as a reading at that time would be.
        return [[(1, now + b, b - a) for a, b in pairwise(offsets)], [(1, now + length, length)]]


def _stops(count: int, position: float) -> list[int]:
    """Up to `POINTS` of 1 to `count`: the last, and even ones on a scale now at `position`."""
    stride = -(-count // _PARTS)
    passed = round(position % stride) % stride if math.isfinite(position) else 0
    return [*range(stride - passed, count, stride), count]


def _ignores_gaps(model: Model) -> bool:
    laws = model.transition.values()
    read = symbols(*(n for law in laws for n in ([law] if isinstance(law, Node) else law.nodes())))
    return "dt" not in read and any(previous(name) in read for name in model.states)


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
                from smc_core.estimators.change_points import stream  # late, as in selection.py

                rate = stream.settings_for(model.change_points, config).prior.change_rate
                if length * rate > (most := stream.MAX_CHANGES_IN_A_GAP):
                    fault = f"is so long that over {most} changes are expected"
                    raise rule.refusal("within", fault)
            names = frozenset(r.of for r in rules if r.within and r.within.length == length)
            if config.step:
                found[length] = Horizon(length, transitions, dt, False, names)
            elif _ignores_gaps(model):
                found[length] = Horizon(length, _MOST_READINGS, None, True, names)
            else:
                found[length] = Horizon(length, POINTS, None, False, names)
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
        self._has_states = bool(model.states or model.change_points)
        summaries = [key for key in inner.record if len(key) == 3]
        keys = [key for group in ("state", "params") for key in summaries if key[0] == group]
        first = next((key[1] for key in keys if not is_hidden(key[1])), None)
        record, self._places = dict(inner.record), []
        for horizon in horizons:
            wanted = {name or first for name in horizon.names}
            own = [key for key in keys if key[1] in wanted]
            self._places.append(np.array([inner.record[key] for key in own], np.intp))
            for point in range(POINTS):
                for group, name, position in own:
                    record[ahead(horizon.length, group, point), name, position] = len(record)
        self.record: Mapping[Key, int] = record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def ancestors(self) -> NDArray[np.intp] | None:
        return ancestors_of(self.inner)

    def step(self, row: Row) -> Record:
        record = list(self.inner.step(row))
        for horizon, places in zip(self._horizons, self._places, strict=True):
            paths = horizon.paths(row[T], row[DT], self._has_states)
            found = np.concatenate([self._forecast(path, row, places) for path in paths if path])
            if len(found) > POINTS:
                found = found[np.array(_stops(len(found), row[T] / row[DT])) - 1]
            record += found.ravel().tolist() + found[-1].tolist() * (POINTS - len(found))
        return record

    def _forecast(self, path: list[_Leg], row: Row, places: NDArray[np.intp]) -> Array:
        future = np.empty((len(path), len(row)))
        future[:, :CHANNELS] = path
        future[:, CHANNELS:] = [*self._unread, *row[self._inputs :]]
        future[:, self._time] = future[:, T]
        try:
            return self.inner.forecast(future)[:, places]
        except (NoParticleLeftError, ObservationError):
            # A model that breaks down that far ahead says nothing of it. The reading stands.
            return np.full((len(path), len(places)), math.nan)

    def advance(self, rows: Array) -> Array:
        return steps_through(cast(Estimator, self), rows)

    def copy(self) -> Self:
        twin = copy(self)
        twin.inner = self.inner.copy()
        return twin
