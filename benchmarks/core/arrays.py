"""Models written with arrays, beside their twins written a scalar at a time."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.support import tables
from smc_core import Filter

READINGS = 200


def lorenz(n: int) -> tuple[str, str]:
    def slope(i: int) -> str:
        return f"x{(i - 1) % n} * (x{(i + 1) % n} - x{(i - 2) % n}) - x{i} + 10 + e{i}"

    arrays = f"""init x[{n}] ~ uniform(-1, 3); let e[{n}] ~ normal(0, 2)
        ode x = roll(x, 1) * (roll(x, -1) - roll(x, 2)) - x + 10 + e; observe y ~ normal(x, 5)"""
    return arrays, "\n".join(
        f"init x{i} ~ uniform(-1, 3); let e{i} ~ normal(0, 2); ode x{i} = {slope(i)}\n"
        f"observe y{i} ~ normal(x{i}, 5)"
        for i in range(n)
    )


def ring(n: int) -> tuple[str, str]:
    arrays = f"""param F = 0.8 * eye({n}) + 0.1 * roll(eye({n}), 1, 0); init x[{n}] ~ normal(0, 1)
        state x ~ mvnormal(F @ prev(x), eye({n})); observe y ~ mvnormal(x, eye({n}))"""
    return arrays, "\n".join(
        f"init x{i} ~ normal(0, 1); observe y{i} ~ normal(x{i}, 1)\n"
        f"state x{i} ~ normal(0.8 * prev(x{i}) + 0.1 * prev(x{(i - 1) % n}), 1)"
        for i in range(n)
    )


def seconds_a_reading(source: str, observe: Callable[[list[float]], Any], data: Any) -> float:
    stream, observations = Filter(source=source, step=0.05, seed=1), list(map(observe, data))
    stream.update_many(observations[:2])
    start = time.process_time()
    for observation in observations:
        stream.update(observation)
    return (time.process_time() - start) / len(observations)


def measure(quick: bool = False) -> dict[str, str]:
    rows = []
    for label, model, n in (("Lorenz 96", lorenz, 8), ("Lorenz 96", lorenz, 40), ("Ring", ring, 6)):
        data = np.random.default_rng(0).normal(size=(READINGS, n)).tolist()
        sources = model(n)
        forms: tuple[Callable[[list[float]], Any], ...] = (
            lambda y: {"y": y},
            lambda y: {f"y{i}": value for i, value in enumerate(y)},
        )
        turns = [
            [seconds_a_reading(*pair, data) for pair in zip(sources, forms, strict=True)]
            for _ in range(2 if quick else 9)
        ]
        arrays, scalars = np.min(turns, axis=0) * 1e6
        plan = Filter(source=sources[0]).plan["filter"]
        times = f"{arrays:,.1f}", f"{scalars:,.1f}", f"{arrays / scalars:.2f}"
        rows.append([label, n, f"`{plan}`", *times])
    header = ["Model", "States", "Filter", "Arrays, µs", "Scalars, µs", "Ratio"]
    return {"arrays": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
