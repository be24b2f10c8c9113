"""The auxiliary filter (Pitt and Shephard 1999): use the reading to choose ancestors.

Particle i is resampled in proportion to W^i eta^i, where the first-stage weight eta^i approximates
p(y_t | x_{t-1}^i). Its copies' weights are divided by eta^i, so any positive eta is valid.
"""

from smc_core.graph import collective
from smc_core.graph.functions import equal, exp, where
from smc_core.graph.nodes import ZERO, Node
from smc_core.methods.interface import WEIGHT, Cloud, Mover, Present


def first_stage_weight(mover: Mover, cloud: Cloud, present: Present) -> tuple[Node, Node]:
    """Each particle's eta, scaled to a weighted mean of 1; and a number that is NaN for a particle
    which is left out because its step would be invalid.

    With p the exponential of the mover's `log_predictive` and E the weighted mean, eta = p / E[p]
    where p is exact: the filter is fully adapted. Otherwise eta = (1 + p / E[p]) / 2, so that a
    poor guess can at most double a weight.
    """
    guess, exact = mover.log_predictive(cloud, present)
    witness = guess if exact else ZERO
    guess = where(cloud[WEIGHT] > 0, guess, float("nan"))
    factor = exp(guess - collective.largest(guess))
    factor = where(equal(factor, factor), factor, 0)
    mean = collective.mean(cloud[WEIGHT], factor)
    factor = where(mean > 0, factor / mean, 1)
    return factor if exact else 0.5 + 0.5 * factor, witness
