"""One step of the Kalman filter, in square-root form.

The states are x = m + L e, for independent standard normal sources e, as in `filters/kalman.py`.
Here L is left wide: a transition or a reading adds columns, and only when they fill the room is L
made triangular again. With n states, a sparse transition and few sources, a step so costs O(n^2).
Rows for earlier states, below the states' own, are conditioned along with them.
"""

import math

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.matrices.algebra import (
    ARGUMENT_BYTES,
    add_multiple,
    clear,
    combine,
    copy,
    dot,
    multiply,
    triangularise,
    triangularise_by_cholesky,
)
from smc_core.kernels.matrices.layout import Filter, System
from smc_core.kernels.stepping import Phase
from smc_core.kernels.vectors import Pointer, floats, word, words

#: A noiseless reading is known beforehand if its sd is below the first share of its sd before the
#: step's other readings, plus the second of its mean. It must then agree to `AGREES` times that.
KNOWN_SD, KNOWN_MEAN, AGREES = 1e-10, 1e-13, 1e4
#: A variance has repeated if it has changed by less than this share, which is some roundings.
_REPEATS = 1e-14
#: From this many states on, Cholesky's method repays the call into LAPACK.
_CHOLESKY_FROM = 24
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def work_size(states: int, stride: int) -> int:
    """The numbers that `step` needs at `work`: BLAS's arguments, a row, and a factor."""
    return ARGUMENT_BYTES // 8 + stride * (1 + states)


@inline
def _part(system: Pointer, kept: int, part: int) -> int:
    return int(kept + 8 * system[part])


@inline
def _entries(system: Pointer, kind: int, row: int) -> tuple[int, int]:
    """Where a row's entries start and end: its a for `kind` 0, b for 1 and c for 2."""
    starts = words(system[System.STARTS.value] + 8 * (kind * system[System.ROWS.value] + row))
    return starts[0], starts[1]


@kernel
def _mean(system: Pointer, values: int, row: int, means: int) -> float:
    first, end = _entries(system, 0, row)
    columns, total = words(system[System.COLUMNS.value]), 0.0
    for k in range(first, end):
        total += floats(values)[k] * floats(means)[columns[k]]
    return float(total + floats(values)[_entries(system, 2, row)[0]])


@inline
def loadings(system: Pointer, values: int, row: int, factor: int, width: int, out: int) -> None:
    """out = a L, for the a of this row."""
    first, end = _entries(system, 0, row)
    columns, stride = system[System.COLUMNS.value] + 8 * first, system[System.STRIDE.value]
    combine(out, values + 8 * first, columns, end - first, factor, stride, width)


@kernel
def _drop_columns(system: Pointer, kept: int, remaining: int) -> None:
    """Keep only the first columns. What earlier states load on the others is their residual."""
    stride, width = system[System.STRIDE.value], int(floats(kept)[Filter.WIDTH.value])
    residuals = floats(_part(system, kept, System.RESIDUALS.value))
    for i in range(system[System.STATES.value], system[System.FACTOR_ROWS.value]):
        row = floats(_part(system, kept, System.FACTOR.value) + 8 * stride * i)
        for j in range(remaining, width):
            residuals[i] += row[j] * row[j]
            row[j] = 0.0
    floats(kept)[Filter.WIDTH.value] = min(remaining, width)


@kernel
def _make_room(system: Pointer, kept: int, columns: int, work: int) -> None:
    """Make L triangular, unless these many columns are free besides the reserved ones."""
    n, rows = system[System.STATES.value], system[System.FACTOR_ROWS.value]
    stride, width = system[System.STRIDE.value], int(floats(kept)[Filter.WIDTH.value])
    if width <= n or width + columns + system[System.RESERVED.value] <= stride:
        return
    factor, spare = _part(system, kept, System.FACTOR.value), work + ARGUMENT_BYTES
    functions = system[System.SYRK.value], system[System.POTRF.value]
    if not (
        rows == n >= _CHOLESKY_FROM
        and triangularise_by_cholesky(functions, factor, (n, width, stride), spare, work)
    ):
        triangularise(factor, rows, n, stride, width, spare)
    _drop_columns(system, kept, n)


@kernel
def _move_factor(system: Pointer, kept: int, values: int, first_row: int, work: int) -> None:
    """L = [A L, B], for the equations from `first_row`. Those of `init` have no A."""
    n, stride = system[System.STATES.value], system[System.STRIDE.value]
    factor, moved = _part(system, kept, System.FACTOR.value), work + ARGUMENT_BYTES
    if first_row == 0:
        clear(factor, n * stride)
        _drop_columns(system, kept, first_row)
    width = int(floats(kept)[Filter.WIDTH.value])
    if system[System.IS_DENSE.value] and width:
        for i in range(n):
            copy(moved + 8 * stride * i, factor + 8 * stride * i, width)
        matrix = values + 8 * _entries(system, 0, first_row)[0]
        multiply(system[System.GEMM.value], factor, matrix, moved, (n, width, n, stride), work)
    else:
        for i in range(n):
            loadings(system, values, first_row + i, factor, width, moved + 8 * stride * i)
        for i in range(n):
            copy(factor + 8 * stride * i, moved + 8 * stride * i, width)
    columns = words(system[System.COLUMNS.value])
    for i in range(n):
        first, end = _entries(system, 1, first_row + i)
        for k in range(first, end):
            floats(factor)[stride * i + width + columns[k]] = floats(values)[k]
    sources = System.SOURCES.value if first_row else System.FIRST_SOURCES.value
    floats(kept)[Filter.WIDTH.value] = width + system[sources]


@kernel
def _reading(system: Pointer, kept: int, values: int, row: int, out: int) -> float:
    """A channel's sd. Its loadings go to `out`, with its own noise in the first free column."""
    width = int(floats(kept)[Filter.WIDTH.value])
    loadings(system, values, row, _part(system, kept, System.FACTOR.value), width + 1, out)
    floats(out)[width] = floats(values)[_entries(system, 1, row)[0]]
    return math.sqrt(dot(out, out, width + 1))


@kernel
def _split_off(
    system: Pointer, kept: int, reading: int, sd: float, gains: int, surprise: float
) -> None:
    """Condition every row on a reading whose loadings, over its `sd`, are u.

    Each row l becomes l - k u, for its gain k = l . u. The states' gains are stored, and the means
    of earlier states move by k * `surprise`.
    """
    n, stride = system[System.STATES.value], system[System.STRIDE.value]
    width = int(floats(kept)[Filter.WIDTH.value]) + 1
    factor, scale = _part(system, kept, System.FACTOR.value), 1 / sd
    for i in range(system[System.FACTOR_ROWS.value]):
        gain = dot(factor + 8 * stride * i, reading, width) * scale
        if gain != 0:
            add_multiple(factor + 8 * stride * i, -gain * scale, reading, width)
        if i < n:
            floats(gains)[i] = gain
        else:
            floats(_part(system, kept, System.MEANS.value))[i] += gain * surprise
    floats(kept)[Filter.WIDTH.value] = width


@kernel
def _is_settled(system: Pointer, kept: int, given: int) -> bool:
    """Whether the covariance has stopped changing, and the step would do to it what the last did.

    `given` holds the coefficients and then the readings. This step's are kept for the next.
    """
    conditions, same = floats(_part(system, kept, System.CONDITIONS.value)), True
    count, readings = system[System.IN_VARIANCES.value], system[System.COEFFICIENTS.value]
    for i in range(count + system[System.CHANNELS.value]):
        value = floats(given)[i if i < count else readings + i - count]
        value = value if i < count else 1.0 if value == value else 0.0
        same &= conditions[i] == value or (value != value and conditions[i] != conditions[i])
        conditions[i] = value
    return same and floats(kept)[Filter.SETTLED.value] == 2


@kernel
def _note_variances(system: Pointer, kept: int, may_settle: bool, work: int) -> None:
    """Store the states' variances, and see whether the covariance P is the same as a step ago.

    The variances must repeat, and so must P v for a fixed v. Each state is measured by its sd
    before the readings, since a noiseless one leaves it none.
    """
    n, stride = system[System.STATES.value], system[System.STRIDE.value]
    width, factor = int(floats(kept)[Filter.WIDTH.value]), _part(system, kept, System.FACTOR.value)
    variances, gains = (
        floats(_part(system, kept, System.VARIANCES.value)),
        floats(_part(system, kept, System.GAINS.value)),
    )
    mixed, scales = work + ARGUMENT_BYTES, floats(work + ARGUMENT_BYTES + 8 * stride)
    repeats = may_settle
    for i in range(n):
        variance = scale = dot(factor + 8 * stride * i, factor + 8 * stride * i, width)
        for channel in range(system[System.CHANNELS.value] if repeats else 0):
            scale += gains[n * channel + i] ** 2
        repeats &= abs(variance - variances[i]) <= _REPEATS * scale
        variances[i], scales[i] = variance, scale
    if not repeats:
        floats(kept)[Filter.SETTLED.value] = 0
        return
    clear(mixed, width)
    for i in range(n):
        scales[i] = 1 / math.sqrt(scales[i]) if scales[i] > 0 else 0.0
        add_multiple(mixed, scales[i] / math.sqrt(i + 1), factor + 8 * stride * i, width)
    probe = floats(_part(system, kept, System.PROBE.value))
    repeats = floats(kept)[Filter.SETTLED.value] > 0
    for i in range(n):
        value = scales[i] * dot(factor + 8 * stride * i, mixed, width)
        repeats &= abs(value - probe[i]) <= _REPEATS * 2 * math.sqrt(n)
        probe[i] = value
    floats(kept)[Filter.SETTLED.value] = 2 if repeats else 1


@kernel
def step(
    settings: int, kept: int, values: int, given: int, phase: int, predicted: int, work: int
) -> float:
    """Take the filter at `kept` to a reading and through it, and return the reading's log density.

    `given` holds the coefficients, and then each channel's value or NaN. `values` holds the
    constant entries, and gets the others. Each channel's mean before the reading goes to
    `predicted`. The result is NaN if a state is not finite.
    """
    system = words(settings)
    n, channels = system[System.STATES.value], system[System.CHANNELS.value]
    pairs = words(system[System.SOURCES_OF_VARYING.value])
    for k in range(system[System.VARYING.value]):
        floats(values)[pairs[2 * k]] = floats(given)[pairs[2 * k + 1]]
    may_settle = phase == Phase.MOVE and system[System.FACTOR_ROWS.value] == n
    is_settled = _is_settled(system, kept, given) and may_settle
    means, spare = _part(system, kept, System.MEANS.value), work + ARGUMENT_BYTES
    if phase != Phase.SAME:
        first_row = n if phase == Phase.MOVE else 0
        for i in range(n):
            floats(spare)[i] = _mean(system, values, first_row + i, means)
        for i in range(n):
            floats(means)[i] = floats(spare)[i]
        if not is_settled:
            _move_factor(system, kept, values, first_row, work)
    prior_sds = floats(_part(system, kept, System.PRIOR_SDS.value))
    sds = floats(_part(system, kept, System.SDS.value))
    if not is_settled:
        _make_room(system, kept, max(min(channels, n), 1), work)
    for channel in range(channels):
        row = system[System.PREDICTIONS.value] + channel
        floats(predicted)[channel] = _mean(system, values, row, means)
        if row != 2 * n and not is_settled:
            prior_sds[channel] = _reading(system, kept, values, row, spare)
    log_density = 0.0
    for channel in range(channels):
        value = floats(given)[system[System.COEFFICIENTS.value] + channel]
        gains = _part(system, kept, System.GAINS.value) + 8 * n * channel
        # Nothing has been read before the first channel, so its law may be its prediction.
        is_predicted = system[System.PREDICTIONS.value] + channel == 2 * n
        if not is_settled:
            for i in range(n):
                floats(gains)[i] = 0.0
            if value == value or is_predicted:
                _make_room(system, kept, word(1), work)
                sds[channel] = _reading(system, kept, values, 2 * n + channel, spare)
            if is_predicted:
                prior_sds[0] = sds[0]
        if value != value:
            continue
        mean, sd = floats(predicted)[channel], sds[channel]
        if not is_predicted:
            mean = _mean(system, values, 2 * n + channel, means)
        if floats(values)[_entries(system, 1, 2 * n + channel)[0]] == 0:
            least = KNOWN_SD * prior_sds[channel] + KNOWN_MEAN * abs(mean)
            if sd <= least:
                log_density += 0.0 if abs(value - mean) <= AGREES * least else -math.inf
                continue
        surprise = (value - mean) / sd
        if not is_settled:
            _split_off(system, kept, spare, sd, gains, surprise)
        for i in range(n):
            floats(means)[i] += floats(gains)[i] * surprise
        log_density -= 0.5 * surprise * surprise + math.log(sd) + _LOG_ROOT_TWO_PI
    if not is_settled:
        _note_variances(system, kept, may_settle, work)
    witness = 0.0
    for i in range(n):
        witness += floats(means)[i] + floats(_part(system, kept, System.VARIANCES.value))[i]
    return log_density if abs(witness) < math.inf else math.nan
