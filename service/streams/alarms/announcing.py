"""The ledger that goes with each kind of record: which alarms it raises and clears.

Readings announce what the filter says of each. Every other change announces only the difference
between what was announced and what is so now, and never the history that it filtered again.
"""

import secrets
from typing import Any, NamedTuple

import orjson

from service.streams.log.arrivals import Arrivals
from service.streams.log.head import LogHead
from service.streams.log.ledger import Cause, Ledger
from service.streams.log.records import State
from service.streams.log.vitals import Vitals
from smc_core import Filter
from smc_core.alarms.events import CLEARED, RAISED, Event, differences, sentence, span
from smc_core.alarms.rules import Rule, rules_of
from smc_core.alarms.silence import raised_names

_REASONS: dict[Cause, str] = {
    "reading": "its settings changed",
    "patch": "the stream's settings changed",
    "reset": "the stream was reset",
    "retraction": "a reading was retracted",
    "adoption": "the stream adopted a job's result",
    "delete": "the stream was deleted",
}


class Heard(NamedTuple):
    """Of readings that are stored together: the first valid one, and when the last one came."""

    seq: int
    t: Any
    arrived: float


def after_readings(
    stream_id: str,
    old: LogHead,
    filter: Filter,
    events: list[Event],
    heard: Heard | None,
    now: float,
) -> Ledger | None:
    """After readings that gave `events`, and have left `filter` as it is."""
    if old.ledger is None:
        return None
    ledger, config = old.ledger.carried(), old.definition.config
    if heard and ledger.arrivals:
        own_gap = old.vitals.gap if old.vitals and old.vitals.time is not None else 0.0
        arrivals = ledger.arrivals.after(heard.arrived, own_gap, config.get("sends") != "changes")
        if ledger.raised and (silent := ledger.silent):
            lasted = _lasted(heard.arrived - ledger.arrivals.heard)
            text = f"a valid reading has arrived, after a silence of {lasted}"
            ended = _of_silences(silent, CLEARED, heard.seq, heard.t, config, text)
            events = sorted(ended + events, key=lambda event: event["seq"])
        ledger = tuple.__new__(Ledger, (*ledger[:-1], arrivals))  # quicker than `_replace`
    if events:
        ledger = ledger.announcing(events, stream_id, old.definition.epoch, "reading", now)
    # A filter that was not loaded between two patches has seen only their sum.
    if ledger.raised.keys() != raised_names(filter):
        raised = filter.raised_alarms
        mended = _differences(ledger, raised, filter.seq, filter.t, config, "reading")
        ledger = ledger.announcing(mended, stream_id, old.definition.epoch, "reading", now)
    return ledger


def after_change(
    stream_id: str,
    old: LogHead | None,
    seq: int,
    new: State,
    filter: Filter | None,
    cause: Cause,
    now: float,
) -> Ledger | None:
    """After a change that leaves the stream as `new`. With no `filter`, its numbers are as before.

    An alarm whose settings are patched then starts afresh. A silence goes on through any change,
    unless its new patience is not yet used up.
    """
    config, epoch = new.definition.config, new.definition.epoch
    if not (rules := _rules(config)) and not (old and old.ledger):
        return None
    ledger = old.ledger.carried() if old and old.ledger else _opened()
    before = _rules(old.definition.config) if old else {}
    silences = {
        name: rule.lasting and rule.lasting.seconds
        for name, rule in rules.items()
        if rule.when == "silent"
    }
    arrivals = ledger.arrivals or _first_arrivals(new.vitals, now)

    def lasts(name: str) -> bool:
        if name not in rules or rules[name].when != before[name].when:
            return False
        if rules[name].meaning == before[name].meaning:
            return True
        if name in silences:
            return now - arrivals.heard >= (silences[name] or arrivals.patience)
        return filter is not None

    t = _time(new.estimate)
    ended = [each | {"name": name} for name, each in ledger.raised.items() if not lasts(name)]
    events = differences(ended, [], seq, t, config.get("title"), _REASONS.get(cause, ""))
    ledger = ledger.announcing(events, stream_id, epoch, cause, now)
    if filter:
        events = _differences(ledger, filter.raised_alarms, seq, t, config, cause)
        ledger = ledger.announcing(events, stream_id, epoch, cause, now)
    return ledger._replace(
        counts={name: count for name, count in ledger.counts.items() if name in rules},
        silences=silences,
        arrivals=arrivals if silences else None,
    )


def after_silence(stream_id: str, old: LogHead, names: list[str], now: float) -> Ledger:
    """Once the `silent` alarms of these names have run out of patience."""
    assert old.ledger and old.ledger.arrivals
    text = f"no valid reading has arrived for {_lasted(now - old.ledger.arrivals.heard)}"
    definition = old.definition
    events = _of_silences(names, RAISED, old.seq, _time(old.estimate), definition.config, text)
    return old.ledger.carried().announcing(events, stream_id, definition.epoch, "clock", now)


def after_delete(stream_id: str, old: LogHead, now: float) -> Ledger | None:
    if old.ledger is None:
        return None
    raised = [each | {"name": name} for name, each in old.ledger.raised.items()]
    title, t = old.definition.config.get("title"), _time(old.estimate)
    events = differences(raised, [], old.seq, t, title, _REASONS["delete"])
    ledger = old.ledger.carried().announcing(events, stream_id, old.definition.epoch, "delete", now)
    return ledger._replace(silences={}, arrivals=None)


def _opened() -> Ledger:
    return Ledger(secrets.token_hex(8), 0, {}, {}, [], {}, None)


def _first_arrivals(vitals: Vitals | None, now: float) -> Arrivals:
    """A silence that began before its alarm did counts, as far as the stream knows of it."""
    arrived = vitals and vitals.updated
    if vitals is None or arrived is None:
        return Arrivals(now)
    return Arrivals(now).after(min(arrived, now), vitals.gap, False)


def _rules(config: dict[str, Any]) -> dict[str, Rule]:
    return {rule.name: rule for rule in rules_of(config.get("alarms"), config["time_unit"])}


def _differences(
    ledger: Ledger, raised: list[Event], seq: int, t: Any, config: dict[str, Any], cause: Cause
) -> list[Event]:
    """The events that lead from what was announced to what a filter has `raised`."""
    announced = [
        {"name": name, "when": each["when"]}
        for name, each in ledger.raised.items()
        if each["when"] != "silent"
    ]
    return differences(announced, raised, seq, t, config.get("title"), _REASONS.get(cause, ""))


def _of_silences(
    names: list[str], state: str, seq: int, t: Any, config: dict[str, Any], text: str
) -> list[Event]:
    message = sentence(config.get("title"), text)
    return [
        Event(name=name, when="silent", state=state, seq=seq, t=t, message=message)
        for name in names
    ]


def _lasted(seconds: float) -> str:
    return span(seconds, "s") if seconds >= 2 else f"{max(seconds, 0):.1f} s"


def _time(estimate: bytes | None) -> Any:
    return orjson.loads(estimate)["t"] if estimate else None
