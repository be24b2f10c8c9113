"""`likelihood`: repeated runs of the filter, for the likelihood and the noise in its estimate."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from smc_core.errors import ConfigError
from smc_core.graph.program import Array
from smc_core.offline.filter_runs import FilterRuns, check_names, log_mean, spread_of
from smc_core.offline.kind import Count, FixedValues, Kind, Options, Particles
from smc_core.offline.parameter_space import ParameterSpace, require_mappable
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result

_GRID = 21


class LikelihoodOptions(Options):
    particles: Particles = None
    params: FixedValues
    runs: Count = Field(
        default=50, ge=2, le=10_000, description="Runs of the filter at each value."
    )
    target_sd: float = Field(
        default=1.0, ge=1e-3, le=100, description="The spread that `particles_needed` is for."
    )
    profile: str | None = Field(
        default=None, description="An unknown parameter to vary, with the others held."
    )
    values: Annotated[list[float], Field(min_length=1, max_length=200)] | None = Field(
        default=None, description="Its values. By default, a grid over the likelihood's peak."
    )


def _check(problem: Problem, options: LikelihoodOptions) -> None:
    check_names(problem, options.params, "params")
    if options.profile is not None:
        check_names(problem, {options.profile: None}, "profile")
        require_mappable(problem)
    elif options.values:
        message = "'values' needs 'profile', which names the parameter that takes them"
        raise ConfigError(message, code="invalid_options", pointer="/values")
    FilterRuns(problem, only_likelihood=True)


def _run(problem: Problem, options: LikelihoodOptions) -> Result:
    filter_runs = FilterRuns(problem, only_likelihood=True)
    filter_runs.use(options.particles or filter_runs.particles)
    values = filter_runs.settle(options.params)
    logliks = filter_runs.repeat(values, options.runs)
    sd = spread_of(logliks)
    if sd > 2:
        problem.warnings["noisy_likelihood"] = (
            f"with an sd of {sd:.3g} between runs, a few runs decide `loglik`, and it is "
            "probably too low. Use more particles"
        )
    # The variance of the estimate's logarithm falls as one over the number of particles.
    needed = max(filter_runs.particles * (sd / options.target_sd) ** 2, 1)
    problem.progress(0.1)
    return Result(
        params=filter_runs.held(values),
        loglik=log_mean(logliks),
        details={"profile": options.profile and _profile(filter_runs, values, options)},
        diagnostics={
            "filter": filter_runs.name,
            "particles": filter_runs.particles,
            "runs": logliks,
            "mean": float(logliks.mean()),
            "sd": sd,
            "particles_needed": math.ceil(needed) if math.isfinite(needed) else None,
        },
    )


def _profile(filter_runs: FilterRuns, values: Array, options: LikelihoodOptions) -> dict[str, Any]:
    index = list(filter_runs.model.params).index(options.profile or "")
    grid = np.array(options.values) if options.values else _grid(filter_runs, values, index)
    runs, moved = [], values.copy()
    for done, moved[index] in enumerate(grid):
        runs.append(filter_runs.repeat(moved, options.runs))
        filter_runs.problem.progress(0.1 + 0.9 * done / len(grid))
    logliks, sds = list(map(log_mean, runs)), list(map(spread_of, runs))
    return {"param": options.profile, "values": grid, "loglik": logliks, "sd": sds}


def _grid(filter_runs: FilterRuns, values: Array, index: int) -> Array:
    """Out to where the log-likelihood has fallen by about 5, within a few of the prior's sds."""
    space = ParameterSpace(filter_runs.model)
    centre, reach = space.point(values), 6 * space.spread(filter_runs.problem.generator)[index]
    axis = np.eye(len(values))[index]

    def value(offset: float) -> float:
        return float(space.values(centre + offset * axis)[index])

    def loglik(offset: float) -> float:
        return filter_runs.loglik(np.where(axis, value(offset), values))

    ends, floor = [], filter_runs.loglik(values) - 5 - 3 * filter_runs.noise(values)
    for end in (-reach, reach):
        for _ in range(80):
            if loglik(0.7 * end) > floor:
                break
            end *= 0.7
        ends.append(end)
    return np.unique([value(offset) for offset in np.linspace(ends[0], ends[1], _GRID)])


KIND = Kind(
    "The log-likelihood, its noise between runs, and its profile over a parameter.",
    LikelihoodOptions,
    _check,
    _run,
)
