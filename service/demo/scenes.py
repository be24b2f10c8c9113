"""What the demo shows: each stream's config, and its endless simulated readings."""

import math
from collections.abc import Callable, Iterator
from itertools import count
from random import Random
from typing import Any, NamedTuple

from smc_core.language.catalogue import built_in_models

PREFIX = "simulated."

INTERVAL = 0.25
"""Seconds between readings."""

Signal = Iterator[dict[str, float]]


class Scene(NamedTuple):
    name: str
    config: dict[str, Any]
    signal: Callable[[Random], Signal]
    #: Whether readings carry a date-time. If not, the stream counts them.
    stamped: bool


def _tank(random: Random) -> Signal:
    level, filled = 62.0, False
    for index in count(1):
        if index % 170 == 0:
            filled = not filled
            level += 7 if filled else -7
        level += 0.01 * (62 + 7 * filled - level) + random.gauss(0, 0.2)
        spike = random.uniform(6.5, 8) * (-1 if filled else 1) if index % 61 == 40 else 0
        yield {"value": round(level + random.gauss(0, 0.65) + spike, 2)}


def _autoregression(random: Random) -> Signal:
    x = 0.0
    while True:
        x = 0.9 * x + random.gauss(0, math.sqrt(0.5))
        yield {"y": round(x + random.gauss(0, 1), 3)}


def _circuit(random: Random) -> Signal:
    for index in count():
        phase = index * INTERVAL * 2 * math.pi / 75
        east, north = 60 * math.sin(phase), 30 * math.sin(2 * phase)
        yield {"east": round(random.gauss(east, 4), 1), "north": round(random.gauss(north, 4), 1)}


def _described(model: str, description: str, **settings: Any) -> dict[str, Any]:
    """A built-in model, with `description` in place of its opening comment."""
    built_in = built_in_models()[model]
    lines = built_in.source.splitlines()
    while lines[0].startswith("#"):
        del lines[0]
    source = "\n".join([f"# Simulated: {description}", *lines, ""])
    return {**built_in.settings, "source": source, "seed": 1, "history": 600, **settings}


def scenes() -> list[Scene]:
    """Two scenes with one signal get the same readings."""

    def learner(name: str, method: str, title: str, other: str) -> Scene:
        description = (
            f"{title} learns phi = 0.9, q = 0.5 and r = 1, from the same readings as {other}."
        )
        # Without forgetting, Storvik's cloud collapses within minutes, and rightly warns.
        settings = {"particles": 5000, "forgetting": 0.998, "history": 2000}
        config = _described("ar1", description, learning=method, **settings)
        return Scene(name, config, _autoregression, stamped=False)

    gauge = "a tank's level gauge, with noise, spikes and sudden steps."
    # The level steps between about 62 and 69 cm. A spike passes the limit too, but does not last.
    alarms = {"nearly-full": {"when": "above", "value": 65.5, "for": "2s"}}
    tank = _described("sensor", gauge, unit="cm", alarms=alarms)
    target = _described(
        "constant_velocity",
        "a vehicle on a figure of eight, tracked from noisy position fixes.",
        params={"q": 3, "noise": 4, "start_sd": 100},
    )
    return [
        Scene("tank", tank, _tank, stamped=True),
        learner("storvik", "storvik", "Storvik's filter", "Liu-West"),
        learner("liu-west", "liu_west", "Liu-West", "Storvik's filter"),
        Scene("target", target, _circuit, stamped=True),
    ]
