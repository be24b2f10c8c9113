"""`stuck`: a channel that keeps one value for too long."""

import math
from dataclasses import dataclass, fields
from operator import attrgetter

import numpy as np

from smc_core.alarms.detector import Changes, Detector, has_lasted
from smc_core.alarms.events import figure, span
from smc_core.alarms.rules import Rule
from smc_core.engine.estimator import Record
from smc_core.graph.program import Array
from smc_core.layout import Layout
from smc_core.readings.row import CHANNELS, Row, T

#: With no `for`, a run is stuck at this many times the longest before it. If runs end at random,
#: the longest of n is about log n mean lengths, so one run in n^5 is that long.
_TIMES_THE_LONGEST = 5
#: The runs that must have ended before that says anything, and the fewest readings in a stuck run.
_FEWEST_RUNS, _FEWEST_READINGS = 10, 20


@dataclass(slots=True)
class _Run:
    """A channel's latest run of equal readings, and what is known of the earlier ones."""

    value: float = math.nan
    since: float = math.nan
    #: In readings at distinct times, or in time if the sender reports only changes.
    length: float = 0
    last: float = math.nan
    longest: float = 0
    ended: float = 0
    is_stuck: float = False


_numbers_of = attrgetter(*(field.name for field in fields(_Run)))


class Stuck(Detector):
    """It is raised while any of its channels is stuck."""

    def __init__(self, rule: Rule, layout: Layout) -> None:
        super().__init__(rule, layout)
        self._names = self._channels()
        self._fields = [CHANNELS + layout.channels.index(name) for name in self._names]
        self._runs = [_Run() for _ in self._names]
        self.parts = len(self._names)
        self._holds = layout.config.sends == "changes"

    def see(self, record: Record, row: Row) -> Changes | None:
        now, stuck, freed = row[T], None, 0
        for index, run in enumerate(self._runs):
            value = row[self._fields[index]]
            if value != value:
                if not self._holds or math.isnan(run.value):
                    continue
                value = run.value
            run.since = min(run.since, now)  # A wrong stamp may have been retracted.
            if value == run.value:
                run.length = now - run.since if self._holds else run.length + (now > run.last)
                run.is_stuck = run.is_stuck or self._is_too_long(run, now)
                stuck = index if run.is_stuck and stuck is None else stuck
            else:
                freed = index if run.is_stuck else freed
                self._start(run, value, now)
            run.last = now
        if not self.is_raised and stuck is not None:
            self.is_raised = True
            lasted = span(now - self._runs[stuck].since, self._layout.config.time_unit)
            return [f"{self._names[stuck]} has been stuck at {self._value(stuck)} for {lasted}"]
        if self.is_raised and not any(run.is_stuck for run in self._runs):
            self.is_raised = False
            return [f"{self._names[freed]} has changed to {self._value(freed)}, and is not stuck"]
        return None

    def _start(self, run: _Run, value: float, now: float) -> None:
        if not math.isnan(run.value):
            run.longest = max(run.longest, now - run.since if self._holds else run.length)
            run.ended += 1
        run.value, run.since, run.length, run.is_stuck = value, now, not self._holds, False

    def _is_too_long(self, run: _Run, now: float) -> bool:
        if self.rule.lasting:
            return has_lasted(run.since, now, self.rule.lasting.length)
        return (
            run.ended >= _FEWEST_RUNS
            and run.length > _TIMES_THE_LONGEST * run.longest
            and (self._holds or run.length >= _FEWEST_READINGS)
        )

    def revise(self, record: Record, row: Row) -> Changes | None:
        """Another value inside a run shows that the run began after it."""
        for field, run in zip(self._fields, self._runs, strict=True):
            value, t = row[field], row[T]
            if value == value != run.value and run.since <= t < run.last and not run.is_stuck:
                run.length *= (run.last - t) / (run.last - run.since)
                run.since = t
        return None

    def _value(self, index: int) -> str:
        return figure(self._runs[index].value, self._unit(self._names[index]))

    def save(self) -> Array:
        return np.array([_numbers_of(run) for run in self._runs], float)

    def load(self, saved: Array) -> None:
        self._runs = [_Run(*numbers) for numbers in saved.tolist()]
