"""What replay keeps of readings that it drops: the posterior and the states at that moment.

The posterior becomes the prior of what follows. Its log density is a mixture of normals, plus a
Gaussian process through what the mixture misses at the points.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from smc_core.estimators.replay.fitting import Evaluated, fit
from smc_core.estimators.replay.mixture import Mixture
from smc_core.graph.program import Array
from smc_core.samplers.weighted_sample import normalised

#: The process goes through at most this many points, none this many nats below the best.
_MOST_KNOTS, _DEEPEST = 256, 12.0
#: The lengths that are tried, in sds and times sqrt(d), and the noise that keeps it well posed.
_LENGTHS, _RIDGE = (0.7, 1.4, 2.8), 1e-5


@dataclass(frozen=True)
class Surrogate:
    """log p(z) = offset + log mixture(z) + sum_i coefficients_i k(z, knots_i), for z in R^d.

    It may cover only the first d of the coordinates.
    """

    mixture: Mixture
    offset: float = 0.0
    knots: Array = field(default_factory=lambda: np.zeros((0, 0)))
    coefficients: Array = field(default_factory=lambda: np.zeros(0))
    length: float = 1.0
    #: The root mean square, in nats, of what the mixture misses; and of what the process then
    #: misses at a point that is left out.
    skew: float = 0.0
    misfit: float = 0.0

    @classmethod
    def of(cls, sample: Evaluated, drawn_from: Mixture | None) -> Self:
        """The surrogate of the posterior that `sample` describes."""
        mixture, sample = fit(sample, drawn_from).mixture, sample.possible()
        near = sample.log_posterior > sample.log_posterior.max() - _DEEPEST
        sample = sample.chosen(np.flatnonzero(near)[:_MOST_KNOTS])
        knots, weights = sample.points, normalised(sample.log_weights)
        missed = sample.log_posterior - mixture.log_density(knots)
        offset = float(weights @ missed)
        missed -= offset
        skew, tried = math.sqrt(weights @ np.square(missed)), []
        for length in np.multiply(_LENGTHS, math.sqrt(knots.shape[1])).tolist():
            inverse = np.linalg.inv(
                _kernel(mixture, length, knots, knots) + _RIDGE * np.eye(len(knots))
            )
            coefficients = inverse @ missed
            misfit = math.sqrt(weights @ np.square(coefficients / inverse.diagonal()))
            tried.append(cls(mixture, offset, knots, coefficients, length, skew, misfit))
        return min([cls(mixture, offset, skew=skew, misfit=skew), *tried], key=lambda s: s.misfit)

    def __call__(self, points: Array) -> Array:
        points = points[:, : self.mixture.means.shape[1]]
        log_density = self.offset + self.mixture.log_density(points)
        if not len(self.knots):
            return log_density
        correction = _kernel(self.mixture, self.length, points, self.knots) @ self.coefficients
        # Beyond its knots the process may swing far, but it must not make a mode of its own there.
        return np.asarray(log_density + np.minimum(correction, 1 + 10 * self.skew))

    def error_at(self, posterior: Mixture) -> float:
        """Roughly how many of its sds a later posterior may be off, for having travelled from here.

        The process mends the mixture only among its knots. Beyond them a cubic term c u^3 is
        missed, whose root mean square here was c sqrt(6), and whose slope at u is 3 c u^2.
        """
        own, heaviest = self.mixture, int(posterior.shares.argmax())
        d = own.means.shape[1]
        distances = np.linalg.norm(own.whitened(posterior.means[heaviest, None, :d])[:, 0], axis=1)
        nearest = int(distances.argmin())
        if distances[nearest] < 2.5 + math.sqrt(d):
            return 0.0
        then, now = own.covariances[nearest].diagonal(), posterior.covariances[heaviest].diagonal()
        narrowing = min(math.sqrt((now[:d] / then).max()), 1)
        return float(3 * self.skew / math.sqrt(6) * distances[nearest] ** 2 * narrowing)

    def without_process(self) -> Self:
        return type(self)(self.mixture, self.offset, skew=self.skew)

    def save(self) -> dict[str, Array]:
        numbers = np.array([self.offset, self.length, self.skew, self.misfit])
        arrays = {"knots": self.knots, "coefficients": self.coefficients}
        return {"mixture": self.mixture.packed(), "numbers": numbers} | arrays

    @classmethod
    def load(cls, saved: Mapping[str, Array]) -> Self:
        offset, *rest = saved["numbers"].tolist()
        knots, coefficients = saved["knots"].copy(), saved["coefficients"].copy()
        return cls(Mixture.unpacked(saved["mixture"]), offset, knots, coefficients, *rest)


def _kernel(mixture: Mixture, length: float, a: Array, b: Array) -> Array:
    """k(a, b) = sum_c sqrt(r_c(a) r_c(b)) exp(-|u_c(a) - u_c(b)|^2 / (2 length^2)).

    u_c whitens component c, and r_c is its share of the density at a point. The shape is
    (len(a), len(b)).
    """
    roots = []
    for points in (a, b):
        logs = mixture.log_normals(points)
        roots.append(np.exp((logs - np.logaddexp.reduce(logs)) / 2))
    whole = np.zeros((len(a), len(b)))
    for u, v, r, s in zip(mixture.whitened(a), mixture.whitened(b), *roots, strict=True):
        squares = np.square(u).sum(axis=1)[:, None] + np.square(v).sum(axis=1) - 2 * u @ v.T
        whole += np.outer(r, s) * np.exp(np.maximum(squares, 0) / (-2 * length**2))
    return whole


@dataclass(frozen=True)
class Checkpoint:
    """Where a replay starts. The default is the start of the stream."""

    #: None if the prior holds still, or holds again because the rest has been forgotten.
    posterior: Surrogate | None = None
    #: Some points, (n, d), and their filters' states as `Points.states` gave them.
    points: Array = field(default_factory=lambda: np.zeros((0, 0)))
    states: Mapping[str, Array] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.save().values())

    def save(self) -> dict[str, Array]:
        posterior = self.posterior.save() if self.posterior else {}
        return (
            {"points": self.points} | under("posterior", posterior) | under("states", self.states)
        )

    @classmethod
    def load(cls, saved: Mapping[str, Array]) -> Self:
        posterior = within("posterior", saved)
        states = {name: array.copy() for name, array in within("states", saved).items()}
        return cls(Surrogate.load(posterior) if posterior else None, saved["points"].copy(), states)


def under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """`arrays` with names that say which part of a snapshot they are."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def within(prefix: str, saved: Mapping[str, Array]) -> dict[str, Array]:
    """What was put `under` this prefix."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in saved.items() if name.startswith(start)}
