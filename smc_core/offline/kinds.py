"""Every kind of analysis, by the name that `fit` and the jobs routes take."""

from smc_core.offline.analyses import (
    em,
    gibbs,
    likelihood,
    optimize,
    pmmh,
    rare_event,
    rate,
    score,
    smc2,
    smooth,
    temper,
)
from smc_core.offline.kind import Kind

KINDS: dict[str, Kind] = {
    "smooth": smooth.KIND,
    "likelihood": likelihood.KIND,
    "em": em.KIND,
    "score": score.KIND,
    "pmmh": pmmh.KIND,
    "particle_gibbs": gibbs.PARTICLE_GIBBS,
    "pgas": gibbs.PGAS,
    "smc2": smc2.KIND,
    "temper": temper.KIND,
    "rare_event": rare_event.KIND,
    "optimize": optimize.KIND,
    "rate": rate.KIND,
}
