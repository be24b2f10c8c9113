"""`above` and `below`: a threshold on a quantity's posterior, with hysteresis from its spread.

For the quantity X, the threshold v and the probability p, let q(a) be the least x with
P(X <= x) >= a. Then [q(1 - p), q(p)] decides:

    above:  raised if q(1 - p) > v, so that P(X > v) > p;  cleared if q(p) <= v
    below:  raised if q(p) < v, so that P(X < v) >= p;     cleared if q(1 - p) >= v

These are the engine's own quantiles, so the posterior may be skewed, discrete or have many modes.
They do not depend on v, so streams with different thresholds share their compiled programs.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from smc_core.alarms.detector import Changes, Detector, has_lasted
from smc_core.alarms.events import figure, span
from smc_core.alarms.foresight import POINTS, ahead
from smc_core.alarms.rounding import Rounding
from smc_core.alarms.rules import Rule
from smc_core.config import MAX_QUANTILES, Config
from smc_core.engine.estimator import Record
from smc_core.engine.recipes import Recipe
from smc_core.graph.program import Array
from smc_core.language.model import Model, visible
from smc_core.language.wording import shown, suggestion
from smc_core.layout import Layout
from smc_core.readings.row import CHANNELS, Row, T

_PAST, _UNSURE, _SHORT = 1, 0, -1
#: These give a parameter no posterior, so its estimate is compared as it is.
_POINT_LEARNERS = ("online_em", "score")


def levels_for(rules: Sequence[Rule], model: Model, config: Config) -> list[float]:
    """The config's `quantiles`, and then those that only the alarms need."""
    levels = dict.fromkeys(config.quantiles)
    for rule in rules:
        if rule.is_threshold and not _is_normal(rule, model):
            levels |= dict.fromkeys(_levels(rule))
            if len(levels) > MAX_QUANTILES:
                fault = f"takes two quantiles, and with `quantiles` there are over {MAX_QUANTILES}"
                raise rule.refusal("probability", fault)
    return list(levels)


def _levels(rule: Rule) -> tuple[float, float]:
    # Rounded, so that 1 - 0.95 is the 0.05 that a config may already have.
    return float(f"{1 - rule.probability:.12g}"), rule.probability


def _is_normal(rule: Rule, model: Model) -> bool:
    """Whether the model's text says so, as the sensors' do. The mean and sd are then enough."""
    first = next(iter(visible((*model.states, *model.reports, *model.normal_reports))), None)
    return (rule.of or first) in model.normal_reports


def quantity_of(rule: Rule, layout: Layout, model: Model) -> tuple[str, str]:
    """The group and the name of what a threshold is on."""
    groups = {name: group for group in ("state", "params") for name in layout.starts[group]}
    name = rule.of or next(iter(groups), None)
    if name is None:
        raise rule.refusal("when", f"cannot be '{rule.when}': the model estimates nothing")
    if name in groups:
        return groups[name], name
    if elements := [each for each in groups if each.startswith(f"{name}[")]:
        fault = f"{shown(name)} is an array; name an element, such as '{elements[0]}'"
    elif name in model.constants:
        fault = f"{shown(name)} is fixed"
    elif name in layout.channels:
        fault = f"{shown(name)} is a channel{suggestion('', groups, 'choices')}"
    else:
        fault = f"there is no {shown(name)}{suggestion(name, groups, 'choices')}"
    raise rule.refusal("of", f"should be a state, a report or a learned parameter, and {fault}")


class Threshold(Detector):
    def __init__(self, rule: Rule, layout: Layout, recipe: Recipe, levels: Sequence[float]) -> None:
        super().__init__(rule, layout)
        model, learned = recipe.model, recipe.plan.learned
        group, self._name = quantity_of(rule, layout, model)
        #: Where its summaries start in a record: the present one, and the forecasts.
        self._present, self._forecasts = layout.starts[group][self._name], []
        if rule.within:
            groups = (ahead(rule.within.length, group, point) for point in range(POINTS))
            self._forecasts = [layout.places[each, self._name, 0] for each in groups]
        self._z = NormalDist().inv_cdf(rule.probability)
        #: Where q(1 - p) and q(p) stand in a summary, unless it is normal or a point.
        self._offsets = None
        if any(self._name in learned.get(learner, ()) for learner in _POINT_LEARNERS):
            self._z = 0.0
        elif not _is_normal(rule, model):
            self._offsets = [2 + levels.index(level) for level in _levels(rule)]
        self._length = rule.lasting.length if rule.lasting else 0.0
        self._holds = layout.config.sends == "changes"
        #: Kept for a sensor model's estimate of its one channel, whose sd is 0 between flickers.
        is_level = self._name == "level" and _is_normal(rule, model) and len(layout.channels) == 1
        self._rounding = Rounding() if is_level and not self._holds else None
        #: The latest time, and since when it has been past the threshold.
        self._now = self._since = math.nan

    def _side(self, record: Record, at: int) -> int:
        if self._offsets:
            low, high = record[at + self._offsets[0]], record[at + self._offsets[1]]
        else:
            margin = self._z and self._z * record[at + 1]
            low, high = record[at] - margin, record[at] + margin
        value = self.rule.value
        if self.rule.when == "above":
            return _PAST if low > value else _SHORT if high <= value else _UNSURE
        return _PAST if high < value else _SHORT if low >= value else _UNSURE

    def _sides(self, record: Record) -> int:
        """It is past if the present or any forecast is, and short if all are."""
        side = self._side(record, self._present)
        for at in self._forecasts:
            if side == _PAST:
                break
            side = max(side, self._side(record, at))
        return side

    def see(self, record: Record, row: Row) -> Changes | None:
        self._now = now = row[T]
        if self._since > now:  # A wrong stamp has been retracted.
            self._since = now
        if self._rounding:
            self._rounding.see(row[CHANNELS])
        if self._holds and self._is_due() and self._sides(record) != _PAST:
            # The last reading held until this one, so the time was up before this one came.
            self.is_raised = True
            return [self._in_hindsight(), *(self.revise(record, row) or ())]
        return self.revise(record, row)

    def revise(self, record: Record, row: Row) -> Changes | None:
        side = self._sides(record)
        rounding = self._rounding
        if rounding and side != _SHORT:
            rounding.sure = 0
        if side != _PAST:
            self._since = math.nan
            if side == _UNSURE or not self.is_raised:
                return None
            if rounding and rounding.may_flicker(abs(record[self._present] - self.rule.value)):
                return None
            self.is_raised = False
            return [self._clearing(record)]
        if math.isnan(self._since):
            self._since = self._now
        if self.is_raised or (self._length and not self._is_due()):
            return None
        self.is_raised = True
        return [self._raising(record)]

    def _is_due(self) -> bool:
        return not self.is_raised and has_lasted(self._since, self._now, self._length)

    def _figure(self, record: Record, at: int) -> str:
        return figure(record[at], self._unit(self._name), record[at + 1])

    def _condition(self, is_foreseen: bool) -> str:
        limit = f"{self.rule.when} {figure(self.rule.value, self._unit(self._name))}"
        within = self.rule.within
        return f"expected to be {limit} within {within.text}" if within and is_foreseen else limit

    def _raising(self, record: Record) -> str:
        reads = f"{self._name} is {self._figure(record, self._present)}"
        if self._side(record, self._present) != _PAST:
            past = [at for at in self._forecasts if self._side(record, at) == _PAST]
            worst = (max if self.rule.when == "above" else min)(past, key=record.__getitem__)
            return f"{reads}, and {self._condition(True)}, at {self._figure(record, worst)}"
        if self.rule.lasting and self._length and not self.rule.within:
            return f"{reads}, and has been {self._condition(False)} for {self.rule.lasting.text}"
        return f"{reads}, {self._condition(False)}"

    def _in_hindsight(self) -> str:
        lasted = span(self._now - self._since, self._layout.config.time_unit)
        return f"{self._name} was {self._condition(True)} for {lasted}"

    def _clearing(self, record: Record) -> str:
        reads = f"{self._name} is {self._figure(record, self._present)}"
        return f"{reads}, no longer {self._condition(True)}"

    def save(self) -> Array:
        return np.array(
            [self._now, self._since, *(self._rounding.save() if self._rounding else ())]
        )

    def load(self, saved: Array) -> None:
        self._now, self._since, *rest = saved.tolist()
        self._rounding = Rounding(*rest) if rest else None
