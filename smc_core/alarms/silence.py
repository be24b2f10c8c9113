"""What a server needs to raise `silent`, which no filter can, since the core has no clock."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

from smc_core.filter import Filter
from smc_core.readings.timeline import DATE_TIME


def first_valid(filter: Filter, readings: Sequence[Mapping[str, Any]]) -> int | None:
    """The index of the first of a `Batch.readings` that ends a silence, if any does.

    That is one with a channel that `valid` allows. Where there is no channel, or the readings are
    events and the times between them, it is any reading.
    """
    channels, rules = filter.channels, filter._reader.fields.rules
    if not channels or filter._own.model.change_points:
        return 0 if readings else None
    for index, reading in enumerate(readings):
        for slot, name in enumerate(channels):
            value = reading[name]
            if value is not None and (slot not in rules or rules[slot].allows(value)):
                return index
    return None


def unix_time(filter: Filter) -> float | None:
    """The filter's `t` in seconds since 1970; None unless that is a date-time."""
    kind, time, _ = filter._position
    return time / 1e9 if kind == DATE_TIME else None


def raised_names(filter: Filter) -> Set[str]:
    """Those of `Filter.raised_alarms`, with no event copied."""
    return filter._watch.raised.keys() if filter._watch else frozenset()
