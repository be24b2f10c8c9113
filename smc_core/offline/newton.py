"""Newton's step on the log-likelihood, and standard errors at its maximum, for `score` and `em`.

Where states are sampled, the slope is the particle score: by Fisher's identity, the mean over
smoothed paths of the complete-data score (Poyiadjis, Doucet and Singh 2011). The observed
information is the score's own slope, between points on either side. Louis' formula would give
it as a small difference of two large terms, with many times the noise.
"""

import contextlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from smc_core.graph.program import Array
from smc_core.methods.analysis.differentiability import whole_series_obstacle
from smc_core.offline.applicability import (
    require_derivatives,
    require_free_parameters,
    require_transition_density,
)
from smc_core.offline.filter_runs import FilterRuns, log_mean, spread_of
from smc_core.offline.linear_runs import LinearRuns, exact_system
from smc_core.offline.parameter_space import ParameterSpace, require_parameters
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.backward import BackwardSampler, plenty, require_room
from smc_core.offline.smoothing.complete import CompleteData
from smc_core.offline.smoothing.smoother import (
    smooth_by_sampling,
    smooth_exactly,
    smooth_in_matrices,
    smoothing_particles,
)
from smc_core.offline.smoothing.steps import Steps

# Lengths are in axes, which are kept about one standard error long. So a curvature is about 1.

#: By default the particles fill this many numbers (12 MB), up to the second figure. An iteration
#: runs the smoother dozens of times, so it takes fewer than `smooth` does.
_TAPE_NUMBERS, _MOST_PARTICLES = 1.5e6, 5000

#: The longest axis or step: 2 on a log or logit scale, a factor of 7. On a parameter's own scale
#: it is this many prior sds, since the maximum may lie far outside the prior.
_LONGEST_WARPED, _LONGEST_IN_PRIOR_SDS = 2.0, 1e4
#: An axis that is too long is divided by this. Forty times covers 19 orders of magnitude.
_SHRINK, _MOST_SHRINKS = 3, 40
#: A first axis ends before the log-likelihood has fallen by this, 1.4 standard errors of a
#: Gaussian, plus `_SURE` sds of its noise, which a few runs measure well enough.
_FIRST_DROP, _NOISE_RUNS = 1, 8
#: A difference of this many Monte Carlo errors is taken as real.
_SURE = 3

#: Half-widths of central differences. With an exact likelihood they are short, for a small bias,
#: and the second is the longer, since it divides the first one's rounding error again.
_SLOPE_REACH, _EXACT_REACH = 1e-3, 0.01
#: A sampled score needs a long one, so that its change stands out from its noise.
_SAMPLED_REACH = 0.6
#: The map to the parameters' own scale is exact, so its derivative takes the shortest.
_JACOBIAN_REACH = 1e-4
#: Scores at the point itself in a round: the step needs them more precise than the curvature.
_SCORES_A_ROUND = 4

#: The noise to which the score is averaged, and the information's: about 6% in a standard error.
_SLOPE_NOISE, _CURVATURE_NOISE = 0.06, 0.12
#: Rounds come in batches of a third of those so far, and at least enough to show their noise.
_FEWEST_ROUNDS, _BATCH_DIVISOR, _MOST_ROUNDS = 3, 3, 128
#: Up to this many rounds the noise is itself too uncertain, so margins are wider.
_FEW_ROUNDS = 6
#: The peak may be here if it is within the tolerance plus this many errors: usually, and early on.
_NEAR, _NEAR_EARLY = 2, 4

#: A rescaling takes no curvature as less than this, so an axis grows at most fivefold.
_FLATTEST = 0.04
#: Rescaling discards the rounds so far, so it waits for a log factor of this: 2 in curvature.
_WORTH_RESCALING = 0.35
#: Along a flat direction axes never settle, so rescaling stops. Shrinking away from a score that
#: is not finite goes on for longer, and then the analysis fails.
_MOST_RESCALINGS, _MOST_RETREATS = 12, 20
#: A curvature is told from zero at this many errors, and above the rounding of exact differences.
_RESOLVED, _ROUNDING = 2, 1e-6

#: A direction that still has less curvature than this, after rescaling, is flat. A parameter
#: with over the second figure of its squared length along such directions has no standard error.
_FLAT_CURVATURE, _FLAT_SHARE = 0.02, 0.05
#: Runs for the final log-likelihood, which give its sd to about 15%.
_FINAL_RUNS = 24
#: Warn above this sd in the log-likelihood, where a few runs decide its mean, or above this noise
#: in the maximum's place, which adds 12% to the estimate's error.
_NOISY_LOGLIK, _NOISY_MAXIMUM = 1.5, 0.5


def check_maximum(problem: Problem) -> None:
    require_parameters(problem)
    if exact_system(problem):
        # Normal densities have no edges, so only the formulas can fail to be smooth.
        if reason := whole_series_obstacle(problem.model, ()):
            raise problem.refusal(f"{reason}. Use 'pmmh' or 'smc2'")
        return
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
    """Measures the score and the information at points of a `ParameterSpace`, along axes that it
    keeps about one standard error long.
    """

    def __init__(self, problem: Problem, particles: int | None) -> None:
        self.problem, self.space = problem, ParameterSpace(problem.model)
        self.runs: FilterRuns | LinearRuns
        if system := exact_system(problem):
            self.runs = LinearRuns(problem, system)
            spread = self.space.spread(problem.generator)
            self.start, self.steps = self.runs.start(self.space, spread), self.runs.series.steps
        else:
            self.runs = FilterRuns(problem)
            self.runs.use(particles or plenty(problem, _TAPE_NUMBERS, _MOST_PARTICLES))
            require_room(problem, self.runs.particles)
            self.start = self.runs.survey(self.space, 1, with_prior=False)[0]
            self.steps, spread = Steps(problem), self.space.spread(problem.generator)
        self.exact = self.runs.exact
        if not self.exact:
            self.sampler = BackwardSampler(self.steps, self.runs.particles)
            densities, count = self.sampler.densities, self.runs.particles
            self.complete = CompleteData(self.steps, densities, self.space, count)
        self._longest = np.where(self.space.warped, _LONGEST_WARPED, _LONGEST_IN_PRIOR_SDS * spread)
        self._axes = np.diag([self._width(axis) for axis in np.diag(spread)])

    def loglik(self, point: Array) -> float:
        return self.runs.loglik(self.space.values(point))

    def _width(self, axis: Array) -> float:
        """The length of a first axis: `axis`, shrunk until it lies within the peak."""
        height = self.loglik(self.start)
        noise = self.runs.noise(self.space.values(self.start), _NOISE_RUNS)
        floor = height - _FIRST_DROP - _SURE * noise
        for _ in range(_MOST_SHRINKS):
            if self.loglik(self.start + axis) + self.loglik(self.start - axis) > 2 * floor:
                break
            axis = axis / _SHRINK
        return float(axis.max())

    def _slope(self, point: Array) -> Array:
        """The score along each axis."""
        self.problem.progress(0)
        if self.exact:
            shifts = _SLOPE_REACH * self._axes.T
            rises = [self.loglik(point + h) - self.loglik(point - h) for h in shifts]
            return np.array([rise / (2 * _SLOPE_REACH) for rise in rises])
        with contextlib.suppress(AnalysisError):
            self.complete.load(self.sampler.paths(self.space.values(point)))
            return np.asarray(self.complete.score(point) @ self._axes)
        return np.full(len(point), np.nan)

    def _sample(self, point: Array) -> tuple[Array, Array]:
        """One round: the score (d,) and the symmetrised information (d, d), along the axes."""
        if isinstance(self.runs, LinearRuns):
            return self._differences(point)
        reach, scores = (_EXACT_REACH, 1) if self.exact else (_SAMPLED_REACH, _SCORES_A_ROUND)
        with np.errstate(invalid="ignore"):
            slope = np.mean([self._slope(point) for _ in range(scores)], axis=0)
            rows = [self._slope(point - h) - self._slope(point + h) for h in reach * self._axes.T]
            return slope, (np.array(rows) + np.transpose(rows)) / (4 * reach)

    def _differences(self, point: Array) -> tuple[Array, Array]:
        """`_sample` from the fewest exact likelihoods, d^2 + d + 1.

        The second difference along the sum of two axes is I_ii + 2 I_ij + I_jj.
        """
        self.problem.progress(0)
        shifts, centre = _EXACT_REACH * self._axes.T, self.loglik(point)
        slope, drops = np.empty(len(point)), np.empty((len(point), len(point)))
        for i, j in itertools.combinations_with_replacement(range(len(point)), 2):
            shift = shifts[i] if i == j else shifts[i] + shifts[j]
            up, down = self.loglik(point + shift), self.loglik(point - shift)
            drops[i, j] = drops[j, i] = (2 * centre - up - down) / _EXACT_REACH**2
            if i == j:
                slope[i] = (up - down) / (2 * _EXACT_REACH)
        own = drops.diagonal()
        with np.errstate(invalid="ignore"):
            return slope, (drops - own - own[:, None]) / 2 + np.diag(1.5 * own)

    def examine(self, point: Array, tolerance: float) -> NewtonStep:
        """Newton's step I^-1 g from `point` (d,), and its length sqrt(g' I^-1 g) in standard
        errors.

        g is the score, and I the observed information with its eigenvalues made positive. Sampled
        ones are averaged until the length is plainly over `tolerance`, or both are precise.
        """
        samples: list[tuple[Array, Array]] = []
        rescalings = 0
        while True:
            more = 1 if self.exact else max(_FEWEST_ROUNDS, len(samples) // _BATCH_DIVISOR)
            samples += [self._sample(point) for _ in range(more)]
            slopes, informations = (np.array(each) for each in zip(*samples, strict=True))
            if not (np.isfinite(slopes).all() and np.isfinite(informations).all()):
                if (rescalings := rescalings + 1) > _MOST_RETREATS:
                    raise self._no_score(point)
                self._axes, samples = self._axes / _SHRINK, []
                continue
            early = len(samples) <= _FEW_ROUNDS
            slope_noise, curvature_noise = _noise(slopes), _noise(informations)
            curvatures, turn = np.linalg.eigh(informations.mean(axis=0))
            axes, sizes = self._axes @ turn, np.abs(curvatures)
            # Only what the noise cannot account for changes an axis's length.
            # It errs towards long axes: along a short one, noise would pass for flatness.
            margin = (_SURE if early else 1) * curvature_noise
            surely = np.clip(1, sizes - _SURE * curvature_noise, sizes + margin)
            stretch = np.minimum(np.maximum(surely, _FLATTEST) ** -0.5, self._room(axes))
            ill_scaled = np.abs(np.log(stretch)).max() > _WORTH_RESCALING
            if ill_scaled and (rescalings := rescalings + 1) < _MOST_RESCALINGS:
                self._axes, samples = axes * stretch, []
                continue
            resolution = max(_RESOLVED * curvature_noise, _ROUNDING)
            sizes, slope = np.maximum(sizes, min(resolution, 1)), slopes.mean(axis=0) @ turn
            distance = math.sqrt(slope**2 @ (1 / sizes))
            noise = slope_noise * math.sqrt((1 / sizes).sum())
            near = distance < tolerance + (_NEAR_EARLY if early else _NEAR) * noise
            precise = slope_noise <= _SLOPE_NOISE and curvature_noise <= _CURVATURE_NOISE
            if self.exact or not near or len(samples) >= _MOST_ROUNDS or (precise and not early):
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
        """The result for the estimate `point`, which the points in `trace` led to.

        Its covariance is J I^-1 J', where I is the information in `newton_step` and J the
        derivative of the parameters by their coordinates. The states are smoothed at the estimate,
        and `paths` whole paths are kept.
        """
        problem, names, values = self.problem, self.space.names, self.space.values(point)
        logliks = self.runs.repeat(values, _FINAL_RUNS)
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
            "particles": self.runs.particles,
            "loglik_sd": spread_of(logliks),
        }
        if not newton_step.at_peak:
            problem.warnings["not_converged"] = (
                f"after {len(trace) - 1:,} iterations the maximum is still about "
                f"{newton_step.distance:.2g} standard errors away. Allow more `iterations`"
                + (", or use 'score', which needs far fewer" if problem.kind == "em" else "")
            )
        if spread_of(logliks) > _NOISY_LOGLIK or newton_step.noise > _NOISY_MAXIMUM:
            problem.warnings["noisy_likelihood"] = (
                f"the log-likelihood has an sd of {spread_of(logliks):.2g} between runs, and the "
                f"maximum is located only to {newton_step.noise:.2g} standard errors. The estimate "
                "may be biased; use more particles"
            )
        if isinstance(self.runs, LinearRuns):
            smooth_in_matrices(self.steps, self.runs.system, result, values, paths)
        elif self.exact and problem.model.states:
            smooth_exactly(self.runs, result, values, paths)
        elif not self.exact:
            # Where memory is what limits the particles, there is none for a second sampler.
            many = smoothing_particles(problem)
            larger = many > max(self.runs.particles, problem.config.particles)
            sampler = BackwardSampler(self.steps, many) if larger else self.sampler
            smooth_by_sampling(sampler, result, values, paths)
        return result

    def _covariance(self, point: Array, newton_step: NewtonStep) -> Array:
        """On the parameters' own scale; NaN for those along which the likelihood is flat."""
        axes = newton_step.axes
        firm = newton_step.curvatures > max(newton_step.resolution, _FLAT_CURVATURE)
        shares = (axes**2 / (axes**2).sum(axis=1, keepdims=True))[:, ~firm].sum(axis=1)
        errors = axes[:, firm] / np.sqrt(newton_step.curvatures[firm])
        values = self.space.values
        shifts = _JACOBIAN_REACH * errors.T
        own = [(values(point + h) - values(point - h)) / (2 * _JACOBIAN_REACH) for h in shifts]
        factor = np.reshape(own, (-1, len(point))).T
        if (flat := shares > _FLAT_SHARE).any() and newton_step.at_peak:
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
