"""Rows whose time lies wrongly ahead. Kept, one such row would make all those after it late."""

import time
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.files.parts import Reading, ReadingPart
from service.files.timing.order import seconds

#: A time is far past the others from this many of their steps (a date-time) or spans (a number).
_FAR = 1000
#: A server refuses a date-time that is further ahead of its clock.
_DAY = 86_400
#: The longest run of wrong rows, and how many rows must then go on from the time before it.
_RUN, _CONTRADICTIONS = 4, 3


def is_past_tomorrow(reading: Reading) -> bool:
    """Unless the last is, readings that are in order have none that is `far_ahead`."""
    return isinstance(reading.time, datetime) and seconds(reading) > time.time() + _DAY


def far_ahead(readings: ReadingPart) -> set[int]:
    """The indices of a few rows that are far past all the others, in whatever order those are.

    A date-time must also be over a day in the future, and a number followed by an ordinary row.
    """
    times, dated = readings.ticks(), readings.is_dated
    ordered = np.sort(times)
    steps = np.diff(ordered)
    if len(times) < 3 or not steps.any():
        return set()
    first = len(steps) - max(1, len(times) // 5)
    if dated:
        usual, tomorrow = np.sort(steps[steps != 0])[:-1], (time.time() + _DAY) * 1e6
        scales = np.median(usual) if len(usual) else 0.0
        may_be = (ordered[first:-1] <= tomorrow) & (tomorrow < ordered[first + 1 :])
    else:
        scales, may_be = (ordered[first:-1] - ordered[0]).astype(float), np.array(True)
    with np.errstate(over="ignore"):
        gaps = np.flatnonzero(may_be & (steps[first:] > _FAR * scales) & (scales > 0))
    if not len(gaps):
        return set()
    far = set(np.flatnonzero(times > ordered[first + gaps[0]]).tolist())
    return far if dated or min(far) < len(times) - len(far) else set()


def contradicted(times: NDArray[Any]) -> set[int]:
    """The indices of short runs of rows that jump ahead, after which time goes on as before."""
    wrong: set[int] = set()
    for end in map(int, np.flatnonzero(times[1:] < times[:-1]) + 1):
        following = times[end : end + _CONTRADICTIONS].tolist()
        if len(following) < _CONTRADICTIONS:
            break
        start = end
        while start > max(0, end - _RUN) and times[start - 1] > following[-1]:
            start -= 1
        before = times[max(0, start - 1) : start].tolist()
        # Leaving out the run must cost fewer rows than it would shut out.
        shut_out = sum(each < times[end - 1] for each in times[end : end + _RUN + 1])
        if before + following == sorted(before + following) and end - start < shut_out:
            wrong.update(range(start, end))
    return wrong


class Lookout:
    """For a live pipe: holds back a row that lies ahead, until the next rows say if it is wrong."""

    def __init__(self, wrong: Callable[[Reading], None]) -> None:
        self._wrong = wrong
        self._held: list[Reading] = []
        self._first: float | None = None
        self._last: float | None = None

    def passed(self, readings: Iterable[Reading], goes_on: bool) -> Iterator[Reading]:
        """The rows that are not wrong. Unless the pipe `goes_on`, its end lets held ones pass."""
        for reading in readings:
            if self._is_ahead(reading):
                self._held.append(reading)
                if len(self._held) >= _CONTRADICTIONS:
                    yield from self._released()
                continue
            for held in self._held:
                if seconds(held) > seconds(reading):
                    self._wrong(held)
                else:
                    yield self._believed(held)
            self._held = []
            yield self._believed(reading)
        if not goes_on:
            yield from self._released()

    def _released(self) -> Iterator[Reading]:
        held, self._held = self._held, []
        return map(self._believed, held)

    def _is_ahead(self, reading: Reading) -> bool:
        first, last, at = self._first, self._last, seconds(reading)
        if isinstance(reading.time, datetime):
            soon = time.time() + 60
            return at > soon and (last is None or last <= soon)
        return first is not None and last is not None and at - last > _FAR * (last - first) > 0

    def _believed(self, reading: Reading) -> Reading:
        at = seconds(reading)
        self._first = at if self._first is None else min(self._first, at)
        self._last = at if self._last is None else max(self._last, at)
        return reading
