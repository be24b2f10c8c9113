"""The change-point sampler as a filter's `Estimator`."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from smc_core.config import Config
from smc_core.engine.estimator import Record
from smc_core.errors import ObservationError, SnapshotError
from smc_core.estimators.change_points.paths import RatePrior
from smc_core.estimators.change_points.tracker import Settings, Tracker
from smc_core.methods.feynman_kac import Key
from smc_core.methods.planning.planner import refuse
from smc_core.readings import FIRST
from smc_core.readings.row import CHANNELS, DT, TRANSITIONS, Row
from smc_core.samplers.weighted_sample import Array, Indices, normalised, summary

#: A gap in which more changes than this are expected starts the rate again from its prior.
MAX_CHANGES_IN_A_GAP = 100
MAX_PARTICLES = 100_000

_SCALARS = (
    "believed",
    "added",
    "loglik",
    "ess",
    "resampled",
    "collapse_score",
    "rate_restarted",
    "prior_mismatch",
    "loglik_error",
)


def settings_for(prior: Sequence[float], config: Config) -> Settings:
    sweeps = config.moves or Settings.sweeps
    scheme, threshold = config.resampling, config.ess_threshold
    return Settings(RatePrior(*prior), config.particles, scheme, threshold, sweeps)


def is_too_long(row: Row, prior: RatePrior) -> bool:
    return row[DT] * prior.change_rate > MAX_CHANGES_IN_A_GAP


class ChangePoints:
    """A row's one channel is 1 for an event; anything else says that time passed with none."""

    def __init__(self, prior: Sequence[float], channel: str, config: Config) -> None:
        if config.step is not None:
            raise refuse("step", config, "change points run in continuous time; leave it out")
        if config.particles > MAX_PARTICLES:
            raise refuse("particles", config, f"each is a path, so the most is {MAX_PARTICLES:,}")
        self.particles, self._config = config.particles, config
        self._settings = settings_for(prior, config)
        self._steps, self._loglik = 0, 0.0
        #: Replaced by a step, and never changed, so that copies can share it.
        self._tracker: Tracker | None = None
        numbers = range(2 + len(config.quantiles))
        keys: list[Key] = [(name,) for name in _SCALARS]
        keys += [("state", name, at) for name in ("rate", "changes") for at in numbers]
        keys += [("observed", channel, at) for at in range(3)]
        self.record: Mapping[Key, int] = {key: at for at, key in enumerate(keys)}

    @property
    def cost(self) -> float:
        return (1 + self._settings.sweeps / 5) * (3e-4 + 4e-7 * self.particles)

    @property
    def nbytes(self) -> int:
        """What it can grow to."""
        settings = self._settings
        return int(8 * (settings.max_events + self.particles * 3 * (settings.max_knots + 8)))

    @property
    def steps(self) -> int:
        return self._steps

    def _rng(self, purpose: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._steps, purpose, self._config.seed or 0])

    def step(self, row: Row) -> Record:
        """Advance the paths over the row's `dt`, and give the estimate's numbers in the order of
        `record`.

        The first row, and one after a gap too long to cross, start the rate from its prior and add
        nothing to the log-likelihood.
        """
        rng, prior = self._rng(), self._settings.prior
        added, ess, resampled = 0.0, float(self.particles), False
        observed, too_long = [math.nan] * 3, is_too_long(row, prior)
        if self._tracker is None or row[TRANSITIONS] == FIRST or too_long:
            tracker = Tracker(self._settings, rng)
            tracker.variance = self._tracker.loglik_error**2 if self._tracker else 0.0
        else:
            tracker, gap = self._tracker.copy(), row[DT]
            observed = _expected(tracker.copy(), gap, rng)
            done = tracker.advance(tracker.paths.now + gap, row[CHANNELS] == 1, rng)
            added, ess, resampled = done.loglik_increment, done.ess, done.resampled
            if row[CHANNELS] != 1:
                observed[2] = min(1, 2 * math.exp(added))
        self._tracker, self._steps, self._loglik = tracker, self._steps + 1, self._loglik + added
        mismatch = prior.change_rate * tracker.paths.now > 10 + tracker.event_count
        scalars = [
            1,
            added,
            self._loglik,
            ess,
            resampled,
            0,
            too_long,
            mismatch,
            tracker.loglik_error,
        ]
        return [*map(float, scalars), *self._state(tracker), *observed]

    def _state(self, tracker: Tracker) -> list[float]:
        weights, levels = normalised(tracker.log_weights), self._config.quantiles
        rates, changes = tracker.paths.rates, tracker.changes
        return [*summary(weights, rates, levels), *summary(weights, changes, levels)]

    def advance(self, rows: Array) -> Array:
        return np.array([self.step(row) for row in rows.tolist()])

    def forecast(self, rows: Array) -> Array:
        """A record for each of `rows`, with the paths continued by their prior. Unlike in `step`, a
        row with no event is no evidence.
        """
        rng, records = self._rng(1), np.zeros((len(rows), len(self.record)))
        fresh = self._tracker is None or rows[0, TRANSITIONS] == FIRST
        tracker = (
            Tracker(self._settings, rng) if fresh or not self._tracker else self._tracker.copy()
        )
        for record, row in zip(records, rows.tolist(), strict=True):
            if is_too_long(row, self._settings.prior):
                raise ObservationError(
                    f"over {MAX_CHANGES_IN_A_GAP} changes are expected in one dt; shorten it",
                    pointer="/dt",
                )
            observed = _expected(tracker, row[DT], rng)
            record[len(_SCALARS) :] = [*self._state(tracker), *observed]
            tracker.forget(rng)
        return records

    def copy(self) -> Self:
        return copy.copy(self)

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        tracker = self._tracker or Tracker(self._settings, self._rng())
        state = {"rate": tracker.paths.rates.copy(), "changes": tracker.changes}
        return normalised(tracker.log_weights), state, {}

    def ancestors(self) -> Indices | None:
        return self._tracker.ancestors.copy() if self._tracker else None

    def restart(self) -> None:
        self._loglik, self._tracker = 0.0, None

    def save(self) -> dict[str, Array]:
        counters = {"@steps": np.array([float(self._steps)]), "@loglik": np.array([self._loglik])}
        return counters | (self._tracker.columns() if self._tracker else {})

    def load(self, saved: Mapping[str, Array]) -> None:
        try:
            self._steps, self._loglik = int(saved["@steps"][0]), float(saved["@loglik"][0])
            if "starts" in saved:
                self._tracker = Tracker(self._settings, self._rng())
                self._tracker.load(saved)
        except KeyError as lacking:
            raise SnapshotError(f"the snapshot lacks {lacking}") from None


def _expected(tracker: Tracker, gap: float, rng: np.random.Generator) -> list[float]:
    """Extend the paths unseen: the mean and sd of the gap's count of events, and the two-sided
    tail probability of waiting this long for one."""
    weights = normalised(tracker.log_weights)
    integrals = tracker.paths.extend(tracker.settings.prior, tracker.paths.now + gap, rng)
    mean, sd = summary(weights, integrals, ())
    longer, shorter = weights @ np.exp(-integrals), weights @ -np.expm1(-integrals)
    return [mean, math.sqrt(mean + sd**2), min(1, 2 * float(min(longer, shorter)))]
