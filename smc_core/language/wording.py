"""How errors quote what the user wrote, point at it, and suggest what was meant."""

import difflib
import reprlib
from collections.abc import Iterable

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 70
_short.maxlevel = 2


def shown(value: object) -> str:
    """`repr(value)`, cut to fit in a message."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge integer"
    return _short.repr(value)


def pointer(*path: object) -> str:
    """The JSON pointer (RFC 6901) to a field."""
    parts = (str(part)[:200].encode(errors="replace").decode() for part in path)
    return "".join("/" + part.replace("~", "~0").replace("/", "~1") for part in parts)


def shape_of(shape: tuple[int, ...]) -> str:
    """A shape as errors give it: "a number", "shape (3,)" or "shape (2, 3)"."""
    return f"shape {shape}" if shape else "a number"


def suggestion(word: object, choices: Iterable[str], plural: str = "") -> str:
    """The end of a message: the choice nearest to `word` or, given their `plural`, all of them."""
    names = list(choices)
    by_lower = {name.lower(): name for name in names}
    for match in difflib.get_close_matches(str(word)[:100].lower(), by_lower, n=1):
        return f"; did you mean '{by_lower[match]}'?"
    if not plural:
        return ""
    if not names:
        return f"; there are no {plural}"
    return f"; the {plural} are {', '.join(names[:25])}{', ...' if len(names) > 25 else ''}"
