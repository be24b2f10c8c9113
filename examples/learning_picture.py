"""Three learners beside the exact posterior of a local level's process variance, as a stream grows.

With `--plot docs/images/learning.png`, this draws the picture in docs/learning.md.
"""

from collections.abc import Sequence

import numpy as np
from figures import Array, column, command_line, panels, save
from scipy import special, stats

from smc_core import Filter

MODEL = """
param q ~ inv_gamma(2, 0.1); param r ~ inv_gamma(2, 1)
init x ~ normal(0, 100); state x ~ normal(prev(x), sqrt(q))
observe y ~ normal(x, sqrt(r))
"""
#: Ten times the priors' means.
Q, R = 1.0, 10.0
LEARNERS = ("replay", "storvik", "liu_west")
LEVELS = [0.05, 0.5, 0.95]
READINGS = 10_000


def simulate(random: np.random.Generator, size: int) -> Array:
    return random.normal(np.cumsum(random.normal(0, Q**0.5, size)), R**0.5)


def exact(readings: Array, counts: Sequence[int]) -> Array:
    """The quantiles of q after each of `counts` readings: a Kalman filter at each (q, r) of a grid.

    The grid is even in the logarithms, with a spacing of at most about one posterior sd.
    """
    edges = np.geomspace(Q / 300, Q * 20, 401)
    q, r = np.sqrt(edges[1:] * edges[:-1])[:, None], np.geomspace(R / 5, R * 4, 151)
    log_mass = stats.invgamma.logpdf(q, 2, scale=0.1) + stats.invgamma.logpdf(r, 2) + np.log(q * r)
    mean, variance, quantiles = 0.0, np.full(log_mass.shape, 100.0**2), []
    for count, y in enumerate(readings, 1):
        total, surprise = variance + r, y - mean
        log_mass -= 0.5 * (np.log(total) + surprise**2 / total)
        gain = variance / total
        mean, variance = mean + gain * surprise, gain * r + q
        if count in counts:
            below = np.append(0, np.cumsum(special.softmax(log_mass).sum(axis=1)))
            quantiles.append(np.interp(LEVELS, below, edges))
    return np.transpose(quantiles)


def learned(learning: str, readings: Array, counts: Sequence[int], seed: int) -> Array:
    stream = Filter(source=MODEL, learning=learning, seed=seed, quantiles=LEVELS)
    estimates = stream.update_many(readings.tolist()).estimates
    shown = [estimates[count - 1].to_dict() for count in counts]
    return np.array([column(shown, "q", str(level)) for level in LEVELS])


def main(learners: Sequence[str] = LEARNERS, size: int = READINGS) -> None:
    options = command_line(__doc__)
    readings = simulate(np.random.default_rng(options.seed), size)
    counts = np.unique(np.geomspace(50, size, 150).round().astype(int)).tolist()
    low, median, high = exact(readings, counts)
    figure, axes = panels([f"{name}: the process variance q" for name in learners], height=1.9)
    for panel, learning in zip(axes, learners, strict=True):
        its_low, its_median, its_high = learned(learning, readings, counts, options.seed)
        panel.fill_between(counts, low, high, color="0.85", lw=0, label="exact 90% interval")
        panel.plot(counts, median, color="0.35", linewidth=1, label="exact median")
        panel.plot(counts, its_median, color="tab:blue", linewidth=1.4, label="learned median")
        for end, label in ((its_low, "learned 90% interval"), (its_high, None)):
            panel.plot(counts, end, "--", color="tab:blue", linewidth=0.9, label=label)
        panel.set(xscale="log", xlim=(counts[0], size))
        width = high[-1] - low[-1]
        print(
            f"{learning}: after {size:,} readings the median is "
            f"{(its_median[-1] - median[-1]) / (width / 3.29):+.2f} sds off, and the interval is "
            f"{(its_high[-1] - its_low[-1]) / width:.2f} of the exact one"
        )
    top = max(panel.get_ylim()[1] for panel in axes)
    for panel in axes:
        panel.set_ylim(0, top)
    axes[-1].set_xlabel("readings")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
