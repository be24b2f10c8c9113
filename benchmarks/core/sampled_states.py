"""Whether `parameters_collapsed` comes before a wrong estimate, where states are sampled."""

import os

import numpy as np

from benchmarks.support import tables
from tests.support import reference
from tests.support.sampled import cases
from tests.support.sampled.judging import Verdicts, judge

#: Particles, seeds, and the most readings of a stream.
RUNS = ((300, 8, 300), (1000, 8, None), (10_000, 2, 1000), (100_000, 1, 150))
HEADER = [
    *("Series", "Particles", "Runs", "Ever wrong", "Wrong with no warning"),
    *("Worst with no warning", "First wrong", "First warning"),
]


def _suites() -> dict[str, list[cases.Case]]:
    suites = {
        "Tuning": list(map(cases.case_named, cases.TUNING)),
        "Held out": list(map(cases.case_named, cases.HELD_OUT)),
    }
    if os.environ.get("MOTES_TEST_DATA"):
        pound = reference.observations(reference.case_named("pound/dollar, pmmh"))
        suites["Tuning"].append(cases.volatility_of(np.array([each["y"] for each in pound])))
    return suites


def _first(flags: list[np.ndarray]) -> str:
    """The median over runs of the first reading that is flagged."""
    firsts = [np.argmax(each) + 1 if each.any() else np.inf for each in flags]
    middle = np.quantile(firsts, 0.5, method="lower")
    return "none" if middle == np.inf else f"{middle:,.0f}"


def _cells(runs: list[Verdicts]) -> list[object]:
    error = max(run.error[~run.warned].max(initial=0) for run in runs)
    width = min(run.width[~run.warned].min(initial=1) for run in runs)
    return [
        len(runs),
        sum(run.wrong.any() for run in runs),
        sum(run.missed.any() for run in runs),
        f"{error:.2f}, {width:.2f}",
        _first([run.wrong for run in runs]),
        _first([run.warned for run in runs]),
    ]


def measure(quick: bool = False) -> dict[str, str]:
    rows = []
    for name, suite in _suites().items():
        solved = [(case, case.exact()) for case in (suite[::5] if quick else suite)]
        for particles, seeds, readings in RUNS[:2] if quick else RUNS:
            runs = [
                judge(case, exact, readings, particles=particles, seed=seed)
                for case, exact in solved
                for seed in range(seeds)
            ]
            rows.append([name, f"{particles:,}", *_cells(runs)])
    return {"sampled_states": tables.table(HEADER, rows)}


if __name__ == "__main__":
    tables.main(measure)
