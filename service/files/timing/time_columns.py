"""Which columns make a row's time."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from itertools import pairwise

from service.files.cells import Kind, kind_of, number_with
from service.files.columns import Columns
from service.files.names import (
    date_parts,
    mentions_time,
    names_counter,
    names_hour,
    names_part,
    names_sensor,
    names_time,
    stem_of,
)
from service.files.options import FileError, quoted
from service.files.timing.times import OTHER_CLOCK, compact_pattern, join_time, split_interval
from service.files.timing.zones import is_zone, names_zone
from service.timestamps import epoch_unit

_YEAR = re.compile(r"(?:1[89]|20)\d\d")
_DAY_OF_YEAR = ("doy", "dayofyear", "yday", "jday", "julianday")


def time_columns(columns: Columns, given: Sequence[str], taken: set[int]) -> list[int]:
    """Those that --time gives, or that the names and cells show. `taken` are readings."""
    if list(given) == ["none"]:
        return []
    if len(given) == 1 and not columns.named(given[0]):
        given = given[0].split(",")
    if given:
        return [columns.find(name, "time") for name in given]
    names = columns.names
    numeric = [index for index in columns.of_kind(Kind.NUMBER) if index not in taken]
    clocks = columns.of_kind(Kind.CLOCK)
    dates = columns.of_kind(Kind.DATE)
    if len(dates) > 1:
        dates = [i for i in dates if not _all(columns, i, OTHER_CLOCK.fullmatch)] or dates
        # A query's start and stop, or the day of the export, are the same in every row.
        dates = [index for index in dates if len(set(columns.filled(index))) > 1] or dates
    compact = [index for index in numeric if compact_pattern(columns.filled(index))]
    dates = dates or [index for index in compact if mentions_time(names[index])]
    if len(dates) == 1:
        return dates + _time_of_day(columns, dates, clocks, taken)
    if not dates and (parts := date_parts(names) or _year_and_day(columns)):
        is_whole = len(parts) == 3 or stem_of(names[parts[1]]) in _DAY_OF_YEAR
        return parts + (_time_of_day(columns, parts, clocks, taken) if is_whole else [])
    free = [i for i in range(len(names)) if i not in taken and columns.kinds[i] is not Kind.MISSING]
    found = dates or sorted({*clocks, *(index for index in free if names_time(names[index]))})
    found = found or [index for index in free if _all(columns, index, _looks_like_a_time)]
    if not set(found) - set(clocks) and (parts := _unnamed_date_parts(columns, numeric)):
        return parts + _time_of_day(columns, parts, clocks, taken)
    # A file's only column of numbers is its readings, whatever it looks like.
    if not found and (taken or len(numeric) > 1 or columns.readings(set(numeric))):
        found = [i for i in numeric if _is_unnamed_time(columns, i, i in compact)]
        if len(found) == 1 and found[0] in compact:
            return found + _time_of_day(columns, found, clocks, taken)
    if len(found) == 2 and found[0] in compact and found[1] in clocks:
        return found
    if len(found) > 1:
        raise columns.question("several columns hold times", "time", found)
    return found


def zone_column(columns: Columns, time_at: Sequence[int]) -> int | None:
    """The column that gives each row's zone, such as `tz_cd`."""
    if not time_at or re.search("UTC|GMT", " ".join(columns.names[i] for i in time_at).upper()):
        return None
    for index, name in enumerate(columns.names):
        is_beside = index == time_at[-1] + 1 and not _all(columns, index, lambda cell: "/" in cell)
        if (names_zone(name) or is_beside) and _all(columns, index, is_zone):
            return index
    return None


def time_joiner(columns: Columns, time_at: Sequence[int]) -> Callable[[list[str]], str]:
    """What makes one text of the cells of these columns."""
    if len(time_at) < 2:
        return "".join
    digits = max((len(cell) for cell in columns.filled(time_at[-1]) if cell.isdecimal()), default=0)
    if stem_of(columns.names[time_at[1]]) not in _DAY_OF_YEAR:
        return lambda cells: join_time(cells, digits)

    def join(cells: list[str]) -> str:
        try:
            day = date(int(cells[0]), 1, 1) + timedelta(days=int(cells[1]) - 1)
        except (ValueError, OverflowError):
            return " ".join(cells).strip()
        if day.year != int(cells[0]):
            return " ".join(cells)
        return join_time([day.isoformat(), *cells[2:]], digits)

    return join


def _all(columns: Columns, index: int, test: Callable[[str], object]) -> bool:
    """Whether a column has cells, and nine in ten of them pass."""
    cells = columns.filled(index)
    return bool(cells) and sum(bool(test(cell)) for cell in cells) >= 0.9 * len(cells)


def _looks_like_a_time(cell: str) -> bool:
    """True for a date-time in a spelling that is not read: better refused than overlooked."""
    is_like = re.search(r"\d{4}\D.*\d:\d\d|\d:\d\d.*\D\d{4}", cell) and len(cell) < 40
    return kind_of(cell) is Kind.TEXT and bool(is_like or split_interval(cell))


def _numbers(columns: Columns, index: int) -> list[float]:
    cells = columns.filled(index)
    return [number_with(cell, ".") or number_with(cell, ",") or 0.0 for cell in cells]


def _is_unnamed_time(columns: Columns, index: int, is_compact: bool) -> bool:
    """True for numbers that run one way, under a name that speaks of time or under none."""
    name, numbers = columns.names[index], _numbers(columns, index)
    is_epoch = all(map(epoch_unit, numbers))
    in_order = numbers in (sorted(numbers), sorted(numbers, reverse=True))
    if not name or name.isdecimal():
        return (is_epoch and in_order) or (is_compact and len(set(numbers)) > 1)
    is_rising = numbers == sorted(numbers) and len(set(numbers)) > max(2, len(numbers) / 2)
    return mentions_time(name) and ((is_epoch and (in_order or len(numbers) > 2)) or is_rising)


def _year_and_day(columns: Columns) -> list[int]:
    years = [index for index, name in enumerate(columns.names) if names_part(name, "year")]
    days = [index for index, name in enumerate(columns.names) if stem_of(name) in _DAY_OF_YEAR]
    return [years[0], days[0]] if years and days and _all(columns, days[0], str.isdecimal) else []


def _unnamed_date_parts(columns: Columns, numeric: list[int]) -> list[int]:
    """Three columns side by side that are a year, a month and a day, whatever they are called."""
    for first in numeric:
        parts = [first, first + 1, first + 2]
        if not set(parts) <= set(numeric) or not _all(columns, first, _YEAR.fullmatch):
            continue
        try:
            rows = zip(*(columns.cells[index] for index in parts), strict=False)
            days = [date(*map(int, row)) for row in rows]
        except (ValueError, OverflowError):
            continue
        if len(days) > 2 and days in (sorted(days), sorted(days, reverse=True)):
            return parts
    return []


def _time_of_day(
    columns: Columns, date_at: list[int], clocks: list[int], taken: set[int]
) -> list[int]:
    """The columns that give the time within the date that the columns `date_at` make."""
    day = date_at[-1]
    names, days = columns.names, columns.filled(day)
    # A spreadsheet stores a plain date as its midnight.
    if any(":" in cell.removesuffix("00:00:00") for cell in days) or (
        compact_pattern(days) and len(days[0]) > 8
    ):
        return []
    dates = list(zip(*(columns.cells[index] for index in date_at), strict=False))
    repeats = len(set(dates)) < len(dates)

    def is_time_of_day(index: int) -> bool:
        if columns.kinds[index] is Kind.NUMBER:
            is_plain = stem_of(names[index]) in ("hour", "hr", "time", "hh", "hhmm")
            is_spelled = _all(columns, index, lambda c: c.isdecimal() or OTHER_CLOCK.fullmatch(c))
            return is_plain or (names_hour(names[index]) and repeats and is_spelled)
        # Even if it cannot be read, for then the file is refused and not misread.
        is_beside = index == day + 1 or names_hour(names[index])
        spelled = r"\D{0,8}\d\d? ?(?:[:hH時时]|\.\d\d\.|[AaPp][Mm]).{0,24}"
        return is_beside and _all(columns, index, re.compile(spelled).fullmatch)

    free = [index for index in range(len(names)) if index != day and index not in taken]
    beside = clocks or list(filter(is_time_of_day, free))
    if len(beside) > 1:
        named = [index for index in beside if names_hour(names[index])]
        if len(named) != 1:
            raise columns.question(
                "several columns hold times", "time", [*date_at, *beside], "DATE,TIME"
            )
        beside = named
    if not beside and repeats and day + 1 in free:
        _refuse_unnamed_hours(columns, date_at)
    if beside and columns.kinds[beside[0]] is Kind.NUMBER:
        for part in ("minute", "second"):
            if beside[-1] + 1 not in free or not names_part(names[beside[-1] + 1], part):
                break
            if not _all(columns, beside[-1] + 1, re.compile(r"[0-5]?\d").fullmatch):
                break
            beside.append(beside[-1] + 1)
    elif beside and beside[0] + 1 in free and _all(columns, beside[0] + 1, _is_half_of_day):
        beside.append(beside[0] + 1)
    return beside


def _is_half_of_day(cell: str) -> bool:
    return cell.upper() in ("AM", "PM")


def _refuse_unnamed_hours(columns: Columns, date_at: list[int]) -> None:
    """Ask about a column that counts like a clock through each of a date's rows."""
    day = date_at[-1]
    name, pairs = columns.names[day + 1], list(zip(*columns.cells[day : day + 2], strict=False))
    if names_sensor(name) or names_counter(name) or not all(n.isdecimal() for _, n in pairs):
        return
    if max(len(n) for _, n in pairs) > 4:
        return
    hours = [int(n) for _, n in pairs]
    is_hhmm = 100 <= max(hours) <= 2400 and all(hour % 100 < 60 for hour in hours)
    rises = all(a[0] != b[0] or int(a[1]) < int(b[1]) for a, b in pairwise(pairs))
    if rises and (is_hhmm or 12 <= max(hours) <= 24):
        date_only = ",".join(map(columns.label, date_at))
        both = f"{date_only},{columns.label(day + 1)}"
        raise FileError(
            f"the dates repeat, and column {quoted(columns.label(day + 1))} may be the time of "
            f"day; say which with --time {quoted(both)} or --time {quoted(date_only)}",
            "time",
            (both, date_only),
        )
