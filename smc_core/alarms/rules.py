"""A config's `alarms`: what each kind takes, and the checks that need no model."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

from smc_core.errors import ConfigError
from smc_core.language.wording import pointer, shown, suggestion

MAX_ALARMS, MAX_NAME = 32, 64
DEFAULT_PROBABILITY = 0.95
#: The keys that each kind takes, beside `when`.
KINDS = {
    "above": ("of", "value", "probability", "for", "within"),
    "below": ("of", "value", "probability", "for", "within"),
    "unusual": ("of",),
    "stuck": ("of", "for"),
    "silent": ("for",),
}
#: The seconds in each unit of a duration, which are also the choices of `time_unit`.
SECONDS = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86_400}

#: A name goes into MQTT topics, metrics' labels and the names of columns as it is.
_NAME = re.compile(rf"[A-Za-z0-9_-]{{1,{MAX_NAME}}}")
_DURATION = re.compile(r"(\d{1,15}(?:\.\d{1,15})?) ?(ms|s|min|h|d)", re.ASCII)
_LONGEST, _MAX_OF = 1e15, 200


class Duration(NamedTuple):
    #: In the model's unit of time.
    length: float
    seconds: float
    #: For a message.
    text: str

    @staticmethod
    def of(given: float | str, time_unit: str) -> "Duration":
        """From a duration that `checked` has passed."""
        if not isinstance(given, str):
            return Duration(float(given), given * SECONDS[time_unit], f"{given:g} {time_unit}")
        match = _DURATION.fullmatch(given)
        assert match
        number, unit = float(match[1]), match[2]
        # In milliseconds every unit is a whole number, so "90s" is exactly 1.5 minutes.
        own, models = (round(1000 * SECONDS[each]) for each in (unit, time_unit))
        return Duration(number * own / models, number * own / 1000, f"{match[1]} {unit}")


class Rule(NamedTuple):
    """One alarm, with its defaults filled in."""

    name: str
    when: str
    of: str | None
    value: float
    probability: float
    #: The config's `for`.
    lasting: Duration | None
    within: Duration | None

    @property
    def is_threshold(self) -> bool:
        return self.when in ("above", "below")

    @property
    def meaning(self) -> tuple[object, ...]:
        """Equal for two rules that differ only in spelling, as "1h" does from "60min"."""
        lengths = (each.length if each else 0.0 for each in (self.lasting, self.within))
        return self.when, self.of, self.value, self.probability, *lengths

    def refusal(self, key: str, fault: str) -> ConfigError:
        return _refusal(self.name, key, fault)


def rules_of(alarms: Mapping[str, Mapping[str, Any]] | None, time_unit: str) -> list[Rule]:
    """The rules of a resolved config's `alarms`, in its order."""

    def duration(given: float | str | None) -> Duration | None:
        return None if given is None else Duration.of(given, time_unit)

    return [
        Rule(
            name,
            alarm["when"],
            alarm["of"].replace(" ", "") if "of" in alarm else None,
            float(alarm.get("value", 0)),
            alarm.get("probability", DEFAULT_PROBABILITY),
            duration(alarm.get("for")),
            duration(alarm.get("within")),
        )
        for name, alarm in (alarms or {}).items()
    ]


def checked(alarms: Any) -> dict[str, dict[str, Any]] | None:
    """`alarms` in JSON's types, without its nulls; None if none is left. Raises `ConfigError`."""
    if alarms is None:
        return None
    if not isinstance(alarms, Mapping):
        raise ConfigError(
            "'alarms' should be an object by name, such as "
            f'{{"warm": {{"when": "above", "value": 8}}}}, found {shown(alarms)}',
            pointer="/alarms",
        )
    kept = {name: alarm for name, alarm in alarms.items() if alarm is not None}
    if len(kept) > MAX_ALARMS:
        raise ConfigError(
            f"'alarms' should have at most {MAX_ALARMS} entries, found {len(kept):,}",
            pointer="/alarms",
        )
    return {name: _checked_alarm(name, alarm) for name, alarm in kept.items()} or None


def _checked_alarm(name: Any, given: Any) -> dict[str, Any]:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ConfigError(
            f"an alarm's name should be 1 to {MAX_NAME} ASCII letters, digits, '_' or '-', "
            f"found {shown(name)}",
            pointer=pointer("alarms", name),
        )
    if not isinstance(given, Mapping):
        raise ConfigError(
            f'alarm \'{name}\' should be an object such as {{"when": "unusual"}}, '
            f"found {shown(given)}",
            pointer=pointer("alarms", name),
        )
    when = given.get("when")
    if when is None:
        raise _refusal(name, "when", f"is missing; the kinds are {', '.join(KINDS)}")
    if not isinstance(when, str) or when not in KINDS:
        advice = suggestion(when if isinstance(when, str) else "", KINDS, "kinds")
        raise _refusal(name, "when", f"cannot be {shown(when)}{advice}")
    alarm: dict[str, Any] = {}
    for key, value in given.items():
        if value is None:
            continue
        if key != "when" and key not in KINDS[when]:
            advice = suggestion(key, KINDS[when], "keys")
            raise _refusal(name, key, f"is not a key of '{when}'{advice}")
        try:
            alarm[key] = _checked_value(when, key, value)
        except ValueError as fault:
            raise _refusal(name, key, f"{fault}, found {shown(value)}") from None
    if "value" in KINDS[when] and "value" not in alarm:
        raise _refusal(name, "value", f"is missing; '{when}' needs a threshold")
    return alarm


def _checked_value(when: str, key: str, value: Any) -> float | str:
    if key == "when":
        return when
    if key == "of":
        if isinstance(value, str) and 0 < len(value) <= _MAX_OF and value.isprintable():
            return value
        raise ValueError("should be a name from the model")
    if key in ("for", "within"):
        return _checked_duration(value, may_be_zero=key == "for" and "value" in KINDS[when])
    number = _number(value)
    if number is None:
        raise ValueError("should be a finite number")
    if key == "probability" and not 0.5 <= number < 1:
        raise ValueError(
            "should be at least 0.5, so that an alarm cannot be due to be raised and cleared at "
            "once, and less than 1"
        )
    return number


def _checked_duration(value: Any, may_be_zero: bool) -> float | str:
    match = _DURATION.fullmatch(value) if isinstance(value, str) else None
    number = float(match[1]) if match else _number(value)
    if number is None:
        raise ValueError(
            'should be a number in the model\'s unit of time, or text such as "90s", "10min", '
            '"2h" or "7d"'
        )
    if not 0 <= number <= _LONGEST or not (number or may_be_zero):
        raise ValueError(f"should be {'at least' if may_be_zero else 'over'} 0, and at most 1e15")
    return match[0] if match else number


def _number(value: Any) -> float | None:
    """A whole number stays one, so that the config is shown as it was sent."""
    with suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            is_whole = isinstance(value, Integral) and abs(float(value)) < 2**53
            return int(float(value)) if is_whole else float(value)
    return None


def _refusal(name: str, key: object, fault: str) -> ConfigError:
    return ConfigError(
        f"alarm '{name}': {shown(key)} {fault}", pointer=pointer("alarms", name, key)
    )
