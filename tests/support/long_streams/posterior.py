"""A case's exact posterior, by importance sampling around modes whose places are known.

The proposal is an equal mixture of one Student t for each mode, on a scale where the unknowns are
unbounded. It starts from Laplace's approximation, and is refitted to its own weighted draws. The
final draws are independent scrambles of Sobol points, whose disagreement gives the standard errors.
"""

import numpy as np
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

from tests.support.long_streams.case import INTERVAL_IN_SDS, LEVELS, Answer

DEGREES = 4
SCRAMBLES = 8
REFITS = 2


def _bounded(prior, free):
    """The value at a free coordinate, and log |d value / d free|."""
    low, high = prior.support()
    if np.isfinite(high):
        slope = np.log(high - low) + special.log_expit(free) + special.log_expit(-free)
        return low + (high - low) * special.expit(free), slope
    return (low + np.exp(free), free) if np.isfinite(low) else (free, 0)


def _free(prior, value):
    low, high = prior.support()
    if np.isfinite(high):
        return special.logit((value - low) / (high - low))
    return np.log(value - low) if np.isfinite(low) else value


def _evaluate(case, columns, points):
    """log(prior * likelihood) at rows of free coordinates, the unknowns, and the final states."""
    log_density, values = np.zeros(len(points)), {}
    for (name, prior), free in zip(case.priors.items(), points.T, strict=True):
        values[name], log_slope = _bounded(prior, free)
        log_density += prior.logpdf(values[name]) + log_slope
    loglik, states = case.filter_at(columns, **values)
    return log_density + loglik, values, states


def _laplace(case, columns, near):
    def cost(point):
        return -_evaluate(case, columns, point[None])[0][0]

    start = np.array([_free(prior, near[name]) for name, prior in case.priors.items()], float)
    # Bounds keep the search in this mode's basin.
    bounds = optimize.Bounds(start - 3, start + 3)
    options = {"initial_simplex": start + 1e-3 * np.eye(len(start) + 1, len(start), -1)}
    how = {"method": "Nelder-Mead", "options": options, "tol": 1e-3} if case.starts else {}
    mode = optimize.minimize(cost, start, bounds=bounds, **how).x
    curvature = approx_hess3(mode, cost, epsilon=1e-5 if case.starts else 1e-3)
    return stats.multivariate_t(mode, np.linalg.inv(curvature), DEGREES)


def _draw(parts, size, random):
    """`size` points from each part, the mixture's log density, and each point's likeliest part."""
    points = []
    for part in parts:
        cube = stats.qmc.Sobol(part.dim + 1, seed=random).random(size) + 2.0**-31
        stretch = np.sqrt(DEGREES / stats.chi2.ppf(cube[:, -1:], DEGREES))
        normal = special.ndtri(cube[:, :-1]) @ np.linalg.cholesky(part.shape).T
        points.append(part.loc + stretch * normal)
    points = np.concatenate(points)
    each = np.array([part.logpdf(points) for part in parts])
    return points, special.logsumexp(each, axis=0) - np.log(len(parts)), each.argmax(axis=0)


def _refit(case, columns, parts, size, random):
    points, log_proposal, nearest = _draw(parts, size, random)
    log_weights = _evaluate(case, columns, points)[0] - log_proposal
    for index in range(len(parts)):
        own, weights = points[nearest == index], special.softmax(log_weights[nearest == index])
        covariance = np.atleast_2d(np.cov(own.T, aweights=weights))
        yield stats.multivariate_t(weights @ own, covariance, DEGREES)


def _quantiles(values, log_weights):
    order = np.argsort(values)
    weights = special.softmax(log_weights)[order]
    return np.interp(LEVELS, np.cumsum(weights) - weights / 2, values[order])


def _moments(weights, means, variances):
    mean = weights @ means
    return {"mean": float(mean), "sd": float(np.sqrt(weights @ (variances + (means - mean) ** 2)))}


def _standard_error(repeats):
    return np.std(repeats, axis=0, ddof=1) / np.sqrt(len(repeats))


def exact_posterior(case, columns, seed=0):
    """The `Answer` for these readings. It fails unless 2,000 of its draws are effective."""
    random = np.random.default_rng(seed)
    size = 512 if len(case.priors) <= 3 else 2048
    parts = [_laplace(case, columns, near) for near in (case.truth, *case.other_modes)]
    for _ in range(REFITS):
        parts = list(_refit(case, columns, parts, size // 2, random))
    draws = [_draw(parts, size, random) for _ in range(SCRAMBLES)]
    points, log_proposal, nearest = map(np.concatenate, zip(*draws, strict=True))
    log_density, values, states = _evaluate(case, columns, points)
    log_weights = log_density - log_proposal
    weights, scrambles = special.softmax(log_weights), np.split(np.arange(len(points)), SCRAMBLES)
    effective = 1 / (weights @ weights)
    assert effective > 2000, f"{case.name}: only {effective:.0f} draws are effective"

    quantiles, worst = {}, 0.0
    for name in (name for name in values if name not in case.starts):
        low, _, high = quantiles[name] = _quantiles(values[name], log_weights).tolist()
        repeats = [_quantiles(values[name][rows], log_weights[rows]) for rows in scrambles]
        worst = max(worst, _standard_error(repeats).max() * INTERVAL_IN_SDS / (high - low))
    evidences = [special.logsumexp(log_weights[rows]) for rows in scrambles]
    return Answer(
        loglik=float(special.logsumexp(log_weights) - np.log(len(points))),
        quantiles=quantiles,
        state={name: _moments(weights, *moments) for name, moments in states.items()},
        mode_shares=np.bincount(nearest, weights).tolist(),
        error={
            "loglik": float(_standard_error(evidences)),
            "quantiles": float(worst),
            "effective_draws": round(effective),
        },
    )
