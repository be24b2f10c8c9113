"""Lemming years: a binary series whose log odds follow an AR(1) or an AR(2) process."""

from pathlib import Path
from typing import Any

import numpy as np
from figures import BAND, Records, band, column, command_line, panels, rows, save
from scipy.special import expit

from smc_core import Filter
from smc_core.offline import fit

AR1 = """
param a ~ uniform(-1, 1)
init x ~ normal(0, 1)
state x ~ normal(a * prev(x), 1)
observe y ~ bernoulli(logistic(x))
report chance = logistic(x)
"""
AR2 = """
param a ~ normal(0, 0.5); param b ~ normal(0, 0.5)
init x ~ normal(0, 1); init before ~ normal(0, 1)
state x ~ normal(a * prev(x) + b * prev(before), 1)
state before = prev(x)
observe y ~ bernoulli(logistic(x))
report chance = logistic(x)
"""
#: `replay` needs an exact filter, which only the AR(1) has.
LEARNERS = {
    "AR(1)": (AR1, ("direct", "random_walk", "storvik", "replay")),
    "AR(2)": (AR2, ("direct", "random_walk", "storvik")),
}
PARTICLES = 10_000


def load(path: Path) -> Records:
    """A year whose cell is not 0 or 1 is missing."""
    values = {"0": 0, "1": 1}
    return [{"t": int(row["year"]), "y": values.get(row["lemming_year"])} for row in rows(path)]


def simulate(rng: np.random.Generator, years: int = 127) -> Records:
    """An AR(2) with a = -0.3 and b = -0.8, whose cycle is 3.6 years long."""
    x = list(rng.normal(size=2))
    for _ in range(years - 2):
        x.append(-0.3 * x[-1] - 0.8 * x[-2] + rng.normal())
    return [{"t": t, "y": int(rng.random() < p)} for t, p in enumerate(expit(x), start=1)]


def filtered(source: str, learning: str, readings: Records, seed: int) -> Records:
    particles = 1000 if learning == "replay" else PARTICLES
    stream = Filter(
        source=source, learning=learning, particles=particles, quantiles=BAND, seed=seed
    )
    return [each.to_dict() for each in stream.update_many(readings).estimates]


def smoothed(source: str, params: dict[str, float], readings: Records, seed: int) -> Records:
    config = {"source": source, "quantiles": BAND, "seed": seed}
    return fit("smooth", config, readings, params=params, particles=500).estimates


def described(last: dict[str, Any]) -> str:
    params = [f"{n} {p['mean']:.2f} (sd {p['sd']:.2f})" for n, p in last["params"].items()]
    error = f" (error {last['loglik_error']:.2f})" if last["loglik_error"] else ""
    codes = [warning["code"] for warning in last["warnings"]]
    return ", ".join([*params, f"loglik {last['loglik']:.2f}{error}", *codes])


def main() -> None:
    options = command_line(__doc__, "a CSV file with the columns year and lemming_year")
    readings = load(options.file) if options.file else simulate(np.random.default_rng(options.seed))
    years, seen = [each["t"] for each in readings], [each["y"] for each in readings]
    titles = [f"{name}: the chance of a lemming year" for name in LEARNERS]
    titles += ["AR(1): a, mean and 90% interval", "AR(2): b, mean and 90% interval"]
    figure, axes = panels(titles, height=2)
    for place, (name, (source, learners)) in enumerate(LEARNERS.items()):
        runs = {each: filtered(source, each, readings, options.seed) for each in learners}
        for colour, (learning, estimates) in enumerate(runs.items(), start=2):
            print(f"{name} {learning}: {described(estimates[-1])}")
            for field, width in (("mean", 1.3), ("0.05", 0.5), ("0.95", 0.5)):
                values, label = column(estimates, "ab"[place], field), learning * (field == "mean")
                axes[2 + place].plot(years, values, f"C{colour}", linewidth=width, label=label)
        means = {n: each["mean"] for n, each in runs["storvik"][-1]["params"].items()}
        band(axes[place], years, smoothed(source, means, readings, options.seed), "chance")
        chances = column(runs["storvik"], "chance")
        axes[place].plot(years, chances, "C1", linewidth=0.8, label="filtered")
        axes[place].plot(years, np.array(seen, float), ".", color="0.25", ms=3, label="readings")
    axes[2].legend(ncols=4, frameon=False, fontsize=8)
    axes[3].set_xlabel("year")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
