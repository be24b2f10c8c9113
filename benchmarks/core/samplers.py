"""What `ibis` and change points cost a reading; the first beside Liu-West."""

import time
from typing import Any

import numpy as np

from benchmarks.support.tables import main, table
from smc_core import Filter

STATIC = "param m ~ normal(0, 10); param s ~ half_normal(5); observe y ~ student_t(4, m, s)"
LEVEL = """
param q ~ inv_gamma(2, 1); param r ~ inv_gamma(2, 1)
init x ~ normal(0, 10); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""


def seconds(config: dict[str, Any], readings: list[Any]) -> np.ndarray:
    """For each reading."""
    Filter(**config).update_many(readings[:5])
    stream, ends = Filter(**config, seed=1), [time.perf_counter()]
    for reading in readings:
        stream.update(reading)
        ends.append(time.perf_counter())
    return np.diff(ends)


def measure(quick: bool = False) -> dict[str, str]:
    rng, count = np.random.default_rng(1), 200 if quick else 10_000
    noise = rng.standard_t(4, count).tolist()
    walk = (rng.normal(size=count).cumsum() + rng.normal(size=count)).tolist()
    rates = np.repeat(rng.gamma(4, 1, count // 200), 200)
    events = [{"t": t, "event": 1} for t in np.cumsum(rng.exponential(1 / rates)).tolist()]
    series = {"Static, Student t": (STATIC, noise), "Local level": (LEVEL, walk)}
    rows = []
    for name, (source, readings) in series.items():
        exact, rough = (
            seconds({"source": source, "learning": learning}, readings)
            for learning in ("ibis", "liu_west")
        )
        rows.append([f"{name}, `ibis`", *figures(exact), f"{exact.mean() / rough.mean():.0f}"])
    rows.append(["`change_points`", *figures(seconds({"model": "change_points"}, events)), ""])
    header = ["Stream", "Median, ms", "Mean, ms", "Longest, ms", "Mean, over Liu-West's"]
    return {"samplers": table(header, rows)}


def figures(times: np.ndarray) -> list[str]:
    return [f"{1e3 * each:.3g}" for each in (np.median(times), times.mean(), times.max())]


if __name__ == "__main__":
    main(measure)
