"""Exact answers for a model with one state, on a grid, and maximum-likelihood fits."""

import numpy as np
from scipy import optimize, signal, stats
from statsmodels.tools.numdiff import approx_hess


def ar1(random, size, phi, sd):
    """A stationary path."""
    shocks = sd * random.normal(size=size)
    shocks[0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], shocks)


def forward(first, transition, likelihoods):
    """A chain's log-likelihood and filtered probabilities; a missing reading is all ones."""
    predicted, scales, filtered = first, [], []
    for row in likelihoods:
        joint = predicted * row
        scales.append(joint.sum())
        filtered.append(joint / scales[-1])
        predicted = filtered[-1] @ transition
    return np.log(scales).sum(), np.array(filtered)


def on_grid(grid, first, phi, sd, density, readings):
    """The log-likelihood and filtered means of an AR(1) state read through `density(y, state)`."""
    transition = stats.norm.pdf(grid, phi * grid[:, None], sd) * (grid[1] - grid[0])
    there = ~np.isnan(readings)[:, None]
    likelihoods = np.where(there, density(np.nan_to_num(readings)[:, None], grid), 1)
    loglik, filtered = forward(first(grid) * (grid[1] - grid[0]), transition, likelihoods)
    return loglik, filtered @ grid


def maximise(loglik, start, bounds):
    """The maximum-likelihood estimates and their standard errors."""
    fit = optimize.minimize(lambda x: -loglik(*x), start, bounds=bounds, method="SLSQP", tol=1e-4)
    assert fit.success
    return fit.x, np.sqrt(np.diag(np.linalg.inv(-approx_hess(fit.x, lambda x: loglik(*x)))))
