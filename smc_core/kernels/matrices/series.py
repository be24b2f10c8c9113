"""The Kalman filter and smoother over a whole series, for analyses.

The smoother works on the sources e_t of the filter's law x_t = m_t + L_t e_t. A step forward also
conditions e_(t-1), as it does any earlier state, and so gives

    e_(t-1) = u_t + A_t e_t + R_t z,

with z independent of all later readings. Going back takes only products of these matrices, whose
norms are at most 1. Nothing is inverted, so singular transitions and vague starts need no care.
"""

import math
from enum import IntEnum, auto

from smc_core.kernels.cache import entry, inline, kernel
from smc_core.kernels.matrices.algebra import (
    ARGUMENT_BYTES,
    clear,
    copy,
    dot,
    multiply,
    triangularise,
)
from smc_core.kernels.matrices.layout import Filter, System
from smc_core.kernels.matrices.stepping import step
from smc_core.kernels.stepping import IMPOSSIBLE, Phase
from smc_core.kernels.vectors import Pointer, floats, words


class Run(IntEnum):
    """The addresses of what a run over a series uses."""

    SETTINGS = 0
    #: The filter, and a copy of the entries' values.
    KEPT = auto()
    VALUES = auto()
    #: Each step's `Phase`.
    PHASES = auto()
    #: For each coefficient and then each channel: the address of its first step's value, and the
    #: bytes from one step's to the next.
    SERIES = auto()
    # Room for one step's of those, for the channels' means, and for `step`'s work.
    GIVEN = auto()
    PREDICTED = auto()
    WORK = auto()
    WORDS = auto()


@kernel
def _take_step(run: Pointer, index: int) -> float:
    system, series = words(run[Run.SETTINGS.value]), words(run[Run.SERIES.value])
    for i in range(system[System.COEFFICIENTS.value] + system[System.CHANNELS.value]):
        floats(run[Run.GIVEN.value])[i] = floats(series[2 * i] + index * series[2 * i + 1])[0]
    return step(
        run[Run.SETTINGS.value],
        run[Run.KEPT.value],
        run[Run.VALUES.value],
        run[Run.GIVEN.value],
        words(run[Run.PHASES.value])[index],
        run[Run.PREDICTED.value],
        run[Run.WORK.value],
    )


@inline
def _make_identity(matrix: int, n: int, stride: int) -> None:
    clear(matrix, n * stride)
    for i in range(n):
        floats(matrix)[stride * i + i] = 1.0


@kernel
def _link_sources(run: Pointer, index: int) -> float:
    """A step whose earlier states are the sources, and which leaves the whole factor triangular."""
    system, kept = words(run[Run.SETTINGS.value]), run[Run.KEPT.value]
    n, stride = system[System.STATES.value], system[System.STRIDE.value]
    factor = kept + 8 * system[System.FACTOR.value]
    _make_identity(factor + 8 * stride * n, n, stride)
    for i in range(n):
        floats(kept)[system[System.MEANS.value] + n + i] = 0.0
    floats(kept)[Filter.WIDTH.value] = n
    log_density = _take_step(run, index)
    width = int(floats(kept)[Filter.WIDTH.value])
    triangularise(factor, 2 * n, 2 * n, stride, width, run[Run.WORK.value])
    return log_density


@entry
def forward(address: int, first: int, stop: int, terms: int, records: int) -> float:
    """Take the filter through these steps, and return their log likelihood; -inf if one of them is
    impossible.

    Each step's term goes to `terms`. A filter that has rows for the sources is copied to `records`
    after each step, unless that is 0.
    """
    run = words(address)
    system, total = words(run[Run.SETTINGS.value]), 0.0
    size = system[System.SIZE.value]
    smooths = system[System.FACTOR_ROWS.value] > system[System.STATES.value]
    if first == 0:
        clear(run[Run.KEPT.value], size)
    for index in range(first, stop):
        term = _link_sources(run, index) if smooths else _take_step(run, index)
        if not IMPOSSIBLE <= term < math.inf:
            return -math.inf
        floats(terms)[index] = term
        total += term
        if records:
            copy(records + 8 * size * (index - first), run[Run.KEPT.value], size)
    return total


@entry
def backward(address: int, first: int, stop: int, records: int, later: int) -> None:
    """Turn the states' means and factors in `forward`'s `records` into smoothed ones.

    `later` is the smoothed law of the last step's sources: a row of means, then n rows of a root B
    of their covariance. It becomes that of the step before `first`.
    """
    run = words(address)
    system, work = words(run[Run.SETTINGS.value]), run[Run.WORK.value]
    n, stride = system[System.STATES.value], system[System.STRIDE.value]
    root, spare, gemm = later + 8 * stride, work + ARGUMENT_BYTES, system[System.GEMM.value]
    for index in range(stop - 1, first - 1, -1):
        kept = records + 8 * system[System.SIZE.value] * (index - first)
        means, factor = (
            floats(kept + 8 * system[System.MEANS.value]),
            kept + 8 * system[System.FACTOR.value],
        )
        links, width = factor + 8 * stride * n, max(int(floats(kept)[Filter.WIDTH.value]), n)
        for i in range(2 * n):
            means[i] += dot(factor + 8 * stride * i, later, n)
        for rows in (factor, links):
            multiply(gemm, spare, rows, root, (n, n, stride, stride), work)
            for i in range(n):
                for j in range(n):
                    floats(rows)[stride * i + j] = floats(spare)[stride * i + j]
        if words(run[Run.PHASES.value])[index] == Phase.FIRST:
            clear(later, n)
            _make_identity(root, n, stride)
        else:
            triangularise(links, n, n, stride, width, spare)
            copy(root, links, n * stride)
            for i in range(n):
                floats(later)[i] = means[n + i]
