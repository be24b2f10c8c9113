"""How well `sensor` predicts real series, beside rivals that were set in hindsight; and its cost.

The Nile comes from statsmodels. The other files are read from the folder MOTES_TEST_DATA.
"""

import os
import time
import warnings
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks.support import tables
from smc_core import Filter
from smc_core.native.machine_code import wait_for_the_compiler

#: The `sensor` of release 0.1.0, which knows no rate or rhythm.
LEVEL_ONLY = {
    "source": (Path(__file__).parents[1] / "support/level_only.motes").read_text(encoding="utf-8"),
    "tail_probability": True,
}
FILES = {
    "NAB office temperature": ("nab_ambient_temperature.csv", "timestamp", "value"),
    "NAB machine temperature": ("nab_machine_temperature.csv", "timestamp", "value"),
    "NAB traffic speed": ("nab_traffic_speed_7578.csv", "timestamp", "value"),
    "TelosB mote temperature": ("telosb_mote1.csv", "reading", "temperature"),
}
RHYTHMS = {
    "NAB taxi rides": ("nab/nyc_taxi.csv.gz", "timestamp", "value"),
    "NAB cost per click": ("nab/exchange-2_cpc_results.csv.gz", "timestamp", "value"),
    "NAB artificial day": ("nab/art_daily_small_noise.csv.gz", "timestamp", "value"),
}


class Score(NamedTuple):
    readings: int
    error: float
    #: The share of readings with a tail probability of 0.1 or more.
    unsurprising: float


def nile_flow() -> pd.DataFrame:
    return nile.load_pandas().data.set_axis(["t", "value"], axis=1)


def read(path: Path, stamp: str, value: str) -> pd.DataFrame:
    """The file's rows, less those that a stream would refuse as late."""
    frame = pd.read_csv(path)[[stamp, value]].set_axis(["t", "value"], axis=1)
    order = frame["t"].rank(method="dense")
    return frame[order >= order.cummax()]


def score(frame: pd.DataFrame, **config: Any) -> Score:
    values = frame["value"].to_numpy(float)
    estimates = Filter(**config).update_many(frame.to_dict("records")).estimates
    observed = [estimate.observed["value"] for estimate in estimates[1:]]
    predicted = np.array([each.predicted for each in observed], float)
    tails = np.array([each.tail_probability for each in observed], float)
    error = float(np.abs(values[1:] - predicted).mean())
    return Score(len(values), error, float(np.mean(tails[~np.isnan(tails)] >= 0.1)))


def hindsight_error(frame: pd.DataFrame) -> float:
    """The one-step error of a local level whose two variances are fitted to the whole series."""
    with warnings.catch_warnings():
        # The mote's noise variance ends on its bound of zero, which the optimiser remarks on.
        warnings.simplefilter("ignore")
        fit = UnobservedComponents(frame["value"].to_numpy(float), "llevel").fit(disp=False)
    return float(np.abs(fit.forecasts_error[0, 1:]).mean())


def smoother_errors(frame: pd.DataFrame) -> tuple[float, float, float]:
    """One-step errors: of the best exponential average, a median of five, and the best median."""
    values = frame["value"].astype(float)

    def error(smoothed: pd.Series) -> float:
        return float((values - smoothed.shift()).abs().mean())

    average = min(error(values.ewm(alpha=n / 100, adjust=False).mean()) for n in range(1, 101))
    medians = {n: error(values.rolling(n, min_periods=1).median()) for n in range(1, 52)}
    return average, medians[5], min(medians.values())


def cost(count: int) -> str:
    """The least processor time of 15 tries, in which the two models take turns and become busy."""
    values = np.random.default_rng(0).normal(20, 0.1, count).tolist()
    stamps = np.datetime_as_string(np.datetime64("2026-01-01T00:00:00") + 60 * np.arange(count))
    dated = [{"t": t, "value": value} for t, value in zip(stamps.tolist(), values, strict=True)]
    ways: dict[str, Callable[[Filter], object]] = {
        "`update` with a bare number": lambda f: deque(map(f.update, values), 0),
        "`update` with a date-time": lambda f: deque(map(f.update, dated), 0),
        "The same, and `to_dict`": lambda f: deque((f.update(each).to_dict() for each in dated), 0),
    }

    def microseconds(way: Callable[[Filter], object], config: dict[str, Any]) -> float:
        stream, start = Filter(**config), time.process_time()
        way(stream)
        return (time.process_time() - start) / count * 1e6

    rows = []
    for name, way in ways.items():
        tries = []
        for _ in range(15):
            tries.append([microseconds(way, config) for config in ({}, LEVEL_ONLY)])
            wait_for_the_compiler()
        whole, level = np.min(tries, axis=0)
        rows.append([name, f"{whole:.1f} µs", f"{level:.1f} µs", f"{whole / level:.2f}"])
    return tables.table(["A reading", "`sensor`", "Level only", "Ratio"], rows)


def measure(quick: bool = False) -> dict[str, str]:
    """No accuracy without the data, so that the docs' table is not replaced by a part of it."""
    folder, found = os.environ.get("MOTES_TEST_DATA"), {"sensor_cost": cost(300 if quick else 5000)}
    if not (folder or quick):
        return found
    series = {"Nile flow": nile_flow()}
    if folder and not quick:
        files = FILES | RHYTHMS
        series |= {name: read(Path(folder, file), *rest) for name, (file, *rest) in files.items()}
    rows = []
    for name, frame in series.items():
        count, error, unsurprising = score(frame)
        rivals = score(frame, **LEVEL_ONLY).error, hindsight_error(frame), *smoother_errors(frame)
        ratios = [f"{rival / error:.2f}" for rival in rivals]
        rows.append([name, f"{count:,}", f"{error:.4g}", *ratios, f"{unsurprising:.1%}"])
    rivals_named = [
        "Level only",
        "Local level",
        "Exponential average",
        "Median of five",
        "Best median",
    ]
    header = ["Series", "Readings", "`sensor`", *rivals_named, "Tail probability of 0.1 or more"]
    return found | {"sensor_accuracy": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
