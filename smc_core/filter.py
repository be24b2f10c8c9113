"""`Filter`: a config in, and an estimate for each observation."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from smc_core import snapshot
from smc_core.adoption import Adoption
from smc_core.batch import Batch, model_failure, reject
from smc_core.columns import columns_of, observations_of
from smc_core.config import Config, resolve
from smc_core.engine.estimator import Estimator, NoParticleLeftError, Record
from smc_core.engine.recipes import Recipe, recipe_for, recipe_without_replay
from smc_core.errors import ConfigError, ObservationError, WorkLimitError
from smc_core.estimate import Estimate, Layout, Time
from smc_core.estimators.paced import Paced, adapts, at_cadence
from smc_core.estimators.selection import estimator_for
from smc_core.merging import Window, unmarked
from smc_core.methods.feynman_kac import LOGLIK
from smc_core.methods.planning.planner import Plan
from smc_core.readings import START, Position, Reader
from smc_core.readings.row import TRANSITIONS, Row, width


class Filter:
    """An online filter. The arguments are the keys of a stream's config.

    A call that is refused leaves the filter as it was; one that is interrupted is applied whole or
    not at all, and `seq` says which. One thread may use a filter at a time.
    """

    #: With a lag, the times of that many readings.
    _times: deque[Any] | None
    #: With `late: "merge"`, what takes the readings. The estimator, position and seq follow its.
    _window: Window | None
    #: After an adoption, the cadence that the priors had adapted to; 0 if they had not.
    _adopted_at: float | None

    def __init__(self, /, **config: Any) -> None:
        self._set_up(resolve(config), None)

    def _set_up(self, config: Config, plan: Plan | None) -> None:
        #: The config's own recipe. After an adoption, `_recipe` is another.
        self._config, self._own = config, recipe_for(config, plan)
        self._reader = Reader(self._own.model, config)
        self.reset()

    def _use(self, recipe: Recipe, estimator: Estimator | None = None) -> None:
        self._recipe = recipe
        self._estimator = estimator or self._maker()()
        self._layout = Layout(self._estimator, self._config, self.channels, recipe.exact)

    def _maker(self) -> Callable[[], Estimator]:
        """What makes an estimator that has seen nothing, for the recipe in use."""
        if self._adopted_at is None and adapts(self._own.model, self._config):
            return partial(Paced, self._recipe, self._config, self._reader.is_dated)
        return partial(estimator_for, self._recipe, at_cadence(self._config, self._adopted_at or 0))

    def _set_position(self, position: Position, seq: int) -> None:
        self._reader.kind = position.kind
        self._position, self._seq = position, seq
        #: The estimator's steps that `seq` does not count: those before a reset.
        self._uncounted = self._estimator.steps - seq

    @property
    def config(self) -> dict[str, Any]:
        """Every setting, with the model's text and the seed: `Filter(**f.config)` starts a twin."""
        return self._config.model_dump(exclude={"model"})

    @property
    def plan(self) -> dict[str, Any]:
        """The `filter`, `learning` and number of `particles` in use, and the `reasons`."""
        return asdict(self._recipe.plan) | {"particles": self._estimator.particles}

    @property
    def channels(self) -> tuple[str, ...]:
        return self._reader.channels

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._reader.inputs

    @property
    def seq(self) -> int:
        """How many observations have been accepted."""
        return self._seq

    @property
    def t(self) -> Time | None:
        """The latest observation's time."""
        return self._position.echo

    @property
    def cost(self) -> float:
        """Roughly how many seconds a transition takes on average, as `max_work` counts it."""
        return self._estimator.cost

    @property
    def nbytes(self) -> int:
        """The memory that the particles and tables take, and a merging filter's window."""
        window = self._window.nbytes if self._window else 0
        return self._estimator.nbytes + window + 5 * self._recipe.model.table_data.nbytes

    def update(self, observation: Any, *, now: float | None = None) -> Estimate:
        """Apply one observation.

        `now`, in seconds since 1970, is the time on the `arrival` clock; a date-time over a day
        after it is refused.
        """
        if (window := self._window) is not None:
            try:
                window, estimate = window.take_one(observation, self._layout, now)
                return estimate
            finally:
                self._follow(window)
        row, position = self._reader.read(observation, self._position, None, now)
        return self._step(row, position)

    def _merge(
        self,
        window: Window,
        observations: list[Any],
        now: float | None,
        on_error: str,
        max_work: float | None,
    ) -> Batch:
        check = None if max_work is None else partial(self._check_work, limit=max_work)
        try:
            window, batch = window.take(observations, self._layout, now, on_error, check)
            return batch
        finally:
            self._follow(window)

    def _follow(self, window: Window) -> None:
        self._window, self._estimator = window, window.estimator
        self._position, self._seq = window.position, window.seq

    def _new_window(self) -> Window | None:
        if self._config.late != "merge":
            return None
        return Window(self._config, self._reader, self._estimator, self._maker())

    def _accept(self, record: Record, row: Row, position: Position) -> Estimate:
        times, seq = self._times, self._seq + 1
        earlier = times[0] if times and len(times) == times.maxlen else None
        self._position, self._seq = position, seq
        if times is not None:
            times.append(position.echo)
        return Estimate(self._layout, record, row, seq, position.echo, earlier)

    def update_many(
        self,
        observations: Iterable[Any],
        *,
        now: float | None = None,
        on_error: Literal["abort", "skip"] = "abort",
        max_work: float | None = None,
    ) -> Batch:
        """Apply observations in order, with the same numbers as `update` gives.

        With "abort", one that is refused raises, with its `details["index"]`, and none is applied.
        If they would take more than about `max_work` seconds, `WorkLimitError` is raised at once.
        """
        if on_error not in ("abort", "skip"):
            raise ValueError(f"on_error is 'abort' or 'skip', not {on_error!r}")
        observations = list(observations)
        if self._window is not None:
            return self._merge(self._window, observations, now, on_error, max_work)
        if len(observations) == 1:
            return self._update_one(observations[0], now, on_error, max_work)
        arrivals = self._reader.arrivals(len(observations), self._position, now)
        batch, position = Batch(), self._position
        read: list[tuple[int, Row, Position]] = []
        for index, (observation, arrival) in enumerate(zip(observations, arrivals, strict=True)):
            try:
                row, position = self._reader.read(observation, position, arrival, now)
                read.append((index, row, position))
            except ObservationError as error:
                reject(batch, index, error, on_error)
        self._check_work([row for _, row, _ in read], max_work)
        try:
            batch.readings = [self._reader.resolved(row, position) for _, row, position in read]
            batch.estimates = self._apply([(row, position) for _, row, position in read])
        except NoParticleLeftError as failure:
            index, _, position = read[failure.done]
            reject(batch, index, model_failure(position), on_error)
            with self._rolled_back_on_error():
                return self._update_singly(observations, arrivals, now)
        return batch

    def _update_one(
        self, observation: Any, now: float | None, on_error: str, max_work: float | None
    ) -> Batch:
        """A batch of one, as most of a service's are. One step is atomic, so nothing is copied."""
        try:
            row, position = self._reader.read(observation, self._position, None, now)
            if max_work is not None and max(row[TRANSITIONS], 1) * self._estimator.cost > max_work:
                self._check_work([row], max_work)
            return Batch([self._step(row, position)], [self._reader.resolved(row, position)], [])
        except ObservationError as error:
            reject(batch := Batch(), 0, error, on_error)
            return batch

    def _step(self, row: Row, position: Position) -> Estimate:
        try:
            record = self._estimator.step(row)
            if self._times is not None:
                return self._accept(record, row, position)
            # `_accept` with no lag, written out to spare every reading a call.
            self._position, self._seq = position, self._seq + 1
            return Estimate(self._layout, record, row, self._seq, position.echo)
        except NoParticleLeftError:
            raise model_failure(position) from None
        except BaseException:
            # Ctrl-C is mostly raised just as the compiled step returns, with the particles moved.
            if self._estimator.steps - self._uncounted > self._seq:
                self._accept((), (), position)
            raise

    def _apply(self, read: list[tuple[Row, Position]]) -> list[Estimate]:
        if not read:
            return []
        with self._rolled_back_on_error():
            records = self._estimator.advance(np.array([row for row, _ in read])).tolist()
            return [self._accept(new, *each) for new, each in zip(records, read, strict=True)]

    @contextmanager
    def _rolled_back_on_error(self) -> Iterator[None]:
        """Work on copies, and go back to the originals after any exception."""
        kept = self._estimator, self._position, self._seq, self._times
        try:
            self._estimator, self._times = self._estimator.copy(), copy(self._times)
            yield
        except BaseException:
            self._estimator, self._position, self._seq, self._times = kept
            raise

    def _update_singly(
        self, observations: list[Any], arrivals: Sequence[int | None], now: float | None
    ) -> Batch:
        """Once a step fails, the times of the readings after it depend on which others do."""
        batch = Batch()
        for index, (observation, arrival) in enumerate(zip(observations, arrivals, strict=True)):
            try:
                row, position = self._reader.read(observation, self._position, arrival, now)
                batch.estimates.append(self._step(row, position))
                batch.readings.append(self._reader.resolved(row, position))
            except ObservationError as error:
                reject(batch, index, error, "skip")
        return batch

    def _check_work(self, rows: list[Row], limit: float | None) -> None:
        if limit is not None:
            transitions = sum([max(row[TRANSITIONS], 1) for row in rows])
            seconds = transitions * self.cost
            if seconds > limit:
                seconds = transitions * min(self.cost, self._cost_without_replay)
            if seconds > limit:
                raise WorkLimitError(
                    f"{transitions:,.0f} transitions would take about {seconds:.3g} s, "
                    f"and the limit is {limit:g} s; send fewer at a time, or use fewer particles"
                )

    @cached_property
    def _cost_without_replay(self) -> float:
        """A batch is not refused because `auto` chose the dearer learner."""
        config = self._config
        if self._own.plan.replays and config.learning == "auto":
            with suppress(ConfigError):
                return estimator_for(recipe_without_replay(config, self._own.model), config).cost
        return math.inf

    def run(self, data: Any) -> dict[str, NDArray[Any]]:
        """Apply an array, a data frame or a mapping of columns, in which NaN is missing.

        Returns a column for each number of the estimates, such as `state.level.mean`.
        """
        observations = observations_of(data, self.channels + self.inputs)
        return columns_of(self.update_many(observations).estimates)

    def forecast(
        self,
        steps: int = 1,
        dt: float | None = None,
        inputs: Sequence[Mapping[str, float]] | Mapping[str, float] | None = None,
        *,
        max_work: float | None = None,
    ) -> list[dict[str, Any]]:
        """The `t`, `state` and `observed` of each of the next `steps` times, `dt` apart."""
        future = self._reader.future(self._position, steps, dt, inputs)
        rows: list[Row] = [row for row, _ in future]
        self._check_work(rows, max_work)
        try:
            records = self._estimator.forecast(np.array(rows)).tolist()
        except NoParticleLeftError as failure:
            raise model_failure(future[failure.done][1]) from None
        return [
            {
                "t": position.echo,
                "state": self._layout.summaries("state", record),
                "observed": {
                    name: {"mean": channel["predicted"], "sd": channel["sd"]}
                    for name, channel in self._layout.observed(record, row).items()
                },
            }
            for (row, position), record in zip(future, records, strict=True)
        ]

    def particles(self) -> dict[str, Any]:
        """The `weights`, which sum to one, and each particle's `state` and `params`.

        A state that is integrated out is drawn. Before the first observation there is no state.
        """
        weights, states, params = self._estimator.sample(self._config.particles)
        return {"weights": weights, "state": states if self._seq else {}, "params": params}

    def reset(self, keep_params: bool = False) -> None:
        """Start time, the state and `seq` again; and the parameters too, unless they are kept."""
        if keep_params:
            self._estimator.restart()
        else:
            self._adopted_at = None
            self._use(self._own)
        self._set_position(START, 0)
        self._times = deque(maxlen=self._config.lag) if self._config.lag else None
        self._window = self._new_window()

    def adopt(
        self,
        params: Mapping[str, Any],
        readings: Iterable[Any],
        fitted: int | None = None,
        *,
        max_work: float | None = None,
    ) -> None:
        """Go on with a value for each unknown parameter, which is held, or with posterior draws.

        `readings` are the history, oldest first, up to this filter's last reading; the state is
        filtered from them again. Only the first `fitted` of them, by default all, went into the
        fit: draws learn from the rest. `seq`, `t` and `loglik` stay as they are.
        """
        rows, positions, position = [], [], START
        reader = Reader(self._own.model, self._config)
        for index, reading in enumerate(map(unmarked, readings) if self._window else readings):
            try:
                row, position = reader.read(reading, position)
            except ObservationError as error:
                reject(Batch(), index, error, "abort")
            rows.append(row)
            positions.append(position)
        if not position.is_at(self._position) or len(rows) > self._seq:
            raise ObservationError(
                f"the readings must be this filter's latest: it has had {self._seq:,}, up to "
                f"t = {self.t}, and these are {len(rows):,}, up to t = {position.echo}",
                code="invalid_adoption",
                pointer="/readings",
            )
        table = np.array(rows).reshape(-1, width(self.channels, self.inputs))
        fitted = len(rows) if fitted is None else fitted
        cadence = (
            self._estimator.cadence if isinstance(self._estimator, Paced) else self._adopted_at
        )
        config = at_cadence(self._config, cadence or 0)
        adoption = Adoption(config, self._own.plan, params, table, fitted)
        loglik = float(self._estimator.save().get(LOGLIK, [0])[0])
        cut = len(rows)
        if self._window:  # The last readings are left to the window, which takes its checkpoints.
            cut = self._window.shared_from(table, 0 if adoption.holds else fitted)
            adoption = Adoption(config, self._own.plan, params, table[:cut], min(fitted, cut))
            self._check_work(rows[cut:], max_work)
        estimator = adoption.estimator(self._seq - len(rows) + cut, loglik, max_work)
        if self._window:
            new = partial(estimator_for, adoption.recipe, config)
            self._window = self._window.adopted(estimator, new, table, positions, cut)
        self._adopted_at = cadence or 0
        self._use(adoption.recipe, estimator)
        self._set_position(self._position, self._seq)
        if self._times is not None:
            self._times = deque((each.echo for each in positions), self._times.maxlen)

    def snapshot(self) -> bytes:
        """The whole filter, for `Filter.restore` in this release or any later one."""
        header = {
            "config": self.config,
            "plan": asdict(self._recipe.plan),
            "seq": self._seq,
            "position": self._position,
            "times": list(self._times or ()),
        }
        if self._recipe.plan != self._own.plan:
            header["plan_before_adoption"] = asdict(self._own.plan)
        if self._adopted_at is not None and adapts(self._own.model, self._config):
            header["cadence"] = self._adopted_at
        arrays = self._estimator.save()
        if self._window:
            header["window"], earlier = self._window.save()
            arrays = arrays | earlier
        return snapshot.encode(header, arrays)

    @classmethod
    def restore(cls, data: bytes) -> Self:
        """The filter that gave this `snapshot()`. It goes on exactly as that one would have."""
        header, arrays = snapshot.decode(data)
        restored = cls.__new__(cls)
        own = header.get("plan_before_adoption")
        restored._set_up(resolve(header["config"]), Plan(**own or header["plan"]))
        if own or "cadence" in header:
            restored._adopted_at = header.get("cadence", 0)
            config = at_cadence(restored._config, header.get("cadence", 0))
            restored._use(recipe_for(config, Plan(**header["plan"])))
            restored._window = restored._new_window()
        if restored._window:
            restored._window.load(header, arrays)
        else:
            restored._estimator.load(arrays)
        restored._set_position(Position(*header["position"]), header["seq"])
        if restored._times is not None:
            restored._times.extend(header["times"])
        return restored

    def __reduce__(self) -> tuple[Any, ...]:
        # The engine holds addresses, which a copy made field by field would share.
        return type(self).restore, (self.snapshot(),)
