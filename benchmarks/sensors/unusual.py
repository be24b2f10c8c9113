"""`unusual` on labelled real series and on stationary noise; and what each kind of alarm costs.

The series of the Numenta Anomaly Benchmark are read from `nab/` in the folder MOTES_TEST_DATA.
"""

import json
import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter

from benchmarks.support.tables import main, table
from smc_core import Filter
from smc_core.native.machine_code import wait_for_the_compiler

Array = NDArray[np.float64]
ODD = {"odd": {"when": "unusual"}}
DEFAULTS = ODD | {"dead": {"when": "silent"}}
#: The standard profile's cost of a false alarm, where a window that is found at once earns 1.
FALSE_ALARM = 0.11


def _daily(count: int) -> Array:
    return 5 * np.sin(2 * np.pi * np.arange(count) / 288)


def _autoregression(pull: float, shocks: Array) -> Array:
    return np.asarray(lfilter([1], [1, -pull], shocks))


#: Readings are five minutes apart.
NOISES: dict[str, Callable[[Generator, int], Any]] = {
    "Normal": lambda rng, n: rng.normal(size=n),
    "Student t, 3 df": lambda rng, n: rng.standard_t(3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "Lognormal": lambda rng, n: rng.lognormal(size=n),
    "Counts, mean 3": lambda rng, n: rng.poisson(3, n),
    "Counts, mean 0.1": lambda rng, n: rng.poisson(0.1, n),
    "Rounded to 2.5 sds": lambda rng, n: rng.normal(20.2, 0.4, n).round(),
    "AR(1), 0.9": lambda rng, n: _autoregression(0.9, rng.normal(size=n)),
    "AR(1), 0.99": lambda rng, n: _autoregression(0.99, rng.normal(size=n)),
    "AR(1), 0.8, t shocks": lambda rng, n: _autoregression(0.8, rng.standard_t(4, n)),
    "Daily rhythm, normal": lambda rng, n: _daily(n) + rng.normal(size=n),
    "Daily rhythm, t": lambda rng, n: _daily(n) + rng.standard_t(3, n),
    "Daily rhythm, counts": lambda rng, n: rng.poisson(6 + _daily(n)),
}


class Outcome(NamedTuple):
    length: int
    #: The rows at which an alarm was raised, and the first and last row of each labelled window.
    detections: Sequence[int]
    windows: Sequence[Sequence[int]]


class Score(NamedTuple):
    score: float
    found: int
    windows: int
    false_alarms: int


def nab_score(outcomes: Iterable[Outcome]) -> Score:
    """The standard score of Lavin and Ahmad (2015), on which silence has 0 and perfection 100.

    With s(y) = 2 / (1 + e^(5 y)) - 1, where y runs from -1 to 0 across a window, a window earns
    s(y) / s(-1) for its first detection, and -1 if it has none. Any other detection earns 0.11 s(y)
    by the window before it. The first 15% of a series, up to 750 rows, does not count.
    """

    def sigmoid(y: float) -> float:
        return -math.tanh(2.5 * y) if y <= 3 else -1.0

    raw, found, count, false_alarms = 0.0, 0, 0, 0
    for length, detections, windows in outcomes:
        count += len(windows)
        earned: dict[int, float] = {}
        for row in (row for row in detections if row >= min(int(0.15 * length), 750)):
            begun = [(first, last) for first, last in windows if first <= row]
            first, last = begun[-1] if begun else (-1, -1)
            if row <= last:
                y = (row - last - 1) / (last - first + 1)
                earned.setdefault(first, sigmoid(y) / sigmoid(-1))
            else:
                false_alarms += 1
                raw += FALSE_ALARM * (sigmoid((row - last) / (last - first)) if begun else -1)
        found += len(earned)
        raw += sum(earned.values()) - (len(windows) - len(earned))
    return Score(100 * (raw + count) / (2 * count), found, count, false_alarms)


def raisings(times: Any, values: Any) -> list[int]:
    """The rows at which `unusual` is raised, on the default model."""
    columns = Filter(alarms=ODD, seed=1).run({"t": times, "value": np.asarray(values, float)})
    return [*map(int, np.flatnonzero(np.diff(columns["alarms.odd"], prepend=0) > 0))]


def nab_outcomes(folder: Path) -> list[Outcome]:
    """In the order of the files' names. A row whose clock steps back takes the latest time."""
    outcomes = []
    for name, windows in sorted(json.loads((folder / "windows.json").read_text()).items()):
        frame = pd.read_csv(folder / name, parse_dates=["timestamp"])
        detections = raisings(frame["timestamp"].cummax().to_numpy(), frame["value"])
        outcomes.append(Outcome(len(frame), detections, windows))
    return outcomes


def on_noise(name: str, length: int, seed: int) -> list[int]:
    values = NOISES[name](np.random.default_rng([seed, length]), length)
    return raisings(1.7e9 + 300 * np.arange(length), values)


def noise_table(streams: int) -> str:
    rows = []
    for name in NOISES:
        at = np.concatenate([on_noise(name, 21_000, seed) for seed in range(streams)])
        ends = (4000, 11_000, 21_000)
        rates = [1e4 * np.sum((at >= 1000) & (at < end)) / (end - 1000) for end in ends]
        rows.append([name, *(f"{each / streams:.2f}" for each in (np.sum(at < 1000), *rates))])
    rate = "In 10,000 after those, up to reading"
    return table(
        ["Noise", "Alarms in the first 1,000", f"{rate} 4,000", "Up to 11,000", "Up to 21,000"],
        rows,
    )


def _singly(running: Filter, values: Array) -> None:
    for value in values.tolist():
        running.update(value)


_WAYS: dict[str, Callable[[Filter, Array], object]] = {
    "`update`": _singly,
    "`update_many`": lambda running, values: running.update_many(values.tolist()),
    "`run`": Filter.run,
}


def cost_table(turns: int) -> str:
    above = {"when": "above", "value": 3}
    cases: list[tuple[str, str, dict[str, Any]]] = [
        ("sensor", "`unusual` and `silent`", DEFAULTS),
        ("sensor", "`above`", {"high": above}),
        ("sensor", "`stuck`", {"frozen": {"when": "stuck"}}),
        ("sensor", "`above`, `within`", {"high": above | {"within": 60}}),
        ("local_level", "`above`", {"high": above}),
    ]
    values, rows = np.random.default_rng(0).normal(size=2000), []
    for model, label, alarms in cases:
        cells = []
        for way in _WAYS.values():
            pair = [Filter(model=model, alarms=each, seed=1) for each in (None, alarms)]
            plain, watched = np.min(
                [[_seconds(way, running, values) for running in pair] for _ in range(turns)], axis=0
            )
            cells.append(f"{1e6 * watched / len(values):.1f} ({watched / plain:.2f}x)")
        rows.append([f"`{model}`", label, *cells])
    return table(["Model", "Alarms", *(f"{way}, µs" for way in _WAYS)], rows)


def _seconds(way: Callable[[Filter, Array], object], running: Filter, values: Array) -> float:
    start = time.process_time()
    way(running, values)
    seconds = time.process_time() - start
    wait_for_the_compiler()
    return seconds


def measure(quick: bool = False) -> dict[str, str]:
    found = {}
    if folder := os.environ.get("MOTES_TEST_DATA"):
        outcomes = nab_outcomes(Path(folder) / "nab")
        parts = {"First half": outcomes[::2], "Second half": outcomes[1::2], "All": outcomes}
        scores = {f"{name}, {len(part)}": nab_score(part) for name, part in parts.items()}
        found["alarms_nab"] = table(
            ["Series", "Score", "Windows found", "False alarms"],
            [
                [name, f"{each.score:.1f}", f"{each.found} of {each.windows}", each.false_alarms]
                for name, each in scores.items()
            ],
        )
    found["alarms_noise"] = noise_table(3 if quick else 40)
    return found | {"alarms_cost": cost_table(3 if quick else 21)}


if __name__ == "__main__":
    main(measure)
