"""Follow a walker by GPS when some fixes are far off. Such fixes are added to the track."""

from pathlib import Path

import numpy as np
from figures import Array, Records, column, command_line, dots, panels, rows, save

from smc_core import Filter

METRES_A_DEGREE = 111_195


def simulate(rng: np.random.Generator, count: int = 170) -> tuple[Array, Array]:
    """Seconds, and metres east and north, of a walk with fixes at irregular times."""
    gaps = rng.uniform(2, 15, count)
    heading = np.cumsum(rng.normal(0, 0.08 * np.sqrt(gaps)))
    moves = 1.3 * gaps[:, None] * np.column_stack([np.cos(heading), np.sin(heading)])
    return np.cumsum(gaps), rng.normal(np.cumsum(moves, axis=0), 5)


def load(path: Path) -> tuple[Array, Array]:
    """The file's first segment, on a flat map around its first fix."""
    fixes = [row for row in rows(path) if row["segment"] == "1"]
    times = np.array([row["time"].removesuffix("Z") for row in fixes], "datetime64[s]")
    degrees = np.array([(row["lon"], row["lat"]) for row in fixes], float)
    shrink = [np.cos(np.radians(degrees[0, 1])), 1]
    return (times - times[0]).astype(float), (degrees - degrees[0]) * shrink * METRES_A_DEGREE


def spoil(fixes: Array, rng: np.random.Generator) -> Array:
    strays = rng.random(len(fixes)) < 0.05
    return np.asarray(fixes + strays[:, None] * rng.normal(0, 200, fixes.shape))


def estimate(model: str, times: Array, fixes: Array, seed: int) -> Array:
    """The mean position at each fix."""
    tracker = Filter(model=model, params={"q": 0.05, "noise": 5}, seed=seed)
    estimates: Records = [
        tracker.update({"t": t, "east": east, "north": north}).to_dict()
        for t, (east, north) in zip(times, fixes, strict=True)
    ]
    return np.column_stack([column(estimates, "x"), column(estimates, "y")])


def main() -> None:
    options = command_line(__doc__, "a CSV with the columns time, lat, lon and segment")
    rng = np.random.default_rng(options.seed)
    times, clean = load(options.file) if options.file else simulate(rng)
    fixes = spoil(clean, rng)

    figure, (plan,) = panels(["Position, in metres"], height=5)
    dots(plan, *fixes.T, size=5)
    for model, colour in (("constant_velocity", "tab:orange"), ("robust_tracker", "tab:blue")):
        track = estimate(model, times, fixes, options.seed)
        error = np.sqrt(np.mean(np.sum((track - clean) ** 2, axis=1)))
        print(f"{model}: {error:.0f} m from the unspoiled fixes, root mean square")
        plan.plot(*track.T, color=colour, linewidth=1.1, label=model)
    plan.set_aspect("equal", adjustable="datalim")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
