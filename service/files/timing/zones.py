"""The time zone that a file states: over its times, in its metadata, or in a column."""

import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo

from service.files.names import key_of, stem_of
from service.files.options import FileError, quoted
from service.files.tables import Facts
from service.timestamps import ABBREVIATIONS, AMBIGUOUS, AmbiguousZoneError, find_zone

_UTC = re.compile(r"(?:UTC|GMT)(?: ?[+-] ?\d\d?(?::?\d\d)?)?(?![ _]?OFFSET)")
_NAME = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][\w-]+){1,2}")
_OFFSET = re.compile(r"[+-]\d\d:?\d\d")
_ZONE_KEYS = (
    "timezone tz tzcd tzname timezonename timezoneid zeitzone fuseauhoraire zonahoraria tijdzone "
    "tidszon tidssone aikavyöhyke"
)
#: The names under which an offset is a number, and the seconds in one of its units.
_OFFSET_KEYS = {"utcoffsetseconds": 1, "timezoneoffset": 1, "utcoffset": 3600, "gmtoffset": 3600}
_SENTENCE = re.compile(r"(?i)\b(?:time(?:stamp)?s? (?:are|is|in)|zeit(?:angab)?en in)\b(.{1,40})")
# A zone that has summer time, for a heading such as CET/CEST that allows both.
_BOTH = {"CEST": "Europe/Berlin", "MESZ": "Europe/Berlin", "EEST": "Europe/Helsinki"}
_BOTH |= {"WEST": "Europe/Lisbon", "BST": "Europe/London", "EDT": "America/New_York"}
_BOTH |= {"CDT": "America/Chicago", "MDT": "America/Denver", "PDT": "America/Los_Angeles"}


def stated_zone(headings: Sequence[str], facts: Facts) -> tzinfo | None:
    """The zone in a time column's headings, or else in the file's metadata.

    An offset in seconds comes before a zone's name: services that give both keep to the offset
    all through the file. Raises `FileError` if what is stated could mean several zones.
    """
    for heading in headings:
        # `time_cet` states a zone in any case, but `wet` and `west` are words.
        heading = re.sub(r"(?<![a-z])(?!wes?t)[a-z]{3,4}\W*$", lambda m: m[0].upper(), heading)
        if zone := _zone_in(heading):
            return zone
    for name, text in facts:
        unit = _OFFSET_KEYS.get(stem_of(name))
        if unit and (zone := _offset(text, unit) or _zone_in(text)):
            return zone
    stated = [text for name, text in facts if names_zone(name)]
    stated += [found[1] for name, text in facts if not name and (found := _SENTENCE.search(text))]
    for text in stated:
        # Windows lists `(UTC-05:00) Eastern Time`, which is an hour off in summer.
        is_listed = re.match(r"\((?:UTC|GMT)[+-].*\) \w", text) and not _NAME.search(text)
        if not is_listed and (zone := _zone_in(text) or _offset(text, 3600)):
            return zone
        if is_listed or re.search(r"(?i)eastern|central|mountain|pacific|europe", text):
            raise FileError(
                f"the file gives its time zone as {quoted(text)}; name it with --timezone, such as "
                "America/New_York or +01:00",
                "timezone",
            )
    return None


def names_zone(name: str) -> bool:
    return stem_of(name) in _ZONE_KEYS.split() or key_of(name) in ("utcoffset", "offsetutc")


def is_zone(cell: str) -> bool:
    """True for a cell that is nothing but an abbreviation, an offset or a zone's name."""
    is_spelled = any(pattern.fullmatch(cell) for pattern in (_UTC, _OFFSET, _NAME))
    return is_spelled or cell in ABBREVIATIONS or cell in AMBIGUOUS


def ambiguous(error: AmbiguousZoneError) -> FileError:
    return FileError(
        f"'{error.abbreviation}' names several zones, so it needs --timezone with one that uses "
        f"it, such as {' or '.join(error.zones)}",
        "timezone",
        error.zones,
    )


def _zone_in(text: str) -> tzinfo | None:
    words = re.findall(r"(?<![^\W_])[A-Z]{3,4}(?![^\W_])", text)
    if summer := next((word for word in words if word in _BOTH and len(set(words)) > 1), None):
        others = {*ABBREVIATIONS, *AMBIGUOUS, "GMT"} - {summer}
        if not others.isdisjoint(words):
            return find_zone(_BOTH[summer])
    for found in (_NAME.search(text), _UTC.search(text.upper()), _OFFSET.fullmatch(text)):
        try:
            if found:
                return find_zone(found[0].replace(" ", ""))
        except ValueError:
            continue  # `Date/Time` looks like a zone's name
    for word in words:
        if word in ABBREVIATIONS:
            return timezone(timedelta(hours=ABBREVIATIONS[word]))
        if word in AMBIGUOUS:
            raise ambiguous(AmbiguousZoneError(word))
    return None


def _offset(text: str, unit: int) -> tzinfo | None:
    if not re.fullmatch(r"[+-]?\d{1,5}(?:\.\d+)?", text, re.A):
        return None
    seconds = float(text) * unit
    is_offset = abs(seconds) <= 14 * 3600 and seconds % 900 == 0
    return timezone(timedelta(seconds=seconds)) if is_offset else None
