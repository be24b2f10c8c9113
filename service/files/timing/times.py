"""A file's time cells: how they are spelled, and the `t` that each stands for."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.files.cells import CLOCK, Kind, kind_of
from service.files.names import names_date
from service.files.numbers import Numbers
from service.files.options import FileError, ReadOptions, quoted
from service.files.parts import Cells, Time, time_array
from service.files.tables import TIME_FORMAT, Facts
from service.files.timing import time_arrays
from service.files.timing.zones import ambiguous, stated_zone
from service.timestamps import (
    EPOCH,
    MONTHS,
    NANOSECONDS,
    ORDERS,
    AmbiguousZoneError,
    WallClock,
    epoch_unit,
    find_zone,
    from_epoch,
    in_zone,
    plain_clock,
    split_stamp,
)

FORMATS = (*ORDERS, "number", *NANOSECONDS, "excel")

_DAY = 86400
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?)?", re.A
)
_YEAR_FIRST = re.compile(r"\d{4}-\d\d-\d\d.*+", re.A)
_WHOLE = re.compile(r"-?\d{1,20}", re.A)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DATE_AND_CLOCK = re.compile(r"\d+[-/.]\d+[-/.]\d\d+ \d\d:\d\d(?::\d\d)?", re.A)
_ENDS = ("start", "end")
_CLOCK_SPAN = re.compile(r"(.*?)(\d\d?:\d\d(?::\d\d)?) ?[-\u2013] ?(\d\d?:\d\d(?::\d\d)?)")
_STATED_ORDER = re.compile(r"(?i)\b(dd?|tt|jj|mm?|yy)[-/.](mm?|dd?)[-/.](?:yy|jj|aa|dd)")
#: 9h30, 09.30 and 09.30.00, which are times of day only beside a date.
OTHER_CLOCK = re.compile(r"([01]?\d|2[0-4]) ?[.hH] ?([0-5]\d)(?:\.([0-5]\d))?")


def join_time(cells: Sequence[str], digits: int = 0) -> str:
    """One text for a time that is split over columns: a date and a time, or year, month, ...

    `digits` is the most that the hour's column has, since 10 among 950 and 2350 is 00:10.
    """
    if len(cells) == 1:
        return cells[0]
    if len(cells) == 2 and all(cells) and _DATE_AND_CLOCK.fullmatch(text := " ".join(cells)):
        return text
    if not any(cells):
        return ""
    parts = [re.sub(r"\.0$", "", cell) for cell in cells]
    if other := OTHER_CLOCK.fullmatch(parts[-1]):
        parts[-1] = ":".join(other.groups("00"))
    if parts[0].isdecimal() and len(parts[0]) <= 4:
        year = parts[0] if len(parts[0]) > 2 else f"{(int(parts[0]) - 1969) % 100 + 1969}"
        month = MONTHS.get(parts[1].lower(), parts[1])
        date, clock = f"{year}-{month}-{[*parts, '1'][2] or '?'}", parts[3:]
    else:
        date, clock = parts[0].removesuffix(" 00:00:00"), parts[1:]
    if not all(clock):
        return f"{date} ?"
    if clock and clock[0].isdecimal():
        if max(digits, len(clock[0])) > 2:  # hhmm or hhmmss
            clock = re.findall("..", clock[0].zfill(4 if max(digits, len(clock[0])) <= 4 else 6))
        return f"{date} " + ":".join(part.zfill(2) for part in [*clock, "0", "0"][:3])
    return " ".join([date, *clock])


class Times:
    """Reads the time cells of one file, in the one spelling that fits all of `cells`."""

    def __init__(
        self,
        names: Sequence[str],
        facts: Facts,
        cells: Cells,
        numbers: Numbers,
        options: ReadOptions,
    ) -> None:
        """`names` are the time columns' joined name, and then whatever else heads them."""
        self._numbers = numbers
        self._doubt: FileError | None = None
        try:
            zone = find_zone(options.timezone) if options.timezone else stated_zone(names, facts)
        except FileError as doubt:
            zone, self._doubt = None, doubt
        except ValueError as error:
            raise FileError(str(error), "timezone") from None
        self._zone, self._zone_is_assumed = zone or UTC, zone is None
        self._wall_clock = WallClock(self._zone)
        self._days, self._last_clock = 0, 0.0
        given = options.time_format or dict(facts).get(TIME_FORMAT, "")
        end, _, rest = given.partition(" ")
        self._end = _ENDS.index(end) if end in _ENDS else None
        if self._end is None:
            _refuse_intervals(names[0], cells[:20])
        else:
            given, cells = rest, cells.mapped(self._instant)
        try:
            self.format = given or _find_format(names, cells, numbers)
        except FileError as error:
            prefix = "" if self._end is None else f"{end} "
            choices = tuple(prefix + choice for choice in error.choices)
            message = re.sub(r"(?<=--time-format )(\w+)", rf"'{prefix}\1'", str(error))
            raise FileError(message if prefix else str(error), error.option, choices) from None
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
        self._read = readers.get(self.format, self._pattern)

    def read(self, text: str, zone: str = "") -> Time:
        """The time in a cell. A date-time is naive unless it, or the `zone` beside it, says."""
        try:
            time = self._read(text if self._end is None else self._instant(text))
            if isinstance(time, datetime) and time.tzinfo is None:
                if zone:
                    return in_zone(time, zone, self._zone)
                if self._doubt:
                    raise self._doubt
        except AmbiguousZoneError as error:
            raise ambiguous(error) from None
        return time

    def read_all(self, texts: Sequence[str]) -> tuple[NDArray[Any], bool] | None:
        """`read` for each, as `ReadingPart` holds `times` and `is_local`, if all are plain."""
        if self._end is not None or self.format not in (*ORDERS, *NANOSECONDS, "number"):
            return None
        if self.format in ORDERS:
            return time_arrays.stamps(texts, self.read)
        times: NDArray[Any] | None = time_arrays.whole_numbers(texts)
        if times is None and max(map(len, texts)) <= 64:
            times = self._numbers.read_all(texts)
            # A float would round a long whole number. NaN is a row with no time.
            if times is None or not (np.abs(times) < 2**53).all():
                return None
            if self.format == "number":
                is_whole = map(_WHOLE.fullmatch, texts)
                pairs = zip(times.tolist(), is_whole, strict=True)
                times = time_array([int(time) if whole else time for time, whole in pairs])
        if times is not None and self.format != "number":
            times = time_arrays.from_epochs(times, self.format)
        return None if times is None else (times, False)

    def place_all(self, times: NDArray[Any], is_local: bool) -> NDArray[Any] | None:
        """`place` for each, if none can be refused and none depends on those before."""
        if times.dtype.kind != "M":
            return times if self.format == "number" else None
        instants = time_arrays.in_utc(times, self._zone) if is_local else times
        if instants is not None:
            # The wall clock remembers the last instant and the last step forwards.
            rise = np.flatnonzero(instants[1:] > instants[:-1])[-1:].tolist()
            seen = [0, *rise, *(at + 1 for at in rise), -1]
            for span in instants[seen].view("m8[us]").tolist():
                self._wall_clock.instant(EPOCH + span)
        return instants

    def _instant(self, text: str) -> str:
        return (split_interval(text) or (text, text))[self._end or 0]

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
        if _WHOLE.fullmatch(text):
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
            return _parsed(text, self.format)
        except re.error as error:
            raise FileError(
                f"--time-format is not a valid pattern: {error}", "time_format"
            ) from None


def split_interval(text: str) -> tuple[str, str] | None:
    """The start and the end of `A/B`, `A - B` or `14.03.2026 09:00-09:10`."""
    if len(text) > 140:
        return None
    for mark in re.finditer(r"/| (?:-|\u2013|to|bis) |--", text):
        ends = text[: mark.start()].strip(), text[mark.end() :].strip()
        if all(kind_of(end) is Kind.DATE and len(end) >= 8 for end in ends):
            return ends
    if span := _CLOCK_SPAN.fullmatch(text):
        is_midnight = not span[3].strip("0:")
        return span[1] + span[2], span[1] + ("24:00" if is_midnight else span[3])
    return None


def _refuse_intervals(name: str, texts: Sequence[str]) -> None:
    spans = [span for text in texts[:20] if (span := split_interval(text))]
    # 09:00-05:00 is also a time and its offset, but an offset does not change from row to row.
    is_offset = len({end[-5:] for _, end in spans}) < 3 and _CLOCK_SPAN.fullmatch(
        texts[0] if texts else ""
    )
    if 2 * len(spans) > len(texts[:20]) and not is_offset:
        raise FileError(
            f"the column {quoted(name)} holds intervals (start/end), which are not read as times; "
            "say which with --time-format start or --time-format end",
            "time_format",
            _ENDS,
        )


def _seconds_since_midnight(text: str) -> float:
    if not (match := CLOCK.fullmatch(plain_clock(text))):
        raise ValueError("it is not a time of day")
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + (12 if match[4] in "pP" else 0)
    return hour * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))


def _find_format(names: Sequence[str], texts: Cells, numbers: Numbers) -> str:
    name, sample = names[0], texts[:: len(texts) // 200 + 1]
    kinds = [kind_of(text) for text in sample]
    if kinds.count(Kind.CLOCK) > max(kinds.count(Kind.DATE), kinds.count(Kind.NUMBER)):
        return "clock"
    if kinds.count(Kind.NUMBER) <= kinds.count(Kind.DATE):
        return _find_order(texts.unlike(_YEAR_FIRST), " ".join(names))
    sample = [text for text, kind in zip(sample, kinds, strict=True) if kind is Kind.NUMBER]
    if pattern := compact_pattern(sample):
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


def compact_pattern(texts: Sequence[str]) -> str | None:
    """The pattern of dates such as 2026031409, if all of `texts` are such."""
    pattern = _COMPACT.get(len(texts[0])) if texts else None
    fits = pattern and all(_is_compact_date(text, len(texts[0]), pattern) for text in texts)
    return pattern if fits else None


def _is_compact_date(text: str, length: int, pattern: str) -> bool:
    try:
        return len(text) == length and 1700 <= _parsed(text, pattern).year < 2100
    except ValueError:
        return False


def _parsed(text: str, pattern: str) -> datetime:
    if pattern in _COMPACT.values() and text[8:].rstrip("0") == "24":  # the day's last hour
        return datetime.strptime(text[:8], "%Y%m%d") + timedelta(days=1)
    return datetime.strptime(text, pattern)


def _find_order(texts: Iterable[str], heading: str) -> str:
    """The order of day, month and year that the most dates allow, or else the heading states."""
    dates = {text.partition(":")[0]: text for text in texts}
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
    if stated := _STATED_ORDER.search(heading):
        order = {"m": "mdy", "y": "ymd"}.get(stated[1][0].lower(), "dmy")
        fitting = [order] if order in fitting else fitting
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
