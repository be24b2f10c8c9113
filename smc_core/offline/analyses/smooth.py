"""`smooth`: the states at each reading, given all the readings."""

from typing import Annotated, Literal

from pydantic import Field

from smc_core.offline.applicability import require_states, require_transition_density
from smc_core.offline.filter_runs import FilterRuns, check_names
from smc_core.offline.kind import Count, FixedValues, Kind, Particles, PathOptions
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.backward import BackwardSampler, require_room
from smc_core.offline.smoothing.noises import discrete_noises, has_noise
from smc_core.offline.smoothing.singular import (
    smooth_by_ancestry,
    smooth_by_noises,
    smooth_singular,
)
from smc_core.offline.smoothing.smoother import (
    smooth_by_sampling,
    smooth_exactly,
    smoothing_particles,
)
from smc_core.offline.smoothing.steps import Steps


class SmoothOptions(PathOptions):
    particles: Particles = None
    params: FixedValues
    moves: Annotated[
        Count, Field(ge=1, le=100, description="Other ancestors that a path tries at each step.")
    ] = 2
    method: Literal["auto", "ffbs", "noises", "fixed_lag"] = Field(
        default="auto", description="By default, the best that the model allows."
    )


def _check(problem: Problem, options: SmoothOptions) -> None:
    require_states(problem)
    check_names(problem, options.params, "params")
    FilterRuns(problem)  # which refuses a filter that does not apply
    if options.method == "ffbs":
        require_transition_density(problem)
    if options.method == "noises":
        if discrete := discrete_noises(problem.model):
            why = f"'{discrete[0]}' is discrete, and method 'noises' moves only continuous ones"
            raise problem.refusal(f"{why}. Leave `method` out")
        if not has_noise(problem.model):
            raise problem.refusal("it has no noise to move. Leave `method` out")


def _run(problem: Problem, options: SmoothOptions) -> Result:
    filter_runs = FilterRuns(problem)
    particles = max(options.particles or smoothing_particles(problem), options.paths)
    exact = filter_runs.exact and options.method == "auto"
    filter_runs.use(particles)
    require_room(problem, 1 if exact else particles)
    values = filter_runs.settle(options.params)
    result = Result(params=filter_runs.held(values), loglik=filter_runs.loglik(values))
    problem.progress(0.3)
    if exact:
        smooth_exactly(filter_runs, result, values, options.paths)
        result.diagnostics = {"method": "kalman"}
        return result
    sampler = BackwardSampler(Steps(problem), particles, options.moves)
    if options.method == "noises":
        smooth_by_noises(sampler, result, values, options.paths)
    elif options.method == "fixed_lag":
        smooth_by_ancestry(sampler, result, values, options.paths)
    elif sampler.densities.pinned:
        smooth_singular(sampler, result, values, options.paths)
    else:
        least = smooth_by_sampling(sampler, result, values, options.paths)
        result.diagnostics = {"method": "ffbs", "least_ess": least}
    result.diagnostics["particles"] = particles
    return result


KIND = Kind("The states at each reading, given all the readings.", SmoothOptions, _check, _run)
