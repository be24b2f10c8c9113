"""One call of a filter, and the records of the log that hold what it took."""

import time
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import orjson

from service.refusal import Refusal
from service.storage.store import READINGS, Draft, Store
from service.streams.alarms.announcing import Heard, after_readings
from service.streams.compute import refusal_of
from service.streams.log.head import LogHead
from service.streams.log.history import time_of
from service.streams.log.ledger import Ledger
from service.streams.log.records import Retraction, Revisions, carried, encode_readings
from service.streams.log.vitals import RECENT, Vitals, signs_of
from smc_core import Filter
from smc_core.alarms.events import Event
from smc_core.alarms.silence import first_valid, unix_time
from smc_core.batch import Batch

#: A query by time reads whole records, so a long batch is stored as several where it can be.
_READINGS_A_RECORD, _RECORD_BYTES = 250, 1 << 20
#: About what reading an observation and writing its estimate take, beside the filter's step.
ANSWER_SECONDS = 20e-6


@dataclass(slots=True)
class Step:
    """What a filter made of some observations. `latest` are the last estimates' signs of health."""

    readings: list[dict[str, Any]] = field(default_factory=list)
    estimates: list[bytes] = field(default_factory=list)
    latest: list[dict[str, Any]] = field(default_factory=list)
    rejected: dict[int, Refusal] = field(default_factory=dict)
    resamplings: int = 0
    #: How many had each code.
    warnings: dict[str, int] = field(default_factory=dict)
    seconds: float = 0.0
    merged: list[int] = field(default_factory=list)
    retractions: list[Retraction] = field(default_factory=list)
    alarm_events: list[Event] = field(default_factory=list)
    heard: Heard | None = None
    #: The filter's time after it, in Unix seconds, if that is a date-time.
    time: float | None = None

    @classmethod
    def joined(cls, steps: "list[Step]") -> "Step":
        """As much of consecutive steps as is stored."""
        if len(steps) == 1:
            return steps[0]
        whole = cls(time=steps[-1].time)
        for step in steps:
            whole.readings += step.readings
            whole.estimates += step.estimates
            whole.latest += step.latest
            whole.seconds += step.seconds
            whole.merged += step.merged
            whole.retractions += step.retractions
            whole.alarm_events += step.alarm_events
            if step.heard:
                whole.heard = (whole.heard or step.heard)._replace(arrived=step.heard.arrived)
        return whole


#: What `Filter.update_many` gave, and the seconds that it took.
Taken = tuple[Batch, float]


def take(
    filter: Filter,
    observations: list[Any],
    now: float | None,
    max_work: float,
    on_error: Literal["abort", "skip"] = "abort",
    keep: int | None = None,
) -> Taken:
    started = time.perf_counter()
    batch = filter.update_many(
        observations, now=now, on_error=on_error, max_work=max_work, keep=keep
    )
    return batch, time.perf_counter() - started


def step_of(
    filter: Filter, stream_id: str, taken: Taken, silent: list[str] | None = None, now: float = 0.0
) -> Step:
    """What `filter` has just `taken`, with the estimates as JSON.

    For a stream with `silent` alarms, `silent` names those that are raised. The filter knows
    nothing of them, so they are added to the estimates until a valid reading comes, at `now`.
    """
    batch, seconds = taken
    step = Step(batch.readings, seconds=seconds)
    opening, last = opening_of(stream_id), filter.seq
    recent = last - RECENT
    step.time = unix_time(filter)
    if silent is not None and (index := first_valid(filter, step.readings)) is not None:
        seq = last - len(step.readings) + index + 1
        step.heard = tuple.__new__(Heard, (seq, step.readings[index]["t"], now))
    if (dropped := batch.dropped) and dropped.count:
        step.alarm_events = dropped.alarm_events
        step.estimates, step.merged = [b""] * dropped.count, dropped.merged
        step.resamplings, step.warnings = dropped.resamplings, dropped.warnings
        since = batch.estimates[0].seq  # no row before this one is ever read
        step.retractions = [Retraction(seq, since, None, None) for seq in dropped.retracted]
    for estimate in batch.estimates:
        fields = estimate.to_dict()
        if "alarms" in fields:
            step.alarm_events += estimate.alarm_events
            if silent and not (step.heard and step.heard.seq <= estimate.seq):
                fields["alarms"] += silent
        step.estimates.append(opening + orjson.dumps(fields)[1:])
        step.resamplings += fields["resampled"]
        if fields["warnings"]:
            for warning in fields["warnings"]:
                step.warnings[warning["code"]] = step.warnings.get(warning["code"], 0) + 1
            for seq in estimate.retracted:
                step.retractions.append(Retraction(seq, estimate.seq, None, estimate.t))
        if "merged" in fields:
            step.merged.append(estimate.seq)
        if estimate.seq > recent:
            step.latest.append(signs_of(fields))
    for index, error in batch.rejected:
        step.rejected[index] = refusal_of(error)
        del step.rejected[index].facts["index"]
    return step


def opening_of(stream_id: str) -> bytes:
    return b'{"stream":"%b",' % stream_id.encode()


async def find_own_times(store: Store, stream_id: str, log_head: LogHead, step: Step) -> None:
    """Fill in the stamps of the readings that a step, which follows `log_head`, has retracted."""
    for at, each in enumerate(step.retractions):
        if each.seq > log_head.seq:
            own_t = step.readings[each.seq - log_head.seq - 1]["t"]
        else:
            own_t = await time_of(store, stream_id, log_head, each.seq)
        step.retractions[at] = each._replace(own_t=own_t)


def ledger_after(
    stream_id: str, log_head: LogHead, filter: Filter, step: Step, arrived: float
) -> Ledger | None:
    """Once `filter` has taken a step that follows `log_head`."""
    events, heard = step.alarm_events, step.heard
    return log_head.ledger and after_readings(stream_id, log_head, filter, events, heard, arrived)


def recorded(
    log_head: LogHead,
    step: Step,
    identified: dict[int, dict[str, Any]],
    arrived: float | None,
    split: bool,
    ledger: Ledger | None = None,
) -> tuple[list[Draft], LogHead]:
    """The records of a step that follows `log_head`, and the head after them but for its position.

    `identified` holds, by seq, the observations with ids as they were sent. The last record gets
    the `ledger`.
    """
    definition, base, position, start, last_id, _, vitals, retractions, unsaved, patch, _ = log_head
    count = len(step.readings)
    vitals = (vitals or Vitals()).after(step.latest, count, arrived, step.time)
    if step.retractions:
        new = tuple(step.retractions)
        retractions, unsaved = retractions + new, unsaved + new
    more = carried(vitals, unsaved, ledger)
    size = count
    if split and count > 1:
        size = min(_READINGS_A_RECORD, _RECORD_BYTES // len(step.estimates[-1]) + 1)
    parts = _parts(step, identified, start, size) if size < count else [(step, identified)]
    drafts, seq = [], start
    for part, own in parts:
        seq += len(part.readings)
        if own:
            last_id = next(reversed(own.values()))["id"]
        revisions = None
        if part.merged or part.retractions:
            revisions = Revisions(part.merged, [each.seq for each in part.retractions])
        ending = more if seq == start + count else None
        head, data = encode_readings(
            base, last_id, part.readings, own, part.estimates, revisions, ending
        )
        drafts.append((READINGS, seq, head, data))
    latest = step.estimates[-1], vitals, retractions, unsaved, patch, ledger
    return drafts, tuple.__new__(LogHead, (definition, base, position, seq, last_id, *latest))


def _parts(
    step: Step, identified: dict[int, dict[str, Any]], start: int, size: int
) -> Iterator[tuple[Step, dict[int, dict[str, Any]]]]:
    """What each record of `size` readings holds of a step that follows seq `start`."""
    seqs, merged = list(identified), step.merged
    for at in range(0, len(step.readings), size):
        part = Step(step.readings[at : at + size], step.estimates[at : at + size])
        first, end = start + at + 1, start + at + 1 + len(part.readings)
        part.merged = merged[bisect_left(merged, first) : bisect_left(merged, end)]
        part.retractions = [each for each in step.retractions if first <= each.since < end]
        some = seqs[bisect_left(seqs, first) : bisect_left(seqs, end)]
        yield part, {seq: identified[seq] for seq in some}
