"""A Gaussian fitted to particles, for the kernels that tune themselves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smc_core.samplers.weighted_sample import Array


@dataclass(frozen=True)
class FittedNormal:
    mean: Array
    sd: Array
    #: The lower Cholesky factor of the correlations, and its inverse.
    root: Array
    inverse_root: Array

    @staticmethod
    def fit(points: Array) -> FittedNormal:
        """The Gaussian with the moments of `points` (count, dimensions), never singular."""
        mean = points.mean(axis=0)
        centred = points - mean
        sd = np.maximum(centred.std(axis=0), np.maximum(1e-15 * np.abs(mean), 1e-150))
        scaled = centred / sd
        correlation = scaled.T @ scaled / len(points)
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        root = np.linalg.cholesky((vectors * np.maximum(values, 1e-13 * len(sd))) @ vectors.T)
        return FittedNormal(mean, sd, root, np.linalg.inv(root))

    def colour(self, white: Array) -> Array:
        """Offsets with this covariance, from standard normal ones."""
        return white @ self.root.T * self.sd

    def whiten(self, points: Array) -> Array:
        return (points - self.mean) / self.sd @ self.inverse_root.T

    def log_conditional(self, given: Array, points: Array) -> Array:
        """The log density of the last coordinates, `points`, given the first ones."""
        split = given.shape[1]
        white = self.whiten(np.hstack([given, points]))[:, split:]
        log_scale = np.log(self.sd * np.diag(self.root) * np.sqrt(2 * np.pi))[split:].sum()
        density: Array = -0.5 * np.square(white).sum(axis=1) - log_scale
        return density
