"""A file's time cells: how they are spelled, and the `t` that each stands for."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise

from service.files.cells import CLOCK, Kind, kind_of
from service.files.names import names_date
from service.files.numbers import Numbers
from service.files.options import FileError, ReadOptions, quoted
from service.timestamps import (
    MONTHS,
    NANOSECONDS,
    ORDERS,
    WallClock,
    epoch_unit,
    find_zone,
    from_epoch,
    split_stamp,
)

Time = datetime | float
FORMATS = (*ORDERS, "number", *NANOSECONDS, "excel")

_DAY = 86400
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?)?", re.A
)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def join_time(cells: Sequence[str]) -> str:
    """One text for a time that is split over columns: a date and a time, or year, month, ..."""
    if len(cells) == 1:
        return cells[0]
    if not any(cells):
        return ""
    parts = [re.sub(r"\.0$", "", cell) for cell in cells]
    if parts[0].isdecimal() and len(parts[0]) <= 4:
        year = parts[0] if len(parts[0]) > 2 else f"{(int(parts[0]) - 1969) % 100 + 1969}"
        month = MONTHS.get(parts[1].lower(), parts[1])
        date, clock = f"{year}-{month}-{[*parts, '1'][2] or '?'}", parts[3:]
    else:
        date, clock = parts[0].removesuffix(" 00:00:00"), parts[1:]
    if not all(clock):
        return f"{date} ?"
    if clock and clock[0].isdecimal():
        if len(clock[0]) > 2:  # hhmm or hhmmss
            clock = re.findall("..", clock[0].zfill(4 if len(clock[0]) <= 4 else 6))
        return f"{date} " + ":".join(part.zfill(2) for part in [*clock, "0", "0"][:3])
    return " ".join([date, *clock])


class Times:
    """Reads the time cells of one file, in the one spelling that fits all of `texts`."""

    def __init__(
        self, name: str, texts: Sequence[str], numbers: Numbers, options: ReadOptions
    ) -> None:
        self._numbers = numbers
        self._zone, self._zone_is_assumed = _zone(name, options.timezone)
        self._wall_clock = WallClock(self._zone)
        self._days, self._last_clock = 0, 0.0
        self.format = options.time_format or _find_format(name, texts, numbers)
        if self.format not in (*FORMATS, "clock") and "%" not in self.format:
            raise FileError(
                f"--time-format is one of {', '.join(FORMATS)}, or a pattern such as %d/%m/%Y",
                "time_format",
            )
        readers: dict[str, Callable[[str], Time]] = {
            "number": self._number,
            "clock": _seconds_since_midnight,
            "excel": self._serial,
            **dict.fromkeys(NANOSECONDS, self._epoch),
            **dict.fromkeys(ORDERS, self._stamp),
        }
        self.read = readers.get(self.format, self._pattern)

    @property
    def description(self) -> str:
        """How the times are read, where a user might doubt it."""
        if self.format in ("number", "clock"):
            return " (seconds since midnight)" * (self.format == "clock")
        if self.format in NANOSECONDS:
            return f" (Unix time in {self.format})"
        order = {"dmy": "day first, ", "mdy": "month first, "}.get(self.format, "")
        hint = "; see --timezone" * self._zone_is_assumed
        return f" ({order}{self._zone} where no offset is given{hint})"

    def place(self, time: Time) -> Time:
        """A time from `read`, on a continuous time line. Call it on rows oldest first."""
        if isinstance(time, datetime):
            return self._wall_clock.instant(time)
        if self.format != "clock":
            return time
        self._days += time < self._last_clock - _DAY / 2
        self._last_clock = time
        return time + self._days * _DAY

    def _number(self, text: str) -> float:
        if re.fullmatch(r"-?\d{1,20}", text, re.A):
            return int(text)
        if kind_of(text) is not Kind.NUMBER or (number := self._numbers.read(text)) is None:
            raise ValueError("it is not a number")
        return number

    def _epoch(self, text: str) -> datetime:
        return from_epoch(self._number(text), self.format)

    def _serial(self, text: str) -> datetime:
        days = self._number(text)
        if not 61 <= days < 2958465:
            raise ValueError("it is not a spreadsheet's date")
        # Six decimals of a day, as spreadsheets often show, miss the second by up to 44 ms.
        seconds = days * _DAY
        seconds = round(seconds) if abs(seconds - round(seconds)) < 0.05 else round(seconds, 3)
        return datetime(1899, 12, 30) + timedelta(seconds=seconds)

    def _stamp(self, text: str) -> datetime:
        if _ISO.fullmatch(text) and " 24:" not in text and "T24:" not in text:
            return datetime.fromisoformat(text)
        if stamp := split_stamp(text):
            return stamp.read(self.format, self._zone)
        raise ValueError("give its pattern with --time-format, or ignore it with --time none")

    def _pattern(self, text: str) -> datetime:
        try:
            return datetime.strptime(text, self.format)
        except re.error as error:
            raise FileError(
                f"--time-format is not a valid pattern: {error}", "time_format"
            ) from None


def _zone(name: str, given: str | None) -> tuple[tzinfo, bool]:
    stated = re.search(r"(?:UTC|GMT)(?: ?[+-]\d\d?(?::?\d\d)?)?", name.upper())
    try:
        if zone := given or (stated[0] if stated else None):
            return find_zone(zone), False
    except ValueError as error:
        raise FileError(str(error), "timezone") from None
    return UTC, True


def _seconds_since_midnight(text: str) -> float:
    if not (match := CLOCK.fullmatch(text)):
        raise ValueError("it is not a time of day")
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + (12 if match[4] in "pP" else 0)
    return hour * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))


def _find_format(name: str, texts: Sequence[str], numbers: Numbers) -> str:
    sample = texts[:: len(texts) // 200 + 1]
    kinds = [kind_of(text) for text in sample]
    if kinds.count(Kind.CLOCK) > max(kinds.count(Kind.DATE), kinds.count(Kind.NUMBER)):
        return "clock"
    if kinds.count(Kind.NUMBER) <= kinds.count(Kind.DATE):
        return _find_order(texts)
    sample = [text for text, kind in zip(sample, kinds, strict=True) if kind is Kind.NUMBER]
    pattern = _COMPACT.get(len(sample[0]))
    if pattern and all(_is_compact_date(text, len(sample[0]), pattern) for text in sample):
        return pattern
    values = sorted(value for text in sample if (value := _quietly(numbers, text)) is not None)
    if not values:
        return "number"
    # The median, so that a few rows from before the logger's clock was set do not decide.
    if unit := epoch_unit(values[len(values) // 2]):
        return unit
    if names_date(name) and values[0] > 20000 and values[-1] < 80000:
        raise FileError(
            f"{quoted(sample[0])} in column {quoted(name)} may be a spreadsheet's date or a plain "
            "number; say which with --time-format excel or --time-format number",
            "time_format",
            ("excel", "number"),
        )
    return "number"


def _quietly(numbers: Numbers, text: str) -> float | None:
    try:
        return numbers.read(text)
    except ValueError:
        return None  # reported with its line when the row is read


def _is_compact_date(text: str, length: int, pattern: str) -> bool:
    try:
        return len(text) == length and 1800 <= datetime.strptime(text, pattern).year < 2100
    except ValueError:
        return False


def _find_order(texts: Sequence[str]) -> str:
    """The order of day, month and year that the most dates allow, if only one does."""
    dates = {text.partition(":")[0]: text for text in texts if not _ISO.match(text)}
    stamps = {
        stamp._replace(clock=timedelta(), zone=""): text
        for text in dates.values()
        if (stamp := split_stamp(text)) and len(stamp.orders) > 1
    }
    if not stamps:
        return "ymd"
    readings: dict[str, list[datetime]] = {order: [] for order in ORDERS}
    for order, found in readings.items():
        for stamp in stamps:
            try:
                found.append(stamp.read(order))
            except ValueError:
                continue
    most = max(map(len, readings.values()))
    fitting = [order for order in ORDERS if len(readings[order]) == most]
    changes = [sum(a.fields[i] != b.fields[i] for a, b in pairwise(stamps)) for i in (0, 2)]
    if len(fitting) > 1 and "ymd" in fitting and changes[0] > changes[1]:
        fitting.remove("ymd")  # a year does not change more often than a day
    if all(readings[order] == readings[fitting[0]] for order in fitting):
        return fitting[0]
    for index, text in enumerate(stamps.values()):
        meanings = {order: readings[order][min(index, most - 1)] for order in fitting}
        if len(set(meanings.values())) > 1:
            example = text
            break
    raise FileError(
        f"the date {quoted(example)} is "
        + " or ".join(f"{day:%d %B %Y} with --time-format {o}" for o, day in meanings.items())
        + ", and no date in the file says which",
        "time_format",
        tuple(fitting),
    )
