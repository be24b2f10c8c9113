"""The write batch: a stream's waiting requests, applied in order and stored as one record."""

from collections.abc import Iterable, Sequence
from typing import Any

import orjson

from service import metrics
from service.refusal import Refusal
from service.settings.server import Limits
from service.storage.store import Draft
from service.streams.compute import in_thread, refusal_of
from service.streams.ingest.duplicates import id_conflict, id_of, same_content
from service.streams.ingest.request import Outcome, Request
from service.streams.ingest.step import (
    ANSWER_SECONDS,
    Step,
    Taken,
    find_own_times,
    ledger_after,
    recorded,
    step_of,
    take,
)
from service.streams.log.head import LogHead
from service.streams.log.ledger import Ledger
from service.streams.log.records import Definition, ObservationId
from service.streams.sizes import SMALL_BYTES, BatchSize, of_batch
from service.streams.stream import Stream
from smc_core import Filter
from smc_core.errors import FilterError, WorkLimitError

# Handing work to a thread and back costs about as much as this.
_INLINE_SECONDS = 200e-6
_INLINE_READINGS = 16
_MOST_REQUESTS, _MOST_READINGS, _MOST_BYTES = 128, 2000, 8 << 20
#: Of alarms, from one request. They are all held in memory, and stored in one record.
MOST_EVENTS = 100_000
_ONE = BatchSize(None, 0)

Originals = dict[ObservationId, tuple[dict[str, Any], bytes]]


def is_short(request: Request) -> bool:
    """Whether it has few enough observations to be applied on the event loop."""
    return len(request.observations) <= _INLINE_READINGS


class WriteBatch:
    """Call `apply`, then `commit`. Nobody is sent an estimate until the record is durable.

    In a joint commit, they are `take_at_once`, `add_taken`, `drafts` and then `stored`.
    """

    def __init__(
        self, stream: Stream, definition: Definition, filter: Filter, limits: Limits
    ) -> None:
        self.stream = stream
        self.definition = definition
        self.start = filter.seq
        self.results: list[Outcome | Refusal] = []
        self.estimates: list[bytes] = []
        #: The stream's, once the batch is stored.
        self.ledger: Ledger | None = None
        self._filter = filter
        self._limits = limits
        self._steps: list[Step] = []
        self._arrived = 0.0
        self._nbytes = 0
        self._identified: dict[int, dict[str, Any]] = {}
        self._ids: set[ObservationId] = set()
        #: The `silent` alarms that are raised; None if there is no need to look for valid readings.
        self._silent: list[str] | None = None
        if stream.log_head is None:
            self._silent = [] if "alarms" in definition.config else None
        elif (ledger := stream.log_head.ledger) and ledger.silences:
            self._silent = ledger.silent if ledger.raised else []

    def memory_for(self, request: Request) -> int:
        """What a batch that starts with this request takes; 0 if that is little, or refused."""
        try:
            nbytes = self._size(request).nbytes
        except Refusal:
            return 0
        held = self._filter.nbytes
        return nbytes + (self._filter.peak_bytes - held if held > _MOST_BYTES else 0)

    def _size(self, request: Request) -> BatchSize:
        if (count := len(request.observations)) == 1:
            return _ONE
        history = self.definition.config["history"]
        return of_batch(self._filter, count, history, request.wants_all, self._limits)

    async def apply(self, requests: Iterable[Request], log_head: LogHead | None) -> None:
        """Step the filter through the first requests, as many as suit one record."""
        for request in requests:
            ids = [key for key in map(id_of, request.observations) if key is not None]
            if self.results and (
                len(self.results) >= _MOST_REQUESTS
                or len(self.estimates) + len(request.observations) > _MOST_READINGS
                or self._nbytes > _MOST_BYTES
                or not self._ids.isdisjoint(ids)  # the log must hold an id before it can repeat
            ):
                return
            try:
                size = self._size(request)
            except Refusal as refusal:
                self.results.append(refusal)
                continue
            if self.results and size.nbytes >= SMALL_BYTES:  # it waits its turn, as a first one
                return
            originals: Originals = {}
            if ids:
                stream = self.stream
                index = stream.ids(self.definition.epoch)
                if log_head and not index.lacks(ids, log_head.seq):
                    originals = await index.originals(stream.store, stream.id, log_head, ids)
                self._ids.update(ids)
            try:
                self.results.append(await self._apply(request, originals, bool(ids), size.keep))
            except Refusal as refusal:
                self.results.append(refusal)
            # Raised, so that the filter is dropped. Only a request that comes first can be so long.
            if len(self.results) == 1 and self._steps and self._steps[0].alarm_events[MOST_EVENTS:]:
                raise _too_many_events(len(self._steps[0].alarm_events))

    def take_at_once(self, request: Request) -> Taken | None:
        """Step the filter through a few new observations that take next to no time.

        For any others, or if none is accepted, this is None and the stream has its filter back.
        """
        observations, taken = request.observations, None
        if is_short(request) and self._are_new(observations):
            try:
                taken = self._take_at_once(observations, request, self._size(request).keep)
            except (FilterError, Refusal):
                taken = None
        if taken and taken[0].readings:
            return taken
        if self.stream.log_head:
            self.stream.keep(self._filter)
        return None

    def _are_new(self, observations: list[Any]) -> bool:
        """Whether their transport read them all, and it is known at once that none repeats."""
        for observation in observations:
            if type(observation) is Refusal:
                return False
            if (key := id_of(observation)) is not None:
                if key in self._ids:
                    return False
                self._ids.add(key)
        return not self._ids or self.stream.ids(self.definition.epoch).lacks(self._ids, self.start)

    def add_taken(self, request: Request, taken: Taken) -> None:
        """The rest of `apply`, after `take_at_once`."""
        step, places = self._step_of(taken, request), range(len(request.observations))
        self.results.append(self._outcome(request, step, {}, places, bool(self._ids)))

    async def drafts(self, log_head: LogHead) -> tuple[list[Draft], LogHead]:
        """The records that follow `log_head`, and the head after them but for its position."""
        stream, (step,) = self.stream, self._steps
        if step.retractions:
            await find_own_times(stream.store, stream.id, log_head, step)
        ledger = ledger_after(stream.id, log_head, self._filter, step, self._arrived)
        return recorded(log_head, step, self._identified, self._arrived, True, ledger)

    def stored(self, position: int, new: LogHead) -> None:
        """The log now ends at `position`, with what `drafts` gave.

        The caller adds to `metrics.OBSERVATIONS`, which takes a lock, once for all its batches.
        """
        self.stream.note_append(position, new.ledger)
        self.stream.note_readings(new, self._filter, self._steps[0], self._identified)
        self.ledger = new.ledger
        self._count(self._steps[0])

    async def commit(self) -> None:
        if not self.estimates:
            self.stream.keep(self._filter)
            return
        whole = Step.joined(self._steps)
        await self.stream.append_readings(self._filter, whole, self._identified, self._arrived)
        self.ledger = self.stream.existing().ledger
        metrics.OBSERVATIONS.inc(len(whole.readings))
        self._count(whole)

    def _count(self, whole: Step) -> None:
        if whole.merged:
            metrics.MERGED.inc(len(whole.merged))
        for step in self._steps:
            metrics.STEP_SECONDS.observe(step.seconds / len(step.readings))
            if step.resamplings:
                metrics.RESAMPLINGS.inc(step.resamplings)
            for code, count in step.warnings.items():
                metrics.WARNINGS.labels(code).inc(count)

    async def _apply(
        self, request: Request, originals: Originals, has_ids: bool, keep: int | None
    ) -> Outcome:
        observations = request.observations
        settled: dict[int, bytes | Refusal | int] = {}
        if has_ids or Refusal in map(type, observations):
            settled = self._sift(request, originals)
        places: Sequence[int] = range(len(observations))
        fresh = observations
        if settled:
            places = [place for place in places if place not in settled]
            fresh = [observations[place] for place in places]
        try:
            if not fresh:
                step = Step()
            elif taken := self._take_at_once(fresh, request, keep):
                step = self._step_of(taken, request)
            else:
                step = await self._step_in_thread(fresh, request, keep)
        except FilterError as error:
            raise _refusal(error, places) from None
        return self._outcome(request, step, settled, places, has_ids)

    def _outcome(
        self,
        request: Request,
        step: Step,
        settled: dict[int, bytes | Refusal | int],
        places: Sequence[int],
        has_ids: bool,
    ) -> Outcome:
        """Add a step to the batch. It was of the observations at `places`, the rest `settled`."""
        seq = self.start + len(self.estimates)
        if step.estimates:
            self._steps.append(step)
            self._arrived = request.now
            if step.heard:
                self._silent = []
            self.estimates += step.estimates
            self._nbytes += len(step.estimates) * len(step.estimates[-1])
        if not (has_ids or settled or step.rejected):
            return Outcome(list(step.estimates), len(step.estimates))

        outcome = Outcome([], len(step.estimates))
        for index, refusal in step.rejected.items():
            settled[places[index]] = refusal
        estimates = iter(step.estimates)
        for place, observation in enumerate(request.observations):
            answer = settled.get(place)
            if isinstance(answer, int):
                answer = outcome.answers[answer]
            if answer is None:
                answer = next(estimates)
                seq += 1
                if id_of(observation) is not None:
                    self._identified[seq] = observation
            elif isinstance(answer, Refusal):
                outcome.rejected.append((place, answer))
            else:
                answer = answer and answer[:-1] + b',"duplicate":true}'
                outcome.duplicates += 1
            outcome.answers.append(answer)
        return outcome

    def _sift(self, request: Request, originals: Originals) -> dict[int, bytes | Refusal | int]:
        """The observations that need no filter step, by their index in the request.

        Each maps to the estimate that its id was first given, to a refusal, or to the index of the
        observation in this request that it repeats.
        """
        settled: dict[int, bytes | Refusal | int] = {}
        seen: dict[ObservationId, int] = {}
        channels = self.definition.channels
        for place, observation in enumerate(request.observations):
            answer: bytes | Refusal | int
            if type(observation) is Refusal:
                answer = observation
            elif (key := id_of(observation)) is None:
                continue
            elif key in originals:
                sent, answer = originals[key]
                if not same_content(sent, observation, channels):
                    seq = orjson.loads(answer)["seq"]
                    # An export gives a time to a reading that was sent with none.
                    is_imported = seq <= self.definition.annex_seq
                    if not (
                        is_imported and same_content(sent | {"t": None}, observation, channels)
                    ):
                        answer = id_conflict(key, f"seq {seq}")
            elif (answer := seen.setdefault(key, place)) == place:
                continue
            elif not same_content(request.observations[answer], observation, channels):
                answer = id_conflict(key, f"this batch's observation at index {answer}")
            if isinstance(answer, Refusal) and request.on_error == "abort":
                answer.facts["index"] = place
                raise answer
            settled[place] = answer
        return settled

    def _take_at_once(
        self, observations: list[Any], request: Request, keep: int | None
    ) -> Taken | None:
        """None, with nothing done, if that is too long for the event loop."""
        if len(observations) > _INLINE_READINGS or self._filter.cost >= _INLINE_SECONDS:
            return None
        most = min(self._limits.work_seconds, _INLINE_SECONDS)
        try:
            return take(self._filter, observations, request.now, most, request.on_error, keep)
        except WorkLimitError:
            return None

    async def _step_in_thread(
        self, observations: list[Any], request: Request, keep: int | None
    ) -> Step:
        def step() -> Step:
            most = self._limits.work_seconds
            taken = take(self._filter, observations, request.now, most, request.on_error, keep)
            return self._step_of(taken, request)

        return await in_thread(step, len(observations) * (self._filter.cost + ANSWER_SECONDS))

    def _step_of(self, taken: Taken, request: Request) -> Step:
        return step_of(self._filter, self.stream.id, taken, self._silent, request.now)


def _too_many_events(count: int) -> Refusal:
    detail = (
        f"this batch would raise or clear alarms {count:,} times, and the limit is {MOST_EVENTS:,};"
        " send it in parts, or give the alarms a `for`"
    )
    return Refusal(413, "batch_too_long", detail)


def _refusal(error: FilterError, places: Sequence[int]) -> Refusal:
    """The error as a refusal, with its `index` counted in the whole request.

    The filter was given only the observations at `places`, and counts among those.
    """
    refusal = refusal_of(error)
    if "index" in refusal.facts:
        refusal.facts["index"] = places[refusal.facts["index"]]
    return refusal
