"""The order of readings in time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

from service.files.rows import Reading


def seconds(reading: Reading) -> float:
    """A reading's time as a number to compare, whether or not it has a zone yet."""
    time = reading.time
    if isinstance(time, datetime):
        return time.timestamp() if time.tzinfo else (time - datetime(1970, 1, 1)).total_seconds()
    return time or 0.0


def is_newest_first(readings: Sequence[Reading], times_of_day: bool) -> bool:
    steps = [b - a for a, b in pairwise(map(seconds, readings))]
    if times_of_day:
        steps = [step for step in steps if abs(step) < 43200]  # the others pass midnight
    return sum(step < 0 for step in steps) > sum(step > 0 for step in steps)


def forwards(readings: Iterable[Reading], late: Callable[[Reading], None]) -> Iterator[Reading]:
    """The readings that are no earlier than any before them. `late` is told of the others."""
    latest: Any = None
    for reading in readings:
        if latest is not None and reading.time < latest:
            late(reading)
        else:
            latest = reading.time
            yield reading
