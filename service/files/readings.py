"""A file's observations, oldest first, with a report of all that was decided or left out."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.files import sensors
from service.files.advice import SKIP_BAD, are_few
from service.files.columns import Columns, NoValuesError
from service.files.derived import refuse_packed, with_packed_parts, with_sampling_times
from service.files.formats.sources import Opened, Source, open_table
from service.files.options import FileError, Note, ReadOptions, counted, quoted
from service.files.parts import (
    Picked,
    PickedPart,
    PickedRows,
    Reading,
    ReadingPart,
    ReadingRows,
    in_parts_of,
    is_blank,
)
from service.files.rows import RowReader
from service.files.selection import select
from service.files.spool import PART
from service.files.timing.order import are_late, forwards, sorting_helps, steps_of
from service.files.timing.time_arrays import rfc3339_all
from service.files.timing.time_columns import time_columns, zone_column
from service.files.timing.wrong_times import Lookout, contradicted, far_ahead, is_past_tomorrow
from service.timestamps import rfc3339

_AHEAD = "its time is wrongly ahead of the rows around it"


class _BadRows:
    """How many rows were refused, and why the first was."""

    def __init__(self) -> None:
        self.count, self.first = 0, ""

    def add(self, reason: str) -> None:
        self.count, self.first = self.count + 1, self.first or reason


class Readings:
    """Reads bytes, a path or an open binary file for a model with these channels and inputs.

    Anything but a live pipe is checked to its last row at once, and its readings are in `rows`,
    which keeps them on disk if they are many; `batches` serves both.
    `report` hears each of `notes` as it is made. Raises `FileError`.
    """

    def __init__(
        self,
        source: Source | Opened,
        options: ReadOptions | None = None,
        channels: Sequence[str] = ("value",),
        inputs: Sequence[str] = (),
        report: Note | None = None,
    ) -> None:
        self.notes: list[str] = []
        self.left_out = 0
        self.rows: ReadingRows | None = None
        options = options or ReadOptions()
        self._inputs, self._report = frozenset(inputs), report
        self._latest: Any = None
        self._lookout = Lookout(lambda row: self.leave_out(f"line {row.line}: {_AHEAD}"))
        #: Set while the end of a live table's rows is only a pause.
        self.goes_on = False
        self._opened = (
            source if isinstance(source, Opened) else open_table(source, options, self._note)
        )
        whole = with_packed_parts(self._opened.table, options.named_columns())
        self._table, options, chosen_by = select(whole, options, self._note)
        self._options = options
        if options.events and not channels:
            raise FileError("--events needs a model with a channel", "events")
        self._event = {channels[0]: 1} if options.events else {}
        # The first rows of a live pipe may all be other sensors'.
        sample = whole.opening if self._table.opening == [] else None
        columns = Columns(self._table, sample or self._table.known_blocks())
        columns, time_at, value_at = self._choose(columns, channels, inputs, chosen_by)
        self.columns = {name: columns.label(index) for name, index in value_at.items()}
        self.time_column = " + ".join(map(columns.label, time_at)) or None

        table = self._table
        taken = {*time_at, *value_at.values(), *chosen_by, zone_column(columns, time_at)}
        self._hints = {} if options.events else sensors.candidates(table, columns, taken)
        self._reader = reader = RowReader(
            table, columns, time_at, list(value_at.values()), list(self._hints), options
        )
        picked = reader.pick_all(table.known_blocks())
        footer = self._cut_footer(picked) if table.opening is None else []
        notes: list[str] = []
        reader.learn(picked, notes.append)
        self._refuse_several_sensors(columns, picked)
        for note in notes:
            self._note(note)
        self._describe(columns)
        self._note_footer(footer)
        if table.opening is None:
            self.rows = self._whole(picked)
        elif options.sort or self._is_newest_first(self._read(picked, _BadRows())):
            picked = reader.pick_all(table.rows())
            self._note_footer(self._cut_footer(picked))
            self._refuse_several_sensors(columns, picked)
            self.rows = self._whole(picked)

    def observation(self, reading: Reading) -> dict[str, Any]:
        """A reading as `Filter.update` and the service take it."""
        observation: dict[str, Any] = {}
        if (time := reading.time) is not None:
            observation["t"] = rfc3339(time) if isinstance(time, datetime) else time
        observation |= self._event
        for name, value in zip(self.columns, reading.values, strict=True):
            if value is not None or name not in self._inputs:
                observation[name] = value
        return observation

    def observations_of(self, part: ReadingPart, ids: list[str]) -> list[dict[str, Any]]:
        """`observation` for each, with an id."""
        if part.times.dtype == object or self.columns_of(part) is None:
            return [self.observation(row) | {"id": key} for row, key in zip(part, ids, strict=True)]
        times = rfc3339_all(part.times) if part.is_dated else part.times.tolist()
        observations = [{"t": time, **self._event} for time in times]
        columns: list[Sequence[Any]] = [*part.value_lists(), ids]
        for name, values in zip([*self.columns, "id"], columns, strict=True):
            for observation, value in zip(observations, values, strict=True):
                observation[name] = value
        return observations

    def columns_of(self, part: ReadingPart) -> dict[str, NDArray[Any]] | None:
        """Readings as `Filter.run` takes them. None if one lacks an input, as no column can."""
        columns: dict[str, NDArray[Any]] = {"t": part.times} if self.time_column else {}
        columns |= {name: np.ones(len(part)) for name in self._event}
        columns |= zip(self.columns, part.values.T, strict=True)
        lacks = any(np.isnan(columns[name]).any() for name in self._inputs & set(self.columns))
        return None if lacks else columns

    def observations(self) -> list[dict[str, Any]]:
        """Every reading, waiting for the end of a pipe."""
        readings: list[Reading] = []
        self.batches(readings.extend)
        return [self.observation(reading) for reading in readings]

    def batches(self, take: Callable[[list[Reading]], None], size: int = 1000) -> None:
        """Hand `take` the readings, `size` at a time, or fewer whenever a live pipe pauses."""
        batch: list[Reading] = []

        def flush() -> None:
            if batch:
                take(batch.copy())
                batch.clear()

        self._opened.before_waiting = flush
        for reading in self._live() if self.rows is None else self.rows:
            batch.append(reading)
            if len(batch) >= size:
                flush()
        flush()

    def leave_out(self, what: str, count: int = 1) -> None:
        self.left_out += count
        self._note(f"left out {what}")

    def _choose(
        self, columns: Columns, channels: Sequence[str], inputs: Sequence[str], chosen_by: set[int]
    ) -> tuple[Columns, list[int], dict[str, int]]:
        """The columns that make the time, and the column of each channel and input."""
        options, channels = self._options, channels[len(self._event) :]
        given = columns.named_values(channels, inputs, options.value)
        values = {name: index for name, index in given.items() if index is not None}
        time = time_columns(columns, options.time, {values[n] for n in channels if n in values})
        sampled = None if time or options.time else with_sampling_times(self._table, columns)
        if sampled and sampled[1] not in values.values():
            self._table, time = sampled[0], [sampled[1]]
            columns = Columns(self._table, self._table.known_rows())
        if options.events and not time:
            raise FileError("--events needs a column of times; choose it with --time", "time")
        for name in channels:
            if name not in given:
                taken = {*values.values(), *chosen_by}
                values[name] = columns.only_readings(name, len(channels) == 1, time, taken)
        if options.decimal is None:
            for index in values.values():
                refuse_packed(self._table, columns, index)
        return (
            columns,
            time,
            {name: values[name] for name in (*channels, *inputs) if name in values},
        )

    def _refuse_several_sensors(self, columns: Columns, picked: PickedRows) -> None:
        def labelled() -> Iterator[PickedPart]:
            for part in picked.parts():
                if not is_blank(part.faults):
                    part = PickedPart.of([r for r in part if not r.fault or self._is_first(r)])
                if part:
                    yield part

        def labels(position: int) -> Iterator[str]:
            return chain.from_iterable(part.labels[position] for part in labelled())

        hints = list(self._hints.values())
        if found := sensors.find_keys(hints, labelled, self._reader.measure):
            keys = [list(self._hints)[position] for position in found]
            raise sensors.several_sensors(self._table, columns, keys, labels(found[0]))
        # A live pipe is held to the sensor that it opened with.
        named = [at for at, hint in enumerate(hints) if hint <= sensors.Hint.SENSOR]
        self._sensor = {at: set(labels(at)) for at in named}

    def _is_first(self, row: Picked) -> bool:
        """A row that is split wrongly still has its label, if that opens it."""
        return list(self._hints) == [0] and bool(row.labels[0])

    def _live(self) -> Iterator[Reading]:
        reader = self._reader
        picked = filter(self._is_of_the_sensor, reader.pick(self._table.rows()))
        readings = reader.place(reader.read(picked, self.leave_out), self.leave_out)

        def late(reading: Reading) -> None:
            self.leave_out(f"line {reading.line}: it goes back in time")

        if self.time_column:
            readings = self._lookout.passed(readings, self.goes_on)
        for reading in readings if self._options.merges else forwards(readings, late, self._latest):
            self._latest = reading.time
            yield reading

    def _is_of_the_sensor(self, row: Picked) -> bool:
        for position, known in self._sensor.items():
            if not row.fault and (label := row.labels[position]) not in known:
                if known:
                    self.leave_out(f"line {row.line}: it is of {quoted(label)}, another sensor")
                    return False
                known.add(label)
        return True

    def _cut_footer(self, picked: PickedRows) -> list[int]:
        """Take the footer off the rows. Gives its first line, and its last if that is another."""
        start = self._reader.footer_start(picked)
        ends = sorted({start, len(picked) - 1}) if start < len(picked) else []
        lines = [picked[index].line for index in ends]
        picked.keep_first(start)
        return lines

    def _note_footer(self, footer: list[int]) -> None:
        if footer[1:]:
            self._note(f"lines {footer[0]} to {footer[-1]} are a footer, not readings")
        elif footer:
            self._note(f"line {footer[0]} is a footer, not a reading")

    def _read(self, picked: PickedRows, bad: _BadRows) -> ReadingRows:
        return ReadingRows(self._reader.read_part(part, bad.add) for part in picked.parts())

    def _whole(self, picked: PickedRows) -> ReadingRows:
        self._refuse_a_header_of_another_width(picked)
        bad = _BadRows()
        read = self._read(picked, bad)
        if backwards := self._is_newest_first(read):
            self._note("the file is newest first; read from the bottom up")
        rows = ReadingRows(self._reader.place_part(part, bad.add) for part in read.parts(backwards))
        has_no_value = all(np.isnan(part.values).all() for part in rows.parts())
        is_empty = has_no_value and not (rows and self._event)
        if bad.count and (is_empty or not self._options.skip_bad):
            # Skipping the hour that spring lacks would leave the summer's rows an hour off.
            if not is_empty and are_few(bad.count, len(picked)) and "summer time" not in bad.first:
                raise FileError(f"{bad.first}{SKIP_BAD}", "skip_bad")
            share = f" ({bad.count:,} of the {counted(len(picked))} cannot be read)"
            is_text = not any(re.search(r"\d", cell) for row in picked for cell in row.values)
            raise (NoValuesError if is_text else FileError)(bad.first + share * (bad.count > 1))
        if bad.count:
            self.leave_out(
                f"{counted(bad.count)} that cannot be read, first {bad.first}", bad.count
            )
        if is_empty:
            labels = ", ".join(map(quoted, self.columns.values()))
            raise NoValuesError(f"no row has a value in column {labels}", "value")
        return self._in_order(rows) if self.time_column else rows

    def _refuse_a_header_of_another_width(self, picked: PickedRows) -> None:
        width = len(self._table.names)
        rows = (row for part in picked.parts() if not is_blank(part.faults) for row in part)
        odd = (row.odd for row in rows if row.fault and row.odd and len(row.odd) != width)
        cells = next(odd, None)
        if cells is None or 1 + sum(1 for _ in odd) < max(2, 0.9 * len(picked)):
            return
        how = "more" if len(cells) > width else "fewer"
        reason = f"every row has {how} cells ({len(cells)}) than the header names ({width})"
        is_split_number = cells[-1].isdecimal() and "." not in "".join(cells[1:])
        if self._table.delimiter == "," and is_split_number:
            raise FileError(
                f"{reason}; if its numbers have decimal commas, save it with semicolons or quotes"
            )
        raise FileError(
            f"{reason}; correct the header, or give --header 0 and choose columns by number",
            "header",
            ("0",),
        )

    def _in_order(self, rows: ReadingRows) -> ReadingRows:
        steps = steps_of(rows.parts())
        if steps.back or is_past_tomorrow(rows[-1]):
            kept = self._put_in_order(ReadingPart.joined(list(rows.parts())))
            rows = ReadingRows(in_parts_of(PART, [kept]))
            steps = steps_of(rows.parts())
        if steps.still > len(rows) / 3:
            self._note(
                f"the time before is repeated in {counted(steps.still)}; if the file mixes several "
                "sensors, pick one with --where COLUMN=TEXT"
            )
        return rows

    def _put_in_order(self, readings: ReadingPart) -> ReadingPart:
        readings = self._without(readings, far_ahead(readings), "")
        if self._options.sort or self._options.merges:
            return readings.cut(np.argsort(readings.ticks(), kind="stable"))
        if len(wrong := contradicted(readings.ticks())) <= len(readings) / 5:
            readings = self._without(readings, wrong, "; --sort keeps such rows, in time order")
        is_late = are_late(readings.ticks())
        if not len(late := readings.lines[is_late]):
            return readings
        lines = ", ".join(map(str, late[:5])) + ", ..." * (len(late) > 5)
        what = f"{counted(len(late))} going back in time (line {lines})"
        helps = sorting_helps(readings.ticks())
        if len(late) <= (len(readings) - len(late)) / 4 + 2:
            self.leave_out(what + "; --sort puts them in order instead" * helps, len(late))
            return readings.cut(~is_late)
        if helps:
            raise FileError(f"the file has {what}; order it with --sort", "sort")
        raise FileError(
            f"the file has {what}, over times that it has covered already: it holds "
            "several series, or its clock started again. Split the file there"
        )

    def _without(self, readings: ReadingPart, wrong: set[int], advice: str) -> ReadingPart:
        if not wrong:
            return readings
        more = f", as in {counted(len(wrong) - 1)} more" * (len(wrong) > 1)
        self.leave_out(f"line {readings.lines[min(wrong)]}: {_AHEAD}{more}{advice}", len(wrong))
        return readings.cut(np.delete(np.arange(len(readings)), list(wrong)))

    def _is_newest_first(self, rows: ReadingRows) -> bool:
        if (times := self._reader.times) is None:
            return False
        steps = steps_of(rows.parts(), times.format == "clock")
        return steps.back > steps.on

    def _describe(self, columns: Columns) -> None:
        parts = [f"{name} from column {quoted(label)}" for name, label in self.columns.items()]
        parts += [f"no column for the input {n}" for n in sorted(self._inputs - set(self.columns))]
        times, zone_at = self._reader.times, self._reader.zone_at
        if times and self.time_column:
            how = times.description
            if zone_at is not None:
                how = f" (in the zone of column {quoted(columns.label(zone_at))})"
            parts.append(f"t from {quoted(self.time_column)}{how}")
        else:
            parts.append("no time column")
        if len(self._table.above) > 1:
            parts.append(f"rows from line {self._table.above[-1].line + 1}")
        self._note(", ".join(parts))
        for position, known in self._sensor.items():
            if len(known - {""}) > 1:
                name = quoted(columns.label(list(self._hints)[position]))
                self._note(f"the sensors in column {name} follow one another; read as one series")

    def _note(self, note: str) -> None:
        if len(self.notes) < 100:  # a live pipe may run for years
            self.notes.append(note)
        if self._report:
            self._report(note)
