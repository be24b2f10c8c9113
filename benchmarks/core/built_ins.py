"""What each built-in model gains once its programs are machine code and its cloud has two homes."""

import time
from typing import Any

import numpy as np

from benchmarks.support import tables
from benchmarks.support.tiers import new_filter, running
from smc_core import Filter
from smc_core.language.catalogue import built_in_models

#: Each side gets about so many seconds of readings in a turn, in so many parts.
SECONDS, PARTS = 0.15, 20


def readings_for(stream: Filter, model: str, count: int) -> list[dict[str, float]]:
    """A slow wave with noise, on the scale of the model's channels."""
    random = np.random.default_rng(1)
    wave = np.sin(np.arange(count) / 20) + random.normal(0, 0.5, count)
    values = {
        "binary_ar1": wave > 0,
        "change_points": np.ones(count),
        "poisson_counts": random.poisson(5 * np.exp(wave / 2)),
        "position": 50 + 1e-4 * wave,
        "reproduction_number": random.poisson(20 * np.exp(wave / 4)),
        "sir": random.poisson(5 * np.exp(wave / 2)),
        "stochastic_volatility": np.exp(wave / 2) * random.normal(size=count),
    }.get(model, wave)
    return [dict.fromkeys(stream.channels, float(value)) for value in values]


def in_step(config: dict[str, Any], readings: list[Any]) -> list[list[float]]:
    """For each part of the readings, the seconds of a filter that is not busy and of one that is.

    They take the parts in turn, so that a slow spell of the machine falls on both.
    """
    streams, seconds = [new_filter(busy, **config) for busy in (False, True)], []
    for part in np.array_split(np.array(readings), PARTS):
        pair, answers = [], []
        for busy, stream in zip((False, True), streams, strict=True):
            with running(busy):
                start = time.thread_time()
                for reading in part:
                    estimate = stream.update(reading)
                pair.append(time.thread_time() - start)
            answers.append(estimate.to_dict())
        if answers[0] != answers[1]:
            raise AssertionError(f"machine code changed an answer: {answers}")
        seconds.append(pair)
    return seconds


def row(model: str, turns: int, **settings: Any) -> list[str]:
    stream = Filter(model=model, seed=1, **settings)
    config, plan = stream.config, stream.plan
    count = int(np.clip(SECONDS / stream.cost, 100, 2000))
    readings = readings_for(stream, model, count)
    runs = [in_step(config, readings) for _ in range(turns)]
    first, later = np.min(runs, axis=0).sum(axis=0) / count
    method = plan["filter"] + f", {plan['learning']}" * (plan["learning"] != "none")
    numbers = f"{1e6 * later:,.1f}", f"{first / later:.2f}"
    return [f"`{model}`", method, f"{plan['particles']:,}", *numbers]


def measure(quick: bool = False) -> dict[str, str]:
    rows, turns = [], 3 if quick else 7
    for model in sorted(built_in_models()):
        rows.append(row(model, turns))
        if Filter(model=model).plan["learning"] == "replay":
            rows.append(row(model, turns, learning="liu_west"))
    header = ["Model", "Plan", "Particles", "µs a reading", "Gain"]
    return {"built_ins": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
