"""Exact answers that share no code with the product, and a way to compare with them."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from smc_core import Filter


def linear_source(transition, noise, design, reading_sd, start_mean, start_sd):
    """Model text for x' = T x + N e, y = Z x + reading_sd * u, with standard normal e and u."""

    def combination(row, name):
        return " + ".join(f"({value!r}) * {name.format(j)}" for j, value in enumerate(row.tolist()))

    lines = [f"let e{j} ~ normal(0, 1)" for j in range(noise.shape[1])]
    for i, (mean, sd) in enumerate(zip(start_mean, start_sd, strict=True)):
        moved = f"{combination(transition[i], 'prev(x{})')} + {combination(noise[i], 'e{}')}"
        lines += [f"init x{i} ~ normal({mean}, {sd})", f"state x{i} = {moved}"]
    for k, sd in enumerate(reading_sd):
        lines.append(f"observe y{k} ~ normal({combination(design[k], 'x{}')}, {sd})")
    return "\n".join(lines)


def kalman(readings, transition, noise, design, reading_sd, start_mean, start_sd):
    """statsmodels' filter and smoother of that model. NaN is a missing reading."""
    readings = np.ascontiguousarray(np.reshape(readings, (len(readings), -1)), dtype=float)
    model = KalmanSmoother(readings.shape[1], len(transition), len(transition), tolerance=0)
    model.bind(readings)
    model["design"], model["obs_cov"] = design, np.diag(np.square(reading_sd))
    model["transition"], model["selection"] = transition, np.eye(len(transition))
    model["state_cov"] = noise @ noise.T
    model.initialize_known(np.array(start_mean, float), np.diag(np.square(start_sd)).astype(float))
    return model.smooth()


def level_posterior(readings, q, r, log_prior, start=(0.0, 1.0)):
    """On a grid of a local level's variances: posterior weights, evidence and last state means."""
    mean, variance, log_weight = start[0] + 0 * q, start[1] ** 2 + 0 * q, log_prior
    for position, reading in enumerate(readings):
        variance = variance + q * (position > 0)
        if reading is not None:
            spread, error = variance + r, reading - mean
            log_weight = log_weight - 0.5 * (np.log(2 * np.pi * spread) + error**2 / spread)
            mean, variance = mean + variance / spread * error, variance * r / spread
    weights = np.exp(log_weight - log_weight.max())
    return weights / weights.sum(), log_weight.max() + np.log(weights.sum()), mean


def grid_filter(grid, start, moves, likelihoods):
    """The forward algorithm; `moves[i, j]` is P(j | i). Gives the last mean, sd and loglik."""
    belief, loglik = start / start.sum(), 0.0
    for position, likelihood in enumerate(likelihoods):
        belief = (belief @ moves if position else belief) * likelihood
        loglik += np.log(belief.sum())
        belief = belief / belief.sum()
    mean = belief @ grid
    return mean, np.sqrt(belief @ (grid - mean) ** 2), loglik


def last_estimates(observations, seeds=16, **config):
    return [
        Filter(**config, seed=seed).update_many(observations).estimates[-1] for seed in range(seeds)
    ]


def assert_near(values, expected, within):
    """The mean over seeds is within 4.5 standard errors, and that allowance is below `within`."""
    allowance = 4.5 * np.std(values, ddof=1) / np.sqrt(len(values))
    assert allowance < within, f"too noisy to tell: {allowance}"
    assert abs(np.mean(values) - expected) <= allowance + 1e-9, (np.mean(values), expected)
