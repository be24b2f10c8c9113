"""`replay`: adaptive importance sampling of the parameters, over filters that have no noise.

A reading reweights the points. When too few count, new ones are drawn near the posterior, and
their filters are run over the kept readings. There is no resampling and no MCMC, so no error builds
up, and the effective sample size is a true check. The posterior narrows as 1 / sqrt(n), so renewals
grow rare, and the replays cost a constant factor.

One reading does a bounded slice of a replay. The old points answer until the new have caught up.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from smc_core.config import Config
from smc_core.engine.estimator import NoParticleLeftError, Record
from smc_core.engine.recipes import Recipe
from smc_core.errors import SnapshotError
from smc_core.estimators.replay.checkpoint import Checkpoint, Surrogate, under, within
from smc_core.estimators.replay.fitting import moments
from smc_core.estimators.replay.generation import Unknowns
from smc_core.estimators.replay.kept_rows import KeptRows
from smc_core.estimators.replay.past import Past, checkpoint_of, most_rows
from smc_core.estimators.replay.points import EnginePoints
from smc_core.estimators.replay.renewal import Renewals
from smc_core.estimators.replay.schedule import Schedule
from smc_core.graph.program import Array
from smc_core.methods.feynman_kac import LOGLIK, Key
from smc_core.methods.filters.tail_cutoff import is_huge
from smc_core.methods.interface import FAR_TRAVEL, FEW_POINTS, OTHER_MODES
from smc_core.readings.row import TRANSITIONS, Row, channel_fields, width
from smc_core.samplers.likelihood import is_near

#: The bytes of kept rows. Grids take more of a stream's 2 MB than other filters do.
_ROW_BYTES, _ROW_BYTES_WITH_GRIDS = 2**20, 720_000
#: How many times a row is replayed in all, on a stream that suits its model.
_USUAL_REPLAYS = 3
#: The tails' weights are checked half this many times while a stream doubles in length. Beside a
#: filter as cheap as Kalman's, checks are also at least the second number of readings apart.
_CHECKS, _PERIOD = 256, 32
#: The fewest and the most rows of a batch that are tried together.
_FEWEST_TOGETHER, _MOST_TOGETHER = 8, 64
#: A sign warns when it is above 1.
_RAISED = 2.0


class Replay:
    """An `Estimator`."""

    def __init__(self, recipe: Recipe, config: Config) -> None:
        self._recipe, self._config, self._has_starts = recipe, config, bool(recipe.starts)
        # Parameters that are held get their values from `hold`, or from a snapshot.
        unknowns = Unknowns(
            recipe, config, dict.fromkeys(recipe.plan.learned.get("fixed", ()), 1.0)
        )
        self.particles = unknowns.most
        self.record: Mapping[Key, int] = _hiding(recipe.starts, recipe.compiled.record)
        self._believed, self._ess = self.record["believed",], self.record["ess",]
        #: Where grids give a row's surprise, which is kept beside it.
        self._surprise = self.record.get(("surprise",))
        fields = width(tuple(recipe.model.observations), tuple(recipe.model.inputs))
        kept = fields + bool(self._surprise)
        budget = _ROW_BYTES_WITH_GRIDS if self._surprise else _ROW_BYTES
        rows = KeptRows(np.zeros((0, kept)), fields, most_rows(8 * kept, budget, config.forgetting))
        self._renewals = Renewals(unknowns, config, self.record, Past(rows, Checkpoint()))
        self._watch()

    def _watch(self) -> None:
        """Set the ESS below which, and the step from which, a reading needs `_attend`."""
        renewals = self._renewals
        self._least_ess = max(renewals.schedule.trigger, renewals.trusted)
        is_busy = renewals.pending or renewals.is_doubtful or renewals.is_scattered
        period = max(1 << (self.steps // _CHECKS).bit_length(), 1 if self._surprise else _PERIOD)
        check = (self.steps // period + 1) * period if renewals.checks_tails else math.inf
        self._due = 0 if is_busy else min(renewals.past.due, renewals.schedule.next_search, check)

    @property
    def cost(self) -> float:
        filters = self._renewals.live.filters
        return filters.cost + _USUAL_REPLAYS * filters.replay_cost

    @property
    def nbytes(self) -> int:
        renewals = self._renewals
        pending = renewals.pending.nbytes if renewals.pending else 0
        return renewals.live.nbytes + pending + renewals.past.nbytes

    @property
    def shared_bytes(self) -> int:
        return self._renewals.past.rows.shared_bytes

    @property
    def steps(self) -> int:
        return self._renewals.drawn.filters.steps if self._renewals.drawn else 0

    def step(self, row: Row) -> Record:
        """Keep the row and reweight the points. Most readings need no more than that."""
        renewals = self._renewals
        filters, rows = (renewals.drawn or renewals.live).filters, renewals.past.rows
        before = filters.steps
        if self._has_starts and row[TRANSITIONS] < 0 and before > 0 and self._has_used_starts():
            return self._step_from_new_starts(row)
        rows.write(before, row)
        record = filters.step(row)
        is_ordinary = record[self._ess] >= self._least_ess and record[self._believed]
        if self._surprise:
            rows.between(before, before + 1)[0, -1] = record[self._surprise]
            is_ordinary = is_ordinary and not renewals.is_inexact(record)
        if is_ordinary and before + 1 < self._due:
            return record
        with np.errstate(all="ignore"):
            return self._attend(row, list(record))

    def _attend(self, row: Row, record: list[float]) -> Record:
        """What a step needs beyond reweighting. It gives the record of the points that answer."""
        renewals, step, at = self._renewals, self.steps, self.record
        past, channels = renewals.past, tuple(self._recipe.model.observations)
        readings = past.rows.between(step - 1, step)[0, channel_fields(len(channels))]
        try:
            if record[self._believed] or (
                is_near(row, record, at, channels) and not is_huge(readings)
            ):
                record = renewals.tend(row, record, is_read=not np.isnan(readings).all())
        finally:
            if not record[self._believed]:
                readings[:] = np.nan
        if self._surprise:
            # Points that have just taken over may have needed deeper tails for this row.
            kept = past.rows.between(step - 1, step)[0]
            kept[-1] = max(kept[-1], record[self._surprise])
        is_trusted = record[self._ess] >= renewals.trusted
        if step >= past.due:
            renewals.past = past.tended(renewals.live, step, is_trusted, self._config.forgetting)
            if renewals.pending and renewals.pending.replayed < renewals.past.rows.first:
                renewals.pending = None
        record[at[FEW_POINTS,]] = _RAISED * (not is_trusted)
        record[at[OTHER_MODES,]] = _RAISED * (renewals.is_scattered or renewals.is_searching)
        record[at[FAR_TRAVEL,]] = _RAISED * renewals.is_doubtful
        record[at["collapse_score",]] = _RAISED * renewals.is_inexact(record)
        self._watch()
        return record

    def _has_used_starts(self) -> bool:
        past = self._renewals.past
        return self.steps > past.rows.first or bool(past.base.states)

    def _step_from_new_starts(self, row: Row) -> Record:
        """A restart draws the states' starts anew, so only the parameters' posterior is kept."""
        twin, step, live = self.copy(), self.steps, self._renewals.live
        renewals, proposal, base = twin._renewals, None, Checkpoint()
        with np.errstate(all="ignore"):
            if count := renewals.unknowns.own_count:
                whole = Surrogate.of(live.evaluated(), live.proposal)
                kept = Surrogate(whole.mixture.marginal(count), misfit=whole.skew / 2)
                rng = np.random.default_rng([self._config.seed or 0, step, 1])
                fresh = renewals.unknowns.prior_points(rng)
                fresh[:, :count] = kept.mixture.propose(len(fresh), rng)[0]
                proposal, base = moments(fresh), Checkpoint(kept)
            renewals.past = renewals.past.anew(base, step)
            renewals.take_over(renewals.draw(proposal, 0), step, self._loglik())
        twin._watch()
        record = twin.step(row)
        vars(self).update(vars(twin))
        return record

    def hold(self, values: Array) -> None:
        """Before any row, fix the parameters, so that only the states' starts are learned.

        It counts as a step, since an estimator with none has nothing to save.
        """
        held, past = (
            dict(zip(self._recipe.model.params, values.tolist(), strict=True)),
            self._renewals.past,
        )
        unknowns = Unknowns(self._recipe, self._config, held)
        renewals = Renewals(unknowns, self._config, self.record, past.anew(Checkpoint(), 1))
        with np.errstate(all="ignore"):
            renewals.take_over(renewals.draw(None, 0), 1, 0.0)
        self._renewals = renewals
        self._watch()

    def start_from(self, draws: Array, rows: Array) -> None:
        """Take `draws`, (parameters, m), as the posterior given `rows`, the stream so far."""
        renewals, step = self._renewals, len(rows)
        with np.errstate(all="ignore"):
            posterior = renewals.unknowns.fitted_to(draws)
            if self._has_starts:
                # The draws say nothing of the starts, whose law given them comes from the rows.
                whole = self.copy()
                whole.advance(rows)
                posterior = posterior.extended(whole._renewals.live.moments())
            drawn, surrogate = renewals.draw(posterior, 0), Surrogate(posterior)
            drawn.filters.replay(rows, step)
            is_valid = drawn.filters.logliks > -np.inf
            if not is_valid.any():
                raise NoParticleLeftError
            # The rows have had their say in `posterior`, so here they only moved the states.
            renewals.unknowns.begin(drawn, Checkpoint(surrogate))
            log_ratios = np.where(is_valid, drawn.log_ratios, -np.inf)
            drawn = replace(drawn, log_ratios=log_ratios, replayed=step)
            renewals.past = renewals.past.anew(checkpoint_of(drawn, surrogate), step)
            renewals.take_over(drawn, step, 0.0)
        self._watch()

    def _loglik(self) -> float:
        return float(self._renewals.live.filters.save()[LOGLIK][0])

    def set_loglik(self, loglik: float) -> None:
        self._renewals.live.filters.set_loglik(loglik)

    def advance(self, rows: Array) -> Array:
        """As `step` would. Rows that need no more than reweighting go to the engine together."""
        records, done, wanted = np.empty((len(rows), len(self.record))), 0, _FEWEST_TOGETHER
        while done < len(rows):
            room = self._renewals.past.rows.room_after(self.steps)
            most = int(min(wanted, room, self._due - 1 - self.steps, len(rows) - done))
            if most >= _FEWEST_TOGETHER and not (self._surprise or self._has_starts):
                taken = self._take_ordinary(rows[done : done + most])
                records[done : done + len(taken)], done = taken, done + len(taken)
                if len(taken) == most:
                    wanted = min(2 * wanted, _MOST_TOGETHER)
                    continue
                wanted = max(wanted // 4, _FEWEST_TOGETHER)
            try:
                records[done] = self.step(rows[done].tolist())
            except NoParticleLeftError:
                raise NoParticleLeftError(done) from None
            done += 1
        return records

    def _take_ordinary(self, rows: Array) -> Array:
        """Apply the `rows` that come before the first which needs `_attend`; give their records."""
        filters, step = self._renewals.live.filters, self.steps
        assert isinstance(filters, EnginePoints)
        self._renewals.past.rows.write_all(step, rows)
        return filters.advance_while(rows, self._least_ess)

    def forecast(self, rows: Array) -> Array:
        if self._has_starts and rows[0, TRANSITIONS] < 0:
            return self.copy().advance(rows)  # which draws the starts anew
        return self._renewals.live.filters.forecast(rows)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._renewals = self._renewals.copy()
        return twin

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        weights, states, values = self._renewals.live.filters.sample(wanted)
        # There may be fewer points for a while, which are then repeated.
        points = np.arange(self.particles) % len(weights)
        shares = weights[points] / np.bincount(points)[points]
        params = {name: values[name][points] for name in self._recipe.model.params}
        return shares, {name: column[points] for name, column in states.items()}, params

    def restart(self) -> None:
        self.set_loglik(0.0)

    def save(self) -> dict[str, Array]:
        renewals, step = self._renewals, self.steps
        if not step:
            return {}
        saved = {
            LOGLIK: np.array([self._loglik()]),
            "held": np.array([*renewals.unknowns.held.values()]),
            "schedule": renewals.schedule.save(),
            "doubtful": np.array([renewals.is_doubtful, renewals.is_scattered], float),
        }
        saved |= under("live", renewals.live.save())
        saved |= under("pending", renewals.pending.save() if renewals.pending else {})
        return saved | under("past", renewals.past.save(step))

    def load(self, saved: Mapping[str, Array]) -> None:
        if not saved:
            return
        try:
            held = dict(zip(self._renewals.unknowns.held, saved["held"].tolist(), strict=True))
            unknowns = Unknowns(self._recipe, self._config, held)
            renewals = Renewals(
                unknowns, self._config, self.record, Past.load(within("past", saved))
            )
            renewals.drawn, renewals.pending = (
                unknowns.load(part) if (part := within(name, saved)) else None
                for name in ("live", "pending")
            )
            renewals.schedule = Schedule.load(saved["schedule"])
            renewals.is_doubtful, renewals.is_scattered = map(bool, saved["doubtful"])
            renewals.live.filters.set_loglik(float(saved[LOGLIK][0]))
        except (KeyError, ValueError) as fault:
            raise SnapshotError(f"the snapshot is not of this `replay` stream: {fault}") from None
        self._renewals = renewals
        self._watch()


def _hiding(starts: tuple[str, ...], record: dict[Key, int]) -> dict[Key, int]:
    """A start is no parameter of the user's, so it goes in a group that estimates leave out."""
    if not starts:
        return record
    return {
        ("starts", key[1], key[2]) if len(key) == 3 and key[1] in starts else key: at
        for key, at in record.items()
    }
