"""`smooth`: the states at each reading, given all the readings."""

from typing import Annotated

from pydantic import Field

from smc_core.offline.applicability import require_states, require_transition_density
from smc_core.offline.filter_runs import FilterRuns, check_names
from smc_core.offline.kind import Count, FixedValues, Kind, Particles, PathOptions
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.backward import BackwardSampler, require_room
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


def _check(problem: Problem, options: SmoothOptions) -> None:
    require_states(problem)
    check_names(problem, options.params, "params")
    if not FilterRuns(problem).exact:
        require_transition_density(problem)


def _run(problem: Problem, options: SmoothOptions) -> Result:
    filter_runs = FilterRuns(problem)
    filter_runs.use(max(options.particles or smoothing_particles(problem), options.paths))
    require_room(problem, filter_runs.particles)
    values = filter_runs.settle(options.params)
    result = Result(params=filter_runs.held(values), loglik=filter_runs.loglik(values))
    problem.progress(0.3)
    if filter_runs.exact:
        smooth_exactly(filter_runs, result, values, options.paths)
        result.diagnostics = {"method": "kalman"}
    else:
        sampler = BackwardSampler(Steps(problem), filter_runs.particles, options.moves)
        least = smooth_by_sampling(sampler, result, values, options.paths)
        result.diagnostics = {
            "method": "ffbs",
            "particles": filter_runs.particles,
            "least_ess": least,
        }
    return result


KIND = Kind("The states at each reading, given all the readings.", SmoothOptions, _check, _run)
