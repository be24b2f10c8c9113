"""Each learner beside the exact posterior of a local level's process variance."""

import os

import numpy as np

from benchmarks.support import tables
from tests.support import reference
from tests.support.exact import last_estimates

SERIES = {
    "Simulated, 10,000": "10,000 readings, auto learning",
    "Nile, 100": "Nile, auto learning",
    "Room temperature, 7,267": "7,267 room temperatures, auto learning",
    "Traffic with outliers, 1,127": "traffic speeds with outliers, ibis over a Kalman filter",
}
METHODS = {
    "default": {},
    "Liu-West over Kalman": {"learning": "liu_west"},
    "Storvik": {"learning": "storvik"},
    "Liu-West, state sampled": {"learning": "liu_west", "filter": "bootstrap"},
}


def measure(quick: bool = False) -> dict[str, str]:
    if not os.environ.get("MOTES_TEST_DATA"):
        return {}
    rows = []
    for series, name in SERIES.items():
        case = reference.case_named(name)
        mean, sd = (case["expect"][f"params.q.{key}"][0] for key in ("mean", "sd"))
        readings, source = reference.observations(case), case["config"]["source"]
        for method, settings in METHODS.items():
            ends = last_estimates(readings, 2 if quick else 8, source=source, **settings)
            error = np.sqrt(np.mean([(end.params["q"].mean - mean) ** 2 for end in ends])) / sd
            spread = np.mean([end.params["q"].sd for end in ends]) / sd
            warned = sum("parameters_collapsed" in str(end.warnings) for end in ends)
            rows.append(
                [series, method, f"{error:.2f}", f"{spread:.2f}", f"{warned} of {len(ends)}"]
            )
    header = ["Series", "Learner", "Error, in exact sds", "Reported ÷ exact sd", "Warned"]
    return {"learning": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
