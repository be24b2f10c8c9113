"""An epidemic's reproduction number, day by day, from hospital admissions."""

from pathlib import Path

import numpy as np
from figures import (
    BAND,
    Array,
    Records,
    band,
    column,
    command_line,
    dots,
    panels,
    rows,
    save,
    truth,
)

from smc_core import Filter


def simulate(rng: np.random.Generator) -> tuple[Records, Array]:
    """A wave, a lockdown and a second wave. Returns the readings and the true R."""
    true_r = np.interp(
        np.arange(200), [0, 25, 35, 80, 110, 150, 170], [2.2, 2.2, 0.7, 0.7, 1.3, 1.3, 0.8]
    )
    exposed, infectious, waiting, readings = 30.0, 30.0, 1.0, []
    for day, r in enumerate(true_r):
        admissions = rng.negative_binomial(30, 30 / (30 + waiting / 7))
        readings.append({"t": np.datetime64("2020-02-17") + day, "admissions": int(admissions)})
        onsets = exposed / 3
        exposed += rng.poisson(r * infectious / 4 + 2) - onsets
        infectious += onsets - infectious / 4
        waiting += 0.03 * onsets - waiting / 7
    return readings, true_r


def load(path: Path) -> Records:
    return [
        {
            "t": row["date"],
            "admissions": int(count) if (count := row["hospital_admissions"]) else None,
        }
        for row in rows(path)
    ]


def estimate(readings: Records, seed: int) -> Records:
    epidemic = Filter(model="reproduction_number", quantiles=BAND, seed=seed)
    return [epidemic.update(reading).to_dict() for reading in readings]


def main() -> None:
    options = command_line(__doc__, "a CSV with the columns date and hospital_admissions")
    if options.file:
        readings, true_r = load(options.file), None
    else:
        readings, true_r = simulate(np.random.default_rng(options.seed))
    estimates = estimate(readings, options.seed)
    days = np.array([reading["t"] for reading in readings], "datetime64[D]")
    for day, mean, sd in list(
        zip(days, column(estimates, "r"), column(estimates, "r", "sd"), strict=True)
    )[::30]:
        print(f"{day}: R {mean:.2f}, sd {sd:.2f}")

    figure, (r, admissions) = panels(["R, as known on each day", "Hospital admissions"])
    band(r, days, estimates, "r")
    r.axhline(1, color="0.5", linewidth=0.6)
    if true_r is not None:
        truth(r, days, true_r)
    dots(admissions, days, np.array([reading["admissions"] for reading in readings], float))
    admissions.plot(days, [each["observed"]["admissions"]["predicted"] for each in estimates])
    admissions.tick_params(axis="x", labelsize=8)
    save(figure, options.plot)


if __name__ == "__main__":
    main()
