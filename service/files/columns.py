"""Which columns hold the time, the channels and the inputs."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from service.files.cells import Kind, kind_of, number_with
from service.files.names import date_parts, key_of, names_counter, names_time, stem_of
from service.files.options import FileError, ReadOptions, quoted
from service.files.tables import Row
from service.timestamps import epoch_unit

_HOURS = ("hour", "hr", "time")


class Columns:
    """A table's columns, known by their names and by a sample of rows."""

    def __init__(self, names: list[str], rows: Iterable[Row]) -> None:
        sample = _spread(rows)
        self.names = names
        self._cells = [
            [row.cells[index] for row in sample if index < len(row.cells)]
            for index in range(len(names))
        ]
        self._kinds = [_usual_kind(cells) for cells in self._cells]

    def label(self, index: int) -> str:
        """What a user would type to choose this column."""
        name = self.names[index]
        return name if name and self.names.count(name) == 1 else str(index + 1)

    def numeric_cells(self) -> list[str]:
        return [cell for index in self._of_kind(Kind.NUMBER) for cell in self._cells[index]]

    def find(self, name: str, option: str) -> int:
        """The column with this name, in any case and with or without its unit, or this number."""
        matches = self._named(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise self._choose(f"several columns are named {quoted(name)}", option, matches)
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise self._choose(f"there is no column {quoted(name)}", option, range(len(self.names)))

    def choose(
        self, channels: Sequence[str], inputs: Sequence[str], options: ReadOptions
    ) -> tuple[list[int], dict[str, int]]:
        """The columns that make the time, and the column of each channel and input."""
        given = self._given(channels, inputs, options.value)
        values = {name: index for name, index in given.items() if index is not None}
        for name in (*channels, *inputs):
            if name not in given and self._named(name):
                values[name] = self.find(name, "value")
        time = self._time(options.time, taken={values[n] for n in channels if n in values})
        absent = [name for name in channels if name not in values and name not in given]
        if absent:
            free = self._readings(taken={*time, *values.values()})
            if len(channels) > 1:
                reason = f"no column is named after the channel '{absent[0]}'"
                raise self._choose(reason, "value", free, f"{absent[0]}=COLUMN")
            if not free and time and len(self.names) == len(time):
                raise FileError(
                    "it has times but no readings; add --events if each row is an event, or name "
                    "the column with --value",
                    "events",
                )
            if not free:
                raise self._choose("no column holds readings", "value", range(len(self.names)))
            if len(free) > 1:
                raise self._choose("several columns hold numbers", "value", free)
            values[absent[0]] = free[0]
        return time, {name: values[name] for name in (*channels, *inputs) if name in values}

    def _given(
        self, channels: Sequence[str], inputs: Sequence[str], choices: Sequence[str]
    ) -> dict[str, int | None]:
        given: dict[str, int | None] = {}
        for choice in choices:
            name, equals, column = choice.partition("=")
            if not (equals and name in (*channels, *inputs)):
                if len(channels) != 1 or (equals and not self._named(choice)):
                    raise FileError(
                        f"--value {quoted(choice)} must be NAME=COLUMN, where NAME is one of "
                        + ", ".join((*channels, *inputs)),
                        "value",
                    )
                name, column = channels[0], choice
            if name in given:
                raise FileError(f"--value gives two columns for '{name}'", "value")
            given[name] = self.find(column, "value") if column else None
        return given

    def _time(self, given: Sequence[str], taken: set[int]) -> list[int]:
        if list(given) == ["none"]:
            return []
        if len(given) == 1 and not self._named(given[0]):
            given = given[0].split(",")
        if given:
            return [self.find(name, "time") for name in given]
        dates, clocks = self._of_kind(Kind.DATE), self._of_kind(Kind.CLOCK)
        if len(dates) == 1:
            # A spreadsheet stores a plain date as its midnight.
            timed = any(":" in cell.removesuffix("00:00:00") for cell in self._cells[dates[0]])
            hours = [i for i in self._of_kind(Kind.NUMBER) if stem_of(self.names[i]) in _HOURS]
            beside = [] if timed else clocks or [i for i in hours if i not in taken]
            if len(beside) > 1:
                raise self._choose(
                    "several columns hold times", "time", dates + beside, "DATE,TIME"
                )
            return dates + beside
        if not dates and (parts := date_parts(self.names)):
            return parts + (clocks if len(parts) == 3 and len(clocks) == 1 else [])
        named = [
            index
            for index, name in enumerate(self.names)
            if names_time(name) and index not in taken and self._kinds[index] is not Kind.MISSING
        ]
        epochs = [i for i in self._of_kind(Kind.NUMBER) if i not in taken and self._is_epoch(i)]
        found = dates or sorted({*clocks, *named}) or (epochs if len(self.names) > 1 else [])
        if len(found) > 1:
            raise self._choose("several columns hold times", "time", found)
        return found

    def _is_epoch(self, index: int) -> bool:
        numbers = [number_with(cell, ".") or 0.0 for cell in self._cells[index]]
        in_order = numbers in (sorted(numbers), sorted(numbers, reverse=True))
        return not self.names[index] and in_order and all(map(epoch_unit, numbers))

    def _readings(self, taken: set[int]) -> list[int]:
        numeric = [index for index in self._of_kind(Kind.NUMBER) if index not in taken]
        likely = [index for index in numeric if not self._is_bookkeeping(index)]
        # A column that is mostly text may still be the readings, in a spelling that is refused.
        dirty = [
            index
            for index, cells in enumerate(self._cells)
            if index not in {*taken, *numeric}
            and any(kind_of(cell) is Kind.NUMBER for cell in cells)
        ]
        return likely or self._of_kind(Kind.FLAG) or (dirty if len(dirty) == 1 else [])

    def _is_bookkeeping(self, index: int) -> bool:
        name = self.names[index]
        if name and not names_counter(name):
            return False
        numbers = [number_with(cell, ".") or 0.0 for cell in self._cells[index]]
        counts_up = all(a < b for a, b in pairwise(numbers)) and all(n % 1 == 0 for n in numbers)
        return counts_up and any(self.names) and len(self.names) > 1

    def _of_kind(self, kind: Kind) -> list[int]:
        return [index for index, found in enumerate(self._kinds) if found is kind]

    def _named(self, name: str) -> list[int]:
        for key in (str, key_of, stem_of):
            wanted = name if key is str else key_of(name)
            if wanted and (found := [i for i, n in enumerate(self.names) if key(n) == wanted]):
                return found
        return []

    def _choose(
        self, reason: str, option: str, indices: Iterable[int], form: str = "COLUMN"
    ) -> FileError:
        choices = tuple(self.label(index) for index in indices)
        listed = ", ".join(map(quoted, choices[:40])) + (", ..." if len(choices) > 40 else "")
        return FileError(f"{reason}; choose with --{option} {form} from {listed}", option, choices)


def _spread(rows: Iterable[Row]) -> list[Row]:
    """Rows from all over the file, so that a column that starts empty is still known."""
    sample: list[Row] = []
    stride = 1
    for index, row in enumerate(rows):
        if index % stride == 0:
            sample.append(row)
            if len(sample) == 1000:
                sample, stride = sample[::2], stride * 2
    return sample


def _usual_kind(cells: list[str]) -> Kind:
    counts = Counter(map(kind_of, cells))
    del counts[Kind.MISSING]
    return max(counts, key=lambda k: (counts[k], k is not Kind.TEXT), default=Kind.MISSING)
