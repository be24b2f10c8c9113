"""Running a filter through the readings in a log, as they were taken at the time."""

from collections.abc import Callable, Set
from functools import partial
from itertools import groupby
from typing import Any

from service.storage.store import Store
from service.streams.compute import in_thread
from service.streams.log.head import LogHead
from service.streams.log.history import pages
from service.streams.log.records import Definition, Readings
from smc_core import Estimate, Filter
from smc_core.amending import reconfigured, renumbered

_MOST_READINGS, _MOST_BYTES = 1000, 8 << 20


def readings_a_step(filter: Filter) -> int:
    """So many readings' estimates take little memory."""
    return min(_MOST_READINGS, _MOST_BYTES // filter.estimate_bytes + 1)


async def replayed(
    store: Store,
    stream_id: str,
    log_head: LogHead,
    filter: Filter,
    left_out: Set[int] = frozenset(),
    seen: Callable[[list[Estimate]], None] | None = None,
) -> Filter:
    """The filter brought up to the log head without the seqs `left_out`, with today's config.

    It stops short, as its `seq` shows, if the log has lost records since the head was read.
    `seen` is called on a thread with the estimates.
    """
    definition = log_head.definition
    size = readings_a_step(filter) if log_head.seq > filter.seq + 1 else 1
    applied = -1  # how many of the earlier patches the filter has been given

    def stretch(pair: tuple[int, Any]) -> tuple[bool, int, int]:
        patches = sum(seq < pair[0] for seq, _ in definition.earlier)
        return pair[0] in left_out, patches, pair[0] // size

    def take(filter: Filter, page: list[Readings]) -> Filter:
        nonlocal applied
        pairs = [
            pair
            for record in page
            for pair in enumerate(record.readings, record.first)
            if pair[0] > filter.seq
        ]
        for (is_left_out, patches, _), group in groupby(pairs, stretch):
            seqs, readings = zip(*group, strict=True)
            if seqs[0] != filter.seq + 1:
                break
            if is_left_out:
                filter = renumbered(filter, seqs[-1])
                continue
            if definition.patched and patches != applied:
                filter, applied = reconfigured(filter, _config_then(definition, patches)), patches
            estimates = filter.update_many(readings).estimates
            if seen:
                seen(estimates)
        return filter

    async for page in pages(store, stream_id, log_head, filter.seq, log_head.seq):
        seconds = filter.cost * sum(record.last - record.first + 1 for record in page)
        filter = await in_thread(partial(take, filter, page), seconds)
    if definition.patched:
        filter = await in_thread(partial(reconfigured, filter, definition.config))
    return filter


def _config_then(definition: Definition, patches: int) -> dict[str, Any]:
    """The config after so many of the `earlier` patches.

    It merges if a later one does: readings in order give the same numbers either way, and the
    window is then full when it is needed.
    """
    configs = [
        definition.config | {"alarms": None} | old for _, old in definition.earlier[patches:]
    ]
    configs.append(definition.config)
    merges = any(config.get("late") == "merge" for config in configs)
    return configs[0] | {"late": "merge" if merges else "refuse"}
