"""Recognising a read from a socket that is one whole post of observations, and nothing more."""

import re
from functools import lru_cache
from typing import NamedTuple

import httptools

Headers = tuple[tuple[bytes, bytes], ...]

#: Nothing in it needs decoding.
_REQUEST_LINE = re.compile(
    rb"POST (/v1/streams/[\w.:-]{1,200}/observations)(?:\?([\w.=&-]{0,200}))? HTTP/1\.1\r\n"
)
_LONGEST_HEAD = 4096
#: These change how a request or its connection ends.
_UNUSUAL = frozenset({b"expect", b"proxy-connection", b"transfer-encoding", b"upgrade"})


class WholePost(NamedTuple):
    path: bytes
    query: bytes
    headers: Headers
    body: bytes


def whole_post(data: bytes) -> WholePost | None:
    """None for whatever is unusual or malformed, which is not refused here."""
    if line := _REQUEST_LINE.match(data):
        start = line.end()
        end = data.find(b"\r\n\r\n", start, _LONGEST_HEAD) + 4
        if end > start:
            headers, length = _parsed(data[start:end])
            if length == len(data) - end:
                return WholePost(line[1], line[2] or b"", headers, data[end:])
    return None


@lru_cache(maxsize=256)
def _parsed(lines: bytes) -> tuple[Headers, int | None]:
    """The headers, and the body's length if they are plain. A client sends the same few."""
    head = _Head()
    parser = httptools.HttpRequestParser(head)
    try:
        parser.feed_data(b"POST / HTTP/1.1\r\n" + lines)
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        return (), None
    named = dict(head.headers)
    length = named.get(b"content-length", b"")
    is_plain = (
        len(named) == lines.count(b"\n") - 1  # none is repeated or folded
        and named.get(b"connection", b"keep-alive").lower() == b"keep-alive"
        and _UNUSUAL.isdisjoint(named)
    )
    return tuple(head.headers), int(length) if is_plain and length.isdigit() else None


class _Head:
    def __init__(self) -> None:
        self.headers: list[tuple[bytes, bytes]] = []

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name.lower(), value.rstrip(b" \t")))
