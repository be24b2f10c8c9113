"""Observations, checked and placed in time, as the rows of floats that the engine reads."""

from smc_core.readings.reader import Reader
from smc_core.readings.row import FIRST, GAP_TOO_LONG, SAME_INSTANT, Row
from smc_core.readings.timeline import START, Position

__all__ = ["FIRST", "GAP_TOO_LONG", "SAME_INSTANT", "START", "Position", "Reader", "Row"]
