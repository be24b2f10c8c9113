"""A filter's alarms: which are raised, and what each estimate changes."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from smc_core.alarms.detector import Changes, Detector, shallow_copy
from smc_core.alarms.events import CLEARED, RAISED, Event, sentence
from smc_core.alarms.rules import Rule
from smc_core.alarms.stuck import Stuck
from smc_core.alarms.threshold import Threshold
from smc_core.alarms.unusual import Unusual
from smc_core.engine.recipes import Recipe
from smc_core.errors import SnapshotError
from smc_core.estimate import Estimate, Time
from smc_core.graph.program import Array
from smc_core.layout import Layout

#: How a snapshot's arrays of alarms are named, before the alarm's own name.
ARRAYS = "alarms/"
#: What a reading takes for each quantity or channel of each alarm.
_SECONDS = 1e-6


class Watch:
    """A `silent` alarm has no detector: the core has no clock, so only a server raises it."""

    def __init__(
        self, rules: Sequence[Rule], layout: Layout, recipe: Recipe, levels: Sequence[float]
    ) -> None:
        """`levels` are those of the quantiles in the layout's records."""
        self._names, self._title = [rule.name for rule in rules], layout.config.title
        self._detectors: list[Detector] = []
        for rule in rules:
            if rule.is_threshold:
                self._detectors.append(Threshold(rule, layout, recipe, levels))
            elif rule.when == "unusual":
                self._detectors.append(Unusual(rule, layout, recipe.model))
            elif rule.when == "stuck":
                self._detectors.append(Stuck(rule, layout))
        #: Roughly how many seconds a reading takes it, and the memory that it holds.
        self.cost = _SECONDS * sum(detector.parts for detector in self._detectors)
        self.nbytes = sum(detector.save().nbytes for detector in self._detectors)
        self._set({})

    def _set(self, raised: Mapping[str, Event]) -> None:
        #: The event that raised each alarm that is raised now. It is replaced, and never changed.
        self.raised = {name: raised[name] for name in self._names if name in raised}
        #: What an estimate that changes nothing is given: the names raised, and no events.
        self._unchanged = tuple(self.raised), ()

    def see(self, estimate: Estimate) -> Estimate:
        """Take the estimate of a reading that is in order, and give it its alarms."""
        estimate._alarms = self._unchanged
        for detector in self._detectors:
            if changes := detector.see(estimate._record, estimate._row):
                self._tell(estimate, detector.rule, changes)
        return estimate

    def after(self, estimates: Sequence[Estimate], doubted: Container[int]) -> Self:
        """The watch that has seen a merging filter's estimates: a copy, if there are several.

        Those whose seqs are `doubted` are at a time that may yet be retracted, and change nothing.
        """
        watch = self.copy() if len(estimates) > 1 else self
        for estimate in estimates:
            estimate._alarms = watch._unchanged
            if estimate.seq in doubted:
                continue
            if not estimate.merged:
                watch.see(estimate)
                continue
            for detector in watch._detectors:
                if changes := detector.revise(estimate._record, estimate._row):
                    watch._tell(estimate, detector.rule, changes)
        return watch

    def _tell(self, estimate: Estimate, rule: Rule, changes: Changes) -> None:
        events = [self._change(rule, text, estimate.seq, estimate.t) for text in changes]
        estimate._alarms = tuple(self.raised), (*estimate._alarms[1], *events)

    def _change(self, rule: Rule, text: str, seq: int, t: Time) -> Event:
        raised = dict(self.raised)
        state = CLEARED if raised.pop(rule.name, None) else RAISED
        message = sentence(self._title, text)
        event = Event(name=rule.name, when=rule.when, state=state, seq=seq, t=t, message=message)
        self._set(raised | {rule.name: event} if state == RAISED else raised)
        return event

    def scan(
        self,
        records: Array,
        rows: Array,
        seq: int,
        times: NDArray[Any],
        events: list[Event] | None = None,
    ) -> dict[str, NDArray[Any]]:
        """`see` and `columns` for tables of the n readings after `seq`, at these `times`.

        The events are added to `events`, an alarm at a time.
        """
        raised = {name: np.zeros(len(rows), np.int64) for name in self._names}
        for detector in self._detectors:
            # The changes of the column, which are then summed.
            rule, column = detector.rule, raised[detector.rule.name]
            column[0] = detector.is_raised
            for index, changes in detector.scan(records, rows):
                for text in changes:
                    event = self._change(rule, text, seq + 1 + index, times.item(index))
                    column[index] += 1 if event["state"] == RAISED else -1
                    if events is not None:
                        events.append(event)
        return {f"alarms.{name}": column.cumsum() for name, column in raised.items()}

    def columns(self, estimates: Sequence[Estimate]) -> dict[str, NDArray[Any]]:
        """`alarms.NAME` for each alarm: 1 where it is raised and else 0, of shape (estimates,)."""
        raised = [estimate._alarms[0] for estimate in estimates]
        return {
            f"alarms.{name}": np.array([name in names for names in raised], np.int64)
            for name in self._names
        }

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin._detectors = [detector.copy() for detector in self._detectors]
        return twin

    def save(self) -> tuple[dict[str, Event], dict[str, Array]]:
        """A part for a snapshot's header, and arrays to go beside the estimator's."""
        return self.raised, {ARRAYS + each.rule.name: each.save() for each in self._detectors}

    def load(self, raised: Mapping[str, Event], arrays: Mapping[str, Array]) -> None:
        """Restore a new watch. An alarm that has no array starts afresh."""
        for detector in self._detectors:
            name = detector.rule.name
            if (saved := arrays.get(ARRAYS + name)) is not None:
                if saved.shape != detector.save().shape:
                    raise SnapshotError(f"the snapshot's state of alarm '{name}' does not fit it")
                detector.load(saved)
                detector.is_raised = name in raised
        self._set(raised)
