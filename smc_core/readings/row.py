"""A reading as the engine takes it: `(transitions, t, dt, *channels, *inputs)`, all floats.

A row is a plain tuple or a line of an array, since it is made for every reading and read by
compiled code. These are the names of its fields.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Row = Sequence[float]

#: How many transitions lead to the reading, its time, and the length of each transition. In a first
#: row, `DT` is the time since the config's `start_time`.
TRANSITIONS, T, DT = range(3)
#: Where the channels start. A missing one is NaN.
CHANNELS = 3
#: What stands in `TRANSITIONS` in place of a count.
SAME_INSTANT, FIRST, GAP_TOO_LONG = 0.0, -1.0, -2.0


class MaskedRow(tuple[float, ...]):
    """A row in which some channels that were sent count as missing."""

    #: The row with the channels as they were sent.
    sent: Row


class InvalidRow(MaskedRow):
    """A row in which channels that break the config's `valid` are missing."""

    #: What was wrong, as in "value was 85, which is above the `valid` max of 80".
    fault: str


def as_sent(row: Row) -> Row:
    return row.sent if isinstance(row, MaskedRow) else row


def width(channels: Sequence[str], inputs: Sequence[str]) -> int:
    return CHANNELS + len(channels) + len(inputs)


def channel_fields(count: int) -> slice:
    """The fields that hold a model's `count` channels."""
    return slice(CHANNELS, CHANNELS + count)


def steps_of(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """How many steps of the engine each row takes: its transitions, and at least one."""
    return np.maximum(rows[:, TRANSITIONS], 1)
