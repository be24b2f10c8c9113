"""The default learner on long streams: its accuracy and its cost, beside Liu-West's.

Name cases to run only those, as in `long_cases jumps "volatility, pound" --table accuracy`.
"""

import argparse
import gc
import os
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.support import tables
from smc_core import Filter
from tests.support import long_streams
from tests.support.long_streams import CASES, LEVELS, LONG_STREAMS, UNCERTAIN_STARTS, Score, Series
from tests.support.long_streams.case import as_readings

LIU_WEST = {"learning": "liu_west", "particles": 1000}
#: Readings in a batch, and in one learner's turn when two are timed.
BLOCK = 500
Row = list[str]


def _series(name: str, quick: bool) -> Series:
    if name in CASES:
        return long_streams.short(name) if quick else long_streams.long(name)
    return long_streams.reference_series(name)


def _plan(config: dict[str, Any]) -> str:
    plan = Filter(**config).plan
    return f"`{plan['filter']}`, `{plan['learning']}`"


def _scores(series: Series, seeds: int, **settings: Any) -> list[Score]:
    scores = []
    for seed in range(1, seeds + 1):
        stream = Filter(**series.config, **settings, seed=seed, quantiles=LEVELS)
        for start in range(0, len(series.readings), BLOCK):
            last = stream.update_many(series.readings[start : start + BLOCK]).estimates[-1]
        scores.append(series.score(last))
    return scores


def _error_and_widths(scores: list[Score]) -> Row:
    """Of the parameters; or of the final states, where only the start is unknown."""
    errors = np.array([list((each.errors or each.state_errors).values()) for each in scores])
    widths = np.array([list((each.widths or each.state_widths).values()) for each in scores])
    worst = np.sqrt(np.mean(errors**2, axis=0)).max()
    return [f"{worst:.2f}", f"{widths.min():.2f} to {widths.max():.2f}"]


def accuracy(name: str, quick: bool) -> Row:
    series, seeds = _series(name, quick), 2 if quick else 4
    scores = _scores(series, seeds)
    codes = sorted({code for each in scores for code in each.warnings})
    warned = f"{sum(bool(each.warnings) for each in scores)} of {seeds}"
    return [
        f"{len(series.readings):,}",
        _plan(series.config),
        *_error_and_widths(scores),
        f"{np.abs([each.loglik_error for each in scores]).max():.2f}",
        ", ".join([warned, *(f"`{code}`" for code in codes)]),
        *_error_and_widths(_scores(series, seeds, **LIU_WEST)),
    ]


def _timed(
    configs: Sequence[dict[str, Any]], readings: list[Any], seed: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Each config's CPU seconds and bytes at each reading. They take turns, after a warm-up."""
    for config in configs if seed == 1 else ():
        warm = Filter(**config, seed=0)
        for reading in readings[:BLOCK]:
            warm.update(reading)
    streams = [Filter(**config, seed=seed) for config in configs]
    seconds, sizes = np.zeros((2, len(streams), len(readings)))
    for start in range(0, len(readings), BLOCK):
        for which, stream in enumerate(streams):
            # A collection of the benchmark's own garbage would pass for a slow reading.
            gc.disable()
            try:
                for index, reading in enumerate(readings[start : start + BLOCK], start):
                    began = time.thread_time()
                    stream.update(reading)
                    seconds[which, index] = time.thread_time() - began
                    sizes[which, index] = stream.nbytes
            finally:
                gc.enable()
    return seconds, sizes


def cost(name: str, quick: bool) -> Row:
    """A short run is noisy, so there are up to eight seeds, while they take under three seconds."""
    series, runs = _series(name, quick), []
    while len(runs) < (1 if quick else 8) and sum(seconds.sum() for seconds, _ in runs) < 3:
        configs = [series.config, series.config | LIU_WEST]
        runs.append(_timed(configs, series.readings, len(runs) + 1))
    (default, liu_west), sizes = (np.hstack(each) for each in zip(*runs, strict=True))
    unit = liu_west.mean()
    return [
        _plan(series.config),
        f"{unit * 1e6:,.0f}",
        f"{default.mean() / unit:.1f}",
        f"{default.max() / unit:,.0f}",
        f"{sizes[0].max() / 1e3:,.0f}",
    ]


def growth(name: str, quick: bool) -> Row:
    """Renewals come in bursts, so each time is the mean over the last quarter of the readings."""
    case, ends = CASES[name], (2000, 20_000) if quick else (20_000, 200_000)
    (seconds,), (sizes,) = _timed([case.config], as_readings(case.simulate(ends[1])))
    early, late = (slice(end * 3 // 4, end) for end in ends)
    return [
        _plan(case.config),
        f"{ends[0]:,} and {ends[1]:,}",
        f"{seconds[early].mean() * 1e6:,.0f} and {seconds[late].mean() * 1e6:,.0f}",
        f"{seconds[late].mean() / seconds[early].mean():.2f}",
        f"{sizes[early].max() / 1e3:,.0f} and {sizes[late].max() / 1e3:,.0f}",
    ]


def starts(name: str, quick: bool) -> Row:
    series = _series(name, quick)
    scores = _scores(series, 4 if quick else 20)
    right = sum(
        all(abs(error) <= 0.5 for error in each.state_errors.values())
        and all(abs(width - 1) <= 0.3 for width in each.state_widths.values())
        for each in scores
    )
    return [_plan(series.config), f"{right} of {len(scores)}"]


#: Each table's row, its cases, and its columns after the case's name.
TABLES: dict[str, tuple[Callable[[str, bool], Row], list[str], Row]] = {
    "accuracy": (
        accuracy,
        [*LONG_STREAMS, *CASES],
        [
            *("Readings", "Plan", "Error, in sds", "Width ÷ exact", "`loglik` off by", "Warned"),
            *("`liu_west`'s error", "`liu_west`'s width"),
        ],
    ),
    "cost": (
        cost,
        [*LONG_STREAMS, *CASES],
        ["Plan", "`liu_west`'s mean, µs", "Mean ÷ that", "Longest ÷ that", "Most kB"],
    ),
    "growth": (
        growth,
        ["very_long_level", "volatility"],
        ["Plan", "At readings", "µs a reading", "Later ÷ earlier", "Most kB"],
    ),
    "starts": (
        starts,
        [*UNCERTAIN_STARTS, *(name for name, case in CASES.items() if case.starts)],
        ["Plan", "Seeds with each mean within half an sd and each sd within 30%"],
    ),
}


def measure(
    quick: bool = False, names: Sequence[str] = (), wanted: Sequence[str] = tuple(TABLES)
) -> dict[str, str]:
    found = {}
    for table in wanted:
        row, cases, header = TABLES[table]
        rows = []
        for name in (name for name in cases if name in names or not names):
            if long_streams.needs_real_data(name) and not os.environ.get("MOTES_TEST_DATA"):
                print(f"{name}: skipped, as it needs MOTES_TEST_DATA", file=sys.stderr)
                continue
            rows.append([name, *row(name, quick)])
            print(f"{table}: {' | '.join(rows[-1])}", file=sys.stderr)
        if rows:
            found[f"long_{table}"] = tables.table(["Case", *header], rows)
    return found


def main() -> None:
    known = [*LONG_STREAMS, *CASES, *UNCERTAIN_STARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help="; ".join(known))
    parser.add_argument("--table", action="append", choices=TABLES, help="may be repeated")
    parser.add_argument("--quick", action="store_true", help="short series and fewer seeds")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no case {'; '.join(sorted(unknown))}. There are: {'; '.join(known)}")
    tables.main(lambda _: measure(options.quick, options.names, options.table or list(TABLES)))


if __name__ == "__main__":
    main()
