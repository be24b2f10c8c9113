"""Smoothing by a filter's lines of descent alone, which needs no density at all.

Going back, the lines merge. Where too few are left, the states are taken from the lines of an
earlier step's particles instead, and so are given only the readings up to that step: a fixed lag.
"""

from dataclasses import dataclass

import numpy as np

from smc_core.graph.program import Array
from smc_core.methods.interface import Phase
from smc_core.offline.smoothing.backward import BackwardSampler, Paths
from smc_core.samplers.weighted_sample import Indices

#: The effective number of lines to keep, for a mean within about 0.1 sd.
ENOUGH_LINES = 100


@dataclass(frozen=True)
class Lines:
    #: Each state, (step, line). A line is a whole path only where `lags` is all infinite.
    states: Paths
    #: At each reading: the effective number of lines, and how many later readings they have seen,
    #: which is infinite if they have seen all that bear on it.
    variety: Array
    lags: Array


def _effective(lines: Indices) -> float:
    counts = np.bincount(lines)
    return float(len(lines) ** 2 / (counts @ counts))


def lines_of_descent(sampler: BackwardSampler, enough: float) -> Lines:
    """Trace the lines of the filter that `sampler` has just run, keeping `enough` where it can.

    Each time that they fall short, the lag is halved. The filter's particles are left as they are.
    """
    steps, ancestors = sampler.steps, sampler.ancestors
    length = len(steps) - 1

    def traced(horizon: int, step: int) -> Indices:
        """The ancestors at `step` of the particles at `horizon`, once those are resampled."""
        lines: Indices = ancestors[horizon + 1].astype(np.intp)
        for later in range(horizon, step, -1):
            lines = ancestors[later, lines].astype(np.intp)
        return lines

    states = {name: np.empty((length, ancestors.shape[1])) for name in steps.model.states}
    variety, lags = np.empty(length), np.empty(length)
    lines, horizon, end = np.empty(0, np.intp), length, length
    for step in reversed(range(length)):
        if steps.phases[step + 1] == Phase.FIRST:
            lines, horizon, end = traced(step, step), step, step
        else:
            lines = ancestors[step + 1, lines].astype(np.intp)
        while horizon > step and _effective(lines) < enough:
            horizon = (step + horizon) // 2
            lines = traced(horizon, step)
        for name, values in states.items():
            values[step] = sampler.filtered(name)[step, lines]
        seen = np.searchsorted(steps.ends, [step, horizon], side="right")
        variety[step], lags[step] = _effective(lines), np.inf if horizon == end else np.ptp(seen)
    return Lines(states, variety[steps.ends], lags[steps.ends])
