"""What one cell holds: a number, a time, a marker for a missing value, or text."""

import math
import re
import unicodedata
from enum import Enum
from functools import lru_cache

from service.timestamps import split_stamp


class Exact(str):
    """A number that the file stored as a number, so no decimal convention applies to it."""

    __slots__ = ()


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    FLAG = "flag"
    DATE = "date"
    CLOCK = "clock"
    TEXT = "text"


MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?", "mm", "missing", "nil", "none"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "\\n", "unavailable", "unknown"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
FLAGS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
UNIT = (
    r"(?:°\s?[CF]?|deg ?[CFT]?|[CFK%]|%RH|[hk]?Pa|m?bar|psi|[mk]?[VAWg]|k?Wh|[mck]?m|m/s|km/h|mph"
    r"|pp[mb]|lx|lux|dBm?|Hz|rpm|ft|m?s|sec|min)"
)
CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\.?)?", re.I)

_INFINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}
_WITH_UNIT = re.compile(rf"(.*\d)\s?({UNIT})")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eED][+-]?\d+)?",
        re.A,
    )
    for decimal, group in (".,", ",.")
}


def split_unit(cell: str) -> tuple[str, str]:
    """A cell as plain digits and signs, and the unit that followed them."""
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    match = _WITH_UNIT.fullmatch(text)
    text, unit = match.groups() if match else (text, "")
    if text[:1] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] == "-":
        text = "-" + text[:-1]
    return text, unit


def number_with(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if it spells one."""
    if not _NUMBER[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^-+\deED{decimal}]", "", text).replace(",", ".").replace("D", "e")
    return number if math.isfinite(number := float(digits)) else None


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    lower = cell.lower()
    if lower in MISSING:
        return Kind.MISSING
    if lower in FLAGS:
        return Kind.FLAG
    if len(cell) > 64:
        return Kind.TEXT
    text, _ = split_unit(cell)
    if _NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text) or lower in _INFINITE:
        return Kind.NUMBER
    if CLOCK.fullmatch(cell):
        return Kind.CLOCK
    return Kind.DATE if split_stamp(cell) else Kind.TEXT


def is_data(cell: str) -> bool:
    return kind_of(cell) not in (Kind.MISSING, Kind.TEXT)
