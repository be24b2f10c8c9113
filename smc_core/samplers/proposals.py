"""Metropolis-Hastings proposals fitted to points: a random walk, and an independent Student t.

The samplers' kernels move many particles at once with these formulas. `ChainProposal` moves one
point at a time, for PMMH and SMC^2, where each candidate costs a run of a filter.
"""

import math

import numpy as np

from smc_core.samplers.weighted_sample import Array

#: A chain's Student t has heavy tails, so that a poor fit cannot trap it far from the centre.
_CHAIN_DEGREES = 4
#: The share of a chain's proposals that are steps of the walk.
_WALK_SHARE = 0.35


def walk_scale(dimensions: int) -> float:
    """2.38 / sqrt(d): the best step of a random walk on a Gaussian target, in its sds."""
    return 2.38 / math.sqrt(dimensions)


def draw_student_t(shape: tuple[int, ...], degrees: int, rng: np.random.Generator) -> Array:
    """Standard multivariate t draws, z / sqrt(chi^2 / degrees), of shape (..., dimensions)."""
    normal = rng.standard_normal(shape)
    return normal / np.sqrt(rng.chisquare(degrees, (*shape[:-1], 1)) / degrees)


def student_t_log_ratio(old: Array, new: Array, degrees: int) -> Array:
    """log q(old) - log q(new), for q(z) = (1 + |z|^2 / degrees)^(-(degrees + d) / 2).

    The points are whitened, with the shape (..., d).
    """
    here, there = (np.log1p(np.square(z).sum(-1) / degrees) for z in (old, new))
    log_ratio: Array = (degrees + old.shape[-1]) / 2 * (there - here)
    return log_ratio


def acceptance_chance(log_ratio: float) -> float:
    """min(1, exp(`log_ratio`)). NaN, from a candidate that is invalid, gives 0."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))


def fitted_factor(points: Array, fallback: Array) -> Array:
    """A lower-triangular L with L L' = cov(points) + F F' / (2n), which cannot be singular.

    `points` is (n, d), and the `fallback` F is (d, d).
    """
    centred = (points - points.mean(axis=0)) / math.sqrt(len(points))
    stacked = np.vstack([centred, fallback.T * math.sqrt(0.5 / len(points))])
    return np.asarray(np.linalg.qr(stacked, mode="r")).T


class ChainProposal:
    """`factor` is a square root of the target's covariance. With no `centre`, it only walks."""

    def __init__(self, factor: Array, centre: Array | None = None) -> None:
        self.factor, self._centre, self._inverse = factor, centre, np.linalg.inv(factor)
        #: The walk's step, which a chain tunes.
        self.scale = walk_scale(len(factor))

    def walk(self, point: Array, rng: np.random.Generator) -> Array:
        return point + self.scale * (self.factor @ rng.standard_normal(len(point)))

    def draw(self, point: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """A candidate y from the `point` x, both (d,), and log q(x | y) - log q(y | x)."""
        if self._centre is None or rng.random() < _WALK_SHARE:
            return self.walk(point, rng), 0.0
        new = draw_student_t(point.shape, _CHAIN_DEGREES, rng)
        old = self._inverse @ (point - self._centre)
        log_ratio = float(student_t_log_ratio(old, new, _CHAIN_DEGREES))
        return self._centre + self.factor @ new, log_ratio
