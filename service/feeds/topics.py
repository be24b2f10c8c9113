"""MQTT topic filters: what they match, and how they relate to each other."""

import re
from collections.abc import Sequence
from itertools import combinations, product

# A topic of n levels matches about 3 * 2^n filters. Deeper levels than this are tried only as
# they stand and under `#`.
_DEEPEST_VARIED = 8


def _split(subscription: str) -> tuple[str, list[str]]:
    """Its `$share/GROUP/`, if it has one, and the levels of its filter."""
    levels = subscription.split("/")
    return (f"$share/{levels[1]}/", levels[2:]) if levels[0] == "$share" else ("", levels)


def wildcards(subscription: str, topic: str) -> list[list[str]] | None:
    """The levels of `topic` that each `+` and `#` stands for; None if it does not match."""
    pattern, levels = _split(subscription)[1], topic.split("/")
    found: list[list[str]] = []
    for index, wanted in enumerate(pattern):
        if wanted == "#":
            return [*found, levels[index:] or [""]]
        if index == len(levels) or wanted not in ("+", levels[index]):
            return None
        if wanted == "+":
            found.append([levels[index]])
    return found if len(pattern) == len(levels) else None


def any_of(patterns: Sequence[str]) -> re.Pattern[str]:
    """For `fullmatch`: the topics that match one of these filters, in which `*` is any text."""

    def translated(pattern: str) -> str:
        special = {"/#": "(?:/.*)?", "#": ".*", "*": ".*", "+": "[^/]*"}
        pieces = re.split(r"(/?#|[*+])", pattern)
        return "".join(special.get(piece) or re.escape(piece) for piece in pieces)

    return re.compile("|".join(map(translated, patterns)) or "(?!)", re.S)


def _covers(wide: str, narrow: str) -> bool:
    """Whether `wide` delivers every message that `narrow` does."""
    (group, outer), (other_group, inner) = _split(wide), _split(narrow)
    if group not in ("", other_group) or _hides(outer, inner):
        return False
    for index, level in enumerate(outer):
        if level == "#":
            return True
        if index == len(inner) or inner[index] == "#" or level not in ("+", inner[index]):
            return False
    return len(outer) == len(inner)


def _hides(outer: list[str], inner: list[str]) -> bool:
    """A wildcard does not match a first level that starts with `$`."""
    return outer[0] in ("+", "#") and inner[0].startswith("$")


def widest(subscriptions: Sequence[str]) -> list[str]:
    """Those that no other covers. A broker may send a copy for each subscription that matches."""
    kept: list[str] = []
    for new in subscriptions:
        if not any(_covers(old, new) for old in kept):
            kept = [*(old for old in kept if not _covers(new, old)), new]
    return kept


def overlaps(subscriptions: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs that both match some topic."""

    def meet(one: list[str], other: list[str]) -> bool:
        if _hides(one, other) or _hides(other, one):
            return False
        for first, second in zip([*one, None], [*other, None], strict=False):
            if "#" in (first, second):
                return True
            if first != second and (None in (first, second) or "+" not in (first, second)):
                return False
        return True

    return [(a, b) for a, b in combinations(subscriptions, 2) if meet(_split(a)[1], _split(b)[1])]


def covering(topic: str, subscriptions: Sequence[str]) -> set[str]:
    """Every filter that covers a topic or a filter: plain, and in the `subscriptions`' groups."""
    levels = _split(topic)[1]
    fixed = levels[:-1] if levels[-1] == "#" else levels
    choices = [{level, "+"} if n < _DEEPEST_VARIED else {level} for n, level in enumerate(fixed)]
    depths = range(min(len(fixed), _DEEPEST_VARIED + 1) + 1)
    filters = {"/".join([*start, "#"]) for depth in depths for start in product(*choices[:depth])}
    filters |= {"/".join([*start, *levels[len(fixed) :]]) for start in product(*choices)}
    groups = {"", *(_split(subscription)[0] for subscription in subscriptions)}
    found = {group + each for group in groups for each in filters}
    return {each for each in found if 0 < len(each.encode()) < 65536}
