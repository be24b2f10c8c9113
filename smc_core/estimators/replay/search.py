"""Look for modes of the posterior that the live points lack.

Renewals follow the posterior from where it was. An outlier makes it leap, and may have several
explanations, such as a large step or a large noise, of which the climb keeps one. So after a leap,
a search climbs again from points that are spread as far in every direction.
"""

import math
from dataclasses import replace

import numpy as np

from smc_core.estimators.replay.mixture import Mixture

#: A leap is a renewal that raises the log evidence by this much.
LEAP = 30.0
#: The most tries of a search.
MOST_TRIES = 12
#: A mode that is found is kept unless it is this many nats lighter than the live points.
WORTH_KEEPING = 10.0


def far_and_wide(prior: Mixture, posterior: Mixture) -> Mixture:
    """The normal law `prior`, widened until it reaches as far as `posterior` every way."""
    reach = math.sqrt(np.square(prior.whitened(posterior.means)).sum(axis=2).max())
    return replace(prior, covariances=prior.covariances * max(0.8 * reach, 1) ** 2)


def is_within(found: Mixture, known: Mixture) -> bool:
    """Whether `found` has narrowed down to a place that `known` covers."""
    centres = np.linalg.norm(known.whitened(found.means), axis=2).min(axis=0)
    widths = (
        np.linalg.slogdet(found.covariances)[1].max()
        - np.linalg.slogdet(known.covariances)[1].max()
    )
    return bool(centres.max() < 4 and widths < 3 * found.means.shape[1])
