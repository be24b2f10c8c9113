"""Warnings that a model's text calls for: angles read wrongly, and too few Runge-Kutta steps."""

import math
from collections.abc import Mapping
from functools import lru_cache, reduce
from operator import mul

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions import Distribution, moments, support
from smc_core.graph.functions import equal, floor
from smc_core.graph.nodes import Node, constant, rewrite, symbol
from smc_core.graph.program import Array, Function
from smc_core.language import angles
from smc_core.language.dynamics import runge_kutta
from smc_core.language.model import Model, previous, remembered
from smc_core.readings.row import CHANNELS, DT, TRANSITIONS, Row, T

CAUTION_CODES = ("angle_not_circular", "angle_in_degrees", "ode_inaccurate")
#: An error of integration is visible above this share of the state's sd plus this share of its
#: size. The first moves an interval's coverage by a tenth of a point, and the second is a pixel.
_OF_SD, _OF_SIZE = 0.1, 1e-3
#: The fourth power of a larger state overflows, and a derivative may then be inf - inf.
_HUGE = 1e77

#: For each group of a record, such as "state", where each name's mean stands. Its sd follows.
Starts = Mapping[str, Mapping[str, int]]


class Cautions:
    """Judges each estimate of one model. Get one from `cautions_for`."""

    def __init__(self, model: Model, substeps: int) -> None:
        fields = {name: field for field, name in enumerate(model.observations, CHANNELS)}
        self._on_line = {fields[name]: text for name, text in angles.read_on_a_line(model).items()}
        self._cut = {name: fields[name] for name in angles.cut_at_pi(model)}
        self._radians = {name: fields[name] for name in angles.in_radians(model)}
        self._integration = _Integration(model, substeps) if model.derivatives else None
        self.is_needed = bool(self._on_line or self._cut or self._radians or self._integration)

    def found(self, starts: Starts, record: Row, row: Row) -> dict[str, str]:
        """The message of each warning, by its code."""
        found = {}
        for name, field in self._cut.items():
            if abs(row[field] - record[starts["observed"][name]]) > math.pi:
                found["angle_not_circular"] = angles.across_the_cut(name)
        for field, message in self._on_line.items():
            if not math.isnan(row[field]):
                found["angle_not_circular"] = message
        for name, field in self._radians.items():
            if abs(row[field]) > angles.MOST_RADIANS:
                found["angle_in_degrees"] = angles.reading_in_degrees(name, row[field])
        if self._integration and (fault := self._integration.fault(starts, record, row)):
            found["ode_inaccurate"] = fault
        return found

    def may_find(self, starts: Starts, records: Array, rows: Array) -> NDArray[np.bool_]:
        """For tables of records and rows: whether `found` has anything to say of each."""
        found: NDArray[np.bool_] = np.zeros(len(rows), bool)
        found |= ~np.isnan(rows[:, list(self._on_line)]).all(axis=1)
        for name, field in self._cut.items():
            with np.errstate(all="ignore"):
                found |= abs(rows[:, field] - records[:, starts["observed"][name]]) > math.pi
        found |= (abs(rows[:, list(self._radians.values())]) > angles.MOST_RADIANS).any(axis=1)
        if self._integration:
            found |= self._integration.compare(starts, records, rows)[0].any(axis=0)
        return found


@lru_cache(128)
def _cached(model: Model, substeps: int) -> Cautions:
    return Cautions(model, substeps)


def cautions_for(model: Model, substeps: int) -> Cautions | None:
    """None for the many models of which there can be nothing to say."""
    cautions = (Cautions if model.table_data.size else _cached)(model, substeps)
    return cautions if cautions.is_needed else None


class _Integration:
    """Takes the estimate's means through one transition twice, with n and with 2 n substeps.

    Random lets are at their means, and memories at their starts. So it costs one particle's work,
    and it is the same check for every filter. Discrete means are rounded: they may be indices.
    """

    def __init__(self, model: Model, substeps: int) -> None:
        self._model, self._substeps = model, substeps
        laws = model.params | model.transition
        discrete = {
            n for n, x in laws.items() if isinstance(x, Distribution) and support(x).integer
        }
        known = {name: floor(symbol(name) + 0.5) for name in discrete}
        known |= {previous(name): known.get(name, symbol(name)) for name in model.states}
        known |= {remembered(name): constant(start) for name, start in model.memories.items()}
        for name, law in model.transition.items():
            if name not in model.states and isinstance(law, Distribution):
                mean = rewrite([moments(law)[0]], known)[0]
                known[name] = floor(mean + 0.5) if name in discrete else mean
            elif name not in model.states and isinstance(law, Node):
                known[name] = rewrite([law], known)[0]
        coarse = [model.transition[name] for name in model.derivatives]
        fine = runge_kutta(model.derivatives, 2 * substeps).values()
        # A derivative that is NaN where the transition starts is no fault of the steps.
        is_defined = reduce(mul, [equal(slope, slope) for slope in model.derivatives.values()])
        outputs = [node for node in (*coarse, *fine, is_defined) if isinstance(node, Node)]
        columns = ["t", "dt", *model.inputs, *model.states, *model.params]
        self._function = Function(rewrite(outputs, known), columns, (), model.table_data)

    def compare(
        self, starts: Starts, records: Array, rows: Array
    ) -> tuple[NDArray[np.bool_], Array, Array]:
        """Whether each state is at fault, and where n and 2 n substeps take it.

        Each has the shape (ode states, readings).
        """
        model = self._model
        values: dict[str, Array | float] = dict.fromkeys(model.states, 0.0)
        values |= {"t": rows[:, T], "dt": rows[:, DT]}
        values |= zip(model.inputs, rows.T[CHANNELS + len(model.observations) :], strict=True)
        for group in ("state", "params"):
            values |= {name: records[:, at] for name, at in starts[group].items()}
        results, count = self._function(values, len(rows)), len(model.derivatives)
        coarse, fine, is_defined = results[:count], results[count:-1], results[-1] != 0
        places = np.array([starts["state"][name] for name in model.derivatives])
        size, sd = abs(records.T[places]), records.T[places + 1]
        with np.errstate(all="ignore"):
            allowed = _OF_SD * np.where(sd < math.inf, sd, 0) + _OF_SIZE * np.fmax(size, abs(fine))
            is_faulty = abs(coarse - fine) > allowed
        is_faulty |= np.isfinite(coarse) != np.isfinite(fine)
        is_faulty |= ~np.isfinite(coarse) & (is_defined | (size > _HUGE).any(axis=0))
        return is_faulty & (rows[:, TRANSITIONS] > 0), coarse, fine

    def fault(self, starts: Starts, record: Row, row: Row) -> str:
        if row[TRANSITIONS] <= 0:
            return ""
        is_faulty, coarse, fine = self.compare(starts, np.array([record]), np.array([row]))
        if not is_faulty.any():
            return ""
        at = int(is_faulty.argmax())
        name, a, b = list(self._model.derivatives)[at], coarse[at, 0], fine[at, 0]
        opening = (
            f"over dt = {row[DT]:.6g}, {self._substeps} Runge-Kutta substeps take '{name}' from "
            f"{record[starts['state'][name]]:.6g} to {a:.6g}"
        )
        advice = (
            "raise the config's `substeps`, or set its `step` so that a long gap is crossed in "
            "parts"
        )
        if math.isfinite(a) or math.isfinite(b):
            return f"{opening}, but twice as many to {b:.6g}; {advice}"
        return (
            f"{opening}, and twice as many to {b:.6g}: the equations blow up or leave their "
            f"range, or the steps are far too long for them. Check the equations; {advice}"
        )
