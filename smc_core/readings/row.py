"""A reading as the engine takes it: `(transitions, t, dt, *channels, *inputs)`, all floats.

A row is a plain tuple or a line of an array, since it is made for every reading and read by
compiled code. These are the names of its fields.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Row = Sequence[float]

#: How many transitions lead to the reading, its time, and the length of each transition.
TRANSITIONS, T, DT = range(3)
#: Where the channels start. A missing one is NaN.
CHANNELS = 3
#: What stands in `TRANSITIONS` in place of a count.
SAME_INSTANT, FIRST, GAP_TOO_LONG = 0.0, -1.0, -2.0


def width(channels: Sequence[str], inputs: Sequence[str]) -> int:
    return CHANNELS + len(channels) + len(inputs)


def channel_fields(count: int) -> slice:
    """The fields that hold a model's `count` channels."""
    return slice(CHANNELS, CHANNELS + count)


def steps_of(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """How many steps of the engine each row takes: its transitions, and at least one."""
    return np.maximum(rows[:, TRANSITIONS], 1)
