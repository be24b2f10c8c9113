"""Influenza in a boarding school: how many are ill, and how contagious is it?"""

from pathlib import Path

import numpy as np
from figures import BAND, Records, band, column, command_line, dots, panels, rows, save

from smc_core import Filter


def simulate(rng: np.random.Generator, beta: float = 1.9, gamma: float = 0.5) -> Records:
    """Fourteen days of an outbreak that takes off."""
    while True:
        susceptible, infected, readings = 760, 3, []
        for day in range(1, 15):
            ill = rng.negative_binomial(20, 20 / (20 + infected + 0.1))
            readings.append({"t": day, "ill": int(ill)})
            for _ in range(4):
                caught = rng.binomial(susceptible, -np.expm1(-beta * infected / 763 / 4))
                susceptible -= caught
                infected += caught - rng.binomial(infected, -np.expm1(-gamma / 4))
        if susceptible < 700:
            return readings


def load(path: Path) -> Records:
    return [{"t": int(row["day"]), "ill": int(row["in_bed"])} for row in rows(path)]


def estimate(readings: Records, seed: int) -> Records:
    epidemic = Filter(model="sir", quantiles=BAND, seed=seed)
    return [epidemic.update(reading).to_dict() for reading in readings]


def main() -> None:
    options = command_line(__doc__, "a CSV with the columns day and in_bed")
    readings = load(options.file) if options.file else simulate(np.random.default_rng(options.seed))
    estimates = estimate(readings, options.seed)
    for name in ("beta", "gamma", "r0"):
        print(
            f"{name}: {column(estimates, name)[-1]:.2f}, sd {column(estimates, name, 'sd')[-1]:.2f}"
        )

    days = [reading["t"] for reading in readings]
    figure, (ill, r0) = panels(["Infected", "R0, as known on each day"])
    band(ill, days, estimates, "infected")
    dots(ill, days, [reading["ill"] for reading in readings], size=7)
    band(r0, days, estimates, "r0")
    r0.set_xlabel("day")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
