"""Analyses of a whole series: smoothing, maximum likelihood, particle MCMC and SMC^2."""

from smc_core.offline.fitting import check, fit
from smc_core.offline.problem import AnalysisError
from smc_core.offline.result import Result, adoption_of

__all__ = ["AnalysisError", "Result", "adoption_of", "check", "fit"]
