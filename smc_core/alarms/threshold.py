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
from smc_core.alarms.events import figure
from smc_core.alarms.foresight import ahead
from smc_core.alarms.rules import Rule
from smc_core.config import MAX_QUANTILES, Config
from smc_core.engine.estimator import Record
from smc_core.estimate import Layout
from smc_core.graph.program import Array
from smc_core.language.model import Model, visible
from smc_core.language.wording import shown, suggestion
from smc_core.readings.row import InvalidRow, Row, T

_PAST, _UNSURE, _SHORT = 1, 0, -1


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
    def __init__(self, rule: Rule, layout: Layout, model: Model, levels: Sequence[float]) -> None:
        super().__init__(rule, layout)
        group, self._name = quantity_of(rule, layout, model)
        #: Where its summary starts in a record: the present one, and then any forecast.
        self._starts = [layout.starts[group][self._name]]
        if rule.within:
            self._starts.append(layout.places[ahead(rule.within.length, group), self._name, 0])
        self._z = NormalDist().inv_cdf(rule.probability)
        #: Where q(1 - p) and q(p) stand in a summary, unless the quantity is normal.
        self._offsets = None
        if not _is_normal(rule, model):
            self._offsets = [2 + levels.index(level) for level in _levels(rule)]
        self._length = rule.lasting.length if rule.lasting else 0.0
        self._holds = layout.config.sends == "changes"
        #: The latest time; since when it has been past the threshold; and its mean and sd then.
        self._now = self._since = self._mean = self._sd = math.nan

    def _side(self, record: Record, at: int) -> int:
        if self._offsets:
            low, high = record[at + self._offsets[0]], record[at + self._offsets[1]]
        else:
            margin = self._z * record[at + 1]
            low, high = record[at] - margin, record[at] + margin
        value = self.rule.value
        if self.rule.when == "above":
            return _PAST if low > value else _SHORT if high <= value else _UNSURE
        return _PAST if high < value else _SHORT if low >= value else _UNSURE

    def see(self, record: Record, row: Row) -> Changes | None:
        self._now = now = row[T]
        if self._since > now:  # A wrong stamp has been retracted.
            self._since = now
        if self._holds and type(row) is not InvalidRow and self._is_due():
            # The last reading held until this one, so the time was up before this one came.
            self.is_raised = True
            return [self._raising(self._mean, self._sd), *(self.revise(record, row) or ())]
        return self.revise(record, row)

    def revise(self, record: Record, row: Row) -> Changes | None:
        """It is past if the present or the forecast is, and short if both are."""
        starts = self._starts
        side = present = self._side(record, starts[0])
        if len(starts) > 1:
            side = max(present, self._side(record, starts[1]))
        if side == _PAST and self.is_raised:
            return None
        at = starts[0]
        if side != _PAST:
            self._since = math.nan
            if side == _UNSURE or not self.is_raised:
                return None
            self.is_raised = False
            return [self._clearing(record[at], record[at + 1])]
        self._mean, self._sd = record[at], record[at + 1]
        if math.isnan(self._since):
            self._since = self._now
        if self._length and not self._is_due():
            return None
        self.is_raised = True
        if present == _PAST:
            return [self._raising(self._mean, self._sd)]
        return [self._warning(record[starts[1]], record[starts[1] + 1])]

    def _is_due(self) -> bool:
        return not self.is_raised and has_lasted(self._since, self._now, self._length)

    def _reads(self, mean: float, sd: float) -> str:
        return f"{self._name} is {figure(mean, self._unit(self._name), sd)}"

    @property
    def _limit(self) -> str:
        return f"{self.rule.when} {figure(self.rule.value, self._unit(self._name))}"

    def _raising(self, mean: float, sd: float) -> str:
        if self.rule.lasting and self._length and not self.rule.within:
            lasted = f"has been {self._limit} for {self.rule.lasting.text}"
            return f"{self._reads(mean, sd)}, and {lasted}"
        return f"{self._reads(mean, sd)}, {self._limit}"

    def _warning(self, mean: float, sd: float) -> str:
        assert self.rule.within
        return (
            f"{self._reads(self._mean, self._sd)}, and is expected to be {self._limit} within "
            f"{self.rule.within.text}, at {figure(mean, self._unit(self._name), sd)}"
        )

    def _clearing(self, mean: float, sd: float) -> str:
        if self.rule.within:
            expected = f"expected to be {self._limit} within {self.rule.within.text}"
            return f"{self._reads(mean, sd)}, and no longer {expected}"
        return f"{self._reads(mean, sd)}, no longer {self._limit}"

    def save(self) -> Array:
        return np.array([self._now, self._since, self._mean, self._sd])

    def load(self, saved: Array) -> None:
        self._now, self._since, self._mean, self._sd = saved.tolist()
