"""RFC 3339 date-times as whole nanoseconds since 1970, and back."""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

SECOND = 10**9
NANOSECONDS = {"ms": 10**6, "s": SECOND, "min": 60 * SECOND, "h": 3600 * SECOND}
NANOSECONDS["d"] = 24 * NANOSECONDS["h"]

_EPOCH = datetime(1970, 1, 1)
_EPOCH_DAY = _EPOCH.toordinal()
_DATE_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d)"
    r"(?:[Tt ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d|60)(?:\.(\d{1,30}))?)?"
    r"(?:[Zz]|([-+])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?",
    re.ASCII,
)
#: What `spell` writes between whole seconds.
_FRACTIONAL = re.compile(r"(.{10}T\d\d:\d\d:[0-5]\d)\.(\d{1,9})Z", re.ASCII).fullmatch
_LONGEST = len("2026-01-01T00:00:00.+00:00") + 30


def parse(text: str) -> int | None:
    """The instant that `text` names, if any. No offset is UTC, and no time of day is midnight."""
    if match := _FRACTIONAL(text):
        whole = _parsed(match[1])
        return None if whole is None else whole + int(match[2].ljust(9, "0"))
    return _parsed(text) if len(text) <= _LONGEST else None


@lru_cache(64)  # readings that come close together, on any streams, share their seconds
def _parsed(text: str) -> int | None:
    match = _DATE_TIME.fullmatch(text)
    if match is None:
        return None
    day, hour, minute, second, fraction, sign, zone_hour, zone_minute = match.groups("0")
    try:
        days = date.fromisoformat(day).toordinal() - _EPOCH_DAY
    except ValueError:
        return None
    minutes = days * 1440 + int(hour) * 60 + int(minute)
    if sign != "0":
        minutes -= int(sign + "1") * (int(zone_hour) * 60 + int(zone_minute))
    if second == "60":  # A leap second stays inside its minute, so that what follows is not late.
        second, fraction = "59", "999999999"
    return (minutes * 60 + int(second)) * SECOND + int(fraction[:9].ljust(9, "0"))


def spell(nanoseconds: int) -> str:
    """The instant in UTC, exactly. Raises OverflowError outside the years 1 to 9999."""
    seconds, rest = divmod(nanoseconds, SECOND)
    if not rest:
        return f"{_spelled(seconds)}Z"
    digits = str(SECOND + rest)[1 : 10 if rest % 1000 else 7 if rest % 10**6 else 4]
    return f"{_spelled(seconds)}.{digits}Z"


@lru_cache(64)
def _spelled(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()


def spell_all(nanoseconds: NDArray[np.int64]) -> NDArray[np.object_]:
    """`spell` for each."""
    texts, is_left = np.empty(len(nanoseconds), object), np.ones(len(nanoseconds), bool)
    for unit, length in (("s", SECOND), ("ms", 10**6), ("us", 10**3), ("ns", 1)):
        chosen = is_left & (nanoseconds % length == 0)
        instants = (nanoseconds[chosen] // length).view(f"M8[{unit}]")
        texts[chosen] = np.datetime_as_string(instants, timezone="UTC")
        is_left &= ~chosen
    return texts
