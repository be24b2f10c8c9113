"""`Filter`: a config in, and an estimate for each observation."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from smc_core import sizes, snapshot
from smc_core.adoption import Adoption
from smc_core.alarms.detector import shallow_copy
from smc_core.alarms.events import Event
from smc_core.alarms.foresight import FORECAST_SECONDS, Horizon, foreseeing, horizons_of, plain
from smc_core.alarms.rules import rules_of
from smc_core.alarms.threshold import levels_for
from smc_core.alarms.watch import ARRAYS, Watch
from smc_core.batch import Batch, reject
from smc_core.columns import columns_of
from smc_core.config import Config, resolve
from smc_core.engine.estimator import Estimator, ancestors_of
from smc_core.engine.recipes import Recipe, recipe_for
from smc_core.errors import ObservationError
from smc_core.estimate import Time
from smc_core.estimators.paced import Paced, adapts, at_cadence
from smc_core.estimators.selection import estimator_for
from smc_core.forecasts import forecast_steps
from smc_core.language.model import visible
from smc_core.layout import Layout
from smc_core.merging import Window, unmarked
from smc_core.methods.feynman_kac import LOGLIK
from smc_core.methods.planning.planner import Plan
from smc_core.readings import START, Position, Reader
from smc_core.readings.series import Series
from smc_core.running import Remarks, run_series
from smc_core.time_index import Period, with_times
from smc_core.updating import Updater


class Filter(Updater):
    """An online filter. The arguments are the keys of a stream's config.

    A call that is refused leaves the filter as it was; one that is interrupted is applied whole or
    not at all, and `seq` says which. One thread may use a filter at a time.
    """

    #: After an adoption, the cadence that the priors had adapted to; 0 if they had not.
    _adopted_at: float | None
    #: If `run` was last given periods, the seq and the period of its last reading.
    _period: tuple[int, Period] | None
    #: How far ahead each reading is forecast, for the alarms that have `within`.
    _horizons: list[Horizon]

    def __init__(self, /, **config: Any) -> None:
        self._set_up(resolve(config), None)

    def _set_up(self, config: Config, plan: Plan | None) -> None:
        self._config, self._own = config, recipe_for(config, plan)
        self._reader = Reader(self._own.model, config)
        self._engine_config, self._horizons, self._watch = config, [], None
        if rules := rules_of(config.alarms, config.time_unit):
            levels = levels_for(rules, self._own.model, config)
            self._engine_config = config.model_copy(update={"alarms": None, "quantiles": levels})
            self._own = recipe_for(self._engine_config, plan)
            self._horizons = horizons_of(rules, self._own.model, config)
        self.reset()

    def _sibling(self, seed: int) -> Self:
        """A new filter of this one's config and plan, but for the seed. This one must be unused.

        It is made many times sooner, because the two share all that no reading changes.
        """
        new, reseeded = type(self).__new__(type(self)), {"seed": seed}
        new._config = new._engine_config = self._config.model_copy(update=reseeded)
        if self._engine_config is not self._config:
            new._engine_config = self._engine_config.model_copy(update=reseeded)
        new._own, new._recipe, new._layout = self._own, self._recipe, self._layout
        new._horizons, new._alarm_work, new._adopted_at = self._horizons, self._alarm_work, None
        new._reader, new._watch = shallow_copy(self._reader), self._watch and self._watch.copy()
        new._estimator = new._maker()()
        new._start()
        return new

    def _use(
        self, recipe: Recipe, estimator: Estimator | None = None, is_carried: bool = False
    ) -> None:
        self._recipe = recipe
        self._estimator = estimator or self._maker()()
        self._layout = Layout(self._estimator, self._config, self.channels, recipe, is_carried)
        if rules := rules_of(self._config.alarms, self._config.time_unit):
            watch = Watch(rules, self._layout, recipe, self._engine_config.quantiles)
            if self._watch:
                watch.load(*self._watch.save())
            self._watch = watch
            transitions = sum(horizon.transitions for horizon in self._horizons)
            self._alarm_work = transitions, watch.cost + FORECAST_SECONDS * len(self._horizons)

    def _maker(self) -> Callable[[], Estimator]:
        """What makes an estimator that has seen nothing, for the recipe in use."""
        recipe, config = self._recipe, self._engine_config
        if self._adopted_at is None and adapts(self._own.model, config):
            return self._foreseeing(partial(Paced, recipe, config, self._reader.is_dated))
        config = at_cadence(config, self._adopted_at or 0)
        return self._foreseeing(partial(estimator_for, recipe, config))

    def _foreseeing(self, new: Callable[[], Estimator]) -> Callable[[], Estimator]:
        horizons, model = self._horizons, self._own.model
        return (lambda: foreseeing(new(), horizons, model)) if horizons else new

    def _new_window(self) -> Window | None:
        if self._config.late != "merge":
            return None
        return Window(self._config, self._reader, self._estimator, self._maker())

    def _set_position(self, position: Position, seq: int) -> None:
        self._reader.kind = position.kind
        self._placed, self._seq = position, seq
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
        """Roughly how many seconds a transition takes on average, as `max_work` counts it.

        It includes what alarms do after a reading, such as the forecasts for `within`.
        """
        transitions, seconds = self._alarm_work
        return (1 + transitions) * self._estimator.cost + seconds

    @property
    def raised_alarms(self) -> list[Event]:
        """For each alarm that is raised now, the event that raised it."""
        return [event.copy() for event in self._watch.raised.values()] if self._watch else []

    @property
    def nbytes(self) -> int:
        """The memory that the particles, tables and alarms take, and a merging filter's window."""
        window, watch = self._window, self._watch
        others = (window.nbytes if window else 0) + (watch.nbytes if watch else 0)
        return self._estimator.nbytes + others + 5 * self._recipe.model.table_data.nbytes

    @property
    def peak_bytes(self) -> int:
        """The most memory that it takes at once, in a step, a copy or a snapshot.

        A new filter has touched none of its particles' memory, so this can be read first.
        """
        tables = 5 * self._recipe.model.table_data.nbytes
        alarms = sizes.COPIES * self._watch.nbytes if self._watch else 0
        return sizes.peak_bytes(self._estimator, self._recipe, self._layout) + tables + alarms

    @property
    def estimate_bytes(self) -> int:
        """The most that an estimate's JSON takes, less its warnings."""
        return sizes.estimate_bytes(self._layout)

    def batch_bytes(self, count: int, keep: int | None = None) -> int:
        """The most memory, beyond `peak_bytes`, that `update_many` takes for so many readings."""
        return sizes.batch_bytes(self._layout, self._reader.width, count, keep)

    def forecast_bytes(self, steps: int) -> int:
        """The most that a forecast's JSON takes."""
        return sizes.forecast_bytes(self._layout, steps)

    def run(self, data: Any) -> dict[str, NDArray[Any]]:
        """Apply an array, a data frame or a mapping of columns, in which NaN is missing.

        Returns a column for each number of the estimates, such as `state.level.mean`.
        """
        names = self.channels + self.inputs
        before = self._period[1] if self._period and self._period[0] == self._seq else None
        data, period = with_times(data, names, self._config, self._position, before)
        series = Series(data, names)
        if self._window is None and len(series) > 1:
            columns = self._run_series(series)
        else:
            estimates = self.update_many(series.observations()).estimates
            columns = columns_of(estimates)
            if self._watch and estimates:
                columns.pop("alarms", None)
                columns |= self._watch.columns(estimates)
        self._period = (self._seq, period) if period else self._period
        return columns

    def _run_series(
        self, series: Series, remarks: Remarks | None = None
    ) -> dict[str, NDArray[Any]]:
        """`run`, for a filter that does not merge. `motes filter` asks for the `remarks`."""
        with self._rolled_back_on_error():
            parts = self._reader, self._estimator, self._layout
            columns, end = run_series(
                series, *parts, self._position, self._seq, self._times, self._watch, remarks
            )
            self._placed, self._seq = end, self._seq + len(series)
        return columns

    def forecast(
        self,
        steps: int = 1,
        dt: float | None = None,
        inputs: Sequence[Mapping[str, float]] | Mapping[str, float] | None = None,
        *,
        max_work: float | None = None,
    ) -> list[dict[str, Any]]:
        """The `t`, `state` and `observed` of each of the next `steps` times, `dt` apart."""
        return list(self.iter_forecast(steps, dt, inputs, max_work=max_work))

    def iter_forecast(
        self,
        steps: int = 1,
        dt: float | None = None,
        inputs: Sequence[Mapping[str, float]] | Mapping[str, float] | None = None,
        *,
        max_work: float | None = None,
    ) -> Iterator[dict[str, Any]]:
        """`forecast`, a step at a time. It is computed, or refused, before this returns."""
        future = self._reader.future(self._position, steps, dt, inputs)
        self._check_work([row for row, _ in future], max_work, are_readings=False)
        return forecast_steps(self._estimator, self._layout, future)

    def particles(self) -> dict[str, Any]:
        """The `weights`, which sum to one, and each particle's `state`, `params` and `ancestors`.

        A state that is integrated out is drawn. Before the first observation there is no state.
        An ancestor is an index into the particles as they were before the latest observation.
        """
        weights, states, params = self._estimator.sample(self._config.particles)
        ancestors = ancestors_of(self._estimator) if self._seq else None
        state = {name: states[name] for name in visible(states)} if self._seq else {}
        return {"weights": weights, "state": state, "params": params, "ancestors": ancestors}

    def reset(self, keep_params: bool = False) -> None:
        """Start time, the state and `seq` again; and the parameters too, unless they are kept.

        Alarms start afresh, with none raised.
        """
        self._watch = None
        if keep_params:
            self._estimator.restart()
            self._use(self._recipe, self._estimator)
        else:
            self._adopted_at = None
            self._use(self._own)
        self._start()

    def _start(self) -> None:
        self._set_position(START, 0)
        self._period = None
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
        table = np.array(rows).reshape(-1, reader.width)
        fitted = len(rows) if fitted is None else fitted
        paced = plain(self._estimator)
        cadence = paced.cadence if isinstance(paced, Paced) else self._adopted_at
        config = at_cadence(self._engine_config, cadence or 0)
        adoption = Adoption(config, self._own.plan, params, table, fitted)
        loglik = float(self._estimator.save().get(LOGLIK, [0])[0])
        cut = len(rows)
        if self._window:  # The last readings are left to the window, which takes its checkpoints.
            cut = self._window.shared_from(table, 0 if adoption.holds else fitted)
            adoption = Adoption(config, self._own.plan, params, table[:cut], min(fitted, cut))
            self._check_work(rows[cut:], max_work)
        estimator = adoption.estimator(self._seq - len(rows) + cut, loglik, max_work)
        estimator = foreseeing(estimator, self._horizons, self._own.model)
        if self._window:
            new = self._foreseeing(partial(estimator_for, adoption.recipe, config))
            self._window = self._window.adopted(estimator, new, table, positions, cut)
        self._adopted_at = cadence or 0
        self._use(adoption.recipe, estimator, is_carried=True)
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
        if self._adopted_at is not None:
            header["loglik_carried"] = self._layout.is_carried
        if self._period:
            header["period"] = [self._period[0], *self._period[1]]
        arrays = self._estimator.save()
        if self._window:
            header["window"], earlier = self._window.save()
            arrays = arrays | earlier
        if self._watch:
            header["alarms"], states = self._watch.save()
            arrays = arrays | states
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
            config = at_cadence(restored._engine_config, header.get("cadence", 0))
            is_carried = header.get("loglik_carried", True)
            restored._use(recipe_for(config, Plan(**header["plan"])), None, is_carried)
            restored._window = restored._new_window()
        if restored._watch:
            restored._watch.load(header.get("alarms", {}), arrays)
            arrays = {name: each for name, each in arrays.items() if not name.startswith(ARRAYS)}
        if restored._window:
            restored._window.load(header, arrays)
        else:
            restored._estimator.load(arrays)
        restored._set_position(Position(*header["position"]), header["seq"])
        if period := header.get("period"):
            restored._period = period[0], Period(*period[1:])
        if restored._times is not None:
            restored._times.extend(header["times"])
        return restored

    def __reduce__(self) -> tuple[Any, ...]:
        # The engine holds addresses, which a copy made field by field would share.
        return type(self).restore, (self.snapshot(),)
