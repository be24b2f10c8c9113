"""A sampler's weighted particles, and the arithmetic on their weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from smc_core.errors import FilterError
from smc_core.kernels.resampling import resample

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

#: The first columns of a sample's `terms`: a base log density, which is -inf outside its support,
#: and what a level acts on, such as a log-likelihood or a score.
BASE, STATISTIC = 0, 1
#: With 50 effective Sobol points, this halves the sd of a 90% interval's width.
_SMOOTHING = 1.1


class SamplerError(FilterError):
    """A sampler cannot give an answer: its functions misbehave, or its target is out of reach."""

    code = "sampler_failed"


def log_sum(log_values: Array) -> float:
    largest = float(log_values.max())
    if largest == -np.inf:
        return largest
    return largest + float(np.log(np.exp(log_values - largest).sum()))


def possible(log_values: Array) -> Array:
    """`log_values` with -inf in place of NaN and +inf, which an invalid argument gives."""
    return np.where(log_values < np.inf, log_values, -np.inf)


def normalised(log_weights: Array) -> Array:
    weights: Array = np.exp(log_weights - log_weights.max())
    return weights / float(weights.sum())


def effective_size(log_weights: Array) -> float:
    return 1 / float(np.square(normalised(log_weights)).sum())


def summary(weights: Array, values: Array, levels: Sequence[float]) -> list[float]:
    """The mean, the sd and each quantile, for weights that sum to one."""
    mean = values[0] + weights @ (values - values[0])
    numbers = [float(mean), float(np.sqrt(weights @ np.square(values - mean)))]
    if levels:
        numbers += np.quantile(values, levels, weights=weights, method="inverted_cdf").tolist()
    return numbers


def smoothed_quantiles(weights: Array, values: Array, levels: Sequence[float]) -> Array:
    """Quantiles of a continuous law, from a few evenly spread `values` (n,) whose weights sum to 1.

    A plain quantile jumps from one value to the next, which wastes their evenness. This is the mean
    of the plain quantile Q around the level p, in the manner of Harrell and Davis:

        E Q(Phi(Phi^-1(p) + h e)), with e standard normal and h = _SMOOTHING / ESS^(1/3).

    Positive values are averaged as logarithms. So it has no bias for a normal or lognormal law.
    """
    order = np.flatnonzero(weights > 0)
    order = order[np.argsort(values[order])]
    ordered, h = values[order], _SMOOTHING * float(weights @ weights) ** (1 / 3)
    scores = special.ndtri(np.minimum(np.cumsum(weights[order])[:-1], 1))
    beyond = special.ndtr((special.ndtri(levels)[:, None] - scores) / h)
    if ordered[0] > 0:
        return np.asarray(ordered[0] * np.exp(beyond @ np.diff(np.log(ordered))))
    return np.asarray(ordered[0] + beyond @ np.diff(ordered))


def described(draws: Array, levels: Sequence[float]) -> dict[str, Any]:
    """Equally weighted draws in the shape of an estimate's summary."""
    with np.errstate(all="ignore"):
        mean, sd, *quantiles = summary(np.full(len(draws), 1 / len(draws)), draws, levels)
    named = {"quantiles": dict(zip(map(repr, levels), quantiles, strict=True))} if levels else {}
    return {"mean": mean, "sd": sd, **named}


def equal_log_weights(count: int) -> Array:
    return np.full(count, -np.log(count))


def draw_ancestors(log_weights: Array, scheme: str, rng: np.random.Generator) -> Indices:
    """Ancestors in ascending order, so that the copies of a particle stand together."""
    ancestors = resample(normalised(log_weights), scheme, int(rng.integers(2**62)))
    return np.sort(ancestors).astype(np.intp)


@dataclass(frozen=True)
class WeightedSample:
    #: (particles, dimensions)
    positions: Array
    #: (particles, 2 or more): what `Targets.evaluate` gave at each position.
    terms: Array
    #: (particles,), normalised.
    log_weights: Array
    #: (particles,): which of the first draws each particle descends from.
    origins: Indices

    @staticmethod
    def of(positions: Array, terms: Array, log_weights: Array | None = None) -> WeightedSample:
        count = len(positions)
        if log_weights is None:
            log_weights = equal_log_weights(count)
        return WeightedSample(positions, terms, log_weights, np.arange(count))

    def resampled(self, scheme: str, rng: np.random.Generator) -> WeightedSample:
        """n equally weighted particles, with on average n W copies of one of weight W."""
        ancestors = draw_ancestors(self.log_weights, scheme, rng)
        return WeightedSample(
            self.positions[ancestors],
            self.terms[ancestors],
            equal_log_weights(len(ancestors)),
            self.origins[ancestors],
        )

    def relative_error(self) -> float:
        """The normalising constant's relative standard error, sqrt(sum (S_j - 1/n)^2).

        S_j is the share of the weight that descends from first draw j, of n. These families are
        nearly independent, so their spread measures the error whether or not the kernels mixed.
        """
        count = len(self.origins)
        shares = np.bincount(self.origins, normalised(self.log_weights), minlength=count)
        return float(np.sqrt(np.square(shares - 1 / count).sum()))
