"""The exact posterior of a rate with change points, by numerical integration.

The rate is a Markov jump process, so on a fine grid of heights the filter and the smoother are
products of matrix exponentials.
"""

from itertools import pairwise

import numpy as np
from scipy import stats


def exact_rate(
    readings, change_rate, steadiness, first_shape, first_mean, jump_variance=0, low=1e-5, high=300
):
    """For (t, event) pairs, of which the first starts the clock: a dict of arrays, one row each."""
    grid = np.geomspace(low, high, 320)
    jumps = stats.gamma.pdf(grid, steadiness, scale=grid[:, None] / steadiness) * grid
    if jump_variance:
        # Much of a jump from a low rate lies under the grid, so its first cell reaches to zero.
        edges = np.concatenate([[0], np.sqrt(grid[1:] * grid[:-1]), [np.inf]])
        old = grid[:, None]
        jumps = np.diff(stats.gamma.cdf(edges, old**2 / jump_variance, scale=jump_variance / old))
    jumps *= change_rate / jumps.sum(axis=1, keepdims=True)
    leaving = change_rate + grid

    def across(rows, gap, matrix, counting):
        """exp(gap * generator), by uniformisation. `counting` carries E[k] and E[k(k - 1)]."""
        pieces = max(1, int(np.ceil(gap * leaving.max() / 200)))
        top, step = leaving.max(), gap / pieces
        chances = stats.poisson.pmf(
            np.arange(int(top * step + 9 * (top * step) ** 0.5 + 12)), top * step
        )
        for _ in range(pieces):
            term, rows = rows, 0
            for chance in chances:
                rows = rows + chance * term
                jumped = term @ matrix
                if counting:
                    jumped[1:] += [[1], [2]] * jumped[:-1].copy()
                term = term + (jumped - term * leaving) / top
        return rows

    first = stats.gamma.pdf(grid, first_shape, scale=first_mean / first_shape) * grid
    rows = np.array([first / first.sum(), 0 * grid, 0 * grid])
    filtered, loglik = [rows], [0.0]
    steps = [(t - s, grid**event) for (s, _), (t, event) in pairwise(readings)]
    for gap, factor in steps:
        rows = across(rows, gap, jumps, True) * factor
        loglik.append(loglik[-1] + np.log(rows[0].sum()))
        rows = rows / rows[0].sum()
        filtered.append(rows)
    later = [np.ones_like(grid)]
    for gap, factor in reversed(steps):
        ahead = across(later[-1] * factor, gap, jumps.T, False)
        later.append(ahead / ahead.max())
    present, changes, pairs = np.swapaxes(filtered, 0, 1)
    smoothed = present * later[::-1]
    smoothed /= smoothed.sum(axis=1, keepdims=True)
    count = changes.sum(axis=1)
    return {
        "loglik": np.array(loglik),
        "rate": present @ grid,
        "rate_sd": np.sqrt(present @ grid**2 - (present @ grid) ** 2),
        "changes": count,
        "changes_sd": np.sqrt(pairs.sum(axis=1) + count - count**2),
        "smoothed": smoothed @ grid,
        "smoothed_sd": np.sqrt(smoothed @ grid**2 - (smoothed @ grid) ** 2),
    }


def simulated_events(segments, seed):
    """(t, event) pairs from (length, rate) segments, between two empty readings."""
    rng, start, readings = np.random.default_rng(seed), 0.0, [(0.0, 0)]
    for length, rate in segments:
        times = np.sort(rng.uniform(start, start + length, rng.poisson(rate * length)))
        readings += [(float(t), 1) for t in times]
        start += length
    return [*readings, (start, 0)]
