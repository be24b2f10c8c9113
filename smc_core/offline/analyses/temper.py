"""The posterior and the evidence, by adaptive tempering (Del Moral, Doucet and Jasra 2006)."""

from smc_core.offline.analyses.static import Posterior, SamplerOptions, listed, require_likelihood
from smc_core.offline.kind import Kind
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result


def run(problem: Problem, options: SamplerOptions) -> Result:
    """Draws from p(x) p(readings | x)^b as b rises from 0 to 1. The log evidence is the sum of the
    stages' log mean weights.
    """
    posterior = Posterior(problem, options)
    sample, stages = posterior.tempered(1)
    posterior.copy_warnings(sample, stages)
    # Relatives stand together after resampling, and a reader may take only the first draws.
    values, params, reports = posterior.summaries(problem.generator.permutation(sample.positions))
    return Result(
        params=params,
        loglik=stages[-1].log_normaliser,
        draws={name: column[None] for name, column in values.items()},
        details={"reports": reports},
        diagnostics={"loglik_standard_error": stages[-1].standard_error, "stages": listed(stages)},
    )


KIND = Kind(
    "The posterior and the evidence of a static or linear-Gaussian model, by tempering.",
    SamplerOptions,
    require_likelihood,
    run,
)
