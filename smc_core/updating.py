"""How a filter applies observations: singly or in a batch, and whole or not at all."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from smc_core import sizes
from smc_core.alarms.watch import Watch
from smc_core.batch import Batch, model_failure, reject
from smc_core.config import Config
from smc_core.engine.allowance import allowing
from smc_core.engine.estimator import Estimator, NoParticleLeftError, Record
from smc_core.engine.recipes import Recipe, recipe_without_replay
from smc_core.errors import ConfigError, ObservationError, WorkLimitError
from smc_core.estimate import Estimate
from smc_core.estimators.selection import estimator_for
from smc_core.layout import Layout
from smc_core.merging import Window
from smc_core.readings import Position, Reader
from smc_core.readings.row import TRANSITIONS, Row
from smc_core.readings.timeline import NUMBER


class Updater:
    """The half of `Filter` that takes observations. `Filter` sets these attributes up."""

    _config: Config
    #: The config as estimators get it: with no alarms, but with the quantiles that they need.
    _engine_config: Config
    #: The config's own recipe, and the one in use. They differ after an adoption.
    _own: Recipe
    _recipe: Recipe
    _reader: Reader
    _estimator: Estimator
    _layout: Layout
    #: The last reading's position; or None in a run of numbers with no times. The next two then
    #: hold its time, as estimates show it and as rows do.
    _placed: Position | None
    _count: float
    _time: float
    _seq: int
    #: The estimator's steps that `seq` does not count: those before a reset.
    _uncounted: int
    #: With a lag, the times of that many readings.
    _times: deque[Any] | None
    #: With `late: "merge"`, what takes the readings. The estimator, position and seq follow its.
    _window: Window | None
    #: With `alarms`, what follows them; and the transitions and other seconds they take a reading.
    _watch: Watch | None
    _alarm_work: tuple[float, float] = (0.0, 0.0)

    @property
    def _position(self) -> Position:
        return self._placed or Position(NUMBER, self._count, self._count)

    def update(self, observation: Any, *, now: float | None = None) -> Estimate:
        """Apply one observation.

        `now`, in seconds since 1970, is the time on the `arrival` clock; a date-time over a day
        after it is refused.
        """
        # A run of numbers with no times is the commonest use, and at 1,000 particles the calls and
        # the `Position` of the general way would add a tenth to it. So it has a way of its own.
        if self._placed is not None:
            return self._update(observation, now)
        reader = self._reader
        number = observation if type(observation) is float else reader.number_in(observation)
        if not reader.low < number < reader.high or self._time >= reader.latest:
            return self._update(observation, now)
        time, t = self._time + reader.gap, self._count + reader.tick
        row = (1.0, time, reader.gap, number)
        try:
            record = self._estimator.step(row)
        except BaseException as error:
            self._after_failure(error, Position(NUMBER, t, t))
            raise
        self._time, self._count, self._seq = time, t, self._seq + 1
        estimate = Estimate()._fill(self._layout, record, row, self._seq, t, None)
        return estimate if self._watch is None else self._watch.see(estimate)

    def _update(self, observation: Any, now: float | None) -> Estimate:
        if (window := self._window) is not None:
            try:
                window, estimate = window.take_one(observation, self._layout, now)
                if self._watch is not None:
                    if type(estimate) is Estimate and not window.doubted:
                        return self._watch.see(estimate)
                    self._watch_merged(window, [estimate])
                return estimate
            finally:
                self._follow(window)
        row, position = self._reader.read(observation, self._position, None, now)
        estimate = self._step(row, position)
        is_alone = type(observation) is not dict or len(observation) == 1
        if is_alone and self._times is None and self._reader.counts_from(position):
            self._time, self._count, self._placed = float(position.time), position.time, None
        return estimate

    def _merge(
        self,
        window: Window,
        observations: list[Any],
        now: float | None,
        on_error: str,
        max_work: float | None,
    ) -> Batch:
        check = None if max_work is None else partial(self._check_transitions, limit=max_work)
        try:
            taken, batch = window.take(observations, self._layout, now, on_error, check)
            self._watch_merged(taken, batch.estimates)
            window = taken
            return batch
        finally:
            self._follow(window)

    def _watch_merged(self, window: Window, estimates: list[Estimate]) -> None:
        if self._watch is not None:
            doubted, window.doubted = window.doubted, frozenset()
            self._watch = self._watch.after(estimates, doubted)

    def _follow(self, window: Window) -> None:
        self._window, self._estimator = window, window.estimator
        self._placed, self._seq = window.position, window.seq

    def _accept(self, record: Record, row: Row, position: Position) -> Estimate:
        times, seq = self._times, self._seq + 1
        earlier = times[0] if times and len(times) == times.maxlen else None
        self._placed, self._seq = position, seq
        if times is not None:
            times.append(position.echo)
        estimate = Estimate()._fill(self._layout, record, row, seq, position.echo, earlier)
        return self._watch.see(estimate) if self._watch is not None and record else estimate

    def update_many(
        self,
        observations: Iterable[Any],
        *,
        now: float | None = None,
        on_error: Literal["abort", "skip"] = "abort",
        max_work: float | None = None,
        keep: int | None = None,
    ) -> Batch:
        """Apply observations in order, with the same numbers as `update` gives.

        With "abort", one that is refused raises, with its `details["index"]`, and none is applied.
        If they would take more than about `max_work` seconds, `WorkLimitError` is raised at once.
        With `keep`, only that many of the last estimates are held and returned.
        """
        if on_error not in ("abort", "skip"):
            raise ValueError(f"on_error is 'abort' or 'skip', not {on_error!r}")
        if keep is not None and (type(keep) is not int or keep < 0):
            raise ValueError(f"keep is a whole number of at least 0, not {keep!r}")
        if max_work is None or self._recipe.plan.learning != "ibis":
            batch = self._update_many(list(observations), now, on_error, max_work, keep)
        else:
            with allowing(max_work):
                batch = self._update_many(list(observations), now, on_error, max_work, keep)
        if keep is not None:
            batch.trim(keep)
        return batch

    def _update_many(
        self,
        observations: list[Any],
        now: float | None,
        on_error: str,
        max_work: float | None,
        keep: int | None,
    ) -> Batch:
        if self._window is not None:
            return self._merge(self._window, observations, now, on_error, max_work)
        if len(observations) == 1:
            return self._update_one(observations[0], now, on_error, max_work)
        arrivals = self._reader.arrivals(len(observations), self._position, now)
        batch, position = Batch(), self._position
        read: list[tuple[int, Row, Position]] = []
        for index, (observation, arrival) in enumerate(zip(observations, arrivals, strict=True)):
            try:
                row, position = self._reader.read(observation, position, arrival, now)
                read.append((index, row, position))
            except ObservationError as error:
                reject(batch, index, error, on_error)
        self._check_work([row for _, row, _ in read], max_work)
        try:
            batch.readings = [self._reader.resolved(row, position) for _, row, position in read]
            self._apply([(row, position) for _, row, position in read], batch, keep)
        except NoParticleLeftError as failure:
            index, _, position = read[failure.done]
            reject(batch := Batch(), index, model_failure(position), on_error)
            with self._rolled_back_on_error():
                return self._update_singly(observations, arrivals, now, keep)
        return batch

    def _update_one(
        self, observation: Any, now: float | None, on_error: str, max_work: float | None
    ) -> Batch:
        """A batch of one, as most of a service's are. One step is atomic, so nothing is copied."""
        try:
            row, position = self._reader.read(observation, self._position, None, now)
            if max_work is not None:
                self._check_transitions(max(row[TRANSITIONS], 1), 1, max_work)
            return Batch([self._step(row, position)], [self._reader.resolved(row, position)], [])
        except ObservationError as error:
            reject(batch := Batch(), 0, error, on_error)
            return batch

    def _step(self, row: Row, position: Position) -> Estimate:
        try:
            record = self._estimator.step(row)
            if self._times is not None:
                return self._accept(record, row, position)
            # `_accept` with no lag, written out to spare every reading a call.
            self._placed, self._seq = position, self._seq + 1
            estimate = Estimate()._fill(self._layout, record, row, self._seq, position.echo, None)
            return estimate if self._watch is None else self._watch.see(estimate)
        except BaseException as error:
            self._after_failure(error, position)
            raise

    def _after_failure(self, error: BaseException, position: Position) -> None:
        """Refuse a step that left no particle; count one that was interrupted, but was applied."""
        if isinstance(error, NoParticleLeftError):
            raise model_failure(position) from None
        # Ctrl-C is mostly raised just as the compiled step returns, with the particles moved.
        if self._estimator.steps - self._uncounted > self._seq:
            self._accept((), (), position)

    def _apply(self, read: list[tuple[Row, Position]], batch: Batch, keep: int | None) -> None:
        if not read:
            return
        size = max(sizes.CHUNK_BYTES // (8 * self._layout.width), 1)
        with self._rolled_back_on_error():
            for start in range(0, len(read), size):
                chunk = read[start : start + size]
                try:
                    records = self._estimator.advance(np.array([row for row, _ in chunk])).tolist()
                except NoParticleLeftError as failure:
                    raise NoParticleLeftError(start + failure.done) from None
                pairs = zip(records, chunk, strict=True)
                batch.estimates += [self._accept(record, *each) for record, each in pairs]
                batch.trim(keep)

    @contextmanager
    def _rolled_back_on_error(self) -> Iterator[None]:
        """Work on copies, and go back to the originals after any exception."""
        kept = self._estimator, self._position, self._seq, self._times, self._watch
        try:
            self._estimator, self._times = self._estimator.copy(), copy(self._times)
            self._watch = self._watch and self._watch.copy()
            yield
        except BaseException:
            self._estimator, self._placed, self._seq, self._times, self._watch = kept
            raise

    def _update_singly(
        self,
        observations: list[Any],
        arrivals: Sequence[int | None],
        now: float | None,
        keep: int | None,
    ) -> Batch:
        """Once a step fails, the times of the readings after it depend on which others do."""
        batch = Batch()
        for index, (observation, arrival) in enumerate(zip(observations, arrivals, strict=True)):
            try:
                row, position = self._reader.read(observation, self._position, arrival, now)
                batch.estimates.append(self._step(row, position))
                batch.readings.append(self._reader.resolved(row, position))
            except ObservationError as error:
                reject(batch, index, error, "skip")
            batch.trim(keep)
        return batch

    def _check_work(self, rows: list[Row], limit: float | None, are_readings: bool = True) -> None:
        if limit is not None:
            transitions = sum([max(row[TRANSITIONS], 1) for row in rows])
            self._check_transitions(transitions, len(rows) * are_readings, limit)

    def _check_transitions(self, transitions: float, readings: int, limit: float) -> None:
        """Each of the `readings` also takes the work of its alarms."""
        forecasts, fixed = readings * self._alarm_work[0], readings * self._alarm_work[1]
        transitions += forecasts
        seconds = fixed + transitions * self._estimator.cost
        if seconds > limit:
            seconds = fixed + transitions * min(self._estimator.cost, self._cost_without_replay)
        if seconds > limit:
            advice = f". Of these, {forecasts:,.0f} forecast for `within`" if forecasts else ""
            raise WorkLimitError(
                f"{transitions:,.0f} transitions would take about {seconds:.3g} s, and the limit "
                f"is {limit:g} s; send fewer at a time, or use fewer particles{advice}"
            )

    @cached_property
    def _cost_without_replay(self) -> float:
        """A batch is not refused because `auto` chose the dearer learner."""
        config = self._engine_config
        if self._own.plan.replays and config.learning == "auto":
            with suppress(ConfigError):
                return estimator_for(recipe_without_replay(config, self._own.model), config).cost
        return math.inf
