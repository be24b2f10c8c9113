"""`smc2`: an SMC sampler over the parameters, with a filter inside each of its particles.

It gives the posterior and the evidence (Chopin, Jacob and Papaspiliopoulos 2013). Readings enter
in order, and one that says too much enters by fractions. When the weights have become uneven, the
particles are resampled and take PMMH steps on the readings so far.

A filter's draws depend only on its seed, so a particle is a point and a seed. No filter is kept.
"""

import math

import numpy as np
from pydantic import Field

from smc_core.graph.program import Array
from smc_core.kernels.resampling import resample
from smc_core.offline.filter_runs import FilterRuns, log_mean
from smc_core.offline.kind import Count, Kind, Particles, PathOptions
from smc_core.offline.mcmc.convergence import ChainDiagnostics, posterior
from smc_core.offline.parameter_space import ParameterSpace, require_parameters
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.smoother import smooth_over
from smc_core.samplers.proposals import ChainProposal, acceptance_chance, fitted_factor
from smc_core.samplers.tempering import longest_safe_step
from smc_core.samplers.weighted_sample import effective_size

#: The share of the particles that stay effective in a stage, and that must then move.
_KEEP, _MOVED = 0.5, 0.9
_MOST_SWEEPS, _MOST_STAGES = 30, 1000
#: A fraction of a reading is at least 1e-300, and is found to this relative error.
_LOG_SHORTEST_STEP, _STEP_TOLERANCE = math.log(1e-300), 1e-6
#: How many increments are held at a time.
_CELLS = 4_000_000


class Smc2Options(PathOptions):
    particles: Particles = None
    chains: Count = Field(
        default=4, ge=2, le=16, description="Independent samplers, whose scatter gives the errors."
    )
    draws: Count = Field(default=500, ge=50, le=20_000, description="Parameter particles in each.")


def _share(log_weights: Array) -> float:
    """The effective share of the particles that have any weight."""
    alive = log_weights[log_weights > -np.inf]
    return effective_size(alive) / alive.size if alive.size else 0.0


class Population:
    """One sampler's particles. Its target is p(x) L_1 ... L_k L_(k+1)^f, where L_i is the filter's
    estimate of the density of reading i given those before, k is `whole` and f is `_part`.
    """

    def __init__(self, filter_runs: FilterRuns, space: ParameterSpace, size: int) -> None:
        self._filter_runs, self._space, self._generator = (
            filter_runs,
            space,
            filter_runs.problem.generator,
        )
        self.points = space.draw(size, self._generator)
        self._seeds = self._generator.integers(2**63, size=size)
        self._factor = np.diag(space.spread(self._generator))
        self.whole, self._part, self._logliks = 0, 0.0, np.zeros(size)
        self.evidence = 0.0
        #: For each stage, the share of proposals that were accepted, and of particles that moved.
        self.stages: list[tuple[float, float]] = []

    def _increments(self, point: Array, seed: int, stop: int) -> Array:
        if self._space.log_prior(point) == -np.inf:
            return np.full(stop, -np.inf)
        return self._filter_runs.increments(self._space.values(point), int(seed), stop)

    def advance(self) -> None:
        """One stage: take in readings until the ESS is half of the particles, then resample and
        move.

        The weights w are the product of what was taken in, and `evidence` gains log mean(w).
        """
        length, size = len(self._filter_runs.problem.rows), len(self.points)
        log_weights = np.zeros(size)
        while self.whole < length:
            stop = min(length, self.whole + min(2 * self.whole + 8, _CELLS // size))
            pairs = zip(self.points, self._seeds, strict=True)
            ahead = np.array([self._increments(p, s, stop)[self.whole :] for p, s in pairs]).T
            self._filter_runs.problem.progress(0)
            if not all(self._take(log_weights, increments) for increments in ahead):
                break
        self.evidence += log_mean(log_weights)
        weights = np.exp(log_weights - log_weights.max())
        chosen = resample(weights, "systematic", self._filter_runs.problem.new_seed())
        # Copies must not stand together, where they would look like a trend along a chain.
        self._generator.shuffle(chosen)
        self.points, self._seeds = self.points[chosen], self._seeds[chosen]
        self._logliks = (self._logliks + log_weights)[chosen]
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
            lambda step: _share(log_weights + step * increments) >= _KEEP,
            _LOG_SHORTEST_STEP,
            rest,
            _STEP_TOLERANCE,
        )
        log_weights += step * increments
        if step < rest:
            self._part += step
            return False
        self.whole, self._part = self.whole + 1, 0.0
        return bool(np.isfinite(log_weights).mean() >= _KEEP)

    def _move(self) -> None:
        # The last stage's factor is far too wide to lean on, but it keeps this one from vanishing.
        self._factor = fitted_factor(self.points, 0.1 * self._factor)
        proposal, generator = ChainProposal(self._factor, self.points.mean(axis=0)), self._generator
        priors = [self._space.log_prior(point) for point in self.points]
        moves = np.zeros(len(priors))
        sweeps = 0
        while sweeps < 2 or ((moves > 0).mean() < _MOVED and sweeps < _MOST_SWEEPS):
            for i, seed in enumerate(generator.integers(2**63, size=len(moves))):
                candidate, correction = proposal.draw(self.points[i], generator)
                increments = self._increments(candidate, seed, self.whole + (self._part > 0))
                loglik = (
                    increments[: self.whole].sum() + self._part * increments[self.whole :].sum()
                )
                prior = self._space.log_prior(candidate)
                gain = float(prior + loglik) - float(priors[i] + self._logliks[i])
                if generator.random() < acceptance_chance(gain + correction):
                    self.points[i], self._seeds[i] = candidate, seed
                    self._logliks[i], priors[i] = loglik, prior
                    moves[i] += 1
            sweeps += 1
            self._filter_runs.problem.progress(0)
        self.stages.append((float(moves.mean() / sweeps), float((moves > 0).mean())))


def _run(problem: Problem, options: Smc2Options) -> Result:
    filter_runs, space, length = (
        FilterRuns(problem, roams=True, only_likelihood=True),
        ParameterSpace(problem.model),
        len(problem.rows),
    )
    filter_runs.use(options.particles or filter_runs.particles)
    likely = space.values(filter_runs.survey(space, 1)[0])
    noise = filter_runs.noise(likely) if options.particles else filter_runs.tune(likely)
    populations = [Population(filter_runs, space, options.draws) for _ in range(options.chains)]
    for done, population in enumerate(populations):
        while population.whole < length:
            if len(population.stages) == _MOST_STAGES:
                raise AnalysisError(
                    f"{_MOST_STAGES:,} stages reached only t = {problem.times[population.whole]}: "
                    "the readings are too far from what the priors allow"
                )
            population.advance()
            problem.progress(0.9 * (done + population.whole / length) / options.chains)
    values = np.array([[space.values(point) for point in each.points] for each in populations])
    evidences = np.array([each.evidence for each in populations])
    result = Result(loglik=log_mean(evidences))
    result.draws = dict(zip(space.names, values.transpose(2, 0, 1), strict=True))
    r_hats = {name: ChainDiagnostics.of(draws).r_hat for name, draws in result.draws.items()}
    for name, draws in result.draws.items():
        result.params[name] = posterior(problem, draws) | {"r_hat": r_hats[name]}
    error = float(evidences.std(ddof=1) / math.sqrt(len(evidences)))
    moved = min(share for each in populations for _, share in each.stages)
    converged = error <= 0.5 and max(r_hats.values()) <= 1.05 and moved >= 0.5
    if not converged:
        problem.warnings["not_converged"] = (
            f"the samplers disagree or stick: the evidence has an error of {error:.2g}, R-hat "
            f"reaches {max(r_hats.values()):.3f}, and in the worst stage {moved:.0%} of the "
            "particles moved. Use more `draws`" + (" and more `particles`" if noise > 1.5 else "")
        )
    result.diagnostics = {
        "converged": converged,
        "r_hat": max(r_hats.values()),
        "loglik_error": error,
        "acceptance": [each.stages[-1][0] for each in populations],
        "stages": [len(each.stages) for each in populations],
        "filter": filter_runs.name,
        "particles": filter_runs.particles,
        "loglik_sd": noise,
    }
    if problem.model.states:
        smooth_over(filter_runs, result, options.paths)
    return result


KIND = Kind(
    "The parameters' posterior and the model's evidence, by SMC^2.",
    Smc2Options,
    lambda problem, _: require_parameters(problem),
    _run,
)
