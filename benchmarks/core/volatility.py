"""The online learners beside the posterior of stochastic volatility, where the state is sampled."""

import os

import numpy as np

from benchmarks.support import tables
from tests.support import reference
from tests.support.exact import last_estimates

#: Mean and sd from `motes fit FILE --time none --model stochastic_volatility --seed 1
#: --option draws=2500`: PMMH with R-hat under 1.01 and an effective sample size over 500.
POSTERIOR = {"phi": (0.9788, 0.0108), "q": (0.0257, 0.0101), "beta": (0.661, 0.121)}


def measure(quick: bool = False) -> dict[str, str]:
    if not os.environ.get("MOTES_TEST_DATA"):
        return {}
    readings = reference.observations(reference.case_named("pound/dollar, pmmh"))
    rows = []
    for learning in ("auto", "liu_west"):
        for particles in (1000,) if learning == "auto" else (1000, 10_000):
            config = {"learning": learning, "particles": particles}
            ends = last_estimates(
                readings, 2 if quick else 16, model="stochastic_volatility", **config
            )
            cells = []
            for name, (mean, sd) in POSTERIOR.items():
                error = np.sqrt(np.mean([(end.params[name].mean - mean) ** 2 for end in ends]))
                spread = np.mean([end.params[name].sd for end in ends])
                cells.append(f"{error / sd:.2f}, {spread / sd:.2f}")
            warned = sum("parameters_collapsed" in str(end.warnings) for end in ends)
            rows.append([f"`{learning}`", f"{particles:,}", *cells, f"{warned} of {len(ends)}"])
    header = ["Learning", "Particles", *(f"`{name}`" for name in POSTERIOR), "Warned"]
    return {"volatility": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
