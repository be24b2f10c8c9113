"""The auxiliary filter (Pitt and Shephard 1999): look at the reading before resampling.

Particles are resampled by how well they foresee it, and weighed down by as much afterwards.
"""

from smc_core.graph import collective
from smc_core.graph.functions import equal, exp, where
from smc_core.graph.nodes import Node
from smc_core.methods.interface import WEIGHT, Cloud, Mover, Present


def first_stage_weight(mover: Mover, cloud: Cloud, present: Present) -> Node:
    """Each particle's first-stage factor, scaled to a weighted mean of 1.

    Where the predictive density has a closed form, that is the factor: the filter is fully
    adapted. Otherwise it is the density at the typical next state, half of it spread evenly, so
    that a poor guess can at most double a weight.
    """
    guess, exact = mover.log_predictive(cloud, present)
    guess = where(cloud[WEIGHT] > 0, guess, float("nan"))
    factor = exp(guess - collective.largest(guess))
    factor = where(equal(factor, factor), factor, 0)
    mean = collective.mean(cloud[WEIGHT], factor)
    factor = where(mean > 0, factor / mean, 1)
    return factor if exact else 0.5 + 0.5 * factor
