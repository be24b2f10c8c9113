"""The sensor models on simulated troubles: glitches, copies, rates, rhythms and directions.

Each simulator takes a generator and the seconds between readings, and gives a `Series`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.support import tables
from smc_core import Filter

Array = NDArray[np.float64]
Generator = np.random.Generator

DAY = 86_400
READINGS = 1500
#: A reading with a smaller tail probability than this counts as flagged.
FLAG = 1e-4
#: How many of the last readings a forecast is scored on.
HELD_OUT = 96
_START = np.datetime64("2026-01-05T00:00:00", "ms")


class Series(NamedTuple):
    seconds: Array
    value: Array
    #: The true value of the state that is scored.
    truth: Array
    #: Which readings are glitches.
    bad: NDArray[np.bool_] | None = None


def _every(gap: float, count: int = READINGS) -> Array:
    return gap * np.arange(count, dtype=float)


def _walk(rng: Generator, start: float, step: float, count: int = READINGS) -> Array:
    return start + np.cumsum(rng.normal(0, step, count))


def _lone(rng: Generator, count: int, apart: int = 3) -> NDArray[np.bool_]:
    rows = rng.choice(np.arange(60, READINGS - apart, apart), count, replace=False)
    return np.isin(np.arange(READINGS), rows)


def heater(rng: Generator, gap: float) -> Series:
    power = np.repeat(np.tile([1500.0, 0.0], 30), rng.integers(5, 55, 60))
    value = np.where(power > 0, rng.normal(power, 3), 0)
    sent = np.diff(value, prepend=-1) != 0
    return Series(_every(gap, len(power))[sent], value[sent], power[sent])


def idle_meter(rng: Generator, gap: float) -> Series:
    bad = _lone(rng, 30)
    return Series(_every(gap), 6553.5 * bad, np.zeros(READINGS), bad)


def garbage_at_boot(rng: Generator, gap: float) -> Series:
    bad, truth = _lone(rng, 15), np.full(READINGS, 21.5)
    return Series(_every(gap), np.where(bad | (_every(1) == 0), 85, truth), truth, bad)


def error_codes(rng: Generator, gap: float) -> Series:
    truth, loose = _walk(rng, 20, 0.005), np.convolve(_lone(rng, 15, 6), np.ones(3))[:READINGS]
    return Series(_every(gap), np.where(loose, -127, rng.normal(truth, 0.1)), truth)


def copies(rng: Generator, gap: float) -> Series:
    truth = _walk(rng, 20, 0.005, READINGS // 10)
    return Series(_every(gap), *np.repeat([rng.normal(truth, 0.1).round(2), truth], 10, axis=1))


def false_echoes(rng: Generator, gap: float) -> Series:
    truth, bad = _walk(rng, 150, 0.05), rng.random(READINGS) < 0.1
    value = np.where(bad, rng.uniform(20, 100, READINGS), rng.normal(truth, 0.5))
    return Series(_every(gap), value, truth, bad)


def draining_tank(rng: Generator, gap: float) -> Series:
    value = rng.normal(150 - 0.04 * _every(1), 0.5)
    return Series(_every(gap), value, np.full(READINGS, -0.04 / gap))


def restarting_counter(rng: Generator, gap: float) -> Series:
    use = np.where(_every(1) // 300 % 2, 5.0, 2.0)
    parts = np.split(use * rng.gamma(25, 1 / 25, READINGS), np.sort(rng.integers(60, 1400, 2)))
    return Series(_every(gap), np.concatenate([np.cumsum(part) for part in parts]), use / gap)


def north_wind(rng: Generator, gap: float) -> Series:
    truth = _walk(rng, 355, 0.5)
    return Series(_every(gap), rng.normal(truth, 10).round() % 360, truth % 360)


def daily_heating(rng: Generator, gap: float) -> Series:
    seconds = _every(gap, round(14 * DAY / gap))
    hour = seconds / 3600 % 24
    truth = 18 + 3 * np.sin(2 * np.pi * hour / 24 + 1) + 2 * ((hour >= 7) & (hour < 9))
    return Series(seconds, rng.normal(truth, 0.1), truth)


class Trouble(NamedTuple):
    simulate: Callable[[Generator, float], Series]
    #: The most `error`, `false_alarms` and `forecast`, and the least `flagged` and `covered`, at
    #: the first of `gaps`. The error of a rate is for one interval between readings.
    limits: dict[str, float]
    config: dict[str, Any] = {}  # noqa: RUF012
    state: str = "level"
    gaps: tuple[float, ...] = (60, 1, 7, 900, 3600)


TROUBLES = {
    "A heater that sends only changes": Trouble(heater, {"error": 5}, {"sends": "changes"}),
    "An idle meter with lone glitches": Trouble(idle_meter, {"error": 0.5, "flagged": 0.95}),
    "Garbage at boot, then steady": Trouble(garbage_at_boot, {"error": 0.02, "flagged": 0.95}),
    "Runs of an error code": Trouble(
        error_codes, {"error": 0.035}, {"valid": {"min": -40, "max": 80}}
    ),
    "Each value sent ten times": Trouble(
        copies, {"error": 0.045, "false_alarms": 0.002, "covered": 0.8}
    ),
    "A tenth of echoes false": Trouble(false_echoes, {"error": 0.3, "flagged": 0.9}),
    "The rate of a draining tank": Trouble(draining_tank, {"error": 0.008}, state="rate"),
    "A counter that starts again": Trouble(
        restarting_counter, {"error": 0.3}, {"model": "counter"}, "rate"
    ),
    "Wind across north": Trouble(north_wind, {"error": 3}, {"model": "direction"}),
    "A daily rhythm, with heating at seven": Trouble(
        daily_heating,
        {"error": 0.1, "false_alarms": 0.003, "forecast": 0.3},
        gaps=(900, 300, 600, 1800, 3600),
    ),
}


def scores(trouble: Trouble, series: Series, unit: float = 1) -> dict[str, float]:
    """The figures that the trouble limits, with the series sent in `unit` and as date-times.

    They count from the 50th reading, or for a rhythm from its second week.
    """
    config, gap = dict(trouble.config), float(np.median(np.diff(series.seconds)))
    is_direction, forecasts = config.get("model") == "direction", "forecast" in trouble.limits
    unit = 1 if is_direction else unit
    if "valid" in config:
        config["valid"] = {key: bound * unit for key, bound in config["valid"].items()}
    sent = len(series.value) - HELD_OUT * forecasts
    times = _START + (1000 * series.seconds[:sent]).astype("timedelta64[ms]")
    stream = Filter(**config)
    readings = zip(np.datetime_as_string(times).tolist(), unit * series.value, strict=False)
    estimates = stream.update_many([{"t": t, "value": value} for t, value in readings]).estimates
    rows = slice(round(7 * DAY / gap) if forecasts else 50, sent)
    states = [each.state[trouble.state] for each in estimates[rows]]
    mean, sd = np.array([(each.mean, each.sd) for each in states], float).T / unit
    tails = np.array([each.observed["value"].tail_probability for each in estimates[rows]], float)
    error = mean - series.truth[rows]
    error = np.abs((error + 180) % 360 - 180 if is_direction else error)
    bad = np.zeros(len(tails), bool) if series.bad is None else series.bad[rows]
    found = {
        "error": error.mean() * (gap if trouble.state == "rate" else 1),
        "flagged": np.sum(tails[bad] < FLAG) / max(bad.sum(), 1),
        "false_alarms": np.mean(tails[~bad] < FLAG),
        "covered": np.mean(error <= 2 * sd),
    }
    if forecasts:
        ahead = [each["state"]["level"]["mean"] for each in stream.forecast(HELD_OUT, gap)]
        found["forecast"] = np.abs(np.divide(ahead, unit) - series.truth[sent:]).mean()
    return {name: float(found[name]) for name in trouble.limits}


def is_met(name: str, score: float, limit: float) -> bool:
    return score >= limit if name in ("flagged", "covered") else score <= limit


def runs(trouble: Trouble, seeds: range) -> list[dict[str, float]]:
    """The scores for each seed. The seeds take the cadences, and three units, in turn."""
    return [
        scores(
            trouble,
            trouble.simulate(np.random.default_rng(seed), trouble.gaps[seed % len(trouble.gaps)]),
            (1, 0.01, 300)[seed % 3],
        )
        for seed in seeds
    ]


def measure(quick: bool = False) -> dict[str, str]:
    """The models' constants were chosen on seeds below 2000."""
    seeds, rows = range(2000, 2003 if quick else 2300), []
    for title, trouble in TROUBLES.items():
        found = runs(trouble, seeds)
        for name, limit in trouble.limits.items():
            figures = [each[name] for each in found]
            met = sum(is_met(name, figure, limit) for figure in figures)
            label = name.replace("_", " ")
            rows.append(
                [title, label, limit, f"{np.median(figures):.3g}", f"{met} of {len(seeds)}"]
            )
            title = ""
    return {"sensor_troubles": tables.table(["Readings", "Figure", "Aim", "Median", "Met"], rows)}


if __name__ == "__main__":
    tables.main(measure)
