"""What a column's name says about it."""

import re
import unicodedata

_TIME_WORDS = (
    "date datetime time timestamp datum zeit zeitstempel uhrzeit fecha hora heure horodatage tid "
    "dato tijd"
)
_TIME_NAMES = (
    "t ts epoch unix unixtime elapsed millis micros second seconds sec secs minute minutes hour "
    "hours day days week month year years decimalyear doy dayofyear step when lastchanged"
)
_TIME_QUALIFIERS = (
    "s ms us ns sec secs seconds min minutes h hours d days utc gmt local unix epoch elapsed stamp "
    "of and sample"
)
_COUNTERS = "id index idx no nr num n record recordno row rowid entryid sample seq unnamed"
_PARTS = {
    "year": "year yr yy yyyy jahr",
    "month": "month mo mon mm monat",
    "day": "day dy dd tag",
    "hour": "hour hr hh stunde",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
}


def words_of(name: str) -> list[str]:
    """A name's words, whatever their case and punctuation."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def key_of(name: str) -> str:
    return "".join(words_of(name))


def stem_of(name: str) -> str:
    """A name's key without the unit or serial number after it: `temp` for `Temp, °C (S/N 7)`."""
    return key_of(re.split(r"[(\[,]", name)[0])


def names_time(name: str) -> bool:
    """True for `Time (s)` and `timestamp_ms`, but not for `response_time`."""
    known = {*_TIME_WORDS.split(), *_TIME_NAMES.split()}
    words = set(words_of(re.split(r"[(\[,]", name)[0]))
    if name.strip()[:1] == "T" and words == {"t"}:
        return False  # temperature
    if len(words) == 2 and words_of(name)[-1] == "at":
        return True  # created_at
    core = words - set(_TIME_QUALIFIERS.split())
    return stem_of(name) in known or (bool(core) and core <= {*_TIME_WORDS.split(), "t"})


def names_date(name: str) -> bool:
    """True for a time's name that gives no unit."""
    return set(words_of(name)) <= {*_TIME_WORDS.split(), "stamp", "utc", "local"} and bool(name)


def names_counter(name: str) -> bool:
    return name == "#" or stem_of(name).rstrip("0") in _COUNTERS.split()


def date_parts(names: list[str]) -> list[int]:
    """The columns of year, month, day and so on, for as far as they run; `mm` can be either."""
    found: list[int] = []
    for spellings in _PARTS.values():
        matches = [
            index
            for index, name in enumerate(names)
            if stem_of(name) in spellings.split() and index not in found
        ]
        # `min` and `mm` are common names for readings, so a clock's parts must stand together.
        if not matches or (len(found) > 3 and matches[0] != found[-1] + 1):
            break
        found.append(matches[0])
    return found if len(found) > 1 else []
