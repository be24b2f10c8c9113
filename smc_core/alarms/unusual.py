"""`unusual`: raised while any of its channels is in an incident, as `novelty` judges."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numba import float64, int64

from smc_core.alarms import novelty
from smc_core.alarms.detector import Changes, Detector
from smc_core.alarms.events import figure
from smc_core.alarms.rules import Rule
from smc_core.distributions import Distribution
from smc_core.engine.estimator import Record
from smc_core.graph.program import Array
from smc_core.language.model import Model
from smc_core.layout import Layout
from smc_core.readings.row import CHANNELS, Row

#: A message gives the prediction if the reading is this many sds from it.
_SURPRISING = 3


@cache
def warm_up() -> Callable[[Array, float, float, float, int], bool]:
    """Compile or load `novelty.in_incident`, so that no reading waits for it.

    What this gives is quicker to call, since it does not work out its arguments' types.
    """
    types = float64[::1], float64, float64, float64, int64
    return novelty.in_incident.compile(types)  # type: ignore[attr-defined, no-any-return]


def _period_of(law: Distribution) -> float:
    """The turn of a channel that is an angle, and else 0."""
    while law.parts:
        law = law.parts[0]
    if law.name == "circular_t" and law.args[-1].is_constant:
        return law.args[-1].value
    return 2 * math.pi if law.name == "von_mises" else 0.0


def _metered(count: float, predicted: float, total: float) -> tuple[float, float]:
    """A meter's reading and its prediction, on the scale of a total that no restart sets back.

    A fall to under half is a wrap or a restart, which is ordinary, and so has no error.
    """
    if count != count:
        return count, predicted
    return total, math.nan if 0 <= count < predicted / 2 else total - (count - predicted)


class Unusual(Detector):
    def __init__(self, rule: Rule, layout: Layout, model: Model) -> None:
        super().__init__(rule, layout)
        #: Each channel's name, its field in a row, its prediction's place in a record, its period.
        self._places = [
            (
                name,
                CHANNELS + layout.channels.index(name),
                layout.starts["observed"][name],
                _period_of(model.observations[name]),
            )
            for name in self._channels()
        ]
        #: A meter's `total` in a record, if the model is one that carries it across restarts.
        is_meter = "total" in model.normal_reports and len(layout.channels) == 1
        self._total = layout.starts["state"]["total"] if is_meter else 0
        self._hold(novelty.memories(len(self._places)))
        self.parts = len(self._places)
        self._in_incident = warm_up()

    def _hold(self, memories: Array) -> None:
        self._memories = memories
        # By index, since an array's iterator ends by raising an error, which is slow.
        self._arguments = [
            (memories[index], field, at, period)
            for index, (_, field, at, period) in enumerate(self._places)
        ]

    def see(self, record: Record, row: Row) -> Changes | None:
        odd = 0  # the field of the first channel that is in an incident
        for memory, field, at, period in self._arguments:
            value, predicted = row[field], record[at]
            if self._total:
                value, predicted = _metered(value, predicted, record[self._total])
            if value == value and self._in_incident(memory, value, predicted, period, self.parts):
                odd = odd or field
        if odd:
            return None if self.is_raised else self._raise(record, row, odd)
        if self.is_raised and not novelty.any_in_incident(self._memories):
            return self._clear(record, row)
        return None

    def scan(self, records: Array, rows: Array) -> Iterator[tuple[int, Changes]]:
        if self._total:
            yield from super().scan(records, rows)
            return
        odd = np.array(
            [
                novelty.in_incidents(
                    memory, rows[:, field].copy(), records[:, at].copy(), period, self.parts
                )
                for memory, field, at, period in self._arguments
            ]
        )
        for index in np.flatnonzero(np.diff(odd.any(axis=0), prepend=self.is_raised)).tolist():
            record, row = records[index].tolist(), rows[index].tolist()
            field = self._places[odd[:, index].argmax()][1]
            if self.is_raised:
                yield index, self._clear(record, row)
            else:
                yield index, self._raise(record, row, field)

    def _raise(self, record: Record, row: Row, field: int) -> Changes:
        self.is_raised = True
        name, _, at, _ = next(each for each in self._places if each[1] == field)
        unit, (predicted, sd) = self._unit(name), record[at : at + 2]
        text = f"{name} is behaving unusually, at {figure(row[field], unit, sd)}"
        if abs(row[field] - predicted) > _SURPRISING * sd:
            text += f", where {figure(predicted, unit, sd)} was expected"
        return [text]

    def _clear(self, record: Record, row: Row) -> Changes:
        self.is_raised = False
        if len(self._places) > 1:
            return ["the readings are ordinary again"]
        name, field, at, _ = self._places[0]
        value = figure(row[field], self._unit(name), record[at + 1])
        return [f"{name} is ordinary again, at {value}"]

    def save(self) -> Array:
        return self._memories

    def load(self, saved: Array) -> None:
        self._hold(saved.copy())
