"""The posterior and the evidence, by adaptive tempering (Del Moral, Doucet and Jasra 2006)."""

from pydantic import Field

from smc_core.offline.analyses.static import Posterior, SamplerOptions, listed, require_likelihood
from smc_core.offline.kind import Kind
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.samplers.weighted_sample import effective_size


class TemperOptions(SamplerOptions):
    ess_threshold: float = Field(
        default=1.0,
        ge=0,
        le=1,
        description="A stage resamples if the ESS is below this share: 1 is always, 0 is never.",
    )


def run(problem: Problem, options: TemperOptions) -> Result:
    """Draws from p(x) p(readings | x)^b as b rises from 0 to 1. The log evidence is the sum of the
    stages' log mean weights.
    """
    posterior = Posterior(problem, options)
    sample, stages = posterior.tempered(1, options.ess_threshold)
    posterior.copy_warnings(sample, stages)
    diagnostics = {"loglik_standard_error": stages[-1].standard_error, "stages": listed(stages)}
    if not stages[-1].resampled:
        # A result's draws are equally weighted.
        diagnostics["ess"] = effective_size(sample.log_weights)
        sample = sample.resampled(problem.config.resampling, problem.generator)
    # Relatives stand together after resampling, and a reader may take only the first draws.
    values, params, reports = posterior.summaries(problem.generator.permutation(sample.positions))
    return Result(
        params=params,
        loglik=stages[-1].log_normaliser,
        draws={name: column[None] for name, column in values.items()},
        details={"reports": reports},
        diagnostics=diagnostics,
    )


KIND = Kind(
    "The posterior and the evidence of a static or linear-Gaussian model, by tempering.",
    TemperOptions,
    require_likelihood,
    run,
)
