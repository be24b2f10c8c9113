"""MQTT and webhook messages: a bare number, or JSON with readings at configured paths."""

import json
import math
import re
import threading
from collections import OrderedDict, defaultdict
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
# Text that a wildcard takes. Serial numbers ("0316", "12E4", an IMEI) are text too, and are not.
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d*+\.\d++(?:[eE][+-]?\d++)?|0|[1-9]\d{0,11})", re.A)
_MOST_CLOCKS = 100_000
_DEEPEST = 32
_WHY_PASSED_OVER = {
    "filtered": "the feed does not ask for",
    "no_value": "null at",
    "not_numeric": "no plain number at",
}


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
        self._root, self._depth = root, root.count(".")
        self._patterns = [root + _dotted(path) for path in config.values or ["*"]]
        self._channels = {name: root + _dotted(path) for name, path in config.channels.items()}
        self._not_readings = {_dotted(path) for path in (config.time, config.id) if path}
        self._not_readings |= {_dotted(name) for name in PLACEHOLDER.findall(config.stream or "")}
        is_single = len(self._patterns) == 1 and "*" not in self._patterns[0]
        # The one path that `stream` names by itself. Elements of an array there each need more.
        self._unnamed = self._patterns[0][len(root) :] if config.stream and is_single else None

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
            reason = "not_numeric" if self._config.skip_text else "unparsable"
            parsed.drop(reason, where, f"not JSON: {error}")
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
            # A sensor of text says `unavailable` too, and that must not give it a stream.
            creates = not self._config.skip_text or any(v is not None for v in values.values())
            into.add(stream, values, where, *self._time(found, stream, now), key, creates=creates)

    def _readings(
        self, leaves: dict[Path, Any], found: dict[str, Any], where: str, into: Parsed
    ) -> Iterator[tuple[Path, dict[str, float | None]]]:
        """The values for each stream, and the path that tells it from the message's others."""
        skip_text = self._config.skip_text
        passed: dict[str, list[str]] = defaultdict(list)
        if paths := self._channels:
            if not found.keys() & paths.values():
                raise _Unusable("no_value", f"it has none of {', '.join(paths.values())}")
            present = {name: at for name, at in paths.items() if at in found}
            yield (), {name: _number(found[at], at, skip_text) for name, at in present.items()}
            passed["filtered"] = [name for name in found if name not in paths.values()]
        elif () in leaves and not (self._config.values or self._config.root):
            yield (), {"value": _number(leaves[()], "the message", skip_text)}
        else:
            for path, value in leaves.items():
                name = ".".join(path)
                if reason := self._why_not(path, name, value):
                    passed[reason].append(name)
                    continue
                try:
                    yield path[self._depth :], {"value": _number(value, name, skip_text)}
                except _Unusable as error:
                    into.drop(error.args[0], where, error.args[1])
            if sum(map(len, passed.values())) == len(leaves):
                raise _Unusable("no_value", f"it has no number at {', '.join(self._patterns)}")
        for reason, all_names in passed.items():
            # What is outside `root`, or gives the time, the id or the stream, is the envelope.
            names = [n for n in all_names if n.startswith(self._root)]
            if names := [n for n in names if n not in self._not_readings]:
                detail = f"{_WHY_PASSED_OVER[reason]} {', '.join(names[:20])}"
                into.pass_over(reason, where, detail, len(names))

    def _why_not(self, path: Path, name: str, value: Any) -> str | None:
        """The reason that a leaf is not a reading; None if it is one."""
        # A path that leads to an array takes each of its elements.
        names = (name, ".".join(path[:-1])) if path and path[-1].isdecimal() else (name,)
        if any(each in self._patterns for each in names):
            return None
        is_wanted = any(fnmatchcase(each, pattern) for each in names for pattern in self._patterns)
        if not is_wanted or name in self._not_readings:
            return "filtered"
        if _is_plain_number(value):
            return None
        return "no_value" if value is None else "not_numeric"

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
        if field and "field" not in self._template[1::2] and ".".join(field) != self._unnamed:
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


def _is_plain_number(value: Any) -> bool:
    if type(value) is str:
        return bool(_PLAIN_NUMBER.fullmatch(value.strip()))
    return type(value) in (int, float)


def _number(value: Any, name: str, skip_text: bool) -> float | None:
    if value is None or (text := str(value).strip().lower()) in _MISSING:
        return None
    if skip_text and type(value) is str and not _NUMBER.fullmatch(text):
        raise _Unusable("not_numeric", f"{name} is the text {value[:60]!r}")
    if text in ("true", "false"):
        return float(text == "true")
    if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    raise _Unusable("bad_value", f"{name} is {str(value)[:60]!r}, not a finite number")
