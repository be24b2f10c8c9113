"""Whether a file holds several sensors, and which columns tell them apart.

A column of labels does so if its name says that (`entity_id`), if splitting by it ends the clashes
between the rows' times, or if its labels take turns as sensors do. A column of remarks, such as a
status, a wind direction or a weekday, does none of these.
"""

import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from enum import IntEnum
from itertools import accumulate, pairwise
from statistics import median
from typing import NamedTuple

from service.files.cells import Kind
from service.files.columns import Columns
from service.files.names import names_place, names_remark, names_sensor, names_sensor_id
from service.files.options import FileError, listed, quoted
from service.files.parts import Picked, PickedPart
from service.files.tables import Table
from service.files.units import UNITS, base_of
from service.timestamps import MONTHS

_MOST_CANDIDATES = 12
_ROWS_JUDGED, _LABELS_JUDGED = 4000, 200
# Labels that come round by themselves, in one sensor's series.
_CYCLIC = re.compile(
    r"(?i)(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|q0?[1-4]|[mw]\d\d|[ap]m|day|night"
    r"|morning|noon|afternoon|evening|high|low|open|closed|up|down|[NESW]{1,3}"
)


class Hint(IntEnum):
    """What a column's name and cells say about it, strongest first."""

    FORMAT = 0  # the format itself makes it a key
    SENSOR = 1
    PLACE = 2
    TEXT = 3
    NUMBER = 4
    REMARK = 5


class Point(NamedTuple):
    label: str
    time: float
    value: float | None


class _Split:
    """A group of rows by their labels in one column: how many have each, and the first few."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: dict[str, list[tuple[int, Picked]]] = {}

    @property
    def labels(self) -> int:
        return len(self.counts) - ("" in self.counts)

    @property
    def most(self) -> int:
        """How many rows of a label are judged. It only falls as rows are added."""
        return max(20, _ROWS_JUDGED // max(self.labels, 1))

    def add(self, label: str, count: int) -> None:
        self.counts[label] += count
        if label and len(self.first) < _LABELS_JUDGED:
            self.first.setdefault(label, [])

    def wants(self, label: str) -> bool:
        return label in self.first and len(self.first[label]) < self.most


Measure = Callable[[Picked, int], tuple[float, float | None] | None]


class SeveralSensorsError(FileError):
    """`keys` are the columns that tell the sensors apart."""

    def __init__(self, message: str, choices: tuple[str, ...], keys: list[int]) -> None:
        super().__init__(message, "where", choices)
        self.keys = keys


def candidates(table: Table, columns: Columns, taken: Container[int | None]) -> dict[int, Hint]:
    """The columns that might tell sensors apart, the likeliest first."""
    found = dict.fromkeys(table.keys, Hint.FORMAT)
    for index, name in enumerate(columns.names):
        if index in found or not (cells := columns.filled(index)):
            continue
        kind, labels = columns.kinds[index], set(cells)
        if kind is Kind.NUMBER and all(re.fullmatch(r"\d+(?:\.0)?", cell) for cell in labels):
            if names_sensor_id(name):
                found[index] = Hint.SENSOR
            elif 2 * len(labels) <= len(cells) and not names_remark(name):
                found[index] = (
                    Hint.PLACE if names_sensor(name) or names_place(name) else Hint.NUMBER
                )
        elif kind is Kind.TEXT:
            is_cyclic = all(_CYCLIC.fullmatch(label) or label.lower() in MONTHS for label in labels)
            if names_sensor(name):
                found[index] = Hint.SENSOR
            elif labels <= UNITS.keys() and len({base_of(label)[0] for label in labels}) == 1:
                continue
            elif names_place(name):
                found[index] = Hint.PLACE
            elif not is_cyclic:
                found[index] = Hint.REMARK if names_remark(name) else Hint.TEXT
    ranked = sorted((index for index in found if index not in taken), key=found.__getitem__)
    return {index: found[index] for index in ranked[: _MOST_CANDIDATES + len(table.keys)]}


def find_keys(
    hints: Sequence[Hint], rows: Callable[[], Iterable[PickedPart]], measure: Measure
) -> list[int]:
    """Which candidates split the rows into series, as positions in `hints`.

    The rows have a label for each candidate. `measure(row, number)` is a row's time and value.
    """
    keys: list[int] = []
    for position, hint in enumerate(hints):
        splits = _by_label(rows(), keys, position)
        mixed = sum(
            split.counts.total()
            for split in splits
            if len(split.counts) > 1 and _are_series(split, hint, measure)
        )
        if mixed > (0 if hint <= Hint.SENSOR else sum(s.counts.total() for s in splits) / 4):
            keys.append(position)
    return keys


def several_sensors(
    table: Table, columns: Columns, keys: list[int], labels: Iterable[str]
) -> SeveralSensorsError:
    """The question, about the first key. `labels` are that column's cells."""
    name, values = columns.label(keys[0]), list(dict.fromkeys(labels))
    what = f"column {quoted(name)} names several sensors"
    if table.keys and name == "label":
        what = "the lines hold several labelled quantities"
    choices = tuple(f"{name}={value}" for value in values[:1000])
    example = choices[0] if re.fullmatch(r"[\w.:=/-]{1,60}", choices[0]) else quoted(choices[0])
    message = f"{what} ({listed(values, 12)}); pick one with --where, such as --where {example}"
    return SeveralSensorsError(message, choices, keys)


def _by_label(parts: Iterable[PickedPart], keys: list[int], position: int) -> list[_Split]:
    """The split by the candidate at `position` of each group of rows that the `keys` make."""
    splits: dict[tuple[str, ...], _Split] = {}
    number = 0
    for part in parts:
        labels = list(zip(*(part.labels[at] for at in (*keys, position)), strict=True))
        wanted = set()
        for each, count in Counter(labels).items():
            split = splits.get(each[:-1]) or splits.setdefault(each[:-1], _Split())
            split.add(each[-1], count)
            if split.wants(each[-1]):
                wanted.add(each)
        for at, each in enumerate(labels if wanted else ()):
            if each in wanted and (split := splits[each[:-1]]).wants(each[-1]):
                split.first[each[-1]].append((number + at, part.row(at)))
        number += len(part)
    return list(splits.values())


def _are_series(split: _Split, hint: Hint, measure: Measure) -> bool:
    if hint is Hint.FORMAT:
        return True
    total = split.counts.total() - split.counts[""]
    if split.labels < 2 or (hint > Hint.SENSOR and 2 * split.labels > total):
        return False
    judged = sorted(
        (*row, label) for label, rows in split.first.items() for row in rows[: split.most]
    )
    points = [Point(label, *found) for at, row, label in judged if (found := measure(row, at))]
    series: dict[str, list[Point]] = {}
    for point in points:
        series.setdefault(point.label, []).append(point)
    if len(series) < 2:
        return hint is Hint.SENSOR and len(points) < len(judged)
    clashes, left = _clashes(points), sum(map(_clashes, series.values()))
    ends_clashes = clashes >= max(2, len(points) / 5) and left <= clashes / 10
    points.sort(key=lambda point: point.time)
    turns = [(a, b) for a, b in pairwise(points) if a.label != b.label]
    overlaps = len(turns) >= len(series)
    contrast = _contrast(turns, series.values())
    if hint is Hint.SENSOR:
        # One sensor that takes over from another goes on at the same level.
        return overlaps or clashes > left or _contrast(turns, series.values(), max) > 3
    if hint is Hint.NUMBER:
        return ends_clashes and contrast > 3
    if ends_clashes or hint is Hint.REMARK:
        return ends_clashes
    if len(turns) < max(4, len(points) / 10):
        return False
    # Sensors report on a schedule, and the rarest of them has no two rows in a row.
    is_scheduled = all(map(_is_regular, series.values()))
    is_woven = len(turns) >= 1.6 * min(map(len, series.values()))
    if hint is Hint.PLACE and is_woven and (is_scheduled or contrast > 3):
        return True
    gaps = sorted(b.time - a.time for a, b in pairwise(points))
    comes_in_bursts = 4 * gaps[len(gaps) // 4] < gaps[-1 - len(gaps) // 10]
    is_rotation = len(turns) >= 0.9 * (len(points) - 1)
    if is_rotation and contrast > 3:
        return True
    return is_scheduled and is_woven and (contrast > 3 or comes_in_bursts)


def _clashes(points: list[Point]) -> int:
    """How many rows are no later than one before them, in the direction that has fewer."""
    counts = []
    for times in ([p.time for p in points], [-p.time for p in points]):
        counts.append(
            sum(t <= top for t, top in zip(times[1:], accumulate(times, max), strict=False))
        )
    return min(counts)


def _contrast(
    turns: list[tuple[Point, Point]],
    series: Iterable[list[Point]],
    usual: Callable[[list[float]], float] = median,
) -> float:
    """The usual jump where the label changes, over the usual step under one label."""

    def sizes(pairs: Iterable[tuple[Point, Point]]) -> list[float]:
        return [
            abs(a.value - b.value) for a, b in pairs if a.value is not None and b.value is not None
        ]

    jumps, steps = sizes(turns), [step for each in series for step in sizes(pairwise(each))]
    if not (jumps and steps and usual(jumps)):
        return 0.0
    step = usual(steps) or sum(steps) / len(steps)  # a coarse sensor mostly repeats itself
    return usual(jumps) / step if step else float("inf")


def _is_regular(points: list[Point]) -> bool:
    gaps = [abs(b.time - a.time) for a, b in pairwise(points)]
    usual = median(gaps) if gaps else 0
    return len(gaps) > 1 and sum(abs(gap - usual) < usual / 4 for gap in gaps) >= 0.7 * len(gaps)
