"""A file's observations, oldest first, with a report of all that was decided or left out."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

from service.files.columns import Columns
from service.files.options import FileError, ReadOptions, quoted
from service.files.order import forwards, is_newest_first, seconds
from service.files.rows import Picked, Reading, RowReader
from service.files.sources import Source, open_table
from service.timestamps import rfc3339


class Readings:
    """Reads bytes, a path or an open binary file for a model with these channels and inputs.

    Anything but a live pipe is checked to its last row at once, and its readings are in `rows`;
    `batches` serves both. `report` hears each of `notes` as it is made. Raises `FileError`.
    """

    def __init__(
        self,
        source: Source,
        options: ReadOptions | None = None,
        channels: Sequence[str] = ("value",),
        inputs: Sequence[str] = (),
        report: Callable[[str], None] | None = None,
    ) -> None:
        self.notes: list[str] = []
        self.left_out = 0
        self.rows: list[Reading] | None = None
        self._options = options = options or ReadOptions()
        self._inputs, self._report = frozenset(inputs), report
        self._opened = open_table(source, options, self._note)
        self._table, opening = self._opened.table, self._opened.opening

        columns = Columns(self._table.names, opening or self._table.rows())
        self._event = {channels[0]: 1} if options.events else {}
        time_at, value_at = chosen = columns.choose(channels[len(self._event) :], inputs, options)
        if options.events and not time_at:
            raise FileError("--events needs a column of times; choose it with --time", "time")
        self.columns = {name: columns.label(index) for name, index in value_at.items()}
        self.time_column = " + ".join(map(columns.label, time_at)) or None

        self._reader = reader = RowReader(self._table, columns, chosen, options)
        picked = list(reader.pick(opening or self._table.rows()))
        if not picked and opening is None:
            raise FileError("no row matches --where", "where")
        reader.learn(picked, self._note)
        self._describe()
        if opening is None:
            self.rows = self._whole(picked)
        elif options.sort or self._is_newest_first(list(reader.read(picked, lambda _: None))):
            self.rows = self._whole(list(reader.pick(self._table.rows())))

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

    def _live(self) -> Iterator[Reading]:
        reader = self._reader
        readings = reader.read(reader.pick(self._table.rows()), self.leave_out)
        return forwards(
            reader.place(readings, self.leave_out),
            lambda late: self.leave_out(f"line {late.line}: it goes back in time"),
        )

    def _whole(self, picked: list[Picked]) -> list[Reading]:
        while picked[1:] and picked[-1].may_be_footer and not picked[0].may_be_footer:
            self._note(f"line {picked.pop().line} is a footer, not a reading")
        bad: list[str] = []

        def refuse(message: str) -> None:
            if not self._options.skip_bad:
                raise FileError(f"{message} (--skip-bad leaves such rows out)", "skip_bad")
            bad.append(message)

        readings = list(self._reader.read(picked, refuse))
        if self._is_newest_first(readings):
            readings.reverse()
            self._note("the file is newest first; read from the bottom up")
        readings = list(self._reader.place(readings, refuse))
        if bad:
            self.leave_out(f"{_rows(len(bad))} that cannot be read, first {bad[0]}", len(bad))
        values = (value for reading in readings for value in reading.values)
        if not (readings and self._event) and all(value is None for value in values):
            labels = ", ".join(map(quoted, self.columns.values()))
            raise FileError(f"no row has a value in column {labels}", "value")
        return self._in_order(readings) if self.time_column else readings

    def _in_order(self, readings: list[Reading]) -> list[Reading]:
        if self._options.sort:
            readings.sort(key=seconds)
        late: list[Reading] = []
        kept = list(forwards(readings, late.append))
        if late:
            lines = ", ".join(str(reading.line) for reading in late[:5]) + ", ..." * (len(late) > 5)
            what = f"{_rows(len(late))} going back in time (line {lines})"
            if len(late) > len(kept) / 4 + 2:
                raise FileError(
                    f"the file has {what}; order it with --sort, or pick one sensor with --where",
                    "sort",
                )
            self.leave_out(f"{what}; --sort puts them in order instead", len(late))
        repeats = sum(a.time == b.time for a, b in pairwise(kept))
        if repeats > len(kept) / 3:
            self._note(
                f"the time before is repeated in {_rows(repeats)}; if the file mixes several "
                "sensors, pick one with --where COLUMN=TEXT"
            )
        return kept

    def _is_newest_first(self, readings: list[Reading]) -> bool:
        times = self._reader.times
        return times is not None and is_newest_first(readings, times.format == "clock")

    def _describe(self) -> None:
        parts = [f"{name} from column {quoted(label)}" for name, label in self.columns.items()]
        parts += [f"no column for the input {n}" for n in sorted(self._inputs - set(self.columns))]
        if self._reader.times and self.time_column:
            parts.append(f"t from {quoted(self.time_column)}{self._reader.times.description}")
        else:
            parts.append("no time column")
        if len(self._table.above) > 1:
            parts.append(f"rows from line {self._table.above[-1].line + 1}")
        self._note(", ".join(parts))

    def _note(self, note: str) -> None:
        if len(self.notes) < 100:  # a live pipe may run for years
            self.notes.append(note)
        if self._report:
            self._report(note)


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
