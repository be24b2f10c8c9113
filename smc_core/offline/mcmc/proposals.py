"""Metropolis proposals fitted to points: a random walk, or a jump to anywhere in a Student-t."""

import math

import numpy as np

from smc_core.graph.program import Array

_DEGREES = 4


def fitted_factor(points: Array, fallback: Array) -> Array:
    """A square root of the points' covariance, kept from vanishing by a little of `fallback`."""
    centred = (points - points.mean(axis=0)) / math.sqrt(len(points))
    stacked = np.vstack([centred, fallback.T * math.sqrt(0.5 / len(points))])
    return np.asarray(np.linalg.qr(stacked, mode="r")).T


class Proposal:
    """`factor` is a square root of the target's covariance. With no `centre`, it only walks."""

    def __init__(self, factor: Array, centre: Array | None = None) -> None:
        self.factor, self._centre, self._inverse = factor, centre, np.linalg.inv(factor)
        #: The walk's step: at first, the best for a normal target.
        self.scale = 2.38 / math.sqrt(len(factor))

    def walk(self, point: Array, generator: np.random.Generator) -> Array:
        return point + self.scale * (self.factor @ generator.standard_normal(len(point)))

    def draw(self, point: Array, generator: np.random.Generator) -> tuple[Array, float]:
        """A candidate, and the log of the ratio of the proposal's densities, back over forth."""
        if self._centre is None or generator.random() < 0.35:
            return self.walk(point, generator), 0.0
        new = generator.standard_normal(len(point))
        new /= math.sqrt(generator.chisquare(_DEGREES) / _DEGREES)
        old = self._inverse @ (point - self._centre)
        odds = (_DEGREES + new @ new) / (_DEGREES + old @ old)
        return self._centre + self.factor @ new, (_DEGREES + len(point)) / 2 * math.log(odds)


def chance(log_ratio: float) -> float:
    """Of accepting. NaN, from a candidate that is invalid, gives 0."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
