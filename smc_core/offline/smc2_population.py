"""One SMC^2 sampler: weighted points, each with a filter that has read the readings so far.

A filter's draws depend only on its seed. So one that is not kept, for want of memory or because
the sampler came from JSON, is run again from the first reading and arrives at the same state.
"""

import math
from typing import NamedTuple

import numpy as np

from smc_core.graph.program import Array
from smc_core.kernels.resampling import resample
from smc_core.offline.filter_runs import FilterRuns, SavedFilter, log_mean
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.offline.problem import AnalysisError
from smc_core.offline.smc2_checkpoint import SavedPopulation
from smc_core.samplers.proposals import ChainProposal, acceptance_chance, fitted_factor
from smc_core.samplers.tempering import longest_safe_step
from smc_core.samplers.weighted_sample import Indices, effective_size

#: The share of the particles that stay effective in a stage, and that must then move.
KEEP, _MOVED = 0.5, 0.9
_MOST_SWEEPS = 30
#: A fraction of a reading is at least 1e-300, and is found to this relative error.
_LOG_SHORTEST_STEP, _STEP_TOLERANCE = math.log(1e-300), 1e-6
#: How many increments are held at a time.
_CELLS = 4_000_000


class Run(NamedTuple):
    """A particle's filter, which may have read ahead of the sampler."""

    #: Its log-likelihood's increments from reading number `first` on, and its state after those.
    first: int = 0
    increments: Array = np.empty(0)
    saved: SavedFilter | None = None


def _share(log_weights: Array) -> float:
    """The effective share of the particles that have any weight."""
    alive = log_weights[log_weights > -np.inf]
    return effective_size(alive) / alive.size if alive.size else 0.0


class Population:
    """One sampler's particles. Its target is p(x) L_1 ... L_k L_(k+1)^f, where L_i is the filter's
    estimate of the density of reading i given those before, k is `whole` and f is `_part`.
    """

    def __init__(
        self, filter_runs: FilterRuns, space: ParameterSpace, size: int, room: float
    ) -> None:
        """Draw `size` points from the prior. Their filters are kept if they fit in `room` bytes."""
        self._filter_runs, self._space, self._room = filter_runs, space, room
        self._generator = filter_runs.problem.generator
        self.points = space.draw(size, self._generator)
        self._seeds = self._generator.integers(2**63, size=size)
        self._factor = np.diag(space.spread(self._generator))
        #: The log-likelihoods at the last resampling, and what each has gained since.
        self._logliks, self._log_weights = np.zeros(size), np.zeros(size)
        self.whole, self._part, self._evidence = 0, 0.0, 0.0
        self.runs = [Run()] * size
        #: For each stage, the share of proposals that were accepted, and of particles that moved.
        self.stages: list[tuple[float, float]] = []

    def save(self) -> SavedPopulation:
        """The sampler between two readings, without its filters."""
        return SavedPopulation(
            points=self.points.tolist(),
            seeds=[f"{seed:016x}" for seed in self._seeds],
            logliks=self._logliks.tolist(),
            log_weights=[each if each > -np.inf else None for each in self._log_weights.tolist()],
            factor=self._factor.tolist(),
            evidence=self._evidence,
            stages=self.stages,
        )

    def load(self, saved: SavedPopulation, whole: int) -> None:
        """Go on from `saved`, which has taken in `whole` readings."""
        self.points, self._factor = np.array(saved.points), np.array(saved.factor)
        self._seeds = np.array([int(seed, 16) for seed in saved.seeds])
        self._logliks, self._evidence = np.array(saved.logliks), saved.evidence
        self._log_weights = np.array([-np.inf if w is None else w for w in saved.log_weights])
        self.whole, self.stages = whole, list(saved.stages)

    @property
    def evidence(self) -> float:
        return self._evidence + log_mean(self._log_weights)

    def draws(self) -> Array:
        """Equally weighted points, (size, d)."""
        return self.points[self._ancestors()] if self._log_weights.any() else self.points

    @property
    def _keeps_filters(self) -> bool:
        return len(self.points) * self._filter_runs.nbytes <= self._room

    def _increments(
        self, point: Array, seed: int, stop: int, saved: SavedFilter | None = None
    ) -> Array:
        if self._space.log_prior(point) == -np.inf:
            return np.full(stop, -np.inf)
        return self._filter_runs.increments(self._space.values(point), int(seed), stop, saved)

    def _kept(self, increments: Array, stop: int) -> Run:
        """The filter that has just given `increments`, which end before reading `stop`."""
        ahead = increments[len(increments) - (stop - self.whole) :].copy()
        usable = self._keeps_filters and np.isfinite(increments).all()
        return Run(self.whole, ahead, self._filter_runs.save() if usable else None)

    def _ahead(self, index: int, stop: int) -> Array:
        """One particle's increments from reading `whole` up to `stop`."""
        run = self.runs[index]
        if run.first + len(run.increments) < stop:
            known = run.increments if run.saved else np.empty(0)
            more = self._increments(self.points[index], self._seeds[index], stop, run.saved)
            self.runs[index] = run = self._kept(np.concatenate([known, more]), stop)
        return run.increments[self.whole - run.first : stop - run.first]

    def advance(self, always_moves: bool = True) -> None:
        """One stage: take in readings until the ESS is half of the particles, then resample and
        move. Unless it `always_moves`, weights that last to the end of the readings are kept.

        The weights w are the product of what was taken in, and `evidence` gains log mean(w).
        """
        length, size = len(self._filter_runs.problem.rows), len(self.points)
        lasted = True
        while lasted and self.whole < length:
            # Work ahead of the stage's end is lost, but a filter that is not kept starts over.
            stride = 8 + (self.whole // 4 if self._keeps_filters else 2 * self.whole)
            stop = min(length, self.whole + min(stride, _CELLS // size))
            ahead = np.array([self._ahead(index, stop) for index in range(size)]).T
            self._filter_runs.problem.progress(0)
            lasted = all(self._take(self._log_weights, increments) for increments in ahead)
        if always_moves or not lasted:
            self._resample_and_move()

    def exchange(self) -> None:
        """Give each point a new filter, of the size now in use: w *= new L / old L."""
        self._seeds = self._generator.integers(2**63, size=len(self.points))
        for i in np.flatnonzero(self._log_weights > -np.inf):
            increments = self._increments(self.points[i], self._seeds[i], self.whole)
            self._log_weights[i] = increments.sum() - self._logliks[i]
            self.runs[i] = self._kept(increments, self.whole)
            self._filter_runs.problem.progress(0)
        if (self._log_weights == -np.inf).all():
            raise AnalysisError("no new filter explains the readings; use more `particles`")
        self._resample_and_move()

    def _ancestors(self) -> Indices:
        weights, problem = (
            np.exp(self._log_weights - self._log_weights.max()),
            self._filter_runs.problem,
        )
        chosen = resample(weights, problem.config.resampling, problem.new_seed())
        # Copies must not stand together, where they would look like a trend along a chain.
        self._generator.shuffle(chosen)
        return np.asarray(chosen, np.intp)

    def _resample_and_move(self) -> None:
        self._evidence, chosen = self.evidence, self._ancestors()
        self.points, self._seeds = self.points[chosen], self._seeds[chosen]
        self._logliks = (self._logliks + self._log_weights)[chosen]
        self._log_weights, self.runs = np.zeros(len(chosen)), [self.runs[i] for i in chosen]
        self._move()

    def _take(self, log_weights: Array, increments: Array) -> bool:
        """Add to `log_weights` the largest fraction of a reading's `increments` that keeps the ESS.

        Returns whether the stage can go on to the next reading.
        """
        if (log_weights + increments == -np.inf).all():
            t = self._filter_runs.problem.times[self.whole]
            raise AnalysisError(f"no particle explains the reading at t = {t}; use more `draws`")
        rest = 1 - self._part
        step = longest_safe_step(
            lambda step: _share(log_weights + step * increments) >= KEEP,
            _LOG_SHORTEST_STEP,
            rest,
            _STEP_TOLERANCE,
        )
        log_weights += step * increments
        if step < rest:
            self._part += step
            return False
        self.whole, self._part = self.whole + 1, 0.0
        return bool(np.isfinite(log_weights).mean() >= KEEP)

    def _move(self) -> None:
        # The last stage's factor is far too wide to lean on, but it keeps this one from vanishing.
        self._factor = fitted_factor(self.points, 0.1 * self._factor)
        proposal, generator = ChainProposal(self._factor, self.points.mean(axis=0)), self._generator
        priors = [self._space.log_prior(point) for point in self.points]
        moves = np.zeros(len(priors))
        sweeps, stop = 0, self.whole + (self._part > 0)
        while sweeps < 2 or ((moves > 0).mean() < _MOVED and sweeps < _MOST_SWEEPS):
            for i, seed in enumerate(generator.integers(2**63, size=len(moves))):
                candidate, correction = proposal.draw(self.points[i], generator)
                increments = self._increments(candidate, seed, stop)
                loglik = (
                    increments[: self.whole].sum() + self._part * increments[self.whole :].sum()
                )
                prior = self._space.log_prior(candidate)
                gain = float(prior + loglik) - float(priors[i] + self._logliks[i])
                if generator.random() < acceptance_chance(gain + correction):
                    self.points[i], self._seeds[i] = candidate, seed
                    self._logliks[i], priors[i] = loglik, prior
                    self.runs[i] = self._kept(increments, stop)
                    moves[i] += 1
            sweeps += 1
            self._filter_runs.problem.progress(0)
        self.stages.append((float(moves.mean() / sweeps), float((moves > 0).mean())))
