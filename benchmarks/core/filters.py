"""Each filter's log-likelihood variance and time, on the same problems."""

import time
from typing import Any

import numpy as np

from benchmarks.core.update import VOLATILITY, volatile_returns
from benchmarks.support import tables
from smc_core import Filter

PRECISE = "init x ~ normal(0, 1); state x ~ normal(0.9 * prev(x), 1); observe y ~ normal(x, 0.1)"
LINEAR_PART = """
init h ~ normal(0, 0.3); state h ~ normal(0.95 * prev(h), 0.1)
init v ~ normal(0, 0.5); state v ~ normal(0.9 * prev(v), 0.3)
init x ~ normal(0, 1); state x ~ normal(prev(x) + prev(v), 0.1)
observe y ~ normal(x, 0.5 * exp(h / 2))
"""


def _problems(count: int) -> dict[str, tuple[str, list[float], list[dict[str, Any]]]]:
    normal = np.random.default_rng(1).normal
    level, h, v, x = normal(), normal(0, 0.3), normal(0, 0.5), normal()
    precise, tracked = [], []
    for _ in range(count):
        precise.append(normal(level, 0.1))
        tracked.append(normal(x, 0.5 * np.exp(h / 2)))
        level, h = normal(0.9 * level, 1), normal(0.95 * h, 0.1)
        x, v = normal(x + v, 0.1), normal(0.9 * v, 0.3)

    def filters(*names: str) -> list[dict[str, Any]]:
        return [{"filter": name} for name in ("bootstrap", *names)]

    moved = {"filter": "bootstrap", "moves": 3}
    return {
        "Precise sensor": (PRECISE, precise, [*filters("guided", "auxiliary", "kalman"), moved]),
        "Linear part": (
            LINEAR_PART,
            tracked,
            [*filters("guided", "auxiliary", "rao_blackwell"), moved],
        ),
        "Volatility": (
            VOLATILITY,
            volatile_returns(count),
            [*filters("auxiliary"), moved, {"block": 10}],
        ),
    }


def measure(quick: bool = False) -> dict[str, str]:
    rows = []
    for problem, (source, readings, methods) in _problems(100).items():
        variances, times = [], []
        for settings in methods:
            logliks, seconds = [], []
            for seed in range(20 if quick else 200):
                stream = Filter(source=source, seed=seed, **settings)
                start = time.perf_counter()
                logliks.append([stream.update(reading) for reading in readings][-1].loglik)
                seconds.append(time.perf_counter() - start)
            variances.append(np.var(np.array(logliks) - logliks[0], ddof=1))
            gain = f"{variances[0] / variances[-1]:,.1f}" if variances[-1] else "exact"
            name = ", ".join(f"`{key}: {value}`" for key, value in settings.items())
            times.append(min(seconds))
            rows.append(
                [
                    problem,
                    name,
                    f"{np.mean(logliks):.2f}",
                    f"{variances[-1]:.2g}",
                    gain,
                    f"{times[-1] / times[0]:.1f}",
                ]
            )
    header = ["Problem", "Method", "Mean", "Variance", "Bootstrap's ÷ this", "Time ÷ bootstrap's"]
    return {"filters": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
