"""How much a JSON text would build, counted without building it.

Parsed JSON takes up to thirty times its bytes, and the parser holds the GIL throughout. This scan
looks at one block at a time, so it takes little memory and its caller can stop it early.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

BLOCK = 1 << 16
_DEEPEST = 1025  # orjson refuses what is deeper

_OPEN, _CLOSE, _COMMA, _COLON, _QUOTE, _LINE_END = range(1, 7)
_TOKENS = np.zeros(256, np.uint8)
_TOKENS[list(b'[{]},:"\n')] = _OPEN, _OPEN, _CLOSE, _CLOSE, _COMMA, _COLON, _QUOTE, _LINE_END


class Shape(NamedTuple):
    """Counts over the text so far. None of them is ever too high.

    An inner array or object is followed from the end of the block in which it opens, so `longest`
    and `widest` may miss what one block holds.
    """

    #: Arrays and objects.
    containers: int
    #: Members of all of them. A text has at least as many as it has commas.
    values: int
    #: Strings that are not keys, less one, since the last may yet turn out to be a key.
    strings: int
    #: Members of the outermost one, if it has any.
    outermost: int
    #: The most members of any one.
    longest: int
    #: The most keys of any one object.
    widest: int
    #: The offsets of the first and the last comma of the outermost one in this block, if any.
    cuts: tuple[int, ...]


def scan(text: bytes, block: int = BLOCK) -> Iterator[Shape]:
    """The shape after each block. Past a syntax error the counts mean nothing."""
    strings = -1
    containers = values = longest = widest = outermost = depth = 0
    commas, keys = np.zeros((2, _DEEPEST + 1), np.int64)  # of the open container at each depth
    for places, tokens in _structure(text, block):
        cuts: tuple[int, ...] = ()
        if len(tokens):
            opens, is_comma = tokens == _OPEN, tokens == _COMMA
            depths = depth + np.cumsum(opens.astype(np.int8) - (tokens == _CLOSE))
            levels = np.clip(depths, 0, _DEEPEST)
            # A token belongs to a container from before this block if it is at the lowest depth
            # that the block has reached so far.
            followed = min(max(depth, 1), _DEEPEST)
            floor = np.minimum.accumulate(np.minimum(np.maximum(levels, 1), followed))
            own = levels == floor
            commas += np.bincount(levels[own & is_comma], minlength=len(commas))
            keys += np.bincount(levels[own & (tokens == _COLON)], minlength=len(keys))
            longest, widest = max(longest, int(commas.max()) + 1), max(widest, int(keys.max()))
            outermost = int(commas[1]) + 1
            commas[floor[-1] + 1 :] = keys[floor[-1] + 1 :] = 0
            containers, values = containers + int(opens.sum()), values + int(is_comma.sum())
            strings += int((tokens == _QUOTE).sum() - (tokens == _COLON).sum())
            depth = int(depths[-1])
            if len(between := places[is_comma & (depths == 1)]):
                cuts = int(between[0]), int(between[-1])
        yield Shape(containers, values, strings, outermost, longest, widest, cuts)


def _structure(text: bytes, block: int) -> Iterator[tuple[NDArray[np.intp], NDArray[np.uint8]]]:
    """For each block, the offsets and the kinds of its tokens that are outside strings.

    A string leaves its closing quote.
    """
    in_string, escape = 0, b""
    for start in range(0, len(text), block):
        part = (escape + text[start : start + block]).replace(b"\\\\", b"__").replace(b'\\"', b"__")
        kinds = _TOKENS[np.frombuffer(part, np.uint8, offset=len(escape))]
        escape = b"\\" if part.endswith(b"\\") else b""
        places = np.flatnonzero(kinds)
        tokens = kinds[places]
        quotes = in_string + np.cumsum(tokens == _QUOTE)
        # No string holds a line end, so one bad line of NDJSON cannot hide the lines after it.
        quotes -= np.maximum.accumulate(np.where(tokens == _LINE_END, quotes, 0))
        in_string = int(quotes[-1]) & 1 if len(quotes) else in_string
        outside = (quotes & 1 == 0) & (tokens != _LINE_END)
        yield start + places[outside], tokens[outside]
