"""The part of a history that a query asks for, found by an interpolation search.

An estimate's `t` is the stream's latest time, so it never falls from one row to the next, except
where a reading was retracted. The search therefore goes by `min(t, the times that the stream went
back to later)`, which never falls. The few rows that this puts in the wrong place have a retracted
reading's time, and are looked for where that reading stood.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import orjson

from service.refusal import Refusal
from service.storage.store import Conflict, Store
from service.streams.log import outline
from service.streams.log.head import LogHead
from service.streams.log.history import as_retracted, pages, read_answered
from service.streams.log.outline import Row
from service.streams.log.past import instant

_T = re.compile(rb'"t":("[^"]*"|[^,]*)')
_ROWS_A_READ = 10_000
_THINNED_BYTES = 32 << 20


@dataclass(frozen=True)
class Selected:
    """`start` and `end` are times, both included. `after` is a seq, in the order asked for."""

    start: float | str | None = None
    end: float | str | None = None
    descending: bool = False
    last: int | None = None
    points: int | None = None
    after: int = 0


def _t(estimate: bytes) -> Any:
    found = _T.search(estimate)
    assert found
    return orjson.loads(found[1])


class Selection:
    """A query on the history as of a log head. Reading raises `Conflict` if rows have gone."""

    def __init__(self, store: Store, stream_id: str, log_head: LogHead, query: Selected) -> None:
        self._place = store, stream_id, log_head
        self._log_head, self._query = log_head, query
        self._start, self._end = instant(query.start), instant(query.end)
        self._is_timed = (query.start, query.end) != (None, None)
        self._retracted = log_head.retracted
        self._spans: list[range] = []

    async def rows(self, limit: int) -> AsyncGenerator[list[Row], None]:
        """The first `limit` rows, in the order asked for, a page at a time."""
        query = self._query
        self._spans = await self._timed() if self._is_timed else [self._kept]
        if query.last:
            self._clip(await self._first_of_last(query.last), self._log_head.seq + 1)
        if query.after:
            self._clip(
                *((0, query.after) if query.descending else (query.after + 1, self._kept.stop))
            )
        # A thinned range is held whole, so large rows make it thinner.
        fitting = _THINNED_BYTES // len(self._log_head.estimate or b" ") + 2
        points = min(query.points or limit, limit, fitting)
        if query.points and sum(map(len, self._spans)) > points:
            rows = await outline.thinned(*self._place, self._spans[-1], points, self._is_wanted)
            yield self._marked(rows[::-1] if query.descending else rows)
            return
        async for rows in self._walk(query.descending, limit):
            yield self._marked(rows)

    @property
    def _kept(self) -> range:
        return range(self._log_head.forgotten + 1, self._log_head.seq + 1)

    def _clip(self, start: int, stop: int) -> None:
        clipped = (range(max(each.start, start), min(each.stop, stop)) for each in self._spans)
        self._spans = [each for each in clipped if each]

    def _marked(self, rows: list[Row]) -> list[Row]:
        retracted = self._retracted
        return [(seq, as_retracted(text) if seq in retracted else text) for seq, text in rows]

    @property
    def _needs_sifting(self) -> bool:
        return self._is_timed and bool(self._retracted)

    def _is_wanted(self, row: Row) -> bool:
        return not self._needs_sifting or self._includes(_t(row[1]))

    def _includes(self, t: Any) -> bool:
        bound = self._query.end if self._query.start is None else self._query.start
        if t is None or isinstance(t, str) != isinstance(bound, str):
            return False
        time = instant(t)
        return (self._start is None or self._start <= time) and (
            self._end is None or time <= self._end
        )

    async def _walk(self, descending: bool, limit: int) -> AsyncIterator[list[Row]]:
        for span in reversed(self._spans) if descending else self._spans:
            size = _ROWS_A_READ
            while span and limit:
                part = span[-min(limit, size) :] if descending else span[: min(limit, size)]
                first, found = await read_answered(*self._place, part.start - 1, len(part))
                if first != part.start or not found:
                    raise Conflict(self._place[1])
                if descending and len(found) < len(part):  # they are large: take fewer at a time
                    size = len(found)
                    continue
                span = span[: -len(found)] if descending else span[len(found) :]
                rows = [*filter(self._is_wanted, enumerate(found, first))]
                limit -= len(rows)
                if rows:
                    yield rows[::-1] if descending else rows

    async def _first_of_last(self, count: int) -> int:
        first = self._kept.stop
        if not self._needs_sifting:
            return self._spans[0][-count:].start if self._spans else first
        async for rows in self._walk(True, count):
            first = rows[-1][0]
        return first

    async def _timed(self) -> list[range]:
        log_head, kept = self._log_head, self._kept
        self._check_kind()
        turns = sorted(log_head.retractions, key=lambda each: each.since)
        # Where no reading was left, time began anew, perhaps of another kind.
        anew = max((each.since for each in turns if each.t is None), default=0)
        seqs = range(max(kept.start, anew), kept.stop)
        later = [each for each in turns if each.since > anew]
        sinces = [each.since for each in later]
        ceilings = [*accumulate((instant(each.t) for each in reversed(later)), min)][::-1]

        def place(row: Row) -> Any:
            time, turn = instant(_t(row[1])), bisect_right(sinces, row[0])
            return min(time, ceilings[turn]) if turn < len(sinces) else time

        if self._start is not None:
            seqs = range(await self._search(seqs, place, self._start, bisect_left), seqs.stop)
        if self._end is not None:
            seqs = range(seqs.start, await self._search(seqs, place, self._end, bisect_right))
        spans: list[range] = []
        for each in sorted(turns):
            if each.seq < seqs.start and self._includes(each.own_t):
                start = max(each.seq, spans[-1].stop if spans else kept.start)
                if stray := range(start, min(each.since, seqs.start)):
                    spans.append(stray)
        return [*spans, seqs] if seqs else spans

    def _check_kind(self) -> None:
        latest = self._log_head.estimate
        kinds = {isinstance(t, str) for t in (self._query.start, self._query.end) if t is not None}
        if len(kinds | ({isinstance(t := _t(latest), str)} if latest else set())) > 1:
            kind = "date-times" if latest and isinstance(t, str) else "numbers"
            detail = f"this stream's times are {kind}, such as {t}" if latest else "they differ"
            detail = f"`from` and `to` must be of the kind of the stream's `t`: {detail}"
            pointer = "/to" if self._query.start is None else "/from"
            raise Refusal(422, "invalid_request", detail, pointer=pointer)

    async def _search(
        self, seqs: range, place: Callable[[Row], Any], time: Any, bisect: Callable[..., int]
    ) -> int:
        """The seq that `bisect` would give for `time` among the rows of `seqs`.

        Each probe reads one record: the last, the first, and then by turns where the time would
        be if readings were evenly spaced, and the middle of what is left.
        """
        low, high = seqs.start, max(seqs.start, seqs.stop)
        before = after = None  # the times of the rows `low - 1` and `high`
        halves = False
        while low < high:
            if after is None or before is None:
                probe = high - 1 if after is None else low
            else:
                share = 0.5 if halves else (time - before) / (after - before)
                probe, halves = min(low + int((high - low) * share), high - 1), not halves
            found = [each async for page in pages(*self._place, probe - 1, probe) for each in page]
            if not found or found[0].first > probe:
                raise Conflict(self._place[1])
            record = found[0]
            known = range(max(low, record.first), min(high, record.last + 1))
            rows = list(zip(known, record.estimates[known.start - record.first :], strict=False))
            index = bisect(rows, time, key=place)
            if index:
                low, before = known.start + index, place(rows[index - 1])
            if index < len(known):
                high, after = known.start + index, place(rows[index])
        return low
