"""Whole columns of plainly spelled times, read and placed as `Times` would each one.

A function that reads gives None unless every cell is plain. `Times` holds the rules and words the
errors. The last two spell times again.
"""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.files.parts import Time, shapes_of, text_of
from service.timestamps import EPOCH, NANOSECONDS

_WHOLE = re.compile(r"(?>-?\d{1,18}+\n)*+", re.A)
_STAMP = re.compile(
    r"^(\d{1,4}+[-/.]\d\d?[-/.]\d{1,4}+[T ])"
    r"((?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,9})?)?)"
    r"(Z|[+-]\d\d:\d\d|)$",
    re.A | re.M,
)
#: The microseconds that each character of 23:59:59.999999 counts.
_PLACES = np.array(
    [seconds * 10**6 for seconds in (36_000, 3600, 0, 600, 60, 0, 10, 1, 0)]
    + [10**power for power in range(5, -1, -1)]
)
_CLOCK_PLACES = [(at, int(size)) for at, size in enumerate(_PLACES, len("0000-00-00T")) if size]
_DAY = timedelta(days=1)


def whole_numbers(texts: Sequence[str]) -> NDArray[np.int64] | None:
    text = text_of(texts) + "\n"
    if text.count("\n") != len(texts) or not _WHOLE.fullmatch(text):
        return None
    return np.fromstring(text, np.int64, sep="\n")


def from_epochs(numbers: NDArray[Any], unit: str) -> NDArray[np.datetime64] | None:
    """`from_epoch` for each."""
    size = NANOSECONDS[unit]
    if not (np.abs(numbers) < 9e18 / size).all():
        return None
    whole = numbers.astype(np.int64)
    nanoseconds = whole * size + np.rint((numbers - whole) * size).astype(np.int64)
    return np.asarray((nanoseconds + 500) // 1000).view("M8[us]")


def stamps(
    texts: Sequence[str], read: Callable[[str], Time]
) -> tuple[NDArray[np.datetime64], bool] | None:
    """Dates of numbers with a 24-hour clock, and whether they are local: none has an offset.

    `read` is asked only for each date's midnight.
    """
    if not (shape := _STAMP.fullmatch(texts[0])):
        return None
    text, count, width = text_of(texts) + "\n", len(texts), len(texts[0]) + 1
    if text.count("\n") != count:
        return None
    # Where all are spelled like the first, each field is at the same place in each.
    if len(text) == count * width and len(shapes_of(text[:-1])) == 1:
        table = np.frombuffer(text.encode(), np.uint8).reshape(count, width)
        fields = [table[:, slice(*shape.span(group))] for group in (1, 2, 3)]
    elif len(found := _STAMP.findall(text)) == count:
        fields = [
            np.array(each, "S").view(np.uint8).reshape(count, -1)
            for each in zip(*found, strict=True)
        ]
    else:
        return None
    digits = fields[1][:, : len(_PLACES)] & 15
    clocks = digits @ _PLACES[: digits.shape[1]]
    if (clocks >= _DAY // timedelta.resolution).any() or (digits[:, 3:7:3] > 5).any():
        return None
    days = np.hstack([fields[0], fields[2]])
    starts = np.flatnonzero(np.append(True, (days[1:] != days[:-1]).any(axis=1)))
    midnights = []
    for start in starts.tolist():
        date, offset = (fields[at][start].tobytes().rstrip(b"\0").decode() for at in (0, 2))
        try:
            midnight = read(f"{date}00:00{offset}")
        except (ValueError, OverflowError):
            return None
        if bool(offset) != bool(shape[3]) or not isinstance(midnight, datetime):
            return None
        if not 1 < midnight.year < 9999:
            return None
        midnights.append((midnight if offset else midnight.replace(tzinfo=UTC)) - EPOCH)
    since = np.repeat(np.array(midnights, "m8[us]").view(np.int64), np.diff(starts, append=count))
    return (since + clocks).view("M8[us]"), not shape[3]


def in_utc(local: NDArray[np.datetime64], zone: tzinfo) -> NDArray[np.datetime64] | None:
    """The instants of local times, unless the zone's offset changes on one of their days."""
    days, places = np.unique(local.astype("M8[D]"), return_inverse=True)
    offsets: list[timedelta | None] = []
    for midnight in days.astype("M8[us]").tolist():
        ends = (end.replace(fold=fold) for end in (midnight, midnight + _DAY) for fold in (0, 1))
        if len(found := set(map(zone.utcoffset, ends))) > 1:
            return None
        offsets += found
    return np.asarray(local - np.array(offsets, "m8[us]")[places])


def rfc3339_bytes(times: NDArray[np.datetime64]) -> NDArray[np.bytes_]:
    """`timestamps.rfc3339` for each of these M8[us]: with six decimals, or none."""
    days = times.astype("M8[D]")
    left = (times - days).view(np.int64)
    is_whole = left % 10**6 == 0
    pattern = b"0000-00-00T00:00:00Z" if is_whole.all() else b"0000-00-00T00:00:00.000000Z"
    texts = np.full(len(times), pattern)
    table = texts.view(np.uint8).reshape(len(times), -1)
    starts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    dates = np.repeat(days[starts].astype("S10"), np.diff(starts, append=len(days)))
    table[:, :10] = dates.view(np.uint8).reshape(-1, 10)
    for place, size in _CLOCK_PLACES:
        if place < len(pattern):
            table[:, place] = ord("0") + (digit := left // size)
            left = left - digit * size
    if not is_whole.all():
        table[is_whole, 19:] = list(b"Z".ljust(len(pattern) - 19, b"\0"))
    return texts


def rfc3339_all(times: NDArray[np.datetime64]) -> list[str]:
    return b"\n".join(rfc3339_bytes(times).tolist()).decode().split("\n")
