"""`score`: maximum likelihood by Newton's method, with errors from the observed information."""

from pydantic import Field

from smc_core.offline.filter_runs import spread_of
from smc_core.offline.kind import Count, Kind, Particles, PathOptions
from smc_core.offline.newton import Newton, check_maximum
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result


class ScoreOptions(PathOptions):
    particles: Particles = None
    iterations: Count = Field(default=100, ge=1, le=10_000, description="The most Newton steps.")


def _run(problem: Problem, options: ScoreOptions) -> Result:
    newton = Newton(problem, options.particles)
    trace, tolerance = [newton.start], 1e-3 if newton.exact else 0.1
    for iteration in range(options.iterations):
        point = trace[-1]
        newton_step = newton.examine(point, tolerance)
        logliks = newton.runs.repeat(newton.space.values(point), 6)
        floor, step = logliks.min() - 2 * spread_of(logliks), newton_step.step
        for _ in range(30):
            if newton.loglik(point + step) >= floor:
                break
            step = step / 2
        trace.append(point + step)
        problem.progress(0.9 - 0.8 * 0.7**iteration)
        if newton_step.at_peak:
            break
    return newton.conclude(trace[-1], newton_step, trace, options.paths)


KIND = Kind(
    "Maximum likelihood from the score, with standard errors.",
    ScoreOptions,
    lambda problem, _: check_maximum(problem),
    _run,
)
