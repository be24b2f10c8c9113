"""Every kind of analysis, by the name that `fit` and the jobs routes take."""

from smc_core.offline import optimize, rare_event, rate, temper
from smc_core.offline.kind import Kind

KINDS: dict[str, Kind] = {
    "temper": temper.KIND,
    "rare_event": rare_event.KIND,
    "optimize": optimize.KIND,
    "rate": rate.KIND,
}
