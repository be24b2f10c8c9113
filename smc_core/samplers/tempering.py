"""Adaptive tempering: how much of a likelihood the weights can take in one stage.

`Sampler` runs the stages of `temper`, `minimize` and `ibis`. SMC^2 and the change-point tracker
choose their steps here too, but run their own stages, because their particles are not points with
a density that can be evaluated: one is a point and a filter's seed, the other a growing path.
"""

import math
from collections.abc import Callable

import numpy as np

from smc_core.samplers.weighted_sample import Array, log_sum


def longest_safe_step(
    is_safe: Callable[[float], bool], log_shortest: float, longest: float, tolerance: float
) -> float:
    """The longest step up to `longest` that `is_safe`, to within a factor of exp(`tolerance`).

    A step of exp(`log_shortest`) is taken to be safe. The answer can be of any order of
    magnitude, so the bisection is on its logarithm.
    """
    if is_safe(longest):
        return longest
    low, high = log_shortest, math.log(longest)
    while high - low > tolerance:
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(math.exp(middle)) else (low, middle)
    return math.exp(low)


def tempering_step(log_weights: Array, logliks: Array, longest: float, keep: float) -> float:
    """The longest rise s in the exponent, up to `longest`, whose conditional ESS is `keep`.

        (sum W L^s)^2 / sum W L^(2s) >= keep

    W are the normalised weights and L the likelihoods, whose logs are given as (particles,). With
    equal weights the left side is the plain ESS over the count. Particles with L = 0, which any
    rise would kill, are left out.
    """
    alive = (logliks > -np.inf) & (log_weights > -np.inf)
    if not alive.any():
        return longest
    values = logliks[alive] - logliks[alive].max()
    log_weights = log_weights[alive] - log_sum(log_weights[alive])
    if not values.any():
        return longest

    def is_safe(step: float) -> bool:
        first, second = (log_sum(log_weights + power * step * values) for power in (1, 2))
        return 2 * first - second >= math.log(keep)

    # At this step every L^s is within a factor sqrt(keep) of the largest, which is always safe.
    log_shortest = math.log(-math.log(keep) / 2) - math.log(-values.min())
    return longest_safe_step(is_safe, log_shortest, longest, 1e-3)
