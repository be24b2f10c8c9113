"""Mixtures on the unknowns' unbounded scale: replay's proposals, and summaries of its past."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from smc_core.graph.program import Array

_BITS = 30
#: Components this many sds apart are different modes.
_APART = 5.0
#: A proposal's scale is 1 + this / d.
_WIDENING = 0.2
#: Its degrees of freedom, by d; after these, 2 d - 2. On the pound's volatility, 7 left the sd of a
#: 90% interval's width at 11%, and 4 at 4%. Fewer dimensions need no such tails, which cost time.
_DEGREES = {1: 7, 2: 7, 3: 4}
#: Points that will answer only briefly need no long tails, whose grids are the dearest.
_BRIEF_DEGREES = 10


@dataclass(frozen=True)
class Mixture:
    """K components in d dimensions: `shares` (K,), `means` (K, d) and `covariances` (K, d, d)."""

    shares: Array
    means: Array
    covariances: Array

    @classmethod
    def single(cls, mean: Array, covariance: Array) -> Self:
        return cls(np.ones(1), mean[None], covariance[None])

    @classmethod
    def joined(cls, shares: Sequence[float], parts: Sequence["Mixture"]) -> Self:
        """The mixture of `parts`, in proportion to `shares`."""
        scaled = np.concatenate([s * part.shares for s, part in zip(shares, parts, strict=True)])
        means = np.concatenate([part.means for part in parts])
        return cls(scaled / scaled.sum(), means, np.concatenate([p.covariances for p in parts]))

    def marginal(self, count: int) -> Self:
        """The law of the first `count` coordinates."""
        return type(self)(self.shares, self.means[:, :count], self.covariances[:, :count, :count])

    def extended(self, joint: "Mixture") -> Self:
        """This law of the first coordinates, times that of the rest given them under `joint`."""
        k, mean, covariance = self.means.shape[1], joint.means[0], joint.covariances[0]
        slopes = np.linalg.lstsq(covariance[:k, :k], covariance[:k], rcond=None)[0]
        changes = slopes.T @ (self.covariances - covariance[:k, :k]) @ slopes
        return type(self)(
            self.shares, mean + (self.means - mean[:k]) @ slopes, covariance + changes
        )

    def stretched_towards(self, earlier: "Mixture") -> Self:
        """Wider along the line from `earlier`, by up to a factor of 2, if each is one normal."""
        if len(self.shares) > 1 or len(earlier.shares) > 1:
            return self
        shift, length = (
            self.means[0] - earlier.means[0],
            np.square(self.whitened(earlier.means)).sum(),
        )
        return self.single(
            self.means[0], self.covariances[0] + np.outer(shift, shift) * min(0.7, 3 / length)
        )

    def modes(self) -> NDArray[np.intp]:
        """(K,): a label for each component, which is the same for those that overlap in a chain."""
        distances = np.linalg.norm(self.whitened(self.means), axis=2)
        linked = np.minimum(distances, distances.T) < _APART
        return np.asarray(np.linalg.matrix_power(linked, len(linked)).argmax(axis=1))

    def packed(self) -> Array:
        """(K, 1 + d + d^2), for a snapshot."""
        flat = self.covariances.reshape(len(self.shares), -1)
        return np.column_stack([self.shares, self.means, flat])

    @classmethod
    def unpacked(cls, table: Array) -> Self:
        d = math.isqrt(table.shape[1] - 1)
        parts = table[:, 0], table[:, 1 : 1 + d], table[:, 1 + d :].reshape(len(table), d, d)
        return cls(*(part.copy() for part in parts))

    @cached_property
    def factors(self) -> Array:
        """(K, d, d): each L with L L' = covariance."""
        return square_root(self.covariances)

    @cached_property
    def _whitening(self) -> Array:
        return np.asarray(np.linalg.inv(self.factors).transpose(0, 2, 1), float)

    @cached_property
    def _log_volumes(self) -> Array:
        return np.asarray(np.log(self.factors.diagonal(0, 1, 2)).sum(axis=1))

    def whitened(self, points: Array) -> Array:
        """(K, n, d): L^-1 (z - mean) for each component, and each of `points` (n, d)."""
        return (points - self.means[:, None]) @ self._whitening

    def log_normals(self, points: Array) -> Array:
        """(K, n): the log of each share times its normal density."""
        u = self.whitened(points)
        heights = np.log(self.shares) - self._log_volumes - u.shape[2] * math.log(math.tau) / 2
        return np.asarray(heights[:, None] - np.einsum("knd,knd->kn", u, u) / 2)

    def log_density(self, points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self.log_normals(points)))

    def propose(
        self, count: int, rng: np.random.Generator, is_brief: bool = False
    ) -> tuple[Array, Array]:
        """`count` points, (count, d), and the log density that they were drawn from.

        That is this mixture with heavier tails: a component is mean + c L t, for a multivariate
        Student t. Its coordinates grow large together, so it reaches into a funnel, as where a
        level is free once a persistence nears 1. A t is a normal draw at a place of a Sobol
        sequence, stretched along its radius, which keeps the points evenly spread. Each component
        gets a fixed number of points, and the density uses those numbers.
        """
        d = self.means.shape[1]
        degrees, widening = _DEGREES.get(d, 2 * d - 2), 1 + _WIDENING / max(d, 2)
        if is_brief:
            degrees, widening = max(degrees, _BRIEF_DEGREES), 2 * widening - 1
        normals = special.ndtri(sobol(count, d, rng))
        radii = np.sqrt(np.einsum("nd,nd->n", normals, normals))
        draws = widening * np.exp(np.interp(radii, *_stretches(d, degrees)))[:, None] * normals
        ends = np.rint(np.cumsum(self.shares) * count).astype(int).tolist()
        starts = [0, *ends[:-1]]
        points = np.concatenate(
            [
                mean + draws[start:end] @ factor.T
                for start, end, mean, factor in zip(
                    starts, ends, self.means, self.factors, strict=True
                )
            ]
        )
        if len(ends) > 1:
            points = rng.permutation(points)  # so that any few of them cover every component
        whitened = self.whitened(points) if len(ends) > 1 else draws[None]
        squares = np.einsum("knd,knd->kn", whitened, whitened) / widening**2
        peak = math.lgamma((degrees + d) / 2) - math.lgamma(degrees / 2)
        peak -= d / 2 * math.log(math.pi * degrees * widening**2)
        heights = np.log(np.subtract(ends, starts) / count) - self._log_volumes + peak
        tails = (degrees + d) / 2 * np.log1p(squares / degrees)
        return points, np.logaddexp.reduce(heights[:, None] - tails)


def square_root(covariances: Array) -> Array:
    """The Cholesky factors of (..., d, d), after mending any that rounding left singular."""
    try:
        return np.asarray(np.linalg.cholesky(covariances), float)
    except np.linalg.LinAlgError:
        variances = np.maximum(covariances.diagonal(0, -2, -1), 1e-200)
        sds = np.sqrt(variances)
        values, vectors = np.linalg.eigh(covariances / (sds[..., None] * sds[..., None, :]))
        mended = (vectors * np.maximum(values, 1e-12)[..., None, :]) @ vectors.swapaxes(-1, -2)
        return np.asarray(sds[..., None] * np.linalg.cholesky(mended))


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """(count, dimensions) evenly spread in the unit cube. A random digital shift makes each point
    uniform by itself, so that importance sampling stays unbiased."""
    shifted = sobol_digits(count, dimensions) ^ rng.integers(1 << _BITS, size=dimensions)
    return (shifted + 0.5) * 2.0**-_BITS


@functools.lru_cache(32)
def sobol_digits(count: int, dimensions: int) -> NDArray[np.int64]:
    """The first points of a scrambled Sobol sequence, as whole numbers of `_BITS` bits."""
    # scipy.stats takes half a second to import, which only a stream that replays should pay.
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, bits=_BITS, seed=0)
    return np.asarray(engine.random_base2((count - 1).bit_length())[:count] * 2**_BITS, np.int64)


@functools.cache
def _stretches(d: int, degrees: int) -> tuple[Array, Array]:
    """Radii r of a normal in `d` dimensions, and log(s / r) for the radius s that a Student t has
    at the same probability. That is slow to compute, and nearly linear between these.

    r^2 is chi-squared, and degrees / (degrees + s^2) is beta(degrees / 2, d / 2).
    """
    beyond = special.ndtr(-np.linspace(-5, 6.5, 1151))
    radii = np.sqrt(special.chdtri(d, beyond))
    inner = special.betaincinv(d / 2, degrees / 2, 1 - beyond)
    outer = special.betaincinv(degrees / 2, d / 2, beyond)
    return radii, np.log(np.sqrt(degrees * inner / outer) / radii)
