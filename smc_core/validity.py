"""A config's `valid`: the values that a channel can truly take."""

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from smc_core.language.wording import shown, suggestion

MAX_CODES = 1000
_KEYS = ("min", "max", "codes")


class Rule(NamedTuple):
    """A closed range, and the values that a sender uses to mean "no reading"."""

    low: float
    high: float
    codes: frozenset[float]

    @staticmethod
    def of(rule: Mapping[str, Any]) -> "Rule":
        low, high = rule.get("min", -math.inf), rule.get("max", math.inf)
        return Rule(low, high, frozenset(rule.get("codes", ())))

    def allows(self, value: float) -> bool:
        return self.low <= value <= self.high and value not in self.codes

    def fault(self, value: float) -> str:
        """Why a value is not allowed, to follow "which is"."""
        if value in self.codes:
            return "among the `valid` codes for no reading"
        if value < self.low:
            return f"below the `valid` min of {self.low:.15g}"
        return f"above the `valid` max of {self.high:.15g}"


def is_by_channel(valid: Mapping[str, Any]) -> bool:
    return any(isinstance(rule, Mapping) for rule in valid.values())


def checked(valid: Any) -> dict[str, Any] | None:
    """`valid` in JSON's types, with its nulls left out. Raises `ValueError` if it is malformed."""
    if valid is None:
        return None
    if not isinstance(valid, Mapping):
        raise ValueError('should be an object such as {"min": -40, "max": 80, "codes": [-127]}')
    if not is_by_channel(valid):
        return _checked_rule(valid, "") or None
    rules = {name: rule for name, rule in valid.items() if rule is not None}
    if not all(isinstance(name, str) and isinstance(rules[name], Mapping) for name in rules):
        raise ValueError("should give min, max and codes either for all channels or by channel")
    return {name: _checked_rule(rule, f" for {shown(name)}") for name, rule in rules.items()}


def _checked_rule(given: Mapping[str, Any], where: str) -> dict[str, Any]:
    rule: dict[str, Any] = {}
    for key, value in given.items():
        if key not in _KEYS:
            raise ValueError(f"has no key {shown(key)}{where}{suggestion(key, _KEYS, 'keys')}")
        if value is None:
            continue
        if key != "codes":
            rule[key] = _number(value, f"should have a finite number as its {key}{where}")
            continue
        fault = f"should have a list of up to {MAX_CODES:,} finite numbers as its codes{where}"
        codes = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(codes, list | tuple) or len(codes) > MAX_CODES:
            raise ValueError(fault)
        rule[key] = [_number(code, fault) for code in codes]
    if rule.get("min", -math.inf) > rule.get("max", math.inf):
        raise ValueError(f"should have a min that is not above its max{where}")
    return rule


def _number(value: Any, fault: str) -> float:
    with suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise ValueError(fault)
