"""The change-point sampler, advanced one reading at a time.

Only the recent past is kept and moved. Leaving the rest alone changes no target, so the cost and
the memory of a reading are bounded while the present rate stays exact, up to Monte Carlo error.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smc_core.engine.genealogy import loglik_error
from smc_core.estimators.change_points.moves import Moves
from smc_core.estimators.change_points.paths import EVENTS, START, Paths, RatePrior
from smc_core.samplers.tempering import tempering_step
from smc_core.samplers.weighted_sample import (
    Array,
    Indices,
    draw_ancestors,
    effective_size,
    equal_log_weights,
    log_sum,
)

#: A silence is crossed in at most this many stages, each of which keeps this share of the ESS.
MAX_STAGES, KEEP = 40, 0.5
#: Extra rounds of moves, while one shifts the mean log rate by over DRIFT standard errors.
MAX_SETTLING, DRIFT = 5, 2.0


@dataclass(frozen=True)
class Settings:
    prior: RatePrior
    particles: int
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    #: Sweeps of the moves after each resampling. One more follows every reading.
    sweeps: int = 5
    #: When more events or knots than these are kept, the older ones are forgotten.
    max_events: float = 4096
    max_knots: float = 32
    #: Off, the events are ignored and the paths must follow their prior: a check on the moves.
    likelihood: bool = True


@dataclass(frozen=True)
class Outcome:
    """What one reading did."""

    loglik_increment: float
    #: The lowest at any of its stages.
    ess: float
    resampled: bool


class Tracker:
    """The sampler's state. It holds no generator: each call is handed one."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.settings = settings
        self.paths = Paths.drawn(settings.prior, settings.particles, rng)
        self.log_weights = equal_log_weights(settings.particles)
        self.horizon = 0.0
        self.events: Array = np.empty(0)
        #: Draws of the number of knots before the horizon. They are not resampled with the
        #: paths, which would leave one value and claim that it was certain.
        self.forgotten: Array = np.zeros(settings.particles)
        #: The Monte Carlo variance of the log-likelihood, up to the latest resampling.
        self.variance = 0.0
        #: Each path's place before the latest reading.
        self.ancestors: Indices = np.arange(settings.particles)

    def copy(self) -> Tracker:
        twin = copy.copy(self)
        twin.paths = self.paths.copy()
        return twin

    @property
    def changes(self) -> Array:
        return self.forgotten + self.paths.segments - 1

    @property
    def event_count(self) -> float:
        return float(self.paths.table[EVENTS, 0, 0])

    @property
    def loglik_error(self) -> float:
        """The moves part a resampling's copies, so the spans between them count as independent."""
        ess = effective_size(self.log_weights)
        return loglik_error(self.variance, ess, self.settings.particles)

    def columns(self) -> dict[str, Array]:
        """The whole state, as named arrays of floats."""
        starts, counts, heights = self.paths.table
        return {
            "starts": starts,
            "counts": counts,
            "heights": heights,
            "segments": self.paths.segments.astype(np.float64),
            "log_weights": self.log_weights,
            "horizon": np.array([self.horizon]),
            "events": self.events,
            "forgotten": self.forgotten,
            "variance": np.array([self.variance]),
            "ancestors": self.ancestors.astype(np.float64),
        }

    def load(self, columns: Mapping[str, Array]) -> None:
        count = self.settings.particles
        table = np.array([columns[n].reshape(count, -1) for n in ("starts", "counts", "heights")])
        self.paths = Paths(table, columns["segments"].astype(np.intp))
        self.log_weights, self.horizon = columns["log_weights"], float(columns["horizon"][0])
        self.events, self.forgotten = columns["events"], columns["forgotten"]
        self.variance = float(columns.get("variance", [math.nan])[0])
        self.ancestors = columns.get("ancestors", self.ancestors).astype(np.intp)

    def advance(self, end: float, event: bool, rng: np.random.Generator) -> Outcome:
        """Take in a silence until the time `end`, and then an event if `event`.

        Each path r is continued from its prior, and log w += -integral(r dt), plus log r(end) for
        an event. A long silence is crossed in stages, each followed by resampling and MCMC moves.
        """
        increment, lowest, resampled = 0.0, math.inf, False
        self.ancestors = np.arange(self.settings.particles)
        for stage in range(MAX_STAGES):
            stop = end if stage == MAX_STAGES - 1 else self._next_stop(end)
            log_likelihoods = -self.paths.extend(self.settings.prior, stop, rng)
            if not self.settings.likelihood:
                log_likelihoods[:] = 0
            elif event and stop == end:
                log_likelihoods += np.log(self.paths.rates)
                self.paths.count_event()
                self.events = np.append(self.events, end)
            log_weights = self.log_weights + log_likelihoods
            log_ratio = log_sum(log_weights)
            self.log_weights, increment = log_weights - log_ratio, increment + log_ratio
            ess = effective_size(self.log_weights)
            lowest = min(lowest, ess)
            due = stop < end or ess < self.settings.ess_threshold * self.settings.particles
            if due := (due and self.settings.ess_threshold > 0) or self.settings.ess_threshold == 1:
                self.resample(rng)
            self._settle(1 + due * self.settings.sweeps, rng)
            self.forget(rng)
            resampled |= due
            if stop == end:
                break
        return Outcome(increment, lowest, resampled)

    def _next_stop(self, end: float) -> float:
        """How far a silence can be crossed before it tells the particles' rates too far apart."""
        now, rates = self.paths.now, self.paths.rates
        if not self.settings.likelihood or (end - now) * np.ptp(rates) < 1:
            return end
        step = tempering_step(self.log_weights, -rates, end - now, KEEP)
        return end if step >= end - now else now + step

    def resample(self, rng: np.random.Generator) -> None:
        ancestors = draw_ancestors(self.log_weights, self.settings.resampling, rng)
        self.variance = self.loglik_error**2
        self.paths, self.ancestors = self.paths.taken(ancestors), self.ancestors[ancestors]
        self.log_weights = equal_log_weights(len(ancestors))

    def move(self, sweeps: int, rng: np.random.Generator, recent: float = 0.5) -> None:
        earlier = self.event_count - len(self.events)
        exposure = float(self.settings.likelihood)
        moves = Moves(self.settings.prior, self.horizon, self.events, earlier, rng, exposure)
        with np.errstate(all="ignore"):
            for _ in range(sweeps):
                moves.sweep(self.paths, recent)

    def _settle(self, sweeps: int, rng: np.random.Generator) -> None:
        """Move the paths, and go on while the moves carry the present rate one way.

        That happens after an abrupt change, which few particles foresaw.
        """
        self.move(sweeps - 1, rng)
        weights = np.exp(self.log_weights)
        for _ in range(MAX_SETTLING):
            before = self.paths.rates.copy()
            self.move(1, rng)
            shifts = weights * np.log(self.paths.rates / before)
            if shifts.sum() ** 2 <= DRIFT**2 * (shifts @ shifts):
                break
            self.move(3, rng)

    def forget(self, rng: np.random.Generator) -> None:
        """Once there are too many events or knots, move the horizon forward and drop what lies
        before it.

        The dropped knots still count in `changes`.
        """
        settings, paths, horizon = self.settings, self.paths, self.horizon
        if len(self.events) > settings.max_events:
            horizon = float(self.events[len(self.events) // 2])
        if paths.segments.max() > settings.max_knots:
            column = int(settings.max_knots * 0.75)
            horizon = max(horizon, paths.table[START, paths.segments > column, column].max())
        if horizon > self.horizon or len(self.events) > settings.max_events:
            self.horizon = float(horizon)
            self.events = self.events[self.events > horizon]
            lost = paths.forget(horizon)[draw_ancestors(self.log_weights, "systematic", rng)]
            self.forgotten = self.forgotten + rng.permutation(lost)
