"""Exact answers for whole series: one big normal distribution, or the forward-backward sums."""

import numpy as np
from scipy import stats

#: Two states, a random let, a formula, an input and two channels.
TRACK = """
param q = 0.3; param r = 0.8; param gain = 0.5
input push = 0
init v ~ normal(0, 1); init x ~ normal(2, 2)
let kick ~ normal(0, sqrt(q * dt))
state v = 0.9 * prev(v) + gain * push + kick
state x ~ normal(prev(x) + dt * v + 0.1 * t, 0.5)
observe position ~ normal(x, sqrt(r))
observe speed ~ normal(v, 1)
report ahead = x + 2 * v
"""
TRACK_CONFIG = {"source": TRACK, "step": 1, "max_transitions": 20, "seed": 1}
#: Missing channels, an uneven step, a repeated instant, a gap of three steps, and one too long.
TRACK_READINGS = [
    {"t": 0, "position": 1.2, "speed": 0.4},
    {"t": 1, "position": 2.9, "push": 1},
    {"t": 2.3, "speed": 1.5},
    {"t": 2.3, "position": 3.1},
    {"t": 5.3, "position": 9.0, "speed": 1.1, "push": -0.5},
    {"t": 6.3},
    {"t": 7.3, "position": 9.9, "speed": -0.6},
    {"t": 8.3, "position": 11.8, "speed": 0.9, "push": 2},
    {"t": 30, "position": 0.5},
    {"t": 31, "position": 5.0, "speed": 0.7},
]


def track_posterior(q=0.3, r=0.8, gain=0.5, move_sd=0.5, readings=TRACK_READINGS):
    """The log-likelihood, and the mean and covariance of (v, x) at all readings, end to end.

    Each quantity is a vector: a constant, then its weights on independent standard normals.
    """
    basis = iter(np.eye(120))
    one, last, states, seen, values = next(basis), None, [], [], []
    for reading in readings:
        t = reading["t"]
        if last is None or t - last > 20:
            v, x = next(basis), 2 * one + 2 * next(basis)
        elif t > last:
            count = max(1, round(t - last))
            dt = (t - last) / count
            for end in last + dt * np.arange(1, count + 1):
                v = 0.9 * v + gain * reading.get("push", 0) * one + np.sqrt(q * dt) * next(basis)
                x = x + dt * v + 0.1 * end * one + move_sd * next(basis)
        last = t
        states += [v, x]
        for name, level, sd in (("position", x, np.sqrt(r)), ("speed", v, 1)):
            if name in reading:
                seen.append(level + sd * next(basis))
                values.append(reading[name])
    states, seen = np.array(states), np.array(seen)
    a, b = states[:, 1:], seen[:, 1:]
    weights = np.linalg.solve(b @ b.T, b @ a.T).T
    mean = states[:, 0] + weights @ (values - seen[:, 0])
    loglik = stats.multivariate_normal(seen[:, 0], b @ b.T).logpdf(values)
    return loglik, mean, a @ a.T - weights @ b @ a.T


def forward_backward(start, transition, densities):
    """The log-likelihood, and each step's smoothed probabilities. `densities` is (step, state)."""
    filtered, loglik = [], 0.0
    for step, density in enumerate(densities):
        joint = (filtered[-1] @ transition if step else start) * density
        loglik += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed = [filtered[-1]]
    for earlier in filtered[-2::-1]:
        ahead = earlier @ transition
        smoothed.insert(0, earlier * (transition @ (smoothed[0] / np.where(ahead, ahead, 1))))
    return loglik, np.array(smoothed)


def local_level_on_grid(ys, q, r, mean=0.0, variance=4.0):
    """The log-likelihood and the last level's mean and variance, for arrays of `q` and `r`."""
    loglik = 0.0
    for step, y in enumerate(ys):
        variance = variance + (q if step else 0 * q)
        loglik = loglik - 0.5 * (
            np.log(2 * np.pi * (variance + r)) + (y - mean) ** 2 / (variance + r)
        )
        gain = variance / (variance + r)
        mean, variance = mean + gain * (y - mean), gain * r
    return loglik, mean, variance


def moments(log_weights, values):
    """The mean and sd of `values` on a grid."""
    weights = np.exp(log_weights - log_weights.max())
    weights = weights / weights.sum()
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def column(result, name, number="mean"):
    return np.array([estimate["state"][name][number] for estimate in result.estimates])


def codes(result):
    return {warning["code"] for warning in result.warnings}
