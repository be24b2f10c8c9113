"""The posterior's mode, in the parameters as the model writes them, by annealing."""

from pydantic import Field

from smc_core.methods.learners.ibis import FEWEST_PARTICLES
from smc_core.offline.analyses.static import Posterior, SamplerOptions, listed, require_likelihood
from smc_core.offline.kind import Count, Kind
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.result import Result
from smc_core.samplers.likelihood import stacked
from smc_core.samplers.targets import Annealing
from smc_core.samplers.weighted_sample import Array

#: The particles' log posteriors must agree to this share of their size.
TOLERANCE = 1e-10
#: Densities this far out on a logarithmic scale are held there by rounding, and not by a peak.
TINY, HUGE = 1e-250, 1e250


class OptimizeOptions(SamplerOptions):
    particles: Count = Field(default=1000, ge=FEWEST_PARTICLES, le=1_000_000)


def run(problem: Problem, options: OptimizeOptions) -> Result:
    """The x that maximises log p(x) + log p(readings | x). No Jacobian enters, so it is the mode on
    the parameters' own scale.
    """
    posterior = Posterior(problem, options)

    def terms(positions: Array) -> Array:
        _, log_prior, base, loglik = posterior.densities(positions)
        return stacked(base, log_prior + loglik)

    targets = Annealing(terms, 0.5, TOLERANCE)
    _, stages = posterior.run(targets, posterior.from_prior(), lambda done: done)
    best = targets.best_position[None]
    values, log_prior, _, loglik = posterior.densities(best)
    for name, (value,) in values.items():
        if 0 < abs(value) < TINY or abs(value) > HUGE:
            raise AnalysisError(
                f"the posterior has no mode: its density grows without end as '{name}' goes to "
                f"{'zero' if abs(value) < 1 else 'infinity'}. Use 'temper', or another prior"
            )
    _, params, reports = posterior.summaries(best)
    params, reports = (
        {name: {"mean": each["mean"], "sd": None} for name, each in group.items()}
        for group in (params, reports)
    )
    return Result(
        params=params,
        loglik=float(loglik[0]),
        details={"reports": reports, "log_posterior": float(log_prior[0] + loglik[0])},
        diagnostics={"stages": listed(stages)},
    )


KIND = Kind(
    "The posterior's global mode in a static or linear-Gaussian model, by annealing.",
    OptimizeOptions,
    require_likelihood,
    run,
)
