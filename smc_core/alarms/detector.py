"""What follows one alarm through the estimates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Self, TypeVar

from smc_core.alarms.events import unit_of
from smc_core.alarms.rules import Rule
from smc_core.engine.estimator import Record
from smc_core.graph.program import Array
from smc_core.language.wording import shown, suggestion
from smc_core.layout import Layout
from smc_core.readings.row import Row

#: For each change of state, in order, what a person is told. Raising and clearing alternate.
Changes = Sequence[str]
_Object = TypeVar("_Object")


def shallow_copy(original: _Object) -> _Object:
    """`copy.copy` for a plain object, in a fifth of the time. Each new stream makes several."""
    twin = object.__new__(type(original))
    twin.__dict__ = original.__dict__.copy()
    return twin


class Detector(ABC):
    #: How many quantities or channels it follows.
    parts = 1

    def __init__(self, rule: Rule, layout: Layout) -> None:
        self.rule, self._layout = rule, layout
        self.is_raised = False

    @abstractmethod
    def see(self, record: Record, row: Row) -> Changes | None:
        """Take a reading that is in order, and its estimate."""

    def scan(self, records: Array, rows: Array) -> Iterator[tuple[int, Changes]]:
        """`see` for tables of records and rows. It gives the changes, each with its index."""
        for index, (record, row) in enumerate(zip(records.tolist(), rows.tolist(), strict=True)):
            if changes := self.see(record, row):
                yield index, changes

    def revise(self, record: Record, row: Row) -> Changes | None:
        """Take a late reading, and the estimate at the latest time, which now includes it."""
        return None

    @abstractmethod
    def save(self) -> Array:
        """All its state but `is_raised`."""

    @abstractmethod
    def load(self, saved: Array) -> None: ...

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin.load(self.save())
        return twin

    def _unit(self, name: str) -> str | None:
        layout = self._layout
        states, config = layout.starts["state"], layout.config
        return unit_of(config.unit, name, layout.channels, states, config.time_unit)

    def _channels(self) -> list[str]:
        """The channels that `of` names: one, an array's elements, or by default all."""
        channels, of = self._layout.channels, self.rule.of
        if not channels:
            raise self.rule.refusal(
                "when", f"cannot be '{self.rule.when}': the model has no channel"
            )
        if of is None or (of == "value" and len(channels) == 1):
            return list(channels)
        if named := [name for name in channels if of in (name, name.partition("[")[0])]:
            return named
        advice = suggestion(of, channels, "channels")
        raise self.rule.refusal("of", f"should be a channel, and there is no {shown(of)}{advice}")


def has_lasted(since: float, now: float, length: float) -> bool:
    """Whether now - since >= length, but for the rounding of times such as 0.1 or a date-time."""
    return now - since >= length - min(4 * math.ulp(max(abs(now), abs(since))), length / 2)
