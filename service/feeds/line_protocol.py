"""InfluxDB line protocol: `measurement,tag=value field=1.5,other=2i 1767225600000000000`."""

import math
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple

from service.feeds.naming import DOTTED, WORD, Part, stream_id
from service.feeds.parsed import Parsed
from service.settings.feeds import InfluxConfig

PRECISIONS = {"ns": 1, "n": 1, "us": 10**3, "u": 10**3, "ms": 10**6, "s": 10**9}
PRECISIONS |= {"m": 60 * 10**9, "h": 3600 * 10**9}

_KEY = r"(?:[^ ,=\\\n]|\\.)++"
# A string may hold line ends. One that is never closed must not swallow the lines after it.
_STRING = r'"(?:[^"\\]|\\[\s\S]){0,65536}+"'
_FIELD = re.compile(rf'({_KEY})=({_STRING}|[^ ,"\s]++)')
_TAG = re.compile(rf",({_KEY})=((?:[^ ,\\\n]|\\.)++)")
_LINE = re.compile(
    rf"(?P<measurement>(?:[^ ,\\\n]|\\.)++)(?P<tags>(?:{_TAG.pattern})*+) ++"
    rf"(?P<fields>{_FIELD.pattern}(?:,{_FIELD.pattern})*+)"
    r"(?: ++(?P<time>-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
)
_SKIPPED = re.compile(r"(?:\s++|#.*+)*+")
_NUMBER = re.compile(
    r"(-?\d{1,19})i|(\d{1,20})u|[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.A
)
_BOOLEANS = {"t", "T", "true", "True", "TRUE", "f", "F", "false", "False", "FALSE"}
_ESCAPE = re.compile(r"\\([ ,=\\])")


class Point(NamedTuple):
    measurement: str
    tags: tuple[tuple[str, str], ...]
    fields: dict[str, float | None]  # None for a string or a boolean
    time: int | None


def points(text: str) -> Iterator[tuple[int, Point | str]]:
    """Each point, or what is wrong with it, and its line number."""
    position, counted, line = 0, 0, 1
    while (skipped := _SKIPPED.match(text, position)) and (position := skipped.end()) < len(text):
        line += text.count("\n", counted, position)
        counted = position
        if match := _LINE.match(text, position):
            position = match.end()
            try:
                yield line, _point(match)
            except ValueError as error:
                yield line, str(error)
        else:
            position = text.find("\n", position) % (len(text) + 1)
            found = text[counted:position][:80]
            yield line, f"expected measurement[,tag=value] field=value [time], found {found!r}"


def _point(match: re.Match[str]) -> Point:
    tags = sorted((_plain(key), _plain(value)) for key, value in _TAG.findall(match["tags"]))
    if len(dict(tags)) < len(tags):
        raise ValueError("a tag is given twice")
    fields = {_plain(key): _value(value) for key, value in _FIELD.findall(match["fields"])}
    time = int(match["time"]) if match["time"] else None
    return Point(_plain(match["measurement"]), tuple(tags), fields, time)


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> float | None:
    if text[0] == '"' or text in _BOOLEANS:
        return None
    match = _NUMBER.fullmatch(text)
    if not match or not math.isfinite(number := float(match[1] or match[2] or text)):
        raise ValueError(f"{text[:40]!r} is not a finite number, a boolean or a quoted string")
    return number


def read_lines(body: bytes, bucket: str, precision: str, config: InfluxConfig, most: int) -> Parsed:
    """One stream for each series and numeric field: `bucket:measurement:tag.value:field`."""

    @cache
    def name(measurement: str, tags: tuple[tuple[str, str], ...], field: str) -> str | None:
        if not any(fnmatchcase(f"{measurement}.{field}", wanted) for wanted in config.fields):
            return None
        parts: list[Part] = [(config.prefix, None), (bucket, DOTTED), (":", None)]
        parts += [(measurement, DOTTED), (":", None)]
        for key, value in tags:
            parts += [(key, WORD), (".", None), (value, DOTTED), (":", None)]
        return stream_id(*parts, (field, DOTTED))

    parsed = Parsed()
    # Bytes that are not UTF-8 stay distinct, so two such tags are two series.
    for line, point in points(body.decode("utf-8-sig", "surrogateescape")):
        where = f"line {line}"
        if isinstance(point, str):
            parsed.drop("unparsable", where, point)
        else:
            time = None if point.time is None else point.time * PRECISIONS[precision]
            for field, value in point.fields.items():
                if value is None:
                    parsed.drop("not_numeric", where, f"field '{field}' is a string or a boolean")
                elif stream := name(point.measurement, point.tags, field):
                    parsed.add(stream, {"value": value}, where, time)
                else:
                    parsed.drop("filtered", where, f"'{field}' is not in feeds.influx.fields")
        parsed.hold_to(most)
    return parsed
