"""From a body's bytes to values."""

import json
import re
from functools import partial
from itertools import islice
from typing import Any

import orjson

from service.api.http import json_limits
from service.api.http.json_limits import Bound
from service.api.http.json_shape import BLOCK
from service.refusal import Refusal
from service.settings.server import Limits
from service.streams.compute import in_thread

#: A body up to this size is read on the event loop, with no look at its shape first.
SMALL_BODY = 1 << 14
#: About how long scanning and parsing take, to choose a lane of threads.
SECONDS_A_BYTE = 50e-9

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_CONTENT = re.compile(rb"\S[^\n]*")
_ARRAY = re.compile(rb"(?:\xef\xbb\xbf)?[ \t\r\n]*+\[")


def read_json(body: bytes, empty: Any = ..., first_line: int = 1) -> Any:
    """The body's JSON. If `empty` is given, it stands for a body with nothing in it.

    The middleware has bounded what it can build: see `json_limits.of_route`.
    """
    body = body.removeprefix(_BYTE_ORDER_MARK)
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError as error:
        if not body.strip():
            if empty is not ...:
                return empty
            raise Refusal(400, "invalid_json", "expected JSON, found nothing") from None
        try:
            # Python writes NaN and Infinity. Reading them lets the refusal name their field.
            value = json.loads(body.decode())
            orjson.dumps(value)
        except (ValueError, TypeError, RecursionError):
            line = first_line + error.lineno - 1
            detail = f"not JSON: {error.msg} at line {line}, column {error.colno}"
            raise Refusal(400, "invalid_json", detail) from None
        return value


def observations_in(body: bytes, lines: bool, limits: Limits) -> tuple[list[Any], bool]:
    """The observations in JSON or NDJSON, and whether they came as a batch.

    NDJSON is recognised even if `lines` does not say so. A bad line becomes a `Refusal` in place,
    as does an observation that is too large for any model. Call it on a thread, unless the body is
    small.
    """
    if lines or _looks_like_lines(body):
        return read_lines(body, limits.batch, limits), True
    value = read_json(body) if len(body) <= SMALL_BODY else _large_json(body, limits)
    return (value, True) if type(value) is list else ([value], False)


async def read_frame(frame: bytes, limits: Limits) -> Any:
    """A socket's message: an observation, an array of them, or the token."""
    if len(frame) <= SMALL_BODY:
        return read_json(frame)
    return await in_thread(partial(_large_json, frame, limits), len(frame) * SECONDS_A_BYTE)


def read_lines(body: bytes, most: int, limits: Limits) -> list[Any]:
    """The values in NDJSON of up to `most` lines, with a `Refusal` in place of each bad one.

    Call it on a thread, unless the body is small.
    """
    if len(body) > SMALL_BODY:
        if next(islice(_CONTENT.finditer(body), most, None), None):
            raise Bound("outermost", most, "lines", "batch").refusal()
        json_limits.check(body, json_limits.of_batch(limits.model_copy(update={"batch": most})))
    values, number, counted = [], 1, 0
    for content in _CONTENT.finditer(body):
        start = body.rfind(b"\n", counted, content.start()) + 1
        number, counted = number + body.count(b"\n", counted, start), start
        values.append(_read_line(number, body[start : content.end()]))
    return values


def _looks_like_lines(body: bytes) -> bool:
    """Whether the first line is a whole observation, and more follows."""
    if b"\n" not in body or _ARRAY.match(body):
        return False
    first = _CONTENT.search(body)
    if not (first and _CONTENT.search(body, first.end())):
        return False
    return not isinstance(_read_line(1, first[0]), Refusal | list)


def _read_line(number: int, line: bytes) -> Any:
    try:
        return _too_large(line) or read_json(line, first_line=number)
    except Refusal as refusal:
        return Refusal(refusal.status, refusal.code, refusal.detail)  # it holds no frames


def _too_large(observation: bytes) -> Refusal | None:
    try:
        if len(observation) > BLOCK:
            json_limits.check(observation, json_limits.of_observation())
    except Refusal as refusal:
        return Refusal(422, "invalid_observation", refusal.detail, pointer="")
    return None


def _large_json(body: bytes, limits: Limits) -> Any:
    """An observation or an array of them. An array is parsed in pieces, to let go of the GIL."""
    if not _ARRAY.match(body):
        if refusal := _too_large(body):
            raise refusal
        return read_json(body)
    bounds = [Bound("outermost", limits.batch, "observations", "batch")]
    shapes = json_limits.within(body, bounds + json_limits.of_batch(limits))
    cuts = sorted({cut for shape in shapes for cut in shape.cuts})
    values: list[Any] = []
    # A piece lies within one block, or else it is one observation. Zeros stand for its neighbours.
    for start, end in zip([0, *cuts], [*cuts, None], strict=True):
        before, after = b"[0\n" if start else b"", b",0]" if end else b""
        piece = before + body[start:end] + after
        if refusal := _too_large(piece):
            values.append(refusal)
            continue
        try:
            values += read_json(piece)[bool(start) : -1 if end else None]
        except Refusal:  # Read it again at the line and column that it has in the body.
            indent = body[body.rfind(b"\n", 0, start) + 1 : start].decode("utf-8-sig", "replace")
            placed = before + b" " * len(indent) + piece[len(before) :]
            read_json(placed, first_line=body.count(b"\n", 0, start) + (not start))
            raise
    return values
