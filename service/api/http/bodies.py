"""From a body's bytes to values."""

import json
from typing import Any

import orjson

from service.refusal import Refusal

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def read_json(body: bytes, empty: Any = ..., first_line: int = 1) -> Any:
    """The body's JSON. If `empty` is given, it stands for a body with nothing in it."""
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


def read_observations(body: bytes, lines: bool, most: int) -> tuple[list[Any], bool]:
    """The observations in JSON or NDJSON, and whether they came as a batch.

    NDJSON is recognised even if `lines` does not say so. A bad line becomes a `Refusal` in place.
    """
    if not lines:
        try:
            value = read_json(body)
            return (value, True) if type(value) is list else ([value], False)
        except Refusal:
            first, _, rest = body.strip().partition(b"\n")
            if not rest or isinstance(_read_line(1, first), Refusal | list):
                raise
    rows = body.split(b"\n")
    found = [row for row in rows if row.strip()]
    if len(found) > most:  # It will be refused for its length, so its lines need not be read.
        return found, True
    return [_read_line(number, row) for number, row in enumerate(rows, 1) if row.strip()], True


def _read_line(number: int, line: bytes) -> Any:
    try:
        return read_json(line, first_line=number)
    except Refusal as refusal:
        return refusal.with_traceback(None)
