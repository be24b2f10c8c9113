"""MQTT and webhook messages: a bare number, or JSON with readings at configured paths."""

import json
import math
import re
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

from service.feeds.naming import ANY, WORD, Part, joined, stream_id
from service.feeds.parsed import Parsed, too_many
from service.settings.feeds import PLACEHOLDER, MessageConfig
from service.timestamps import (
    EPOCH,
    NANOSECONDS,
    WallClock,
    epoch_unit,
    find_zone,
    from_epoch,
    split_stamp,
)

Path = tuple[str, ...]

_MISSING = frozenset({"", "nan", "-nan", "none", "null", "unavailable", "unknown"})
_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.A)
_MOST_CLOCKS = 100_000
_DEEPEST = 32


class _Unusable(Exception):
    """Its arguments are the reason and the detail of a drop."""


class MessageReader:
    """Reads one feed's messages. `stream` is the template to use if the config has none."""

    def __init__(self, config: MessageConfig, stream: str) -> None:
        self._config = config
        self._zone = find_zone(config.timezone)
        self._clocks: OrderedDict[str, WallClock] = OrderedDict()
        self._lock = threading.Lock()
        self._template = PLACEHOLDER.split(config.stream or stream)
        root = _dotted(config.root) + "." if config.root else ""
        self._depth = root.count(".")
        self._patterns = [root + _dotted(path) for path in config.values or ["*"]]
        self._channels = {name: root + _dotted(path) for name, path in config.channels.items()}
        self._not_readings = {_dotted(path) for path in (config.time, config.id) if path}
        self._not_readings |= {_dotted(name) for name in PLACEHOLDER.findall(config.stream or "")}
        is_single = len(self._patterns) == 1 and "*" not in self._patterns[0]
        self._adds_field = "field" not in self._template[1::2] and not (config.stream and is_single)

    def read(
        self, payload: bytes, where: str, names: Mapping[str, list[str]], now: float, most: int
    ) -> Parsed:
        """Read a message, or an array of them, of at most `most` values.

        `names` gives the levels that the placeholders `{topic}`, `{1}`, ... stand for.
        """
        parsed = Parsed()
        text = payload.decode("utf-8-sig", "replace").strip(" \t\r\n\0")
        if not text:
            parsed.drop("no_value", where, "the message is empty")
            return parsed
        try:
            # Not orjson: firmware writes NaN, and that is a missing reading.
            message = json.loads(text) if text[0] in '{["' else text
        except (ValueError, RecursionError) as error:
            parsed.drop("unparsable", where, f"not JSON: {error}")
            return parsed
        is_many = type(message) is list and message and all(type(m) is dict for m in message)
        for index, one in enumerate(message if is_many else [message]):
            place = f"{where}, message {index}" if is_many else where
            try:
                leaves = dict(islice(_leaves(one, ()), most + 1))
                if len(leaves) > most:
                    raise too_many(most)
                self._read(leaves, place, names, now, parsed)
            except _Unusable as error:
                parsed.drop(error.args[0], place, error.args[1])
            parsed.hold_to(most)
        return parsed

    def _read(
        self,
        leaves: dict[Path, Any],
        where: str,
        names: Mapping[str, list[str]],
        now: float,
        into: Parsed,
    ) -> None:
        found = {".".join(path): value for path, value in leaves.items()}
        readings = list(self._readings(leaves, found, where, into))
        for field, values in readings:
            stream = self._stream(field, found, names)
            key = None if self._config.id is None else _text(found, self._config.id, "no_id")
            into.add(stream, values, where, *self._time(found, stream, now), key)

    def _readings(
        self, leaves: dict[Path, Any], found: dict[str, Any], where: str, into: Parsed
    ) -> Iterator[tuple[Path, dict[str, float | None]]]:
        """The values for each stream, and the path that tells it from the message's others."""
        if paths := self._channels:
            if not found.keys() & paths.values():
                raise _Unusable("no_value", f"it has none of {', '.join(paths.values())}")
            yield (), {name: _number(found[at], at) for name, at in paths.items() if at in found}
            return
        if () in leaves and not (self._config.values or self._config.root):
            yield (), {"value": _number(leaves[()], "the message")}
            return
        matched = False
        for path, value in leaves.items():
            name = ".".join(path)
            pattern = next((p for p in self._patterns if p == name or fnmatchcase(name, p)), None)
            if pattern is None:
                continue
            if pattern != name and (type(value) not in (int, float) or name in self._not_readings):
                continue  # a wildcard takes only what is plainly a reading
            matched = True
            try:
                yield path[self._depth :], {"value": _number(value, name)}
            except _Unusable as error:
                into.drop(error.args[0], where, error.args[1])
        if not matched:
            raise _Unusable("no_value", f"it has no number at {', '.join(self._patterns)}")

    def _stream(self, field: Path, found: dict[str, Any], names: Mapping[str, list[str]]) -> str:
        parts: list[Part] = []
        for index, piece in enumerate(self._template):
            if index % 2 == 0:
                parts.append((piece, None))
            elif piece == "field":
                parts += joined(field or ("value",), ".", WORD)
            elif piece in names:
                parts += joined(names[piece], ".", WORD)
            else:
                parts.append((_text(found, piece, "no_stream"), ANY))
        if field and self._adds_field:
            parts += [(":", None), *joined(field, ".", WORD)]
        return stream_id(*parts)

    def _time(
        self, found: dict[str, Any], stream: str, now: float
    ) -> tuple[int | None, float | None]:
        """The message's time: in nanoseconds since 1970, or as a plain number."""
        if self._config.time is None:
            return None, None
        text, form = _text(found, self._config.time, "bad_time"), self._config.time_format
        try:
            if _NUMBER.fullmatch(text):
                number = int(text) if text.isdecimal() and len(text) < 20 else float(text)
                if form == "number":
                    return None, number
                if not (unit := form if form in NANOSECONDS else epoch_unit(number)):
                    raise ValueError("it is not a recent Unix time; set time_format")
                moment = from_epoch(number, unit)
            elif (stamp := split_stamp(text)) is None:
                raise ValueError("it is not a date-time")
            elif len(stamp.orders) > 1 and form not in stamp.orders:
                raise ValueError(f"set time_format to {' or '.join(stamp.orders)}")
            else:
                moment = self._instant(stamp.read(form or "", self._zone), stream, now)
        except (ValueError, OverflowError) as error:
            raise _Unusable("bad_time", f"the time {text[:60]!r} cannot be read: {error}") from None
        return (moment - EPOCH) // timedelta(microseconds=1) * 1000, None

    def _instant(self, moment: datetime, stream: str, now: float) -> datetime:
        if moment.tzinfo or self._zone is UTC:
            return moment.replace(tzinfo=moment.tzinfo or UTC)
        with self._lock:
            clock = self._clocks.setdefault(stream, WallClock(self._zone))
            self._clocks.move_to_end(stream)
            if len(self._clocks) > _MOST_CLOCKS:
                self._clocks.popitem(last=False)
            return clock.instant(moment, datetime.fromtimestamp(now, UTC))


def _dotted(path: str) -> str:
    """`$.a[0].b` as `a.0.b`."""
    return re.sub(r"\[(\d+|\*)\]", r".\1", path).removeprefix("$").removeprefix(".")


def _leaves(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if len(path) > _DEEPEST:
        raise _Unusable("unparsable", f"the JSON is nested over {_DEEPEST} deep")
    if type(value) in (dict, list):
        for key, item in value.items() if type(value) is dict else enumerate(value):
            yield from _leaves(item, (*path, str(key)))
    else:
        yield path, value


def _text(found: dict[str, Any], path: str, reason: str) -> str:
    if (value := found.get(_dotted(path))) is None:
        raise _Unusable(reason, f"it has nothing at {path}")
    return str(value)


def _number(value: Any, name: str) -> float | None:
    if value is None or (text := str(value).strip().lower()) in _MISSING:
        return None
    if text in ("true", "false"):
        return float(text == "true")
    if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    raise _Unusable("bad_value", f"{name} is {str(value)[:60]!r}, not a finite number")
