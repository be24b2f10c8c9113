"""What longer blocks buy on stochastic volatility, and what they cost."""

import time

import numpy as np
from scipy.signal import lfilter

from benchmarks.support.tables import main, table
from smc_core import Filter

SOURCE = """
init h ~ normal(0, 0.75)
state h ~ normal(0.9743 * prev(h), 0.1697)
observe y ~ normal(0, 0.6318 * exp(h / 2))
"""


def measure(quick: bool = False) -> dict[str, str]:
    size, seeds = (100, 3) if quick else (1000, 40)
    random = np.random.default_rng(0)
    h = lfilter([0.1697], [1, -0.9743], random.normal(size=size))
    y = 0.6318 * np.exp(h / 2) * random.normal(size=size)
    rows, times = [], []
    for block in (1, 2, 5, 10, 30):
        Filter(source=SOURCE, block=block).run(y)
        start = time.perf_counter()
        runs = [Filter(source=SOURCE, block=block, seed=seed).run(y) for seed in range(seeds)]
        times.append(time.perf_counter() - start)
        resamplings = np.mean([run["resampled"].sum() for run in runs])
        variance = np.var([run["loglik"][-1] for run in runs], ddof=1)
        rows.append([block, f"{resamplings:.0f}", f"{variance:.2g}", f"{times[-1] / times[0]:.1f}"])
    header = ["`block`", "Resamplings", "Variance of `loglik`", "Time, relative to `block: 1`"]
    return {"block_sampling": table(header, rows)}


if __name__ == "__main__":
    main(measure)
