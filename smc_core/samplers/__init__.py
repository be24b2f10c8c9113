"""SMC samplers for static targets: posteriors and evidence, rare events, and global minima."""

from smc_core.samplers.functions import minimize, rare_event, sample, temper
from smc_core.samplers.mcmc import (
    Difference,
    Independent,
    Metropolis,
    OneCoordinate,
    RandomWalk,
    Unadjusted,
)
from smc_core.samplers.mixture import Mixture
from smc_core.samplers.prior import Prior
from smc_core.samplers.results import Draws, Minimum, RareEvent
from smc_core.samplers.weighted_sample import SamplerError

__all__ = [
    "Difference",
    "Draws",
    "Independent",
    "Metropolis",
    "Minimum",
    "Mixture",
    "OneCoordinate",
    "Prior",
    "RandomWalk",
    "RareEvent",
    "SamplerError",
    "Unadjusted",
    "minimize",
    "rare_event",
    "sample",
    "temper",
]
