"""When iterated batch importance sampling (Chopin 2002) applies: wherever the likelihood is exact.

The engine only reweights the parameters. `estimators/ibis.py` resamples them, and moves them by
MCMC in view of every past reading.
"""

from smc_core.config import Config
from smc_core.distributions import support
from smc_core.distributions.transforms import is_continuous
from smc_core.language.model import Model
from smc_core.methods.filters.marginalisation import FilterAnalysis
from smc_core.methods.interface import Learner
from smc_core.methods.learners.method import LearningMethod

#: `ibis` keeps `history` readings, or this many transitions if that is fewer.
IBIS_TRANSITIONS = 100_000
#: With fewer, half of a sampler's particles say too little to tune the other half's moves on.
FEWEST_PARTICLES = 20


def ibis_obstacle(model: Model, config: Config, analysis: FilterAnalysis) -> str:
    """Why MCMC on the exact likelihood cannot learn the parameters; empty if it can."""
    if analysis.random:
        why = "".join(f"; '{name}' must be sampled: {w}" for name, w in analysis.obstacles.items())
        return (
            "it needs the exact likelihood, of a static model or of a linear-Gaussian one under "
            f"the Kalman filter{why}. Use 'liu_west' online, or a `pmmh` or `smc2` job"
        )
    for name, prior in model.params.items():
        if not is_continuous(prior) and not support(prior).integer:
            return f"the prior of '{name}' is part discrete and part continuous"
    if config.forgetting < 1:
        return "it cannot forget; use 'liu_west', or leave forgetting at 1"
    if config.particles < FEWEST_PARTICLES:
        return f"it needs at least {FEWEST_PARTICLES} particles"
    return ""


METHOD = LearningMethod(
    reason="IBIS learns {} exactly: after resampling, MCMC moves the particles in view of every "
    "past reading. After `history` readings, or 100,000 transitions, it goes on as Liu-West.",
    build=lambda assembly, names: Learner(names),
    obstacle=lambda setup: ibis_obstacle(setup.model, setup.config, setup.analysis),
    uses_discount=True,  # once Liu-West has taken over
    own_resampling=True,
)
