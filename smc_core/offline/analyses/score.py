"""`score`: maximum likelihood by Newton's method, with errors from the observed information."""

from pydantic import Field

from smc_core.offline.filter_runs import spread_of
from smc_core.offline.kind import Count, Kind, Particles, PathOptions
from smc_core.offline.newton import Surface, check_maximum
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result


class ScoreOptions(PathOptions):
    particles: Particles = None
    iterations: Count = Field(default=100, ge=1, le=10_000, description="The most Newton steps.")


def _run(problem: Problem, options: ScoreOptions) -> Result:
    surface = Surface(problem, options.particles)
    trace, tolerance = [surface.start], 1e-3 if surface.exact else 0.1
    for iteration in range(options.iterations):
        point = trace[-1]
        verdict = surface.examine(point, tolerance)
        logliks = surface.filters.repeat(surface.space.values(point), 6)
        floor, step = logliks.min() - 2 * spread_of(logliks), verdict.step
        for _ in range(30):
            if surface.loglik(point + step) >= floor:
                break
            step = step / 2
        trace.append(point + step)
        problem.progress(0.9 - 0.8 * 0.7**iteration)
        if verdict.at_peak:
            break
    return surface.conclude(trace[-1], verdict, trace, options.paths)


KIND = Kind(
    "Maximum likelihood from the score, with standard errors.",
    ScoreOptions,
    lambda problem, _: check_maximum(problem),
    _run,
)
