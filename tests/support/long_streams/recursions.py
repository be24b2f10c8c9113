"""Exact filters for one state. Each gives the log-likelihood and the state after the last reading.

Sums over evenly spaced nodes converge very fast: for a normal density of sd s at spacing h, the
relative error is 2 exp(-2 pi^2 s^2 / h^2), which is 5e-9 at h = s.
"""

import math

import numpy as np
from numba import njit

ROOT_TWO_PI = math.sqrt(2 * math.pi)
#: The readings that `random_walk` knows, and the columns of each one's row.
POISSON = 0  # count, exposure, log(count!)
TWO_NORMALS = 1  # value, narrow sd, wide sd, the wide one's share


@njit(cache=True)
def kalman(readings, noise, r, mean, variance, persistence, gain):
    """x[k] ~ N(persistence x[k-1], noise[k]) and y ~ N(gain x, r): (loglik, mean, variance)."""
    loglik = 0.0
    for k, y in enumerate(readings):
        if k:
            mean, variance = persistence * mean, persistence**2 * variance + noise[k]
        if not math.isnan(y):
            total, surprise = gain**2 * variance + r, y - gain * mean
            loglik -= 0.5 * (math.log(2 * math.pi * total) + surprise**2 / total)
            mean, variance = mean + gain * variance / total * surprise, variance * r / total
    return loglik, mean, variance


@njit(cache=True, fastmath=True)
def _weigh(probabilities, likelihoods):
    """Bayes' rule in place. Returns the log of the normalising sum."""
    total = 1e-300
    for node in range(len(probabilities)):
        probabilities[node] *= likelihoods[node]
        total += probabilities[node]
    probabilities /= total
    return math.log(total)


@njit(cache=True)
def _moments(nodes, probabilities):
    mean = (nodes * probabilities).sum()
    return mean, ((nodes - mean) ** 2 * probabilities).sum()


@njit(cache=True, fastmath=True)
def forward(nodes, first, transition, likelihoods):
    """The forward algorithm; `likelihoods` is (reading, node): (loglik, mean, variance)."""
    now, loglik = first.copy(), 0.0
    for k in range(len(likelihoods)):
        if k:
            before, now = now, np.zeros(len(nodes))
            for source, mass in enumerate(before):
                if mass > 1e-30:
                    for target in range(len(nodes)):
                        now[target] += mass * transition[source, target]
        loglik += _weigh(now, likelihoods[k])
    mean, variance = _moments(nodes, now)
    return loglik, mean, variance


@njit(cache=True, fastmath=True)
def _normal(nodes, mean, sd):
    return np.exp(-0.5 * ((nodes - mean) / sd) ** 2) / (sd * ROOT_TWO_PI)


@njit(cache=True, fastmath=True)
def random_walk(nodes, first, sds, reading, rows):
    """x[k] ~ N(x[k-1], sds[k]^2) on evenly spaced nodes: (loglik, mean, variance).

    Only the run of nodes with a probability over 1e-16 is carried.
    """
    spacing, now, low, loglik = nodes[1] - nodes[0], first.copy(), 0, 0.0
    for k, row in enumerate(rows):
        if k:
            reach = min(int(8 * sds[k] / spacing) + 1, len(nodes))
            kernel = _normal(spacing * np.arange(-reach, reach + 1), 0.0, sds[k])
            kernel /= kernel.sum()
            spread = np.zeros(len(now) + 2 * reach)
            for source, mass in enumerate(now):
                targets = spread[source:]
                for offset in range(len(kernel)):
                    targets[offset] += mass * kernel[offset]
            now, low = spread[max(reach - low, 0) : len(nodes) + reach - low], max(low - reach, 0)
        x = nodes[low : low + len(now)]
        if reading == POISSON:
            likelihoods = np.exp(row[0] * (math.log(row[1]) + x) - row[1] * np.exp(x) - row[2])
        else:
            likelihoods = (1 - row[3]) * _normal(x, row[0], row[1])
            likelihoods += row[3] * _normal(x, row[0], row[2])
        loglik += _weigh(now, likelihoods)
        kept = np.flatnonzero(now >= 1e-16 * now.max())
        now, low = now[kept[0] : kept[-1] + 1], low + kept[0]
    mean, variance = _moments(nodes[low : low + len(now)], now)
    return loglik, mean, variance


@njit(cache=True, fastmath=True)
def jumping_walk(readings, sd, first_sd, spacing, steps):
    """A heavy-tailed walk from N(0, first_sd^2), read as N(x, sd^2): (loglik, mean, variance).

    `steps[i]` is the probability of a move of i - len(steps) // 2 nodes. The tails are heavy, so
    the state is always within 8 sds of the reading, and only those nodes are carried.
    """
    reach = int(8 * sd / spacing) + 1
    window, loglik, last = np.arange(-reach, reach + 1), 0.0, round(readings[0] / spacing)
    now = spacing * _normal(spacing * (last + window), 0.0, first_sd)
    for k, y in enumerate(readings):
        centre = round(y / spacing)
        if k:
            before, now = now, np.zeros(len(window))
            for source, mass in enumerate(before):
                moves = steps[len(steps) // 2 + centre - last - source :]
                for target in range(len(window)):
                    now[target] += mass * moves[target]
        loglik += _weigh(now, _normal(spacing * (centre + window), y, sd))
        last = centre
    mean, variance = _moments(spacing * (last + window), now)
    return loglik, mean, variance
