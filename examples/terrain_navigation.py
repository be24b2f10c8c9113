"""Find a drifting craft from the height of the ground below it. The flight is always simulated."""

from pathlib import Path

import numpy as np
from figures import Array, Records, column, command_line, panels, save, truth
from scipy import ndimage

from smc_core import Filter

CELL_EAST, CELL_NORTH = 74, 92
DRIFT = np.array([250.0, 300.0])


def simulate_map(rng: np.random.Generator) -> Array:
    hills = ndimage.gaussian_filter(rng.normal(size=(300, 300)), 15)
    return np.asarray(600 + 150 * hills / hills.std())


def load(path: Path) -> Array:
    """The grid without its coordinates, turned so that its rows run north."""
    return np.loadtxt(path, delimiter=",", skiprows=1)[::-1, 1:]


def fly(elevation: Array, rng: np.random.Generator, steps: int = 50) -> tuple[Records, Array]:
    """Returns the readings, and the true east and north at each."""
    track = [rng.normal(5000, 1000, 2)]
    for _ in range(steps - 1):
        along = track[-1] / np.hypot(*track[-1])
        across = np.array([-along[1], along[0]])
        track.append(track[-1] + DRIFT + rng.normal(0, 400) * along + rng.normal(0, 200) * across)
    east, north = np.transpose(track)
    cells = [north / CELL_NORTH, east / CELL_EAST]
    ground = ndimage.map_coordinates(elevation, cells, order=1, mode="nearest")
    drift = {"drift_east": DRIFT[0], "drift_north": DRIFT[1]}
    return [{"altitude": each, **drift} for each in rng.normal(ground, 10)], np.array(track)


def estimate(readings: Records, elevation: Array, seed: int) -> Records:
    craft = Filter(model="terrain_navigation", tables={"elevation": elevation}, seed=seed)
    return [craft.update(reading).to_dict() for reading in readings]


def main() -> None:
    options = command_line(__doc__, "a CSV grid with a row of longitudes and a column of latitudes")
    rng = np.random.default_rng(options.seed)
    elevation = load(options.file) if options.file else simulate_map(rng)
    readings, track = fly(elevation, rng)
    estimates = estimate(readings, elevation, options.seed)
    found = np.column_stack([column(estimates, "east"), column(estimates, "north")])
    reckoned = 5000 + np.outer(np.arange(len(track)), DRIFT)
    for name, positions in (("with the map", found), ("by dead reckoning", reckoned)):
        print(f"mean error {name}: {np.hypot(*(positions - track).T).mean():.0f} m")

    figure, (plan,) = panels(["Position over the map, in km"], height=5)
    extent = (0, elevation.shape[1] * CELL_EAST / 1000, 0, elevation.shape[0] * CELL_NORTH / 1000)
    figure.colorbar(plan.contourf(elevation, 8, extent=extent, cmap="Greys", alpha=0.45), label="m")
    truth(plan, *track.T / 1000)
    plan.plot(*found.T / 1000, ".-", linewidth=1, label="mean")
    plan.plot(*reckoned.T / 1000, ":", color="black", label="dead reckoning")
    plan.set_aspect("equal")
    figure.set_figwidth(5.2)
    save(figure, options.plot)


if __name__ == "__main__":
    main()
