"""Thinning a history to its extremes, at a cost that follows the answer and not the history.

A long history has an outline in an annex: for each block of 1,024 estimates, the extremes of the
block in a record's head, and those of each 64 in its data. The extremes of any run of blocks are
among those. What the outline does not cover is read from the history itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import orjson

from service.storage.store import Store
from service.streams.compute import in_thread
from service.streams.log import annexes
from service.streams.log.head import LogHead
from service.streams.log.history import read_answered

#: An estimate's seq, and its JSON.
Row = tuple[int, bytes]

BLOCK, _STRETCH = 1024, 64
#: A history up to this long is read in under a tenth of a second, and gets no outline.
LONGEST_WITHOUT = 20_000
_KIND = "outline"
_CHANNELS = 3
_BLOCKS_A_READ = 8


def series_count(log_head: LogHead) -> int:
    return min(len(log_head.definition.channels), _CHANNELS) + 1


def _values(estimate: dict[str, Any]) -> list[float | None]:
    """The first channels' readings, and the mean of the first state or else parameter."""
    readings = [each["value"] for each in estimate["observed"].values()][:_CHANNELS]
    summary = next(iter((estimate["state"] or estimate["params"]).values()), None)
    return [*readings, summary and summary["mean"]]


def _parsed(estimates: list[bytes]) -> list[dict[str, Any]]:
    parsed: list[dict[str, Any]] = orjson.loads(b"[%b]" % b",".join(estimates))
    return parsed


def extremes(rows: list[Row], *groupings: Callable[[Any], Any]) -> list[list[Row]]:
    """For each grouping, the rows with a series' greatest or least value in their group.

    A grouping maps an array of seqs to one of groups. The rows come in order of importance: the
    first series' maxima, its minima, and so on. A group with no number gives its first row.
    """
    seqs = np.array([seq for seq, _ in rows])
    table = np.array([*map(_values, _parsed([text for _, text in rows]))], float)
    found = []
    for grouping in groupings:
        groups, chosen = grouping(seqs), []
        starts = np.flatnonzero(np.diff(np.sort(groups), prepend=-1))
        for column in table.T:
            for sign in (-1, 1):  # NaN sorts last either way
                chosen += np.lexsort((sign * column, groups))[starts].tolist()
        found.append([rows[index] for index in dict.fromkeys(chosen)])
    return found


async def extend(store: Store, stream_id: str, log_head: LogHead, most: int) -> None:
    """Add up to about `most` estimates to a long history's outline, and trim it to the history."""
    if log_head.seq - log_head.forgotten <= LONGEST_WITHOUT:
        return
    key = annexes.key(stream_id, log_head.definition, annexes.OUTLINE)
    position = await store.position(key)
    last = await store.read(key, position - 1, 1, data=False) if position else []
    done = max(last[0].seq if last else 0, -(-log_head.forgotten // BLOCK) * BLOCK)
    end = min(log_head.seq, done + most) // BLOCK * BLOCK
    while done < end:
        rows = await _rows(
            store, stream_id, log_head, done, min(end, done + _BLOCKS_A_READ * BLOCK)
        )
        if len(rows) < BLOCK or rows[0][0] != done + 1:  # trimmed, or too large to take at once
            return
        drafts = await in_thread(partial(_blocks, rows))
        for some in [drafts] if store.appends_several else ([draft] for draft in drafts):
            position = await store.append_all(key, position, some)
        done = drafts[-1][1]
    if log_head.forgotten:
        await store.trim(key, await store.seek(key, log_head.forgotten) + 1)


def _blocks(rows: list[Row]) -> list[tuple[str, int, bytes, bytes]]:
    drafts = []
    for end in range(BLOCK, len(rows) + 1, BLOCK):
        levels = extremes(rows[end - BLOCK : end], np.zeros_like, lambda at: (at - 1) // _STRETCH)
        head, data = (b"\n".join(b"%d %b" % row for row in sorted(level)) for level in levels)
        drafts.append((_KIND, rows[end - 1][0], head, data))
    return drafts


async def thinned(
    store: Store,
    stream_id: str,
    log_head: LogHead,
    seqs: range,
    points: int,
    wanted: Callable[[Row], bool],
) -> list[Row]:
    """At most `points` of the `wanted` rows among `seqs`, in order.

    They are the ends, and the extremes of equal stretches. With too few points for one stretch,
    the extremes of the whole come before the ends.
    """
    stretches = max((points - 2) // (2 * series_count(log_head)), 1)
    width = len(seqs) / stretches
    kept: list[Row] = []

    def add(rows: list[Row]) -> None:
        if rows := [*filter(wanted, rows)]:
            kept[:] = extremes(kept + rows, lambda at: (at - seqs.start) * stretches // len(seqs))[
                0
            ]

    async def add_history(after: int, until: int) -> None:
        while after < until and (rows := await _rows(store, stream_id, log_head, after, until)):
            await in_thread(partial(add, rows))
            after = rows[-1][0]

    done, end = seqs.start - 1, seqs[-1]
    if width >= _STRETCH:
        key = annexes.key(stream_id, log_head.definition, annexes.OUTLINE)
        position, is_fine = await store.seek(key, done + BLOCK - 1), width < BLOCK
        while (limit := min((end - done) // BLOCK, 1000)) and (
            records := await store.read(key, position, limit, data=is_fine)
        ):
            lines: list[bytes] = []
            for record in records:
                if record.seq <= end:
                    await add_history(done, record.seq - BLOCK)
                    lines += (record.data if is_fine else record.head).split(b"\n")
                    done = record.seq
            pairs = (line.partition(b" ") for line in lines)
            await in_thread(partial(add, [(int(seq), text) for seq, _, text in pairs]))
            position = records[-1].position
            if records[-1].seq > end:
                break
    await add_history(done, end)
    for seq in (end, seqs.start):
        kept += filter(wanted, await _rows(store, stream_id, log_head, seq - 1, seq))
    return sorted([*dict.fromkeys(kept)][:points])


async def _rows(
    store: Store, stream_id: str, log_head: LogHead, after: int, until: int
) -> list[Row]:
    """The first of the rows from `after + 1` to `until`."""
    limit = min(until - after, _BLOCKS_A_READ * BLOCK)
    first, estimates = await read_answered(store, stream_id, log_head, after, limit)
    return list(enumerate(estimates, first))
