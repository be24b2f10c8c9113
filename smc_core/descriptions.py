"""A config's `title`, `unit` and `labels`: text for people, which changes no number."""

import unicodedata
from collections.abc import Mapping
from typing import Any

from smc_core.language.wording import shown

KEYS = ("title", "unit", "labels")
MAX_TITLE, MAX_UNIT, MAX_UNITS = 200, 32, 256
MAX_LABELS, MAX_KEY, MAX_LABEL = 32, 80, 256


def checked_title(title: Any) -> str | None:
    return None if title is None else _line(title, MAX_TITLE, "should be")


def checked_unit(unit: Any) -> str | dict[str, str] | None:
    if isinstance(unit, Mapping):
        return _lines(unit, MAX_UNITS, MAX_UNIT)
    return None if unit is None else _line(unit, MAX_UNIT, "should be a map by name, or")


def checked_labels(labels: Any) -> dict[str, str] | None:
    if labels is None:
        return None
    if not isinstance(labels, Mapping):
        raise ValueError('should be an object such as {"room": "cellar"}')
    checked = _lines(labels, MAX_LABELS, MAX_LABEL)
    if any(":" in key for key in checked or ()):
        raise ValueError("should have no ':' in a key, since a search is written KEY:VALUE")
    return checked


def _lines(given: Mapping[Any, Any], most: int, longest: int) -> dict[str, str] | None:
    """`given` without its nulls; None if nothing is left."""
    kept = {key: value for key, value in given.items() if value is not None}
    if len(kept) > most:
        raise ValueError(f"should have at most {most} entries")
    if "" in kept:
        raise ValueError("should have no empty key")
    return {
        _line(key, MAX_KEY, "should have as each key"): _line(
            value, longest, f"should have for {shown(key)}"
        )
        for key, value in kept.items()
    } or None


def _line(text: Any, longest: int, should: str) -> str:
    """`text`, if it is short and has no control character, line break or lone surrogate."""
    if (
        not isinstance(text, str)
        or len(text) > longest
        or any(unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp") for each in text)
    ):
        raise ValueError(f"{should} one line of text, of at most {longest} characters")
    return text
