"""What `late: "merge"` costs: for readings in order, for late ones, and in memory."""

import pickle
import time
import tracemalloc
from typing import Any

import numpy as np

from benchmarks.support.tables import main, table
from smc_core import Filter
from smc_core.readings.datetimes import spell

MODELS = ("sensor", "stochastic_volatility")
LATENESS = (1, 10, 100, 999)


def readings(count: int) -> list[dict[str, Any]]:
    """One a minute, to a tenth of a unit."""
    values = np.random.default_rng(0).normal(size=count).round(1).tolist()
    return [{"t": minute(at), "value": value} for at, value in enumerate(values)]


def minute(at: float) -> str:
    return spell(round(1_700_000_000 + 60 * at) * 10**9)


def new(model: str, late: str) -> Filter:
    return Filter(model=model, late=late, time_unit="min", seed=1)


def in_order(model: str, late: str, series: list[dict[str, Any]]) -> float:
    running, start = new(model, late), time.process_time()
    for reading in series:
        running.update(reading)
    return (time.process_time() - start) / len(series)


def merging(model: str, series: list[dict[str, Any]], late_by: int) -> float:
    """The mean seconds of a merge, with one at every 37th reading after the first 1,000."""
    running, seconds = new(model, "merge"), []
    for at, reading in enumerate(series):
        running.update(reading)
        if at > 1000 and at % 37 == 0:
            start = time.process_time()
            running.update({"t": minute(at - 0.97 * late_by + 0.5), "value": 0.1})
            seconds.append(time.process_time() - start)
    return float(np.mean(seconds[1:]))


def kilobytes(model: str, late: str, series: list[dict[str, Any]]) -> float:
    """The mean that a filter holds once its window is full, by tracemalloc."""
    pickle.dumps(new(model, late))  # compiles what all its filters share
    sizes = np.zeros(len(series))
    tracemalloc.start()
    running = new(model, late)
    for at, reading in enumerate(series):
        running.update(reading)
        sizes[at] = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return float(sizes[-1024:].mean() / 1000)


def measure(quick: bool = False) -> dict[str, str]:
    series, columns = readings(1200 if quick else 3072), []
    for model in MODELS:
        turns = [[in_order(model, late, series) for late in ("refuse", "merge")] for _ in range(15)]
        plain, ordered = np.min(turns, axis=0)
        times = [ordered, *(merging(model, series, late_by) for late_by in LATENESS)]
        sizes = [f"{kilobytes(model, late, series):.0f}" for late in ("refuse", "merge")]
        timed = [f"{each * 1e6:,.0f} ({each / plain:,.1f}x)" for each in times]
        columns.append([f"{plain * 1e6:.0f}", *timed, *sizes])
    names = [
        "A reading with `refuse`, µs",
        "With `merge`, in order",
        *(f"Late by about {late_by:,}" for late_by in (*LATENESS[:-1], 1000)),
        "Memory with `refuse`, kB",
        "With `merge`, in order",
    ]
    header = ["", *(f"`{model}`" for model in MODELS)]
    return {"merging": table(header, zip(names, *columns, strict=True))}


if __name__ == "__main__":
    main(measure)
