"""A table's columns: what each holds, and which hold a model's channels and inputs."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise

from service.files.cells import Kind, holds_number, is_data, kind_of, number_with
from service.files.names import key_of, names_counter, names_sensor_id, stem_of
from service.files.options import FileError, listed, quoted
from service.files.tables import Block, Row, Table

_OTHER_SPELLINGS = {"lat": ("latitude",), "lon": ("longitude", "lng", "long")}
_RUN = 10  # rows are sampled in runs, lest every sampled row be of one sensor


class SeveralColumnsError(FileError):
    """Several columns could be the one channel's. They are its `choices`."""


class NoValuesError(FileError):
    """No row has a number for a reading."""


class Columns:
    """A table's columns, known by their names and by a sample of rows."""

    def __init__(self, table: Table, rows: Iterable[Row | Block]) -> None:
        sample = _spread(rows)
        # Legends and banners say nothing of the columns.
        sample = [row for row in sample if any(map(is_data, row.cells))] or sample
        self.names, self._table = table.names, table
        self.cells = [
            [row.cells[index] for row in sample if index < len(row.cells)]
            for index in range(len(self.names))
        ]
        self.kinds = [_usual_kind(cells) for cells in self.cells]

    def label(self, index: int) -> str:
        """What a user would type to choose this column."""
        spellings = (self.names[index], *self._table.aliases_of(index))
        if len(spellings) > 1 and len(set(filter(None, self.names))) < sum(map(bool, self.names)):
            spellings = (*spellings[1:2], *spellings)  # the names take two rows
        return next((name for name in spellings if self.named(name) == [index]), str(index + 1))

    def filled(self, index: int) -> list[str]:
        return [cell for cell in self.cells[index] if kind_of(cell) is not Kind.MISSING]

    def of_kind(self, kind: Kind) -> list[int]:
        return [index for index, found in enumerate(self.kinds) if found is kind]

    def numeric_cells(self) -> list[str]:
        return [cell for index in self.of_kind(Kind.NUMBER) for cell in self.cells[index]]

    def named(self, name: str, by_alias: bool = True) -> list[int]:
        """The columns with this name, in any case and with or without its unit."""
        for is_alias in (False, True)[: 1 + by_alias]:
            for key in (str, key_of, stem_of):
                wanted = name if key is str else key_of(name)
                if wanted and (found := self._by_spelling.get((is_alias, key, wanted))):
                    return list(found)
        return []

    @cached_property
    def _by_spelling(self) -> dict[tuple[bool, Callable[[str], str], str], dict[int, None]]:
        found: dict[tuple[bool, Callable[[str], str], str], dict[int, None]] = {}
        for index, name in enumerate(self.names):
            aliases = [(True, alias) for alias in self._table.aliases_of(index)]
            for is_alias, spelling in [(False, name), *aliases]:
                for key in (str, key_of, stem_of):
                    found.setdefault((is_alias, key, key(spelling)), {})[index] = None
        return found

    def find(self, name: str, option: str) -> int:
        """The one column with this name or this number."""
        is_number = name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(self.names)
        matches = self.named(name, by_alias=not is_number)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise self.question(f"several columns are named {quoted(name)}", option, matches)
        if is_number:
            return int(name) - 1
        raise self.question(f"there is no column {quoted(name)}", option, range(len(self.names)))

    def named_values(
        self, channels: Sequence[str], inputs: Sequence[str], choices: Sequence[str]
    ) -> dict[str, int | None]:
        """The columns that --value gives, or that have a channel's or an input's name."""
        values = self._given(channels, inputs, choices)
        arrays: dict[str, list[str]] = {}
        for name in (*channels, *inputs):
            if "[" in name:
                arrays.setdefault(name.partition("[")[0], []).append(name)
                continue
            spellings = (name, *_OTHER_SPELLINGS.get(name, ()))
            spelled = next((each for each in spellings if self.named(each, by_alias=False)), None)
            if name not in values and spelled:
                values[name] = self.find(spelled, "value")
        for array, elements in arrays.items():
            if not values.keys() >= set(elements):
                values = {**self._of_array(array, elements), **values}
        return values

    def _of_array(self, array: str, elements: list[str]) -> dict[str, int]:
        """The columns named after an array's elements: `F[0,1]`, `F_0_1`, or for a vector `y0`.

        A JSON list's items are the columns `y.1`, `y.2`, ..., and so count from 1.
        """
        wanted = {_indices(name[len(array) :]): name for name in elements}
        first = min(wanted)
        numbers = r"[\W_]+".join(["[0-9]{1,6}"] * len(first))
        joint = r"[\s_.\[(]" + ("+" if array[-1].isdecimal() else "*")
        pattern = rf"{re.escape(array)}{joint}({numbers})[\])]?(?:\s*[(\[,].*)?"
        found: dict[tuple[int, ...], list[int]] = {}
        for flags in (re.NOFLAG, re.IGNORECASE):
            exact = set(found)
            for index, name in enumerate(self.names):
                if (match := re.fullmatch(pattern, name.strip(), flags)) and (
                    at := _indices(match[1])
                ) not in exact:
                    found.setdefault(at, []).append(index)
        ones = tuple(1 for _ in first)
        if ones in found and all(map(all, found)):
            spelled = self.names[found[ones][0]].strip()
            shifted = {tuple(i - 1 for i in at): columns for at, columns in found.items()}
            is_list = spelled == array + ".1" * len(first)
            if shifted.keys() == wanted.keys() or (is_list and shifted.keys() < wanted.keys()):
                found = shifted
            elif "[" not in spelled or not found.keys() <= wanted.keys():
                raise FileError(
                    f"the columns of '{array}' run from {quoted(spelled)} to "
                    f"{quoted(self.names[found[max(found)][0]])}, but its elements are "
                    f"'{elements[0]}' to '{elements[-1]}'; list the columns in order with "
                    f"--value {array}=COLUMN,COLUMN,...",
                    "value",
                )
        for at in wanted.keys() & found.keys():
            if len(found[at]) > 1:
                raise self.question(f"several columns are named '{wanted[at]}'", "value", found[at])
        return {name: found[at][0] for at, name in wanted.items() if at in found}

    def only_readings(self, channel: str, is_alone: bool, time: list[int], taken: set[int]) -> int:
        """The column for a channel that no name settles."""
        free = self.readings(taken={*time, *taken})
        if not is_alone:
            reason = f"no column is named after the channel '{channel}'"
            raise self.question(reason, "value", free, f"{channel}=COLUMN")
        if not free and time and len(self.names) == len(time):
            raise FileError(
                "it has times but no readings; add --events if each row is an event, or name "
                "the column with --value",
                "events",
            )
        if not free:
            error = self.question("no column holds readings", "value", range(len(self.names)))
            raise NoValuesError(str(error), error.option, error.choices)
        if len(free) > 1:
            error = self.question("several columns hold numbers", "value", free)
            raise SeveralColumnsError(str(error), error.option, error.choices)
        return free[0]

    def _given(
        self, channels: Sequence[str], inputs: Sequence[str], choices: Sequence[str]
    ) -> dict[str, int | None]:
        given: dict[str, int | None] = {}
        for choice in choices:
            name, equals, column = choice.partition("=")
            elements = [each for each in (*channels, *inputs) if each.startswith(f"{name}[")]
            if equals and elements:
                given |= self._listed(name, elements, column)
                continue
            if not (equals and name in (*channels, *inputs)):
                if len(channels) != 1 or (equals and not self.named(choice)):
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

    def _listed(self, array: str, elements: list[str], text: str) -> dict[str, int | None]:
        """The columns of `--value y=a,b,c`."""
        columns = text.split(",") if text else [""] * len(elements)
        if len(columns) != len(elements):
            raise FileError(
                f"'{array}' has {len(elements)} elements, but --value lists {len(columns)} columns",
                "value",
            )
        pairs = zip(elements, map(str.strip, columns), strict=True)
        return {name: self.find(column, "value") if column else None for name, column in pairs}

    def readings(self, taken: set[int]) -> list[int]:
        """The columns that may hold readings."""
        taken = {*taken, *self._table.keys}
        numeric = [index for index in self.of_kind(Kind.NUMBER) if index not in taken]
        likely = [index for index in numeric if not self.is_counter(index)]
        likely = [index for index in likely if not names_sensor_id(self.names[index])] or likely
        if found := likely or self.of_kind(Kind.FLAG):
            return found
        others = [index for index in range(len(self.names)) if index not in {*taken, *numeric}]
        labelled = [
            i for i in others if 2 * sum(map(holds_number, self.cells[i])) > len(self.filled(i))
        ]
        # A column that is mostly text may still be the readings, in a spelling that is refused.
        dirty = [i for i in others if Kind.NUMBER in map(kind_of, self.cells[i])]
        return labelled or (dirty if len(dirty) == 1 else [])

    def is_counter(self, index: int) -> bool:
        """True for a column that numbers the rows."""
        names = (self.names[index], *self._table.aliases_of(index))
        if names[0] and not (names_counter(names[0]) or "Sequence" in names):
            return False
        numbers = [number_with(cell, ".") or 0.0 for cell in self.cells[index]]
        counts_up = all(a < b for a, b in pairwise(numbers)) and all(n % 1 == 0 for n in numbers)
        return counts_up and any(self.names) and len(self.names) > 1

    def question(
        self, reason: str, option: str, indices: Iterable[int], form: str = "COLUMN"
    ) -> FileError:
        choices = tuple(self.label(index) for index in list(indices)[:1000])
        advice = f"choose with --{option} {form} from {listed(choices)}"
        return FileError(f"{reason}; {advice}", option, choices)


def _indices(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall("[0-9]+", text)))


def _spread(rows: Iterable[Row | Block]) -> list[Row]:
    """Rows from all over the file, so that a column that starts empty is still known."""
    sample: list[Row] = []
    stride, index, end = 1, 0, 0
    for piece in rows:
        start, end = end, end + (len(piece.lines) if isinstance(piece, Block) else 1)
        while index < end:
            sample.append(piece.row(index - start) if isinstance(piece, Block) else piece)
            if len(sample) == 1000:
                sample = [row for at, row in enumerate(sample) if at // _RUN % 2 == 0]
                stride *= 2
            index += 1
            if index // _RUN % stride:
                index += -index % (_RUN * stride)
    return sample


def _usual_kind(cells: list[str]) -> Kind:
    counts = Counter(map(kind_of, cells))
    del counts[Kind.MISSING]
    return max(counts, key=lambda k: (counts[k], k is not Kind.TEXT), default=Kind.MISSING)
