"""How well `position` follows simulated journeys, beside the fixes themselves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.support import tables
from smc_core import Filter

Array = NDArray[np.float64]

METRES_A_DEGREE = 111_195
#: For each way of moving: its speed in m/s, the sd of that, and of the turn in a second (radians).
WAYS = {"parked": (0, 0, 0), "walking": (1.4, 0.1, 0.05), "driving": (20, 4, 0.03)}


class Journey(NamedTuple):
    """A row for each fix. Places are (lat, lon) in degrees."""

    t: Array
    place: Array
    fix: Array
    speed: Array
    heading: Array


def simulate(
    ways: list[str],
    seed: int,
    gap: int = 5,
    noise: float = 5,
    start: tuple[float, float] = (59.9, 10.7),
    fixes: int = 200,
) -> Journey:
    """`fixes` fixes of each way of moving in turn, `gap` seconds apart. It sets out eastwards."""
    rng = np.random.default_rng(seed)
    aim, unrest, turning = np.repeat([WAYS[way] for way in ways], fixes * gap, axis=0).T
    speed = np.empty(len(aim))
    now, sway = aim[0], 0.0
    for second, push in enumerate(rng.normal(size=len(aim))):
        sway = 0.98 * sway + 0.2 * push
        now += min(max(aim[second] + unrest[second] * sway - now, -3), 2)
        speed[second] = now
    heading = np.pi / 2 + np.cumsum(rng.normal(0, turning))
    lat = start[0] + np.cumsum(speed * np.cos(heading)) / METRES_A_DEGREE
    east_degree = METRES_A_DEGREE * np.cos(np.radians(lat))
    place = np.column_stack([lat, start[1] + np.cumsum(speed * np.sin(heading) / east_degree)])
    degree = np.column_stack([np.full(len(lat), METRES_A_DEGREE), east_degree])
    fix = place + rng.normal(0, noise, place.shape) / degree
    for each in (place, fix):
        each[:, 1] = (each[:, 1] + 180) % 360 - 180
    columns = np.arange(len(aim), dtype=float), place, fix, speed, np.degrees(heading) % 360
    return Journey(*(column[::gap] for column in columns))


def metres(one: Array, other: Array) -> Array:
    """The distances between nearby places."""
    north, east = ((one - other + 180) % 360 - 180).T * METRES_A_DEGREE
    return np.asarray(np.hypot(north, east * np.cos(np.radians(other[:, 0]))))


def follow(journey: Journey, **columns: Array) -> dict[str, Array]:
    """`position`'s columns, with `error`, the distance from the true place."""
    fixes = {"t": journey.t, "lat": journey.fix[:, 0], "lon": journey.fix[:, 1], **columns}
    found = Filter(model="position").run(fixes)
    place = np.column_stack([found["state.lat.mean"], found["state.lon.mean"]])
    return found | {"error": metres(place, journey.place)}


def measure(quick: bool = False) -> dict[str, str]:
    lines = [
        "| Moving | A fix every | Error of a fix | Of `position` | Of its speed | Of its heading |",
        "| --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for way in WAYS:
        for gap in (1,) if quick else (1, 10, 60):
            errors = []
            for seed in range(1 if quick else 5):
                journey = simulate([way], seed, gap, fixes=300)
                found = follow(journey)
                turn = (found["state.heading.mean"] - journey.heading + 180) % 360 - 180
                fast = found["state.speed.mean"] - journey.speed
                errors.append([metres(journey.fix, journey.place), found["error"], fast, turn])
            raw, place, speed, heading = np.abs(errors)[:, :, 20:].mean(axis=(0, 2))
            lines.append(
                f"| {way} | {gap} s | {raw:.1f} m | {place:.1f} m | {speed:.2f} m/s "
                f"| {'' if way == 'parked' else f'{heading:.0f}°'} |"
            )
    return {"position_accuracy": "\n".join(lines)}


if __name__ == "__main__":
    tables.main(measure)
