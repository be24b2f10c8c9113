"""The order of readings in time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.files.parts import Reading, ReadingPart, seconds_of


class Steps(NamedTuple):
    """How many readings are earlier than the one before, at its time, and later."""

    back: int
    still: int
    on: int


def seconds(reading: Reading) -> float:
    return seconds_of(reading.time)


def steps_of(parts: Iterable[ReadingPart], times_of_day: bool = False) -> Steps:
    """Among `times_of_day`, a step of half a day or more passes midnight, and is not counted."""
    back = still = on = 0
    last: list[Any] = []
    for part in filter(None, parts):
        ticks = part.ticks()
        for steps in (np.diff(ticks), np.array([ticks.item(0) - each for each in last])):
            counted = steps[np.abs(steps) < 43200] if times_of_day else steps
            back += int((counted < 0).sum())
            still += int((counted == 0).sum())
            on += int((counted > 0).sum())
        last = [ticks.item(-1)]
    return Steps(back, still, on)


def are_late(times: NDArray[Any]) -> NDArray[np.bool_]:
    """Which are earlier than any before them: those that `forwards` leaves out."""
    return np.asarray(times < np.maximum.accumulate(times))


def forwards(
    readings: Iterable[Reading], late: Callable[[Reading], None], latest: Any = None
) -> Iterator[Reading]:
    """The readings that are no earlier than any before them. `late` is told of the others."""
    for reading in readings:
        if latest is not None and reading.time < latest:
            late(reading)
        else:
            latest = reading.time
            yield reading


def sorting_helps(times: NDArray[Any]) -> bool:
    """Whether these are one series out of order, and not several that sorting would weave together.

    Several series show as times that come twice, or as long ordered runs whose times overlap.
    """
    runs = np.append(0, np.cumsum(times[1:] < times[:-1]))
    late, order = are_late(times).sum(), np.argsort(times, kind="stable")
    crossings = (np.diff(times[order]) == 0)[np.diff(runs[order]) != 0]
    if crossings.sum() > late / 3:
        return False
    return bool(late < 4 * runs[-1] or len(crossings) < max(late / 2, 2 * runs[-1] + 1))
