"""InfluxDB line protocol: `measurement,tag=value field=1.5,other=2i 1767225600000000000`."""

import math
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from typing import NamedTuple

from service.feeds.naming import DOTTED, WORD, Part, stream_id
from service.feeds.parsed import Naming, Parsed
from service.settings.feeds import PLACEHOLDER, InfluxConfig

PRECISIONS = {"ns": 1, "n": 1, "us": 10**3, "u": 10**3, "ms": 10**6, "s": 10**9}
PRECISIONS |= {"m": 60 * 10**9, "h": 3600 * 10**9, "µ": 10**3}
PRECISIONS |= {"nanosecond": 1, "microsecond": 10**3, "millisecond": 10**6, "second": 10**9}
AUTO = "auto"

Tags = tuple[tuple[str, str], ...]

# Of tags, and of fields, in a line. A match holds the GIL, so it has to end soon.
_MOST_PAIRS = 100_000
# So many series' ids are remembered from request to request, if their names are this short.
_MOST_NAMED, _SHORT_NAME = 50_000, 400
_FIELD_KEY = r"(?>[^ ,=\\\n]|\\.)++"
# A string may hold line ends. One that is never closed must not swallow the lines after it.
_STRING = r'"(?>[^"\\]|\\[\s\S]){0,65536}+"'
_FIELD = re.compile(rf'({_FIELD_KEY})=({_STRING}|[^ ,"\s]++)')
_SKIPPED = re.compile(r"(?>\s++|#.*+)*+")
_NUMBER = re.compile(
    r"(-?\d{1,19})i|(\d{1,20})u|[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.A
)
_BOOLEANS = {"t", "T", "true", "True", "TRUE", "f", "F", "false", "False", "FALSE"}


class _Grammar(NamedTuple):
    line: re.Pattern[str]
    tag: re.Pattern[str]


def _grammar(text: str, key: str) -> _Grammar:
    """From the patterns of a measurement or a tag's value, and of a tag's key."""
    tag = rf",({key})=({text})"
    line = (
        rf"(?P<measurement>{text})(?P<tags>(?>{tag}){{0,{_MOST_PAIRS}}}+) ++"
        rf"(?P<fields>{_FIELD.pattern}(?>,{_FIELD.pattern}){{0,{_MOST_PAIRS - 1}}}+)"
        r"(?: ++(?P<time>-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
    )
    return _Grammar(re.compile(line), re.compile(tag))


# To InfluxDB, a separator after any backslash is escaped, so `two\\ words` is one name. Some
# clients write `C:\\` before a real separator, where the backslashes are a pair. Release 0.1.0
# knew only pairs, so they are tried first.
_PAIRED = _grammar(r"(?>[^ ,\\\n]|\\.)++", _FIELD_KEY)
_UNPAIRED = _grammar(r"(?>\\[ ,]|[^ ,\n])++", r"(?>\\[ ,=]|[^ ,=\n])++")


class _Escapes(NamedTuple):
    """Which backslashes are removed, in a tag and in a measurement or a field's key."""

    tag: re.Pattern[str]
    name: re.Pattern[str]


_ESCAPES = _Escapes(re.compile(r"\\([ ,=])"), re.compile(r'\\([ ,="])'))
_FIRST_RELEASE_ESCAPES = _Escapes(*[re.compile(r"\\([ ,=\\])")] * 2)


class Point(NamedTuple):
    measurement: str
    tags: Tags
    fields: dict[str, float | None]  # None for a string or a boolean
    time: int | None


class _Series(NamedTuple):
    measurement: str
    tags: Tags
    field: str


class _Line(NamedTuple):
    """A line's parts as they are written."""

    measurement: str
    tags: Tags
    fields: list[tuple[str, float | None]]
    time: int | None
    is_paired: bool
    #: The characters of its measurement and tags, and 20 more for each tag's own objects.
    series_length: int


class _Rules(NamedTuple):
    """What a series' id depends on, beside the series."""

    prefix: str
    bucket: str
    template: str | None
    patterns: tuple[str, ...]


def points(text: str) -> Iterator[tuple[int, Point | str]]:
    """Each point, or what is wrong with it, and its line number."""
    for number, line in _lines(text):
        if isinstance(line, str):
            yield number, line
        else:
            fields = {_plain(key, _ESCAPES.name): value for key, value in line.fields}
            measurement, tags, _ = _unescaped(_Series(line.measurement, line.tags, ""), _ESCAPES)
            yield number, Point(measurement, tags, fields, line.time)


def nanoseconds(time: int, precision: str) -> int:
    """`auto` is InfluxDB 3's rule: seconds below 5e9, ms below 5e12, us below 5e15, else ns."""
    if precision == AUTO:
        units = (unit for unit in ("s", "ms", "us") if abs(time) * PRECISIONS[unit] < 5 * 10**18)
        precision = next(units, "ns")
    return time * PRECISIONS[precision]


def _lines(text: str) -> Iterator[tuple[int, _Line | str]]:
    position, counted, number = 0, 0, 1
    while (skipped := _SKIPPED.match(text, position)) and (position := skipped.end()) < len(text):
        number += text.count("\n", counted, position)
        counted = position
        if match := _PAIRED.line.match(text, position) or _UNPAIRED.line.match(text, position):
            position = match.end()
            try:
                yield number, _line(match)
            except ValueError as error:
                yield number, str(error)
        else:
            position = text.find("\n", position) % (len(text) + 1)
            if text.count(",", counted, position) >= _MOST_PAIRS:
                yield number, f"a line may have at most {_MOST_PAIRS:,} tags, and as many fields"
                continue
            found = text[counted:position][:80]
            yield number, f"expected measurement[,tag=value] field=value [time], found {found!r}"


def _line(match: re.Match[str]) -> _Line:
    is_paired = match.re is _PAIRED.line
    tags = tuple((_PAIRED if is_paired else _UNPAIRED).tag.findall(match["tags"]))
    if len(dict(tags)) < len(tags):
        raise ValueError("a tag is given twice")
    fields = [(key, _value(value)) for key, value in _FIELD.findall(match["fields"])]
    time = int(match["time"]) if match["time"] else None
    length = match.end("tags") - match.start() + 20 * len(tags)
    return _Line(match["measurement"], tags, fields, time, is_paired, length)


def _plain(text: str, escape: re.Pattern[str]) -> str:
    return escape.sub(r"\1", text) if "\\" in text else text


def _unescaped(written: _Series, escapes: _Escapes) -> _Series:
    tags = ((_plain(key, escapes.tag), _plain(value, escapes.tag)) for key, value in written.tags)
    measurement, field = (_plain(n, escapes.name) for n in (written.measurement, written.field))
    return _Series(measurement, tuple(sorted(tags)), field)


def _value(text: str) -> float | None:
    if text[0] == '"' or text in _BOOLEANS:
        return None
    match = _NUMBER.fullmatch(text)
    if not match or not math.isfinite(number := float(match[1] or match[2] or text)):
        raise ValueError(f"{text[:40]!r} is not a finite number, a boolean or a quoted string")
    return number


def read_lines(body: bytes, bucket: str, precision: str, config: InfluxConfig, most: int) -> Parsed:
    """One stream for each series and numeric field: `bucket:measurement:tag.value:field`."""
    own = config.buckets.get(bucket)
    patterns = own.fields if own and own.fields is not None else config.fields
    rules = _Rules(config.prefix, bucket, own.stream if own else None, tuple(patterns))
    named_once = cache(_named)
    parsed = Parsed(stream_keys={"sends": own.sends} if own and own.sends else {})
    # Bytes that are not UTF-8 stay distinct, so two such tags are two series.
    for number, line in _lines(body.decode("utf-8-sig", "surrogateescape")):
        where = f"line {number}"
        if isinstance(line, str):
            parsed.drop("unparsable", where, line)
        else:
            time = None if line.time is None else nanoseconds(line.time, precision)
            fields, length = dict(line.fields), len(bucket) + line.series_length
            if repeats := len(line.fields) - len(fields):
                detail = "a field is given twice, and its last value counts"
                parsed.pass_over("filtered", where, detail, repeats)
            for field, value in fields.items():
                if value is None:
                    parsed.drop("not_numeric", where, f"field '{field}' is a string or a boolean")
                    continue
                name = _named_lately if length + len(field) <= _SHORT_NAME else named_once
                if named := name(rules, line.measurement, line.tags, field, line.is_paired):
                    parsed.add(named[0], {"value": value}, where, time, naming=named[1])
                else:
                    parsed.drop("filtered", where, f"'{field}' is not among the feed's `fields`")
        parsed.hold_to(most)
    return parsed


def _named(
    rules: _Rules, measurement: str, tags: Tags, field: str, is_paired: bool
) -> tuple[str, Naming | None] | None:
    """A series' id, and the others that it may have had. None if it is not among the `fields`."""
    prefix, bucket, template, patterns = rules
    written = _Series(measurement, tags, field)
    series = _unescaped(written, _ESCAPES)
    former = _unescaped(written, _FIRST_RELEASE_ESCAPES) if is_paired else series
    names = {f"{each.measurement}.{each.field}" for each in (series, former)}
    if not any(fnmatchcase(each, pattern) for each in names for pattern in patterns):
        return None
    default = wanted = _default_id(prefix, bucket, series)
    if template:
        wanted = _template_id(prefix, template, bucket, series) or default
    texts = (series.measurement, series.field, *(text for tag in series.tags for text in tag))
    has_backslash = "\\" in "".join(texts)
    former_id = None if former == series else _default_id(prefix, bucket, former)
    is_plain = wanted == default and not has_backslash and not former_id
    return wanted, None if is_plain else Naming(wanted, default, former_id, has_backslash)


_named_lately = lru_cache(_MOST_NAMED)(_named)


def _default_id(prefix: str, bucket: str, series: _Series) -> str:
    parts: list[Part] = [(prefix, None), (bucket, DOTTED), (":", None)]
    parts += [(series.measurement, DOTTED), (":", None)]
    for key, value in series.tags:
        parts += [(key, WORD), (".", None), (value, DOTTED), (":", None)]
    return stream_id(*parts, (series.field, DOTTED))


def _template_id(prefix: str, template: str, bucket: str, series: _Series) -> str | None:
    """None if the series lacks a tag that the template names."""
    known = dict(series.tags)
    known |= {"bucket": bucket, "measurement": series.measurement, "field": series.field}
    if "{field}" not in template and series.field != "value":
        template += ":{field}"
    pieces = PLACEHOLDER.split(template)
    if not known.keys() >= set(pieces[1::2]):
        return None
    # A name may not hold what separates it from the next.
    forbidden = WORD if "." in "".join(pieces[::2]) else DOTTED
    parts = (
        (known[piece], forbidden) if n % 2 else (piece, None) for n, piece in enumerate(pieces)
    )
    return stream_id((prefix, None), *parts)
