"""Hysteresis for a sensor whose noise is smaller than its last digit.

Such a sensor reads 8, 8, 9, 8, 9, 9 as the quantity passes 8.5. A model that has seen long runs of
equal readings believes each of those exactly, so the posterior's spread gives no hysteresis.
"""

import math
from dataclasses import dataclass, fields
from operator import attrgetter

#: A flicker is a change by the smallest step that is undone within so many readings.
_BRIEF = 5
#: The readings' size or range is at least so many steps, which a switch's is not.
_FEWEST_STEPS = 4
#: Within a step of the threshold, clearing takes so many sure estimates in a row.
STEADY = 100
#: Steps that are equal as decimals differ as doubles.
_SLACK = 1.01


@dataclass(slots=True)
class Rounding:
    last: float = math.nan
    #: The value before the latest change, and the readings since that.
    before: float = math.nan
    run: float = 0
    low: float = math.inf
    high: float = -math.inf
    smallest: float = math.inf
    #: The step of the latest flicker, or 0 if the smallest step has had none.
    step: float = 0
    #: The estimates in a row that would have cleared the alarm.
    sure: float = 0

    def see(self, value: float) -> None:
        if value == self.last:
            self.run += 1
        elif value == value:
            change = abs(value - self.last)
            if value < self.low:
                self.low = value
            if value > self.high:
                self.high = value
            if change * _SLACK < self.smallest:
                self.smallest, self.step = change, 0
            if value == self.before and self.run <= _BRIEF and change <= _SLACK * self.smallest:
                size = max(self.high - self.low, abs(value), abs(self.last))
                self.step = change if _SLACK * size >= _FEWEST_STEPS * change else 0
            self.before, self.last, self.run = self.last, value, 1

    def may_flicker(self, distance: float) -> bool:
        """Count an estimate that is surely short of the threshold, by `distance`. Returns whether
        a flicker could still take it back across.
        """
        self.sure += 1
        return distance < _SLACK * self.step and self.sure < STEADY

    def save(self) -> tuple[float, ...]:
        return tuple(_numbers_of(self))


_numbers_of = attrgetter(*(field.name for field in fields(Rounding)))
