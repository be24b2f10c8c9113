"""The routines that programs call, each over all the particles: see `opcodes.Call`."""

import math

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.matrices.algebra import clear, copy, dot, triangularise
from smc_core.kernels.matrices.layout import Filter, Latest, System
from smc_core.kernels.matrices.stepping import loadings, step
from smc_core.kernels.opcodes import Call, Frame, Region
from smc_core.kernels.vectors import LANES, VECTOR_BYTES, Pointer, floats, load, store, word, words


@inline
def _address(frame: Pointer, operand: int) -> int:
    region = operand & 7
    return int(frame[Frame.CURSOR + region] + (operand >> 3) * frame[Frame.STRIDE + region])


@inline
def _argument(frame: Pointer, call: Pointer, index: int, particle: int) -> float:
    operand = call[Call.SIZE + index]
    return float(
        floats(_address(frame, operand))[particle if operand & 7 >= Region.REGISTER else 0]
    )


@inline
def _give(frame: Pointer, call: Pointer, index: int, particle: int, value: float) -> None:
    """Set a particle's result, or the number that all share."""
    operand = call[Call.RESULTS.value] + 8 * index
    if operand & 7 >= Region.REGISTER:
        floats(_address(frame, operand))[particle] = value
    else:
        store(_address(frame, operand), value)


@inline
def _rounded_up(count: int) -> int:
    """In bytes, to whole vectors."""
    return VECTOR_BYTES * ((count + LANES - 1) // LANES)


@inline
def _entry_count(system: Pointer) -> int:
    return int(words(system[System.STARTS.value])[3 * system[System.ROWS.value]])


@kernel
def _writable_values(system: Pointer, spare: int) -> int:
    """The entries' values: the system's own if all are constant, and else a copy at `spare`."""
    if not system[System.VARYING.value]:
        return int(system[System.VALUES.value])
    copy(spare, system[System.VALUES.value], _entry_count(system))
    return spare


@kernel
def _push(system: Pointer, kept: int) -> None:
    """Move the states, and each set of earlier ones, one place back."""
    n, stride = system[System.STATES.value], system[System.STRIDE.value]
    factor = kept + 8 * system[System.FACTOR.value]
    means = floats(kept + 8 * system[System.MEANS.value])
    residuals = floats(kept + 8 * system[System.RESIDUALS.value])
    width = int(floats(kept)[Filter.WIDTH.value])
    for i in range(system[System.FACTOR_ROWS.value] - 1, n - 1, -1):
        means[i], residuals[i] = means[i - n], residuals[i - n]
        copy(factor + 8 * stride * i, factor + 8 * stride * (i - n), width)


def filter_step(frame_address: int, call_address: int) -> None:
    """Run `step` for each particle.

    The arguments are the phase, the `Latest` step, the states' means, the coefficients, and each
    channel's value or NaN. The results are the log density, then a mean and a variance for each
    state, a mean and an sd for each channel, and with a lag a mean and a variance for each of the
    earliest states.
    """
    frame, call = words(frame_address), words(call_address)
    settings = call[Call.SETTINGS.value]
    system = words(settings)
    n, channels = system[System.STATES.value], system[System.CHANNELS.value]
    size, rows = system[System.SIZE.value], system[System.FACTOR_ROWS.value]
    stride, count = system[System.STRIDE.value], system[System.COEFFICIENTS.value] + channels
    given = _address(frame, call[Call.SCRATCH.value])
    predicted = given + _rounded_up(count)
    discarded = predicted + _rounded_up(channels)
    values = _writable_values(system, discarded + 8 * size)
    work = discarded + 8 * size + _rounded_up(_entry_count(system))
    is_shared = system[System.IS_SHARED.value]
    for particle in range(1 if is_shared else frame[Frame.PARTICLES.value]):
        kept = discarded
        if call[Call.WIDE_OUT.value] >= 0:
            kept = _address(frame, call[Call.WIDE_OUT.value]) + 8 * size * particle
        phase, latest = (
            _argument(frame, call, word(0), particle),
            _argument(frame, call, word(1), particle),
        )
        if latest == Latest.NOTHING.value:
            clear(kept, size)
        else:
            copy(kept, _address(frame, call[Call.WIDE_IN.value]) + 8 * size * particle, size)
        # The width may come from a snapshot, and every loop trusts it.
        if not 0 <= floats(kept)[Filter.WIDTH.value] <= stride - system[System.RESERVED.value]:
            clear(kept, size)
            floats(kept)[system[System.FACTOR.value]] = math.nan
            floats(kept)[Filter.WIDTH.value] = 1
        means = floats(kept + 8 * system[System.MEANS.value])
        for i in range(n):
            means[i] = _argument(frame, call, 2 + i, particle)
        for i in range(count):
            floats(given)[i] = _argument(frame, call, 2 + n + i, particle)
        if latest == Latest.READING.value:
            _push(system, kept)
        _give(
            frame,
            call,
            word(0),
            particle,
            step(settings, kept, values, given, int(phase), predicted, work),
        )
        for i in range(n):
            _give(frame, call, 1 + 2 * i, particle, means[i])
            _give(
                frame, call, 2 + 2 * i, particle, floats(kept)[system[System.VARIANCES.value] + i]
            )
        for i in range(channels):
            sd = floats(kept)[system[System.PRIOR_SDS.value] + i]
            _give(frame, call, 1 + 2 * (n + i), particle, floats(predicted)[i])
            _give(frame, call, 2 + 2 * (n + i), particle, sd)
        for i in range(rows - n, rows if rows > n else 0):
            row = kept + 8 * (system[System.FACTOR.value] + stride * i)
            variance = dot(row, row, stride) + floats(kept)[system[System.RESIDUALS.value] + i]
            _give(frame, call, 1 + 2 * (2 * n + channels + i - rows), particle, means[i])
            _give(frame, call, 2 + 2 * (2 * n + channels + i - rows), particle, variance)


def project(frame_address: int, call_address: int) -> None:
    """The lower triangle, by rows, of a root of the covariance of A x.

    The settings are a filter's with other equations, which are A's rows. The arguments are their
    coefficients.
    """
    frame, call = words(frame_address), words(call_address)
    system = words(call[Call.SETTINGS.value])
    rows, stride = system[System.ROWS.value], system[System.STRIDE.value]
    spare = _address(frame, call[Call.SCRATCH.value])
    root = spare + 8 * stride
    values = _writable_values(system, root + 8 * stride * rows)
    pairs, is_shared = (
        words(system[System.SOURCES_OF_VARYING.value]),
        system[System.IS_SHARED.value],
    )
    for particle in range(1 if is_shared else frame[Frame.PARTICLES.value]):
        kept = _address(frame, call[Call.WIDE_IN.value]) + 8 * system[System.SIZE.value] * particle
        for k in range(system[System.VARYING.value]):
            floats(values)[pairs[2 * k]] = _argument(frame, call, pairs[2 * k + 1], particle)
        for i in range(rows):
            factor = kept + 8 * system[System.FACTOR.value]
            loadings(system, values, i, factor, stride, root + 8 * stride * i)
        triangularise(root, rows, rows, stride, stride, spare)
        for i in range(rows):
            for j in range(i + 1):
                entry = floats(root)[stride * i + j] if j < stride else 0.0
                _give(frame, call, i * (i + 1) // 2 + j, particle, entry)


def gather_rows(frame_address: int, call_address: int) -> None:
    """Give each particle the wide entry of the particle that is its argument; NaN if there is none.

    The settings are the entry's size, and whether all particles share it.
    """
    frame, call = words(frame_address), words(call_address)
    size, is_shared = words(call[Call.SETTINGS.value])[0], words(call[Call.SETTINGS.value])[1]
    source = _address(frame, call[Call.WIDE_IN.value])
    particles = 1 if is_shared else frame[Frame.PARTICLES.value]
    for particle in range(particles if call[Call.WIDE_OUT.value] >= 0 else 0):
        target = _address(frame, call[Call.WIDE_OUT.value]) + 8 * size * particle
        index = 0.0 if is_shared else _argument(frame, call, word(0), particle)
        for at in range(0, 8 * size, VECTOR_BYTES):
            if 0 <= index < particles:
                store(target + at, load(source + 8 * size * int(index) + at))
            else:
                store(target + at, math.nan)
