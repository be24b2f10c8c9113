"""What one cell holds: a number, a time, a marker for a missing value, or text."""

import math
import re
import sys
import unicodedata
from enum import Enum
from functools import lru_cache

from service.files.units import UNITS
from service.timestamps import plain_clock, split_stamp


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
    | {"undefined", "no data", "nodata"}
)
FLAGS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
UNIT = (
    r"(?:°\s?[CF]?|deg ?[CFT]?|[CFK%]|%RH|[hk]?Pa|m?bar|psi|[mk]?[VAWg]|k?Wh|[mck]?m|m/s|km/h|mph"
    r"|pp[mb]|lx|lux|dBm?|Hz|rpm|ft|m?s|sec|min)"
)
CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\.?)?", re.I)

_INFINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}
_WITH_UNIT = re.compile(rf"(.*\d)\s?({UNIT})")
_AFFIXED = re.compile(
    r"(?P<label>[^\W\d][^:=]{0,40}[:=]\s*|[$€£¥]\s?|)"
    r"(?P<number>[+-]?[.,]?\d(?>[\d.,]|[ '\u2019](?=\d{3}))*+(?:[eE][+-]?\d+)?)"
    r"\s?(?P<unit>(?:[^\W\d]|[°*%‰$€£¥/])[^\s,;:=]{0,15}|)"
)
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eED][+-]?\d+)?",
        re.A,
    )
    for decimal, group in (".,", ",.")
}


def cell_of(value: object) -> str:
    """A typed value as a cell."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value) if abs(value) <= sys.float_info.max else str(value)
    return "" if value is None else str(value).strip()


def _normal(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")


@lru_cache(maxsize=4096)
def split_affixes(cell: str) -> tuple[str, str, str]:
    """The label, the number and the unit of `temp: 18.4 degR`, whether or not the unit is known."""
    text, unit = split_unit(cell)
    if not unit and (match := _AFFIXED.fullmatch(text)):
        return match["label"].strip(), match["number"], match["unit"]
    if unit and (match := _AFFIXED.fullmatch(text)) and not match["unit"]:
        return match["label"].strip(), match["number"], unit
    return "", text, unit


@lru_cache(maxsize=4096)
def split_unit(cell: str) -> tuple[str, str]:
    """A cell as plain digits and signs, and the known unit that followed them."""
    text, unit = _normal(cell), ""
    if match := _WITH_UNIT.fullmatch(text):
        text, unit = match.groups()
    elif (match := _AFFIXED.fullmatch(text)) and not match["label"] and match["unit"] in UNITS:
        is_a_name = text[-2].isdigit() and text[-1].isalpha() and len(match["unit"]) == 1  # room 2B
        text, unit = (text, "") if is_a_name else (match["number"], match["unit"])
    if text[:1] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] == "-":
        text = "-" + text[:-1]
    return text, unit


@lru_cache(maxsize=4096)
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
    if CLOCK.fullmatch(plain_clock(cell)):
        return Kind.CLOCK
    return Kind.DATE if split_stamp(cell) else Kind.TEXT


def holds_number(cell: str) -> bool:
    """True also for a number with a label, or with a unit that is not known."""
    if kind_of(cell) is not Kind.TEXT or len(cell) > 64:
        return kind_of(cell) is Kind.NUMBER
    return any(pattern.fullmatch(split_affixes(cell)[1]) for pattern in _NUMBER.values())


def is_data(cell: str) -> bool:
    return kind_of(cell) not in (Kind.MISSING, Kind.TEXT)
