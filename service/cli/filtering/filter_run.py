"""A file's readings through a filter and onto standard output, a batch at a time."""

import sys
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from service.cli.file_options import refused_row
from service.cli.filtering.csv_rows import csv_rows
from service.cli.filtering.plot import Plot
from service.cli.reporting import CommandError, WarningTally, note, progress
from service.cli.watch import describe_alarm
from service.estimate_table import Table
from service.files import Reading, Readings
from service.files.parts import ReadingPart, in_parts_of
from service.files.timing.time_arrays import rfc3339_bytes
from smc_core import Filter, ObservationError
from smc_core.alarms.events import Event
from smc_core.readings.series import Series
from smc_core.running import Remarks

#: Later alarm events are only counted.
_EVENTS_TOLD = 100
_LONGEST_BATCH = 1000
#: Where an estimate is under so many bytes, several batches share the fixed cost of a call.
_SMALL_ESTIMATE, _BATCHES_AT_ONCE = 2000, 4
#: The length of a date-time to the millisecond, in UTC.
_MILLISECONDS = len("2026-03-14T15:09:26.500Z")


class FilterRun:
    """A batch goes from columns to columns where it can, and else an estimate at a time.

    Both ways write the same. The second holds the rules for refused rows, and words the errors.
    """

    def __init__(
        self, running: Filter, readings: Readings, skip: bool, as_json: bool, picture: Plot | None
    ) -> None:
        self.warned = WarningTally()
        #: How often each alarm was `raised` and `cleared`.
        self.happened = Counter[tuple[str, str]]()
        self._running, self._readings, self._config = running, readings, running.config
        self._skip = skip or readings.rows is None
        self._as_json, self._picture = as_json, picture
        self._table: Table | None = None
        self._size = max(1, min(_LONGEST_BATCH, int(0.5 / running.cost)))

    def to_the_end(self) -> None:
        rows, size = self._readings.rows, self._size
        with progress("filtering", len(rows) if rows else None, not sys.stdout.isatty()) as advance:

            def take(batch: list[Reading]) -> None:
                self._take_singly(batch)
                advance(len(batch))

            if rows is None:
                return self._readings.batches(take, size)
            is_small = size == _LONGEST_BATCH and self._running.estimate_bytes < _SMALL_ESTIMATE
            for whole in in_parts_of(size * (_BATCHES_AT_ONCE if is_small else 1), rows.parts()):
                if len(whole) > size and self._take_columns(whole):
                    advance(len(whole))
                    continue
                for part in in_parts_of(size, [whole]):
                    if self._take_columns(part):
                        advance(len(part))
                    else:
                        take(list(part))

    def _take_columns(self, part: ReadingPart) -> bool:
        """False, with nothing applied, if these readings must be taken singly."""
        running, config = self._running, self._config
        remarks = Remarks(knows_times=part.times.dtype.kind == "M")
        if self._table is None or self._picture or running.seq < config["lag"]:
            return False
        if config.get("late") == "merge" or config["clock"] == "arrival":
            return False
        if (given := self._readings.columns_of(part)) is None:
            return False
        try:
            columns = running._run_series(Series(given, list(given)), remarks)
        except ObservationError:
            return False
        as_sent = _as_sent if part.is_dated else list
        if remarks.knows_times:
            columns["t"] = rfc3339_bytes(part.times)
        elif columns["t"].dtype.kind != "i":  # a column of floats would make 1 into 1.0
            columns["t"] = np.array(as_sent(remarks.times), object)
        if remarks.earlier:
            columns["smoothed.t"] = np.array(as_sent(remarks.earlier), object)

        def time_at(index: int) -> Any:
            t = columns["t"].item(index)
            return t.decode() if remarks.knows_times else t

        _print(csv_rows(self._table.in_order(columns)))
        first = running.seq - len(part) + 1
        for start in range(0, len(part), self._size):  # in the order that single batches give
            batch = range(start, start + self._size)
            for index, warnings in remarks.warnings:
                if index in batch:
                    self.warned.add_at(time_at(index), warnings)
            for event in remarks.alarm_events:
                if (index := event["seq"] - first) in batch:
                    self._tell([event | {"t": time_at(index)}])
        return True

    def _take_singly(self, rows: list[Reading]) -> None:
        readings, config = self._readings, self._config
        observations = [readings.observation(row) for row in rows]
        now = time.time() if config["clock"] == "arrival" else None
        try:
            batch = self._running.update_many(
                observations, now=now, on_error="skip" if self._skip else "abort"
            )
        except ObservationError as error:
            row = rows[error.details["index"]]
            raise CommandError(refused_row(readings, row, str(error), config)) from None
        for index, refusal in batch.rejected:
            readings.leave_out(f"line {rows[index].line}: {refusal}")
        estimates = [estimate.to_dict() for estimate in batch.estimates]
        self._write(estimates)
        self.warned.add(estimates)
        self._tell(batch.alarm_events)
        if self._picture:
            self._picture.add(estimates)

    def _write(self, estimates: list[dict[str, Any]]) -> None:
        lines = [orjson.dumps(estimate) for estimate in estimates]
        if self._as_json or not lines:
            return _print(b"\n".join([*lines, b""]))
        header = ""
        if self._table is None:
            latest, alarms = estimates[-1], self._config.get("alarms")
            # The first estimates have no `smoothed` yet, but the header needs its columns.
            if self._config["lag"] and not latest.get("smoothed"):
                latest = latest | {"smoothed": {key: latest[key] for key in ("seq", "t", "state")}}
            merges = self._config.get("late") == "merge"
            self._table = Table(orjson.dumps(latest), merges, alarms and [*alarms])
            header = self._table.header()
        _print((header + self._table.rows(lines)).replace("\r\n", "\n").encode())

    def _tell(self, events: Iterable[Event]) -> None:
        for event in events:
            if self.happened.total() < _EVENTS_TOLD:
                note(f"at t = {event['t']}, alarm {describe_alarm(event)}")
            self.happened[event["name"], event["state"]] += 1


def _as_sent(times: list[str]) -> list[str]:
    """An observation's `t` has six decimals or none, where the core would spell three."""
    if _MILLISECONDS not in map(len, times):
        return times
    return [f"{t[:-1]}000Z" if len(t) == _MILLISECONDS else t for t in times]


def _print(data: bytes | memoryview) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()
