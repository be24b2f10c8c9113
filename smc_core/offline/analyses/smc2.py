"""`smc2`: an SMC sampler over the parameters, with a filter inside each of its particles.

It gives the posterior and the evidence (Chopin, Jacob and Papaspiliopoulos 2013). Readings enter
in order, and one that says too much enters by fractions. When the weights have become uneven, the
particles are resampled and take PMMH steps on the readings so far.

A run can go on from an earlier one's result. Only the new readings are then weighed in.
"""

import math

import numpy as np
from pydantic import Field

from smc_core.graph.program import Array
from smc_core.offline.filter_runs import FilterRuns, log_mean
from smc_core.offline.kind import Count, Kind, Particles, PathOptions
from smc_core.offline.mcmc.convergence import ChainDiagnostics, posterior
from smc_core.offline.parameter_space import ParameterSpace, require_parameters
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.result import Result
from smc_core.offline.smc2_checkpoint import (
    Checkpoint,
    cannot_resume,
    digest_of_rows,
    digest_of_settings,
)
from smc_core.offline.smc2_population import KEEP, Population
from smc_core.offline.smoothing.smoother import smooth_over

_MOST_STAGES = 1000
#: Bytes for all the samplers' filters.
_ROOM = 2**28
#: Above this sd of the log-likelihood, few moves are accepted.
_NOISY = 1.5


class Smc2Options(PathOptions):
    particles: Particles = None
    chains: Count = Field(
        default=4, ge=2, le=16, description="Independent samplers, whose scatter gives the errors."
    )
    draws: Count = Field(default=500, ge=50, le=20_000, description="Parameter particles in each.")


def _populations(
    filter_runs: FilterRuns, space: ParameterSpace, options: Smc2Options
) -> list[Population]:
    room = _ROOM / options.chains
    return [Population(filter_runs, space, options.draws, room) for _ in range(options.chains)]


def _started(
    filter_runs: FilterRuns, space: ParameterSpace, options: Smc2Options
) -> tuple[list[Population], float]:
    """Samplers at the prior, and the sd of the log-likelihood's estimate."""
    filter_runs.use(options.particles or filter_runs.particles)
    likely = space.values(filter_runs.survey(space, 1)[0])
    noise = filter_runs.noise(likely) if options.particles else filter_runs.tune(likely)
    return _populations(filter_runs, space, options), noise


def _resumed(
    filter_runs: FilterRuns, space: ParameterSpace, options: Smc2Options, earlier: Checkpoint
) -> tuple[list[Population], float]:
    """The same from a checkpoint. If the longer series needs larger filters, they are exchanged."""
    problem = filter_runs.problem
    earlier.require_rows(problem.rows)
    if len(earlier.populations[0].factor) != len(space.names):
        raise cannot_resume("its points do not have the model's parameters")
    # The same seed would deal out the earlier run's random numbers again.
    problem.generator = np.random.default_rng([problem.seed, earlier.count])
    filter_runs.use(earlier.particles)
    populations = _populations(filter_runs, space, options)
    for index, population in enumerate(populations):
        population.load(earlier.populations[index], earlier.count)
        population.runs = list(
            problem.kept_filters[index] if problem.kept_filters else population.runs
        )
    points = np.vstack([each.points for each in populations])
    _ignore_impossible(filter_runs, space, points, earlier)
    likely = space.values(np.median(points, axis=0))
    filter_runs.use(options.particles or earlier.particles)
    noise = filter_runs.noise(likely)
    if noise > _NOISY and not options.particles:
        noise = filter_runs.tune(likely, fewest=earlier.particles)
    for population in populations if filter_runs.particles != earlier.particles else ():
        population.exchange()
    return populations, noise


def _ignore_impossible(
    filter_runs: FilterRuns, space: ParameterSpace, points: Array, earlier: Checkpoint
) -> None:
    """Treat as missing what the earlier run did, and each new reading that neither a particle nor
    any of 100 draws from the prior explains.
    """
    problem = filter_runs.problem
    numbers = np.arange(len(problem.rows))
    before, ruled_out = np.isin(numbers, earlier.ignored), numbers >= earlier.count
    filter_runs.ignore(before)
    # A filter that roams would take a wild reading in, and then find the next ones impossible.
    judge = FilterRuns(problem, only_likelihood=True)
    judge.use(filter_runs.particles)
    for point in np.vstack([points[:: 1 + len(points) // 100], space.draw(100, problem.generator)]):
        if ruled_out.any():
            ruled_out &= np.isinf(judge.increments(space.values(point)))
            problem.progress(0)
    filter_runs.ignore(before | ruled_out)


def _run(problem: Problem, options: Smc2Options) -> Result:
    filter_runs = FilterRuns(problem, roams=True, only_likelihood=True)
    space, length, earlier = ParameterSpace(problem.model), len(problem.rows), problem.resume
    rows, first = digest_of_rows(problem.rows), earlier.count if earlier else 0
    problem.note_use("parameters", None, problem.config.resampling, KEEP)
    if earlier:
        populations, noise = _resumed(filter_runs, space, options, earlier)
    else:
        populations, noise = _started(filter_runs, space, options)
    for done, population in enumerate(populations):
        most = len(population.stages) + _MOST_STAGES
        while population.whole < length:
            if len(population.stages) == most:
                raise AnalysisError(
                    f"{_MOST_STAGES:,} stages reached only t = {problem.times[population.whole]}: "
                    "the readings are too far from what the priors allow"
                )
            population.advance(always_moves=not earlier)
            share = (population.whole - first) / (length - first)
            problem.progress(0.9 * (done + share) / options.chains)
    values = np.array([[space.values(point) for point in each.draws()] for each in populations])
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
            "particles moved. Use more `draws`"
            + (" and more `particles`" if noise > _NOISY else "")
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
        "resumed_after": first,
    }
    result.details["checkpoint"] = Checkpoint(
        settings=digest_of_settings(problem.config),
        rows=rows,
        first_seq=problem.first_seq,
        count=length,
        ignored=filter_runs.ignored,
        particles=filter_runs.particles,
        populations=[each.save() for each in populations],
    ).model_dump(mode="json")
    result._filters = [each.runs for each in populations]
    if problem.model.states:
        smooth_over(filter_runs, result, options.paths)
    return result


KIND = Kind(
    "The parameters' posterior and the model's evidence, by SMC^2.",
    Smc2Options,
    lambda problem, _: require_parameters(problem),
    _run,
)
