"""Fit a mixture to a posterior, from points at which its log density is known exactly.

Exact values say far more than weights do. Where the log density is nearly quadratic, a regression
gives its mode and curvature even if one point has all the weight (efficient importance sampling:
Richard and Zhang 2007). Elsewhere the fit is to the weighted points, by moments or by EM. Modes
that lie apart are fitted apart, so that one is not lost for being lighter for a while.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from smc_core.estimators.replay.mixture import Mixture
from smc_core.graph.program import Array
from smc_core.samplers.weighted_sample import effective_size, log_sum

#: A regression is trusted alone if its mode should be within this many posterior sds, and is
#: worth some of the points up to the second.
_CLOSE, _USEFUL = 0.3, 8.0
#: The longest step to a regression's mode, in sds of the points that count.
_LONGEST_STEP = 12.0
#: The most components of one mode, the most modes, and EM's steps for each new component.
_MOST_COMPONENTS, _MOST_MODES, _EM_STEPS = 4, 8, 6
#: One normal is enough if it is within this many nats of the posterior (Kullback-Leibler).
_GOOD_FIT = 0.2
#: A mode is given up when it is this many nats lighter than another. Until then it gets this share.
_NEGLIGIBLE, _LEAST_SHARE = 15.0, 0.15
#: The misfit, in nats, of a posterior with a long tail or a funnel. The pound's volatility has 0.6
#: to 0.8, and most models pass below 0.3 within a few hundred readings.
_FAR_FROM_NORMAL = 0.55
#: Nor is it near a normal if its heaviest mode has less than this share.
_ALONE = 0.99
_POWERS = 2.0 ** np.arange(0, 4, 0.5)


@dataclass(frozen=True)
class Evaluated:
    """n points in d dimensions, the posterior's log density at them to within a constant, and
    their log weights, which sum to an estimate of that constant."""

    points: Array
    log_posterior: Array
    log_weights: Array

    def chosen(self, which: NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return type(self)(self.points[which], self.log_posterior[which], self.log_weights[which])

    def possible(self) -> Self:
        finite = np.isfinite(self.log_posterior + self.log_weights)
        return self if finite.all() else self.chosen(finite)


@dataclass(frozen=True)
class Quadratic:
    """A regression of the log density on z, in the coordinates u that whiten `frame`:

    log p = constant + gradient' u - u' precision u / 2, with the root mean square `misfit`.
    """

    frame: Mixture
    gradient: Array
    precision: Array
    misfit: float

    def normal(self) -> tuple[Mixture | None, float]:
        """Its normal law if it has a mode; and by how many of that law's sds the mode may be off.

        What the regression misses is mostly cubic, so its slope grows with the square of the step.
        """
        curvatures, axes = np.linalg.eigh(self.precision)
        if not curvatures[0] > 0.02:
            return None, math.inf
        step = axes @ (self.gradient @ axes / curvatures)
        length = math.sqrt(step @ step)
        error = self.misfit * (1 + length**2 / 4) / math.sqrt(curvatures[0])
        factor = self.frame.factors[0]
        root = factor @ (axes / np.sqrt(curvatures))
        if error > _CLOSE and length > _LONGEST_STEP:
            step *= _LONGEST_STEP / length
        return Mixture.single(self.frame.means[0] + factor @ step, root @ root.T), error


def tempered(log_weights: Array, wanted: float) -> tuple[Array, bool]:
    """Weights w^b that sum to one, for a power b of at most 1 that leaves about `wanted` of them
    effective; and whether b is 1."""
    gaps = log_weights - log_weights.max()
    weights = np.exp(gaps)
    whole = weights.sum()
    if whole * whole >= wanted * (weights @ weights):
        return weights / whole, True
    rank = max(len(gaps) - int(wanted), 0)
    powers = np.minimum(_POWERS / max(-np.partition(gaps, rank)[rank], 1e-300), 1)
    table = np.exp(powers[:, None] * gaps)
    sums = table.sum(axis=1)
    best = max(int((sums * sums >= wanted * np.einsum("bn,bn->b", table, table)).sum()) - 1, 0)
    return table[best] / sums[best], False


def moments(points: Array, weights: Array | None = None) -> Mixture:
    """The normal law with the mean and covariance of `points`. Any `weights` sum to one."""
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights
    mean = weights @ points
    offsets = points - mean
    # The floor is what the mean's digits can resolve.
    floor = np.diag(np.square(1e-14 * mean) + 1e-200)
    return Mixture.single(mean, (offsets.T * weights) @ offsets + floor)


@functools.cache
def _pairs(dimensions: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    rows, columns = np.triu_indices(dimensions)
    return rows, columns


def quadratic_terms(u: Array) -> Array:
    """(n, 1 + d + d (d + 1) / 2): one, each coordinate of `u`, and each product of two."""
    (size, d), (rows, columns) = u.shape, _pairs(u.shape[1])
    terms = np.ones((1 + d + len(rows), size))  # A term a line, which makes each product one pass.
    terms[1 : 1 + d] = u.T
    np.multiply(terms[1 + rows], terms[1 + columns], out=terms[1 + d :])
    return terms.T


def least_squares(terms: Array, values: Array, weights: Array) -> Array:
    """The coefficients that minimise the weighted squares. The ridge only keeps them defined."""
    roots = np.sqrt(weights)
    weighted = terms.T * roots
    gram = weighted @ weighted.T
    gram.flat[:: len(gram) + 1] += 1e-10
    return np.asarray(np.linalg.solve(gram, weighted @ (values.T * roots).T))


def regress(sample: Evaluated, frame: Mixture) -> Quadratic | None:
    """The quadratic through the points that count, or None if they are too few to check it on."""
    size, d = sample.points.shape
    count = (d + 1) * (d + 2) // 2
    if size < 3 * count:
        return None
    weights, _ = tempered(sample.log_weights, max(size / 5, 2 * count))
    kept = weights > 1e-9
    weights, terms = weights[kept], quadratic_terms(frame.whitened(sample.points[kept])[0])
    values = sample.log_posterior[kept] - sample.log_posterior[kept].max()
    found = least_squares(terms, values, weights)
    freedom = max(1 - count * (weights @ weights), 0.1)
    misfit = math.sqrt(weights @ np.square(values - terms @ found) / freedom)
    if not misfit < math.inf:
        return None
    precision = np.zeros((d, d))
    precision[_pairs(d)] = -found[1 + d :]
    return Quadratic(frame, found[1 : 1 + d], precision + precision.T, misfit)


class Fit(NamedTuple):
    mixture: Mixture
    #: Whether the points hold the posterior, and no quadratic comes near its log density.
    is_far_from_normal: bool = False


def fit(sample: Evaluated, drawn_from: Mixture | None, is_quick: bool = False) -> Fit:
    """The next proposal. `sample` has at least one possible point, and `drawn_from` is None if it
    came from the prior. One that `is_quick` gives each mode only its moments."""
    possible, d = sample.possible(), sample.points.shape[1]
    if len(possible.points) <= d + 1:
        # Too few for a shape of their own: look around the best, in the shape of all the points.
        best = possible.points[possible.log_weights.argmax()]
        return Fit(Mixture.single(best, moments(sample.points).covariances[0] / 4))
    modes = _modes(possible, drawn_from) if drawn_from and len(drawn_from.shares) > 1 else []
    if len(modes) < 2:
        return _fit_mode(modes[0] if modes else possible, is_quick)
    masses = np.array([log_sum(mode.log_weights) for mode in modes])
    shares, fits = np.exp(masses - log_sum(masses)), [_fit_mode(mode, is_quick) for mode in modes]
    return Fit(
        Mixture.joined(np.maximum(shares, _LEAST_SHARE).tolist(), [each.mixture for each in fits]),
        fits[0].is_far_from_normal or bool(shares[0] < _ALONE),
    )


def _modes(sample: Evaluated, drawn_from: Mixture) -> list[Evaluated]:
    """The points near each set of overlapping components, heaviest first, less those that are
    plainly negligible."""
    nearest = drawn_from.modes()[drawn_from.log_normals(sample.points).argmax(axis=0)]
    modes = [sample.chosen(nearest == label) for label in np.unique(nearest)]
    modes.sort(key=lambda mode: -log_sum(mode.log_weights))
    heaviest, fewest = log_sum(modes[0].log_weights), 2 * sample.points.shape[1] + 4
    if len(modes[0].points) < fewest:
        return []

    def may_count(mode: Evaluated) -> bool:
        # Where few points count, the mode may be far higher than any of them.
        unsure = effective_size(mode.log_weights) < len(mode.points) / 10
        slack = 2 * (mode.log_weights.max() - np.median(mode.log_weights)) if unsure else 0
        return bool(log_sum(mode.log_weights) + slack > heaviest - _NEGLIGIBLE)

    return [mode for mode in modes if len(mode.points) >= fewest and may_count(mode)][:_MOST_MODES]


def _fit_mode(sample: Evaluated, is_quick: bool) -> Fit:
    size, d = sample.points.shape
    weights, untempered = tempered(sample.log_weights, min(max(size / 7, 2 * d + 2), size / 2))
    frame = moments(sample.points, weights)
    quadratic = None if is_quick else regress(sample, frame)
    normal, error = quadratic.normal() if quadratic else (None, math.inf)
    is_far = untempered and quadratic is not None and quadratic.misfit > _FAR_FROM_NORMAL
    if normal and error < _CLOSE:
        return Fit(normal, is_far)
    if untempered:
        is_enough = is_quick or _divergence(sample, weights, frame) < _GOOD_FIT
        return Fit(frame if is_enough else grow(sample.points, weights, frame), is_far)
    # The posterior lies beyond these points, or is far narrower. Go on the way that they point.
    fitted = frame if normal or is_quick else grow(sample.points, weights, frame)
    if len(fitted.shares) == 1:
        shift = frame.means[0] - np.median(sample.points, axis=0)
        fitted = Mixture.single(
            frame.means[0] + shift / 2, frame.covariances[0] + np.outer(shift, shift)
        )
    if not normal or error > _USEFUL:
        return Fit(fitted)
    wider = Mixture.single(normal.means[0], normal.covariances[0] * (1 + error**2 / d))
    return Fit(wider if error < 1 else Mixture.joined((1, 1), (wider, fitted)))


def _divergence(sample: Evaluated, weights: Array, fitted: Mixture) -> float:
    """Kullback-Leibler, E_p[log p - log q], where the sum of the weights normalises p."""
    log_ratios = sample.log_posterior - fitted.log_density(sample.points)
    return float(weights @ log_ratios) - log_sum(sample.log_weights)


def grow(points: Array, weights: Array, fitted: Mixture) -> Mixture:
    """Split a component of `fitted` and run EM, for as long as that gains more than chance would.

    By Akaike's criterion, that is a gain in the mean log density of a component's number of
    parameters over the number of effective points.
    """
    kept = weights > 1e-4 * weights.max()
    points, weights, d = points[kept], weights[kept] / weights[kept].sum(), points.shape[1]
    size = 1 / (weights @ weights)
    score = weights @ fitted.log_density(points)
    while len(fitted.shares) < min(_MOST_COMPONENTS, size / (2 * d + 2) - 1):
        tried = [_em(points, each, size, fitted) for each in _splits(points, weights, fitted)]
        scores = [weights @ each.log_density(points) for each in tried]
        if not tried or not max(scores) - score > (d + 1) * (d + 2) / 2 / size:
            break
        fitted, score = tried[int(np.argmax(scores))], max(scores)
    return fitted


def _splits(points: Array, weights: Array, fitted: Mixture) -> list[Array]:
    """Two ways to share the weights, (K + 1, n), after halving the heaviest component: across its
    skew E[|u|^2 u], and across its flattest axis, which has the least of E[|u|^2 u u']."""
    logs = fitted.log_normals(points)
    shared = np.exp(logs - np.logaddexp.reduce(logs)) * weights
    heaviest = int(fitted.shares.argmax())
    u, own = fitted.whitened(points)[heaviest], shared[heaviest]
    stressed = u.T * (own * np.einsum("nd,nd->n", u, u))
    splits = []
    for axis in (stressed.sum(axis=1), np.linalg.eigh(stressed @ u)[1][:, 0])[: len(stressed)]:
        side = own * (u @ axis > 0)
        split = np.vstack([shared, side])
        split[heaviest] -= side
        splits += [split] if split.sum(axis=1).min() > 0 else []
    return splits


def _em(points: Array, shared: Array, size: float, parent: Mixture) -> Mixture:
    """EM from the weights' shares (K, n). Each covariance leans on the parent's as if on d + 1
    points, so that a component with few cannot collapse."""
    weights, d = shared.sum(axis=0), points.shape[1]
    lean = (d + 1) / size
    guess = 0.25 * lean * np.tensordot(parent.shares, parent.covariances, 1)
    for step in range(_EM_STEPS):
        shares = shared.sum(axis=1) + 1e-12
        means = shared @ points / shares[:, None]
        offsets = points - means[:, None]
        squares = (offsets * shared[:, :, None]).transpose(0, 2, 1) @ offsets
        fitted = Mixture(shares, means, (squares + guess) / (shares + 0.25 * lean)[:, None, None])
        if step < _EM_STEPS - 1:
            logs = fitted.log_normals(points)
            shared = np.exp(logs - np.logaddexp.reduce(logs)) * weights
    return fitted
