"""The log-likelihood near a point: its slope, its curvature, and how far off its peak is.

Where states are sampled, the slope is the particle score: by Fisher's identity, the mean over
smoothed paths of the complete-data score (Poyiadjis, Doucet and Singh 2011). The observed
information is the score's own slope, between points on either side. Louis' formula would give
it as a small difference of two large terms, with many times the noise.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from smc_core.graph.program import Array
from smc_core.offline.applicability import (
    require_derivatives,
    require_free_parameters,
    require_transition_density,
)
from smc_core.offline.filter_runs import FilterRuns, log_mean, spread_of
from smc_core.offline.parameter_space import ParameterSpace, require_parameters
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.backward import BackwardSampler, plenty, require_room
from smc_core.offline.smoothing.complete import CompleteData
from smc_core.offline.smoothing.smoother import (
    smooth_by_sampling,
    smooth_exactly,
    smoothing_particles,
)
from smc_core.offline.smoothing.steps import Steps

#: In standard errors: the noise to which the score is averaged, and the information's.
_SLOPE_NOISE, _CURVATURE_NOISE = 0.06, 0.12
_MOST_ROUNDS = 128


def check_maximum(problem: Problem) -> None:
    require_parameters(problem)
    require_derivatives(problem)
    if not FilterRuns(problem).exact:
        require_transition_density(problem)
        require_free_parameters(problem)


@dataclass
class NewtonStep:
    #: Newton's step.
    step: Array
    #: The step's length in standard errors, and the noise in that length.
    distance: float
    noise: float
    #: The information's eigenvalues, and its axes as columns about one standard error long.
    curvatures: Array
    axes: Array
    #: Curvatures below this cannot be told from zero.
    resolution: float
    at_peak: bool


class Newton:
    def __init__(self, problem: Problem, particles: int | None) -> None:
        self.problem, self.filter_runs, self.space = (
            problem,
            FilterRuns(problem),
            ParameterSpace(problem.model),
        )
        self.filter_runs.use(particles or plenty(problem, 1.5e6, 5000))
        self.exact = self.filter_runs.exact
        require_room(problem, self.filter_runs.particles)
        self.start = self.filter_runs.survey(self.space, 1, with_prior=False)[0]
        self.steps = Steps(problem)
        if not self.exact:
            self.sampler = BackwardSampler(self.steps, self.filter_runs.particles)
            densities, count = self.sampler.densities, self.filter_runs.particles
            self.complete = CompleteData(self.steps, densities, self.space, count)
        spread = self.space.spread(problem.generator)
        self._longest = np.where(self.space.warped, 2.0, 1e4 * spread)
        self._axes = np.diag([self._width(axis) for axis in np.diag(spread)])

    def loglik(self, point: Array) -> float:
        return self.filter_runs.loglik(self.space.values(point))

    def _width(self, axis: Array) -> float:
        floor = (
            self.loglik(self.start)
            - 1
            - 3 * self.filter_runs.noise(self.space.values(self.start), 8)
        )
        for _ in range(40):
            if self.loglik(self.start + axis) + self.loglik(self.start - axis) > 2 * floor:
                break
            axis = axis / 3
        return float(axis.max())

    def _slope(self, point: Array) -> Array:
        """The score along each axis."""
        self.problem.progress(0)
        if self.exact:
            shifts = 1e-3 * self._axes.T
            return np.array(
                [(self.loglik(point + h) - self.loglik(point - h)) / 2e-3 for h in shifts]
            )
        with contextlib.suppress(AnalysisError):
            self.complete.load(self.sampler.paths(self.space.values(point)))
            return np.asarray(self.complete.score(point) @ self._axes)
        return np.full(len(point), np.nan)

    def _sample(self, point: Array) -> tuple[Array, Array]:
        reach = 0.01 if self.exact else 0.6
        with np.errstate(invalid="ignore"):
            slope = np.mean([self._slope(point) for _ in range(1 if self.exact else 4)], axis=0)
            rows = [self._slope(point - h) - self._slope(point + h) for h in reach * self._axes.T]
            return slope, (np.array(rows) + np.transpose(rows)) / (4 * reach)

    def examine(self, point: Array, tolerance: float) -> NewtonStep:
        """Average until the peak is plainly over `tolerance` away, or the numbers are precise."""
        samples: list[tuple[Array, Array]] = []
        rescalings = 0
        while True:
            more = 1 if self.exact else max(3, len(samples) // 3)
            samples += [self._sample(point) for _ in range(more)]
            slopes, informations = (np.array(each) for each in zip(*samples, strict=True))
            if not (np.isfinite(slopes).all() and np.isfinite(informations).all()):
                if (rescalings := rescalings + 1) > 20:
                    raise self._no_score(point)
                self._axes, samples = self._axes / 3, []
                continue
            slope_noise, blur = _noise(slopes), _noise(informations)
            curvatures, turn = np.linalg.eigh(informations.mean(axis=0))
            axes, sizes = self._axes @ turn, np.abs(curvatures)
            # Only what the noise cannot account for changes an axis's length.
            # It errs towards long axes: along a short one, noise would pass for flatness.
            margin = (1 if len(samples) > 6 else 3) * blur
            surely = np.clip(1, sizes - 3 * blur, sizes + margin)
            stretch = np.minimum(np.maximum(surely, 0.04) ** -0.5, self._room(axes))
            if np.abs(np.log(stretch)).max() > 0.35 and (rescalings := rescalings + 1) < 12:
                self._axes, samples = axes * stretch, []
                continue
            resolution = max(2 * blur, 1e-6)
            sizes, slope = np.maximum(sizes, min(resolution, 1)), slopes.mean(axis=0) @ turn
            distance = math.sqrt(slope**2 @ (1 / sizes))
            noise = slope_noise * math.sqrt((1 / sizes).sum())
            near = distance < tolerance + (2 if len(samples) > 6 else 4) * noise
            precise = slope_noise <= _SLOPE_NOISE and blur <= _CURVATURE_NOISE
            if (
                self.exact
                or not near
                or len(samples) >= _MOST_ROUNDS
                or (precise and len(samples) > 6)
            ):
                step = axes @ (slope / sizes)
                step *= min(1, self._room(step[:, None])[0])
                return NewtonStep(step, distance, noise, curvatures, axes, resolution, near)

    def _room(self, axes: Array) -> Array:
        """The factor by which each column may grow."""
        return np.asarray(1 / np.maximum(np.abs(axes.T) / self._longest, 1e-300).max(axis=1))

    def _no_score(self, point: Array) -> AnalysisError:
        pairs = zip(self.space.names, self.space.values(point), strict=True)
        return AnalysisError(
            f"the score is not finite at {', '.join(f'{n} = {v:.6g}' for n, v in pairs)}: a "
            "density is zero or infinite along some paths. Use more particles, or 'pmmh'"
        )

    def conclude(
        self, point: Array, newton_step: NewtonStep, trace: list[Array], paths: int
    ) -> Result:
        problem, names, values = self.problem, self.space.names, self.space.values(point)
        logliks = self.filter_runs.repeat(values, 24)
        result = Result(loglik=log_mean(logliks))
        covariance = self._covariance(point, newton_step)
        for name, value, variance in zip(names, values, np.diag(covariance), strict=True):
            result.params[name] = {"mean": float(value), "sd": _root(variance)}
        history = np.array([self.space.values(each) for each in trace])
        result.details = {"trace": dict(zip(names, history.T, strict=True))}
        result.diagnostics = {
            "converged": newton_step.at_peak,
            "iterations": len(trace) - 1,
            "distance": newton_step.distance,
            "noise": newton_step.noise,
            "covariance": covariance,
            "particles": self.filter_runs.particles,
            "loglik_sd": spread_of(logliks),
        }
        if not newton_step.at_peak:
            problem.warnings["not_converged"] = (
                f"after {len(trace) - 1:,} iterations the maximum is still about "
                f"{newton_step.distance:.2g} standard errors away. Allow more `iterations`"
                + (", or use 'score', which needs far fewer" if problem.kind == "em" else "")
            )
        if spread_of(logliks) > 1.5 or newton_step.noise > 0.5:
            problem.warnings["noisy_likelihood"] = (
                f"the log-likelihood has an sd of {spread_of(logliks):.2g} between runs, and the "
                f"maximum is located only to {newton_step.noise:.2g} standard errors. The estimate "
                "may be biased; use more particles"
            )
        if self.exact and problem.model.states:
            smooth_exactly(self.filter_runs, result, values, paths)
        elif not self.exact:
            # Where memory is what limits the particles, there is none for a second sampler.
            many = smoothing_particles(problem)
            larger = many > max(self.filter_runs.particles, problem.config.particles)
            sampler = BackwardSampler(self.steps, many) if larger else self.sampler
            smooth_by_sampling(sampler, result, values, paths)
        return result

    def _covariance(self, point: Array, newton_step: NewtonStep) -> Array:
        """On the parameters' own scale; NaN for those along which the likelihood is flat."""
        axes, firm = newton_step.axes, newton_step.curvatures > max(newton_step.resolution, 0.02)
        shares = (axes**2 / (axes**2).sum(axis=1, keepdims=True))[:, ~firm].sum(axis=1)
        errors = axes[:, firm] / np.sqrt(newton_step.curvatures[firm])
        values = self.space.values
        own = [(values(point + h) - values(point - h)) / 2e-4 for h in 1e-4 * errors.T]
        factor = np.reshape(own, (-1, len(point))).T
        if (flat := shares > 0.05).any() and newton_step.at_peak:
            self.problem.warnings["flat_likelihood"] = (
                f"the likelihood has no clear peak in {', '.join(np.array(self.space.names)[flat])}"
                ", so there is no standard error: the maximum is at the edge of the prior's "
                "support, or the readings cannot determine it. 'pmmh' shows what they do say"
            )
        factor[flat] = np.nan
        return np.where(flat[:, None] | flat, np.nan, factor @ factor.T)


def _noise(samples: Array) -> float:
    """The largest standard error of an entry's mean."""
    return float(samples.std(axis=0, ddof=1).max() / len(samples) ** 0.5) if len(samples) > 1 else 0


def _root(variance: float) -> float | None:
    return math.sqrt(variance) if variance >= 0 else None
