"""An alarm's change of state, and the words in which a person is told of it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from smc_core.alarms.rules import SECONDS

RAISED, CLEARED = "raised", "cleared"


class Event(TypedDict):
    name: str
    when: str
    #: `RAISED` or `CLEARED`.
    state: str
    seq: int
    t: float | str | None
    message: str


def sentence(title: str | None, text: str) -> str:
    return f"{title}: {text}." if title else f"{text}."


def figure(number: float, unit: str | None = None, sd: float = 0.0) -> str:
    """A number with its unit, to about a tenth of any `sd`, in three to ten significant digits."""
    if 0 < sd < math.inf and 0 < abs(number) < 1e300:
        number = round(number, -math.floor(math.log10(min(sd / 10, abs(number) / 100) or sd)))
    text = f"{number + 0.0:.10g}"
    return f"{text} {unit}" if unit else text


def span(length: float, time_unit: str) -> str:
    """A length of the model's time, in the largest unit of which it has two."""
    seconds = length * SECONDS[time_unit]
    unit = next((each for each in reversed(SECONDS) if seconds >= 2 * SECONDS[each]), "s")
    count = seconds / SECONDS[unit]
    return f"{count:.3g} {unit}" if count < 100 else f"{count:,.0f} {unit}"


def unit_of(
    unit: str | Mapping[str, str] | None,
    name: str,
    channels: Iterable[str],
    states: Iterable[str],
    time_unit: str,
) -> str | None:
    """The unit of a channel, state or parameter, under a config's `unit`.

    The first state has the first channel's, unless it is given its own. A `rate` that follows a
    `level` or a `total` has that per `time_unit`.
    """
    channels, states = list(channels), list(states)

    def given(name: str) -> str | None:
        if unit is None or isinstance(unit, str):
            return unit if name in channels else None
        return unit.get(name) or unit.get(name.partition("[")[0])

    if (own := given(name)) or name not in states:
        return own
    first = given(states[0]) or (given(channels[0]) if channels else None)
    if first and name == "rate" and states[0] in ("level", "total"):
        return f"{first}/{time_unit}"
    return first if name == states[0] else None


def differences(
    before: Iterable[Mapping[str, Any]],
    after: Iterable[Event],
    seq: int,
    t: float | str | None,
    title: str | None,
    reason: str,
) -> list[Event]:
    """The events that lead from the alarms raised `before` to those raised `after`, at `seq`.

    This is for a change that no reading made, such as a patch, a reset or a retraction. `reason`
    says which, to follow "because".
    """
    old, new = {each["name"]: each for each in before}, {each["name"]: each for each in after}
    events = [
        Event(
            name=name,
            when=event["when"],
            state=CLEARED,
            seq=seq,
            t=t,
            message=sentence(title, f"the alarm '{name}' is cleared, because {reason}"),
        )
        for name, event in old.items()
        if name not in new
    ]
    return events + [
        {**event, "seq": seq, "t": t} for name, event in new.items() if name not in old
    ]
