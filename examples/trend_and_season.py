"""Carbon dioxide in the air: the trend apart from the seasons, and a forecast."""

from pathlib import Path

import numpy as np
from figures import BAND, Array, Records, band, column, command_line, dots, panels, rows, save

from smc_core import Filter


def simulate(rng: np.random.Generator, weeks: int = 520) -> tuple[Records, Array]:
    """Weekly readings of which a few are missing, and the true level."""
    days = np.datetime64("1990-01-06") + 7 * np.arange(weeks)
    years = 7 * np.arange(weeks) / 365.25
    level = 350 + 1.5 * years + np.cumsum(rng.normal(0, 0.06, weeks))
    season = 2.8 * np.sin(2 * np.pi * years) - 0.8 * np.sin(4 * np.pi * years)
    values = rng.normal(level + season, 0.3)
    readings = [
        {"t": day, "y": None if rng.random() < 0.03 else value}
        for day, value in zip(days, values, strict=True)
    ]
    return readings, level


def load(path: Path) -> Records:
    return [
        {"t": row["date"], "y": float(row["co2_ppm"]) if row["co2_ppm"] else None}
        for row in rows(path)
    ]


def estimate(readings: Records, seed: int) -> tuple[Records, Records]:
    """The estimates, and a forecast of three years."""
    air = Filter(model="trend_and_season", quantiles=BAND, seed=seed)
    estimates = [air.update(reading).to_dict() for reading in readings]
    return estimates, air.forecast(steps=156, dt=7)


def main() -> None:
    options = command_line(__doc__, "a CSV with the columns date and co2_ppm")
    readings = (
        load(options.file) if options.file else simulate(np.random.default_rng(options.seed))[0]
    )
    estimates, forecast = estimate(readings, options.seed)
    for name, scale in (("level", 1), ("slope", 365.25), ("noise", 1)):
        mean, sd = (scale * column(estimates, name, field)[-1] for field in ("mean", "sd"))
        print(f"{name}: {mean:.2f}, sd {sd:.2f} ppm{' a year' if name == 'slope' else ''}")

    # In the first year the level and the season cannot be told apart.
    readings, estimates = readings[52:], estimates[52:]
    days = np.array([reading["t"] for reading in readings], "datetime64[D]")
    figure, (level, season) = panels(["Level, ppm", "Season, ppm"])
    dots(level, days, np.array([reading["y"] for reading in readings], float), size=1)
    band(level, days, estimates, "level")
    ahead = days[-1] + 7 * np.arange(1, len(forecast) + 1)
    mean, sd = (
        np.array([each["observed"]["y"][key] for each in forecast]) for key in ("mean", "sd")
    )
    level.fill_between(ahead, mean - 2 * sd, mean + 2 * sd, linewidth=0, label="forecast, 2 sd")
    season.plot(days, column(estimates, "season"), linewidth=0.8)
    save(figure, options.plot)


if __name__ == "__main__":
    main()
