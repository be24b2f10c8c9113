"""Observations into rows. The caller keeps the `Position`, so nothing read changes a later row."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

from smc_core.config import Config
from smc_core.errors import ConfigError, ObservationError
from smc_core.language.model import Model
from smc_core.language.wording import pointer, shown, suggestion
from smc_core.readings.fields import MAX_ID, Fields, as_float
from smc_core.readings.row import CHANNELS, GAP_TOO_LONG, TRANSITIONS, Row, as_sent
from smc_core.readings.timeline import DATE_TIME, NUMBER, TOO_LARGE, Position, Timeline

MAX_FORECAST_STEPS = 10_000

_new_tuple = tuple.__new__


def _is_plain_id(value: object) -> bool:
    return type(value) is str and 0 < len(value) <= MAX_ID and value.isascii()


def _has_one_field(observation: dict[str, Any]) -> bool:
    return len(observation) == 1 + ("t" in observation) + ("id" in observation)


class Reader:
    def __init__(self, model: Model, config: Config) -> None:
        if model.change_points and config.start_time is not None:
            raise ConfigError(
                "start_time does not apply to change points; send a reading of 0 at that time",
                code="method_not_applicable",
                pointer="/start_time",
            )
        self.fields = fields = Fields(model, config.valid)
        self.timeline = timeline = Timeline(config)
        self.channels, self.inputs = fields.channels, fields.inputs
        #: How many fields a row has. Beside these channels and inputs, it has the hidden ones.
        self.width = CHANNELS + len(fields.blank)
        #: The kind of time of the last reading that came first.
        self.kind: str | None = None
        self._bounds = fields.bounds
        self._blank = fields.blank
        self._finishes = fields.finishes
        self._required = fields.required
        #: What the counting clock adds, or 0 on the other; and the same as a row's `dt`.
        self.tick = timeline.tick if timeline.counts else 0
        self.gap = float(self.tick)
        #: From this time on, a tick would make t too large.
        self.latest = TOO_LARGE - self.gap
        self._step = timeline.step
        _, low, high, self._whole = next(iter(fields.bounds.values()), (0, 0, 0, False))
        #: A bare number between these is a whole observation. With several fields, none is.
        is_alone = len(fields.blank) == 1 == len(self.channels)
        self.low = float(max(low, -TOO_LARGE)) if is_alone else math.inf
        self.high = float(min(high, TOO_LARGE))
        self._is_plain = type(self.tick) is int and self.tick > 0
        self._is_plain &= is_alone and not (self._whole or self._finishes)
        self._only = self.channels[0] if is_alone else None

    def counts_from(self, position: Position) -> bool:
        """Whether each number after `position` that is between `low` and `high` has the row
        (1, t, `gap`, number), where t rises by `tick`, until it has reached `latest`.
        """
        return self._is_plain and position.kind == NUMBER and type(position.time) is int

    def number_in(self, observation: Any) -> float:
        """The float that is all there is to an observation, or else NaN."""
        if type(observation) is dict and len(observation) == 1:
            observation = observation.get(self._only)
        return float(observation) if isinstance(observation, float) else math.nan

    def read(
        self,
        observation: Any,
        position: Position,
        arrival: int | None = None,
        now: float | None = None,
    ) -> tuple[Row, Position]:
        """The row for an observation that follows `position`, and the position after it.

        `now` is in seconds since 1970. In a batch, `arrival` comes from `arrivals`.
        """
        # This runs for every reading, so the usual cases are handled inline. Every other
        # case goes to `Fields` and `Timeline`, which hold the rules and raise the errors.
        t: Any = None
        values: Sequence[float]
        if type(observation) is dict:
            values = filled = self._blank.copy()
            for key in observation:
                value = observation[key]
                if key == "t":
                    t = value
                    continue
                if key == "id" and _is_plain_id(value):
                    continue
                if type(value) is int and -TOO_LARGE < value < TOO_LARGE:
                    value += 0.0
                if type(value) is float and key in self._bounds:
                    slot, low, high, whole = self._bounds[key]
                    if (
                        low < value < high
                        and (not whole or value.is_integer())
                        and (key != "value" or _has_one_field(observation))
                    ):
                        filled[slot] = value
                        continue
                elif _has_one_field(observation) and self.fields.fill(key, value, filled):
                    continue
                values, t = self.fields.read(observation)
                break
            for slot in self._required:
                if values[slot] != values[slot]:
                    values, t = self.fields.read(observation)
        elif (
            (isinstance(observation, float) or type(observation) is int)
            and self.low < observation < self.high
            and (not self._whole or observation % 1 == 0)
        ):
            values = (float(observation),)
        else:
            values, t = self.fields.read(observation)

        kind, last, _ = position
        if kind == NUMBER:
            time = last + self.tick if t is None else t
            if (type(time) is int or type(time) is float) and last < time < TOO_LARGE:
                gap = time - last + 0.0
                if self._step is None or gap == self._step:
                    row: Row = (1.0, time + 0.0, gap, *values)
                    if self._finishes:
                        row = self.fields.finished(row)
                    return row, _new_tuple(Position, (NUMBER, time, time))

        timeline = self.timeline
        new = timeline.unstamped(position, arrival, now) if t is None else timeline.stamped(t, now)
        self.kind = self.kind if kind else new.kind
        row = (*timeline.cross(position, new), *values)
        return self.fields.finished(row) if self._finishes else row, new

    def read_all(
        self, observations: Iterable[Any], position: Position, first: int = 0
    ) -> Iterator[tuple[Row, Position]]:
        """`read` for each in turn. An error's `index` counts them from `first`."""
        for index, observation in enumerate(observations, first):
            try:
                row, position = self.read(observation, position)
            except ObservationError as error:
                error.details["index"] = index
                raise
            yield row, position

    def is_dated(self) -> bool:
        return self.kind == DATE_TIME

    def resolved(self, row: Sequence[float], position: Position) -> dict[str, Any]:
        """The observation that gives `row` again with no clock, from what `read` returned."""
        observation: dict[str, Any] = {"t": position.echo}
        sent = as_sent(row)
        for name, field in self.fields.places:
            observation[name] = None if math.isnan(sent[field]) else sent[field]
        return observation

    def arrivals(self, count: int, position: Position, now: float | None) -> Sequence[int | None]:
        """The `arrival` to give `read` for each of a batch of `count` observations."""
        return self.timeline.arrivals(count, position, now)

    def future(
        self, position: Position, steps: object = 1, dt: object = None, inputs: object = None
    ) -> list[tuple[Row, Position]]:
        """A forecast's rows, `dt` apart (by default `step`, or 1), with every channel missing.

        `inputs` is a list with an object for each step, or one object for them all.
        """
        count = int(steps) if isinstance(steps, Integral) and not isinstance(steps, bool) else 0
        if not 1 <= count <= MAX_FORECAST_STEPS:
            raise ObservationError(
                f"steps must be a whole number from 1 to {MAX_FORECAST_STEPS:,}, "
                f"found {shown(steps)}",
                pointer="/steps",
            )
        span = self.timeline.tick if dt is None else as_float(dt)
        if span is None or not 0 < span < TOO_LARGE:
            raise ObservationError(
                f"dt must be a positive number below 2^53, found {shown(dt)}", pointer="/dt"
            )
        rows: list[tuple[Row, Position]] = []
        origin, last = position if position.kind else self.timeline.start, position
        for ahead, values in enumerate(self._future_values(count, inputs), 1 if origin.kind else 0):
            try:
                if ahead:
                    new = self.timeline.after(origin, ahead * span)
                else:
                    new = origin = self.timeline.stamped(1, None)
            except ObservationError as error:
                raise ObservationError(str(error), pointer="/dt") from None
            crossing = self.timeline.cross(last, new)
            if crossing[TRANSITIONS] == GAP_TOO_LONG:
                raise ObservationError(
                    f"dt = {span} is more steps of {self._step} than max_transitions allows",
                    pointer="/dt",
                )
            rows.append((self.fields.finished((*crossing, *values)), new))
            last = new
        return rows

    def _future_values(self, count: int, inputs: object) -> list[list[float]]:
        if inputs is None or (isinstance(inputs, list) and not inputs):
            inputs = {}
        if isinstance(inputs, Mapping):
            return [self._input_values(inputs, "/inputs")] * count
        if not isinstance(inputs, list | tuple) or len(inputs) != count:
            raise ObservationError(
                f"inputs must be one object, or a list of {count}, one for each step; "
                f"found {shown(inputs)}",
                pointer="/inputs",
            )
        return [self._input_values(each, f"/inputs/{index}") for index, each in enumerate(inputs)]

    def _input_values(self, given: object, where: str) -> list[float]:
        if not isinstance(given, Mapping):
            raise ObservationError(
                f"expected an object of inputs, found {shown(given)}", pointer=where
            )
        for key in given:
            if key not in self.inputs and self.fields.arrays.get(key, (-1,))[0] < self.fields.count:
                raise ObservationError(
                    f"unknown input {shown(key)}{suggestion(key, self.inputs, 'inputs')}",
                    pointer=where + pointer(key),
                )
        try:
            count = self.fields.count
            return [math.nan] * count + self.fields.read(given)[0][count:]
        except ObservationError as error:
            raise ObservationError(str(error), pointer=where + error.pointer) from None
