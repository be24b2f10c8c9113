"""The order of readings in time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

from service.files.rows import Reading, seconds_of


def seconds(reading: Reading) -> float:
    return seconds_of(reading.time)


def is_newest_first(readings: Sequence[Reading], times_of_day: bool) -> bool:
    steps = [b - a for a, b in pairwise(map(seconds, readings))]
    if times_of_day:
        steps = [step for step in steps if abs(step) < 43200]  # the others pass midnight
    return sum(step < 0 for step in steps) > sum(step > 0 for step in steps)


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


def sorting_helps(readings: Sequence[Reading]) -> bool:
    """Whether these are one series out of order, and not several that sorting would weave together.

    Several series show as times that come twice, or as long ordered runs whose times overlap.
    """
    times = list(map(seconds, readings))
    runs = list(accumulate((b < a for a, b in pairwise(times)), initial=0))
    late: list[Reading] = []
    deque(forwards(readings, late.append), maxlen=0)
    in_order = sorted(zip(times, runs, strict=True))
    crossings = [a[0] == b[0] for a, b in pairwise(in_order) if a[1] != b[1]]
    if sum(crossings) > len(late) / 3:
        return False
    return len(late) < 4 * runs[-1] or len(crossings) < max(len(late) / 2, 2 * runs[-1] + 1)
