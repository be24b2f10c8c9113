"""The four resampling schemes (Douc, Cappe and Moulines 2005), each linear in the particles.

A scheme counts how many offspring the particles up to each one have, and the ancestors follow
from a running maximum, with no search. A particle of weight zero is never chosen.
"""

import math

import numpy as np
from numpy.typing import NDArray

from smc_core.kernels.cache import entry, kernel
from smc_core.kernels.maths import ROUNDER
from smc_core.kernels.opcodes import SCHEMES, WORK_COLUMNS
from smc_core.kernels.philox import Source
from smc_core.kernels.samplers import fill_uniform
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    Pointer,
    floats,
    floor,
    from_bits,
    load,
    select,
    store,
    to_bits,
    word,
    words,
)

_SYSTEMATIC, _STRATIFIED, _MULTINOMIAL, _RESIDUAL = range(len(SCHEMES))


@kernel
def _count_multinomial(ends: Pointer, size: int, draws: int, work: int, source: Source) -> None:
    """Turn cumulative weights into cumulative counts, by merging them with sorted uniforms."""
    points = floats(work)
    fill_uniform(work, source, word(0), draws + 1)
    reach = 0.0
    for j in range(draws + 1):
        reach -= math.log(points[j])
        points[j] = reach
    scale = reach / ends[size - 1]
    j = 0
    for i in range(size):
        while j < draws and points[j] < ends[i] * scale:
            j += 1
        ends[i] = j


@kernel
def choose_ancestors(
    scheme: int, out: int, count: int, column: int, size: int, work: int, gap: int, source: Source
) -> None:
    """Write to `out` the ancestors, in order, of `count` new particles, as doubles.

    `column` holds `size` weights w. Under every scheme, particle i has count * w_i / sum(w)
    offspring on average. `scheme` indexes `SCHEMES`. `work` has three columns of scratch, `gap`
    bytes apart.
    """
    weights, ends, points, firsts = floats(column), floats(work), work + gap, words(work + 2 * gap)
    while size > 1 and not weights[size - 1] > 0:
        size -= 1
    total = 0.0
    for i in range(size):
        total += weights[i]
        ends[i] = total
    scale = count / total if 0 < total < math.inf else 0.0
    shift = 0.0
    if scheme == _SYSTEMATIC:
        fill_uniform(points, source, word(0), word(1))
        shift = floats(points)[0]
    elif scheme == _STRATIFIED:
        fill_uniform(points, source, word(0), count + 1)
        for i in range(size):
            reach = ends[i] * scale
            stratum = _position(reach, count)
            ends[i] = stratum + (floats(points)[stratum] < reach - stratum)
    elif scheme == _MULTINOMIAL:
        _count_multinomial(ends, size, count, points, source)
    else:
        certain, rest = 0, 0.0
        for i in range(size):
            whole = _position(weights[i] * scale, count)
            certain += whole
            rest += weights[i] * scale - whole
            firsts[i], ends[i] = certain, rest
        _count_multinomial(ends, size, max(count - certain, 0), points, source)
        for i in range(size):
            ends[i] += firsts[i]
    if scheme != _SYSTEMATIC:
        scale = 1.0
    _spread(out, count, work, size, scale, shift, work + 2 * gap)


@kernel
def _spread(
    out: int, count: int, ends: int, size: int, scale: float, shift: float, marks: int
) -> None:
    """Mark where each particle's offspring start, and fill in between. Overwrites `ends`."""
    for at in range(0, 8 * size, VECTOR_BYTES):
        reach = floor(load(ends + at) * scale + shift)
        place = select((reach >= 0.0) & (reach < count), reach, count)
        store(ends + at, from_bits(to_bits(place + ROUNDER) & 0xFFFFFFFF))
    for at in range(0, 8 * (count + 1), VECTOR_BYTES):
        store(marks + at, 0.0)
    number = 0.0
    for i in range(size - 1):
        number += 1.0
        floats(marks)[words(ends)[i]] = number
    # In floats, since a running maximum of integers compiles to a branch that is mispredicted.
    ancestor = 0.0
    for j in range(count):
        mark = floats(marks)[j]
        ancestor = mark if mark > ancestor else ancestor
        floats(out)[j] = ancestor


@kernel
def _position(reach: float, count: int) -> int:
    return int(reach) if 0 <= reach < count else count


@entry
def _resample(
    scheme: int, out: int, count: int, column: int, size: int, work: int, gap: int, seed: int
) -> None:
    choose_ancestors(scheme, out, count, column, size, work, gap, (seed, 0, 0, 0))


def resample(
    weights: NDArray[np.float64], scheme: str, seed: int, count: int | None = None
) -> NDArray[np.intp]:
    """The ancestors, in order, of `count` new particles. The weights need not sum to one."""
    weights = np.ascontiguousarray(weights, dtype=np.float64)
    if not ((weights >= 0).all() and 0 < weights.sum() < math.inf):
        raise ValueError("weights must be finite, not negative, and not all zero")
    # The kernel divides by the total, which overflows for tiny weights. This scaling is exact.
    weights = np.ldexp(weights, -math.frexp(weights.max())[1])
    out = np.empty(weights.size if count is None else count)
    work = np.empty((WORK_COLUMNS, max(out.size, weights.size) + 4 * LANES))
    places = (out.ctypes.data, out.size, weights.ctypes.data, weights.size, work.ctypes.data)
    _resample(SCHEMES.index(scheme), *places, work.strides[0], int(seed) % 2**63)
    return out.astype(np.intp)
