"""Date-times as loggers and people spell them, and the instants that they stand for."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}

#: Abbreviations that have one meaning, with their hours east of UTC.
ABBREVIATIONS = {
    name: float(hours)
    for name, hours in re.findall(
        r"([A-Z]+)(\S+)",
        "HST-10 AKST-9 AKDT-8 PST-8 PDT-7 MST-7 MDT-6 CDT-5 EST-5 EDT-4 ADT-3 NST-3.5 NDT-2.5 "
        "WET+0 WEST+1 BST+1 CET+1 CEST+2 MEZ+1 MESZ+2 EET+2 EEST+3 SAST+2 MSK+3 HKT+8 SGT+8 AWST+8 "
        "JST+9 KST+9 ACST+9.5 ACDT+10.5 AEST+10 AEDT+11 NZST+12 NZDT+13",
    )
}
#: Those that have several: a zone for each meaning, and its hours.
AMBIGUOUS: dict[str, dict[str, float]] = {
    "IST": {"Asia/Kolkata": 5.5, "Europe/Dublin": 1, "Asia/Jerusalem": 2},
    "CST": {"America/Chicago": -6, "Asia/Shanghai": 8, "America/Havana": -5},
    "AST": {"America/Halifax": -4, "Asia/Riyadh": 3},
}

# Before and after noon, as Windows and loggers write them in other languages.
_AM = r"a|a\. m|dop|vorm|fm|de|ap|πμ|π\.μ|öö|上午|午前|오전"
_PM = r"p|p\. m|odp|nachm|em|du|ip|μμ|μ\.μ|ös|下午|午後|오후"
_HALF = rf"(?:(?P<am>{_AM})|{_PM})\.?"
_TIME = r"(?P<time>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?)"
_LETTER = re.compile(r"[^\W\dTZ]")
_HALVES = (
    re.compile(rf"{_TIME}\s*{_HALF}(?=$|\s)(?!\sm\b)", re.I),
    re.compile(rf"(?<![^\W\d日]){_HALF}\s*{_TIME}$", re.I),
)
_OFFSET = r"(?:UTC|GMT)?\s*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d\d?)(?=:\d|\s*[ap]\.?m)"
    r"(?::(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?"
    rf"(?:\s*(?P<zone>{_OFFSET}|[a-z]{{1,5}}\b))?",
    re.I | re.A,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
_DATE_FIELD = re.compile(r"(\d{1,8})(?:st|nd|rd|th)?|([a-z]+)", re.I | re.A)
_DATE_SEPARATOR = re.compile(r"[-/.,\s_年月日]+")
_COMPACT = re.compile(r"(\d{8})[T_ :-]?(\d\d):?(\d\d)(\d\d)?(Z|[+-]\d{4})?", re.A)


class AmbiguousZoneError(ValueError):
    """An abbreviation names several zones. `zones` has one for each meaning."""

    def __init__(self, abbreviation: str) -> None:
        self.abbreviation, self.zones = abbreviation, tuple(AMBIGUOUS[abbreviation])
        super().__init__(
            f"'{abbreviation}' needs a timezone that uses it, such as {' or '.join(self.zones)}"
        )


class Stamp(NamedTuple):
    """A date-time taken apart, before the order of its day, month and year is known."""

    fields: tuple[int, ...]
    orders: tuple[str, ...]  # those that the spelling allows, such as ("dmy", "mdy")
    clock: timedelta
    zone: str

    def read(self, order: str, zone: tzinfo | None = None) -> datetime:
        """The date-time, naive unless it names its zone. `order` settles an open spelling."""
        if len(self.orders) == 1:
            order = self.orders[0]
        elif order not in self.orders:
            raise ValueError(f"it cannot be read as {order}")
        year, month, day = (self.fields[order.index(letter)] for letter in "ymd")
        if year < 100:
            year += 1900 if year >= 69 else 2000
        moment = datetime(year, month, day) + self.clock
        return in_zone(moment, self.zone, zone) if self.zone else moment


def in_zone(moment: datetime, stated: str, zone: tzinfo | None = None) -> datetime:
    """A naive date-time in the zone, offset or abbreviation that is `stated` beside it.

    An abbreviation means what it means in `zone`, if that uses it.
    """
    name = stated.upper()
    if name in ("Z", "UTC", "GMT") or not name.isalpha():
        return moment.replace(tzinfo=find_zone(stated))
    for fold in (0, 1):
        local = moment.replace(tzinfo=zone, fold=fold)
        if local.tzname() == name:
            return local.astimezone(UTC)
    if name in ABBREVIATIONS:
        return moment.replace(tzinfo=timezone(timedelta(hours=ABBREVIATIONS[name])))
    if name not in AMBIGUOUS:
        raise ValueError(f"'{stated}' needs a timezone that uses it")
    if zone in [timezone(timedelta(hours=hours)) for hours in AMBIGUOUS[name].values()]:
        return local.astimezone(UTC)
    raise AmbiguousZoneError(name)


def plain_clock(text: str) -> str:
    """The text with its half of the day as AM or PM: `10:00 PM` for `10:00 p` and `下午10:00`."""
    if ":" not in text or not _LETTER.search(text):
        return text
    for pattern in _HALVES:
        text = pattern.sub(lambda m: f" {m['time']} {'AM' if m['am'] else 'PM'}", text)
    return text.removesuffix(" Uhr").strip()


def find_zone(name: str) -> tzinfo:
    """The zone for an IANA name, or for a fixed offset such as `+01:00` or `GMT-4`."""
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    try:
        if match := re.fullmatch(_OFFSET, name, re.I):
            offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
            return timezone(-offset if match["sign"] == "-" else offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"unknown timezone '{name}'; give a name such as Europe/Oslo, or an offset such as "
            "+01:00"
        ) from None


def split_stamp(text: str) -> Stamp | None:
    """Take a date or date-time apart; None if the text is not spelled like one."""
    if len(text) > 64:
        return None
    text = _WEEKDAY.sub("", plain_clock(text.strip()))
    if not text.isdecimal() and (compact := _COMPACT.fullmatch(text)):
        text = "{} {}:{}:{}{}".format(*compact.groups("00")[:4], compact[5] or "")
    clock, zone = timedelta(), ""
    if match := _CLOCK.search(text):
        if (since_midnight := _since_midnight(match)) is None:
            return None
        clock, zone = since_midnight, match["zone"] or ""
        before, after = (
            re.sub(r"(?<=\d)[Tt]$| at $", "", text[: match.start()]),
            text[match.end() :],
        )
        text = f"{before} {after}"
    date = _split_date(text.strip(), with_clock=match is not None)
    return Stamp(*date, clock, zone) if date else None


def _since_midnight(match: re.Match[str]) -> timedelta | None:
    hour, minute, second = (int(match[name] or 0) for name in "hms")
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    microsecond = int((match["fraction"] or "").ljust(6, "0")[:6])
    clock = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=microsecond)
    # Some loggers end the day at 24:00, and a leap second is :60.
    return clock if minute < 60 and second <= 60 and clock <= timedelta(days=1) else None


def _split_date(text: str, with_clock: bool) -> tuple[tuple[int, ...], tuple[str, ...]] | None:
    numbers: list[str] = []
    months: list[int] = []
    for part in filter(None, _DATE_SEPARATOR.split(text)):
        field = _DATE_FIELD.fullmatch(part)
        if field and field[1]:
            numbers.append(field[1])
        elif part.lower() in MONTHS:
            months.append(MONTHS[part.lower()])
        else:
            return None
    values = [int(number) for number in numbers]
    shape = "".join("Y" if len(n) == 4 else "n" if len(n) <= 2 else "?" for n in numbers)
    if not text[:1].isalnum() or len(months) > 1:
        return None
    if months:
        if shape in ("Y", "Yn"):
            return (values[0], months[0], [*values, 1][1]), ("ymd",)
        return ((values[0], months[0], values[1]), ("dmy",)) if shape in ("nY", "nn") else None
    if with_clock and [len(number) for number in numbers] == [8]:
        return (values[0] // 10000, values[0] // 100 % 100, values[0] % 100), ("ymd",)
    if shape in ("Yn", "nY") and re.fullmatch(r"\d+[-/]\d+", text):
        return (max(values), min(values), 1), ("ymd",)
    if shape != "Ynn" and not re.fullmatch(r"\d+([-/.]) ?\d+\1 ?\d+[.,]?", text):
        return None
    orders = {"Ynn": ("ymd",), "nnY": ORDERS[:2], "nnn": ORDERS}.get(shape)
    if orders and shape == "nnY" and "." in text and values[1] <= 12:
        orders = ("dmy",)  # no country writes month.day.year
    return (tuple(values), orders) if orders else None


def epoch_unit(number: float) -> str | None:
    """The unit in which a number is a Unix time between 1989 and 2103, if there is one."""
    for unit, nanoseconds in NANOSECONDS.items():
        if 6e17 <= number * nanoseconds < 4.2e18:
            return unit
    return None


def from_epoch(number: float, unit: str) -> datetime:
    """The instant of a Unix time, to the microsecond. Integers are converted exactly."""
    try:
        whole = int(number)
        nanoseconds = whole * NANOSECONDS[unit] + round((number - whole) * NANOSECONDS[unit])
        return EPOCH + timedelta(microseconds=(nanoseconds + 500) // 1000)
    except (OverflowError, ValueError):
        raise ValueError(f"as a Unix time in {unit} it is outside the years 1 to 9999") from None


def rfc3339(moment: datetime) -> str:
    """An aware date-time as an observation's `t`."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


class WallClock:
    """Turns one sensor's local times, given oldest first, into instants.

    When summer time ends an hour happens twice. A time in it belongs to the first pass until the
    clock is seen to step back.
    """

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._last: datetime | None = None
        self._gap = timedelta()

    def instant(self, moment: datetime, now: datetime | None = None) -> datetime:
        """`moment` in UTC. `now`, for a live feed, rules out a pass that has not begun."""
        try:
            instant = moment.astimezone(UTC) if moment.tzinfo else self._place(moment, now)
        except OverflowError:
            raise ValueError("it is outside the years 1 to 9999") from None
        if self._last is not None and instant > self._last:
            self._gap = instant - self._last
        self._last = instant
        return instant

    def _place(self, moment: datetime, now: datetime | None) -> datetime:
        first = moment.replace(tzinfo=self._zone).astimezone(UTC)
        if isinstance(self._zone, timezone):
            return first
        second = moment.replace(tzinfo=self._zone, fold=1).astimezone(UTC)
        if second < first:
            raise ValueError(
                f"that time was skipped in {self._zone} when summer time began; for a clock that "
                "ignores summer time, give the timezone as an offset such as +01:00"
            )
        shift = second - first
        if now is not None and second > now + shift / 2:
            return first
        if now is not None and abs(second - now) < shift / 2:
            return second
        if self._last is None or first > self._last:
            return first
        # A repeated stamp is the second pass of an hourly logger, but the same instant otherwise.
        return first if first == self._last and self._gap < shift else second
