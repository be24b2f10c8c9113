"""A filter's window: the readings among which a late one can still be put, and how it is done."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Self, cast

import numpy as np

from smc_core.adoption import invalid_for_every_particle
from smc_core.batch import Batch, model_failure, reject
from smc_core.config import Config
from smc_core.engine.estimator import Estimator, NoParticleLeftError, Record
from smc_core.errors import ObservationError, SnapshotError
from smc_core.estimate import Estimate
from smc_core.graph.program import Array
from smc_core.layout import Layout
from smc_core.merging.answer import Revised, combined
from smc_core.merging.checkpoints import COARSE, FINE, Checkpoints, under
from smc_core.merging.recent import BLOCK, Recent
from smc_core.merging.stamps import AHEAD, Stamps, lead_of, marked_lead, unmarked
from smc_core.merging.tally import Tally, WorkCheck
from smc_core.readings import START, Position, Reader, Row
from smc_core.readings.row import TRANSITIONS
from smc_core.readings.timeline import DATE_TIME

WINDOW = 1000
#: An exact filter that replays a coarse stride within this many seconds keeps no finer checkpoints
#: until it gets a late reading. Such are the streams of which a server holds many thousands.
_QUICK_REPLAY = 0.1
_ARRAYS = "window/"


class _Reading(NamedTuple):
    #: Its transitions are true only if it is not `late`.
    row: Row
    position: Position
    lead: float
    late: bool


class Window:
    """The estimator of a filter that merges, with its recent readings and its checkpoints.

    One reading in order changes it in place. Anything else is done on a copy, which is returned.
    """

    def __init__(
        self, config: Config, reader: Reader, estimator: Estimator, new: Callable[[], Estimator]
    ) -> None:
        """`new` makes an estimator of the same kind that has seen nothing."""
        self.estimator, self.position, self.seq = estimator, START, 0
        self._config, self._reader = config, reader
        self._recent = Recent(reader.timeline, reader.width)
        self._checkpoints = Checkpoints.starting_at(estimator, new)
        self._stamps = Stamps()
        #: With a lag, the latest times as they were spelled.
        self._echoes: list[Any] = []
        #: The last `loglik` that was answered. It is the estimator's plus the offset, which an
        #: adoption sets.
        self._loglik = self._offset = 0.0
        #: Fine checkpoints are kept up to this seq.
        self._disordered_until = 0
        #: The seqs, among the latest call's, that were answered at a time which is in doubt.
        self.doubted: frozenset[int] = frozenset()

    @property
    def nbytes(self) -> int:
        return self._recent.nbytes + self._checkpoints.nbytes + 70 * len(self._echoes)

    def take_one(
        self, observation: Any, layout: Layout, now: float | None
    ) -> tuple[Self, Estimate]:
        """`Filter.update`. Returns the window that has taken the observation."""
        reading = self._read(observation, None, now)
        if not reading.late:
            return self, self._step(reading, layout)
        window = self._copy()
        try:
            estimate = window._merge(reading, window._place(reading.position), layout)
        except NoParticleLeftError:
            raise model_failure(reading.position) from None
        window._tidy()
        return window, estimate

    def take(
        self,
        observations: list[Any],
        layout: Layout,
        now: float | None,
        on_error: str,
        check: WorkCheck | None,
    ) -> tuple[Self, Batch]:
        """`Filter.update_many`. Returns the window that has taken the observations."""
        if len(observations) == 1:
            try:
                reading = self._read(observations[0], None, now)
                if not reading.late:
                    if check:
                        check(max(reading.row[TRANSITIONS], 1), 1)
                    return self, Batch([self._step(reading, layout)], [self._resolved(reading)], [])
            except ObservationError as error:
                reject(batch := Batch(), 0, error, on_error)
                return self, batch
        arrivals = self._reader.arrivals(len(observations), self._present, now)
        call = _Call(observations, arrivals, layout, now, on_error)
        try:
            window = self._copy()
            return window, window._take(call, self, check)
        except _Failure as failure:
            reject(Batch(), failure.index, failure.error, on_error)
        # Once a step fails, the places of the readings after it depend on which others do.
        window, batch = self, Batch()
        for index, (observation, arrival) in enumerate(zip(observations, arrivals, strict=True)):
            trial, one = window._copy(), _Call([observation], [arrival], layout, now, "abort")
            try:
                window, taken = trial, trial._take(one, window, None)
            except (_Failure, ObservationError) as error:
                reject(batch, index, error.error if isinstance(error, _Failure) else error, "skip")
            else:
                batch.estimates += taken.estimates
                batch.readings += taken.readings
        return window, batch

    def _copy(self, estimator: Estimator | None = None) -> Self:
        twin = copy(self)
        twin.estimator = estimator or self.estimator.copy()
        twin._recent, twin._stamps = self._recent.copy(), self._stamps.copy()
        twin._echoes = self._echoes.copy()
        return twin

    @property
    def _present(self) -> Position:
        """What a reading with no `t` follows: on the arrival clock, never a suspect stamp."""
        doubted = self._stamps.suspects and self.position.kind == DATE_TIME
        return self._stamps.last if doubted and self._config.clock == "arrival" else self.position

    @property
    def _keeps_fine(self) -> bool:
        estimator = self.estimator
        return (
            self.seq < self._disordered_until
            or estimator.particles > 1
            or estimator.cost * COARSE > _QUICK_REPLAY
        )

    def _read(self, observation: Any, arrival: int | None, now: float | None) -> _Reading:
        lead, reader = None, self._reader
        if now is None and type(observation) is dict and AHEAD in observation:
            lead, observation = marked_lead(observation), unmarked(observation)
        if self._stamps.suspects and self._present is not self.position and _lacks_t(observation):
            observation = reader.resolved(*reader.read(observation, self._present, arrival, now))
        late = False
        try:
            row, position = reader.read(observation, self.position, arrival, now)
        except ObservationError as error:
            if error.code != "late":
                raise
            late, (row, position) = True, reader.read(observation, START, arrival, now)
        if lead is None:
            lead = 0.0 if now is None else lead_of(position, now)
        return tuple.__new__(_Reading, (row, position, lead, late))  # half the time of a call

    def _resolved(self, reading: _Reading) -> dict[str, Any]:
        resolved = self._reader.resolved(reading.row, reading.position)
        if reading.lead:
            resolved[AHEAD] = reading.lead
        return resolved

    def _step(self, reading: _Reading, layout: Layout) -> Estimate:
        estimator, recent = self.estimator, self._recent
        steps, end = estimator.steps, recent.end
        try:
            record = estimator.step(reading.row)
            earlier = self._append(reading)
        except NoParticleLeftError:
            raise model_failure(reading.position) from None
        except BaseException:
            # Ctrl-C is mostly raised just as the compiled step returns, with the particles moved.
            if estimator.steps > steps and recent.end == end:
                self._append(reading)
                self._checkpoint()
            raise
        if recent.end % FINE == 0:
            self._checkpoint()
        record = self._answered(record, layout)
        echo = reading.position.echo
        return Estimate()._fill(layout, record, reading.row, self.seq, echo, earlier)

    def _append(self, reading: _Reading) -> Any:
        """Keep a reading that is in order. Returns the time that its `smoothed` is of."""
        row, position, lead, _ = reading
        self._recent.append(position, self.seq + 1, row)
        self.position, self.seq = position, self.seq + 1
        self._stamps.judge(self.seq, position, lead)
        if self._stamps.suspects:
            self._note_doubt()
        if not self._config.lag:
            return None
        self._echoes.append(position.echo)
        return self._lagged()

    def _note_doubt(self) -> None:
        if self._config.alarms and not all(each.unmeasured for each in self._stamps.suspects):
            self.doubted |= {self.seq}

    def _lagged(self) -> Any:
        lag = self._config.lag
        return self._echoes[-1 - lag] if 0 < lag < len(self._echoes) else None

    def _answered(self, record: Record, layout: Layout) -> Record:
        if self._offset:
            record = list(record)
            record[layout.loglik] += self._offset
        self._loglik = record[layout.loglik]
        return record

    def _checkpoint(self) -> None:
        end, fine = self._recent.end, self._keeps_fine
        if end % (FINE if fine else COARSE) == 0:
            self._checkpoints = self._checkpoints.taken(self.estimator, end, fine)
        if end % BLOCK == 0:
            self._tidy()

    def _tidy(self) -> None:
        self._recent.forget(self._checkpoints.oldest, self.position.kind)
        self._recent.compress()
        del self._echoes[: -2 * COARSE - self._config.lag]

    def _take(self, call: "_Call", original: Self, check: WorkCheck | None) -> Batch:
        """Apply a call to this copy of `original`. Readings in order are advanced together."""
        batch = Batch()
        run: list[tuple[int, _Reading, Any]] = []
        for index, observation in enumerate(call.observations):
            try:
                reading = self._read(observation, call.arrivals[index], call.now)
                place = self._place(reading.position) if reading.late else 0
            except ObservationError as error:
                reject(batch, index, error, call.on_error)
                continue
            batch.readings.append(self._resolved(reading))
            if not reading.late:
                run.append((index, reading, self._append(reading)))
                continue
            if check:
                original._rehearse(call, check)
                check = None
            batch.estimates += self._advance(run, call.layout)
            run = []
            try:
                batch.estimates.append(self._merge(reading, place, call.layout))
            except NoParticleLeftError:
                raise _Failure(index, model_failure(reading.position)) from None
        if check:
            check(sum([max(reading.row[TRANSITIONS], 1) for _, reading, _ in run]), len(run))
        batch.estimates += self._advance(run, call.layout)
        self._tidy()
        return batch

    def _rehearse(self, call: "_Call", check: WorkCheck) -> None:
        """Go through a call with no arithmetic, so that too much work is refused at once."""
        tally = cast(Estimator, Tally(self.estimator, check))
        twin = self._copy(tally)
        twin._checkpoints = self._checkpoints.all_as(tally)
        twin._take(call, twin, None)

    def _advance(self, run: list[tuple[int, _Reading, Any]], layout: Layout) -> list[Estimate]:
        """Bring the estimator up to the readings that were appended last."""
        if not run:
            return []
        rows, start = np.array([reading.row for _, reading, _ in run]), self._recent.end - len(run)
        steps = self.estimator.steps
        try:
            records = self._filter(start, rows).tolist()
        except NoParticleLeftError:
            index, reading, _ = run[self.estimator.steps - steps]
            raise _Failure(index, model_failure(reading.position)) from None
        estimates = []
        for seq, (record, (_, reading, earlier)) in enumerate(
            zip(records, run, strict=True), self.seq - len(run) + 1
        ):
            answered, echo = self._answered(record, layout), reading.position.echo
            estimates.append(Estimate()._fill(layout, answered, reading.row, seq, echo, earlier))
        return estimates

    def _filter(self, start: int, rows: Array) -> Array:
        self._checkpoints, records = self._checkpoints.advanced(
            self.estimator, start, rows, self._keeps_fine
        )
        return records

    def _place(self, position: Position) -> int:
        """A late reading's index. Raises if it is too late."""
        recent, history = self._recent, self._config.history
        index = recent.place(position)
        # Even with a history of 1, a wrong stamp must not shut out the readings after it.
        reach = min(WINDOW, max(history, 2))
        if recent.end - index >= reach:
            cause = f"earlier than all of the latest {reach:,} readings, so it cannot be merged"
        elif index == recent.start and recent.before.kind and position.time < recent.before.time:
            cause = f"earlier than {recent.before.echo}, where the stream's checkpoints start"
        elif self._repeats_forgotten(index, position):
            cause = "the time of a reading that has left the history, and may be a repeat of it"
        else:
            return index
        raise ObservationError(
            f"t = {position.echo} is {cause}; if the stream's clock was wrong, reset?keep=params "
            "starts time again and keeps what was learned",
            code="late",
            pointer="/t",
            last_t=self.position.echo,
        )

    def _repeats_forgotten(self, index: int, position: Position) -> bool:
        """Whether a reading at this very time is so old that its id would not be known."""
        recent, forgotten = self._recent, self.seq - self._config.history
        while forgotten > 0 and recent.position(index - 1, position.kind).is_at(position):
            if (index := index - 1) < recent.start or recent.seq(index) <= forgotten:
                return True
        return False

    def _merge(self, reading: _Reading, index: int, layout: Layout) -> Estimate:
        recent, position, before = self._recent, reading.position, self._loglik
        self.seq += 1
        self._disordered_until = self.seq + COARSE
        resolved = self._reader.resolved(reading.row, position)
        row, _ = self._reader.read(resolved, recent.position(index - 1, position.kind))
        if self._config.lag:
            self._echoes.insert(index - recent.end, position.echo)
        recent.insert(index, position, self.seq, row)
        # These are all later than the reading, so it keeps its index.
        wrong = self._stamps.judge(self.seq, position, reading.lead)
        wrong = [suspect for suspect in wrong if self._retract(suspect.seq) is not None]
        self._note_doubt()
        if is_latest := index == recent.end - 1:
            self.position = position
        records = self._replay(index)
        record = combined(layout, self._answered(records[-1].tolist(), layout), records[0].tolist())
        record[layout.added] = self._loglik - before
        merged = None if is_latest else position.echo
        echo = self.position.echo
        return Revised(merged, wrong, layout, record, row, self.seq, echo, self._lagged())

    def _retract(self, seq: int) -> int | None:
        """Take out any reading that is still kept, as if its time had never been seen.

        Returns the index from which to `_replay`, or None if there is no such reading.
        """
        recent, kind = self._recent, self.position.kind
        if (index := recent.index_of(seq)) is not None:
            if self._config.lag:
                del self._echoes[index - recent.end]
            recent.remove(index, kind)
            if index == recent.end:
                self.position = recent.position(index - 1, kind)
        return index

    def _replay(self, index: int) -> Array:
        """Filter again from the last checkpoint before entry `index`; the records from it on."""
        self._checkpoints, start, self.estimator = self._checkpoints.rewound(index)
        return self._filter(start, self._recent.rows(start))[index - start :]

    def shared_from(self, rows: Array, learned: int) -> int:
        """From which of an adoption's `rows` on this window can be kept.

        Those must be its own latest entries. The first `learned` went into posterior draws and
        cannot be undone, except that a suspect stamp has to stay where it can be retracted.
        """
        recent = self._recent.copy()
        shared = recent.shared_with(rows[-COARSE:])
        for suspect in self._stamps.suspects:
            if (index := recent.index_of(suspect.seq)) is not None:
                learned = min(learned, max(len(rows) - (recent.end - index), 1))
        return max(len(rows) - shared, learned)

    def adopted(
        self,
        estimator: Estimator,
        new: Callable[[], Estimator],
        rows: Array,
        positions: Sequence[Position],
        cut: int,
    ) -> Self:
        """The window of an adopted `estimator`, which has seen the `rows` before `cut`."""
        twin, old = self._copy(estimator), self._recent.copy()
        before = positions[cut - 1] if cut else START
        twin._recent = Recent(self._reader.timeline, rows.shape[1], before)
        for index in range(cut, len(rows)):
            seq = old.seq(old.end - len(rows) + index)
            twin._recent.append(positions[index], seq, rows[index].tolist())
        twin._checkpoints = Checkpoints.starting_at(estimator, new)
        twin._echoes = [position.echo for position in positions] if self._config.lag else []
        if cut < len(rows):
            try:
                last = twin._filter(0, rows[cut:])[-1]
            except NoParticleLeftError:
                raise invalid_for_every_particle() from None
            twin._offset = self._loglik - float(last[estimator.record["loglik",]])
        twin._tidy()
        return twin

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """A part for a snapshot's header, and arrays to go beside the estimator's own."""
        recent, entries = self._recent.save()
        kept, arrays = self._checkpoints.save()
        header = {
            "recent": recent,
            "checkpoints": kept,
            "stamps": self._stamps.save(),
            "echoes": self._echoes,
            "loglik": self._loglik,
            "offset": self._offset,
            "disordered_until": self._disordered_until,
        }
        return header, {_ARRAYS + name: each for name, each in (arrays | {"": entries}).items()}

    def load(self, snapshot: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        """Restore a new window, and its estimator, from a snapshot's header and arrays."""
        own = under(_ARRAYS, arrays)
        self.estimator.load({k: v for k, v in arrays.items() if not k.startswith(_ARRAYS)})
        try:
            header = snapshot["window"]
            self._recent.load(header["recent"], own[""])
            self._checkpoints = self._checkpoints.loaded(header["checkpoints"], own)
            self._stamps, self._echoes = Stamps.loaded(header["stamps"]), header["echoes"]
            self._loglik, self._offset = header["loglik"], header["offset"]
            self._disordered_until = header["disordered_until"]
        except KeyError as lacking:
            raise SnapshotError(f"the snapshot's window lacks {lacking}") from None
        self.position, self.seq = Position(*snapshot["position"]), snapshot["seq"]


def _lacks_t(observation: Any) -> bool:
    return not isinstance(observation, Mapping) or observation.get("t") is None


class _Call(NamedTuple):
    observations: list[Any]
    arrivals: Sequence[int | None]
    layout: Layout
    now: float | None
    on_error: str


class _Failure(Exception):
    """The model failed at one of a call's observations, and the window that tried it is spoilt."""

    def __init__(self, index: int, error: ObservationError) -> None:
        self.index, self.error = index, error
