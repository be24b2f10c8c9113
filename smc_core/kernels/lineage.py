"""Who descends from whom: each particle's ancestor, and the Monte Carlo variance of `loglik`.

Lee and Whiteley (2018) estimate the variance from how unevenly the weight is shared among the
families of the first particles. Families die out, so Olsson and Douc (2019) look back only so far.
Here a family is one of `FAMILIES` runs of neighbours. Resampling keeps the order, so a family stays
a run, and is known by where it starts: a step that does not resample has nothing to do.

Let S be the sum of the squares of the families' shares of the particles just after one resampling,
and S' that of their shares of the weight just before the next. The readings between them add

    log((1 - S) / (1 - S'))

to the variance of the log-likelihood. Leaving out what resampling itself does to S makes this right
for every scheme. Once S passes `_RENUMBER_ABOVE` the particles are divided evenly again, which ends
a span. Relatives stand together, so the new families still hold most of what links them.

That fails if a particle's luck lasts for longer than a span. It shows as a span whose variance is
many times what unrelated particles would give, and then the variance cannot be told.
"""

import math
from enum import IntEnum, auto

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.vectors import (
    LANES,
    Pointer,
    floats,
    fma,
    lane_numbers,
    lane_sum,
    load,
    select,
    splat,
    store,
)

#: One span then gives the sd to about 13%.
FAMILIES = 32
#: Weights with a lower effective sample size say nothing of their own variance.
FEWEST_EFFECTIVE = 5.0
#: About ten families count at this point. Later renumbering gave noisier answers, and no less bias.
_RENUMBER_ABOVE = 0.1
#: A span is in doubt if its particles act as clusters of over this many relatives, and there are
#: fewer than that many clusters. The variance is not told once such spans hold over half of it, and
#: over two spans' worth. These were set on the cases of `benchmarks/core/loglik_error.py`.
_LARGE_CLUSTER, _FEW_CLUSTERS, _TWO_SPANS = 7.0, 400.0, 0.16


class Lineage(IntEnum):
    """The numbers that a filter keeps. All zeros is a filter that has not yet resampled."""

    #: The variance up to the latest resampling, or NaN if it cannot be told.
    TOLD = 0
    #: That of the spans which have ended, NaN if any of it is unknown; and the part in doubt.
    ENDED = auto()
    DOUBTFUL = auto()
    #: That of the present span, and what it would be if every particle were a family.
    SPAN = auto()
    UNRELATED = auto()
    #: The latest step that resampled.
    RESAMPLED_AT = auto()
    #: Each family's first particle, then the number of particles.
    STARTS = 6
    #: From here on, each particle's ancestor at that step.
    ANCESTORS = STARTS + FAMILIES + 1


@inline
def _accumulate(weights: int, size: int) -> float:
    """Replace each vector of weights by the sum of those up to it. Gives the sum of squares."""
    total = squares = splat(0.0)
    for at in range(0, size + 1, LANES):
        weight = select(lane_numbers() < size - at, load(weights + 8 * at), 0.0)
        total, squares = total + weight, fma(weight, weight, squares)
        store(weights + 8 * at, total)
    return float(lane_sum(squares))


@inline
def _weight_before(sums: int, particle: int) -> float:
    """From what `_accumulate` left, with no loop whose length the processor would mispredict."""
    first = particle - particle % LANES
    earlier = load(sums + 8 * max(first - LANES, 0)) * (1.0 if first else 0.0)
    return float(
        lane_sum(select(lane_numbers() < particle - first, load(sums + 8 * first), earlier))
    )


@inline
def _offspring_before(ancestors: Pointer, size: int, particle: float, expected: float) -> int:
    """How many `ancestors` are below `particle`, by a walk from the `expected` number.

    Under systematic resampling the first step, which has no branch, arrives.
    """
    at = int(expected) if 0 <= expected < size else size - 1
    at += int(ancestors[at] < particle)
    while at > 0 and ancestors[at - 1] >= particle:
        at -= 1
    while at < size and ancestors[at] < particle:
        at += 1
    return at


@inline
def _renumber(starts: Pointer, size: int) -> None:
    for family in range(FAMILIES + 1):
        starts[family] = family * size // FAMILIES


@inline
def _growth(before: float, after: float) -> float:
    return math.log((1 - before) / (1 - after)) if before < 1 and after < 1 else math.nan


@kernel
def follow_resampling(address: int, size: int, weights: int, chosen: int) -> None:
    """Update the `Lineage` at `address`: `size` ancestors, at `chosen`, were drawn by `weights`.

    The column of weights is overwritten, up to a vector past its end.
    """
    state, ancestors = floats(address), floats(chosen)
    starts = floats(address + 8 * Lineage.STARTS.value)
    if starts[FAMILIES] == 0:
        _renumber(starts, size)
    squares = _accumulate(weights, size)
    whole = _weight_before(weights, size)
    scale = size / whole if whole > 0 else 0.0
    # The sums of the squares of the families' sizes, weights and new sizes, in particles.
    by_count = by_weight = by_offspring = 0.0
    old_end, reach, new_end = 0.0, 0.0, 0
    for family in range(1, FAMILIES + 1):
        old_start, before, new_start = old_end, reach, new_end
        old_end = starts[family]
        reach = scale * _weight_before(weights, int(old_end))
        new_end = _offspring_before(ancestors, size, old_end, reach)
        starts[family] = new_end
        by_count += (old_end - old_start) ** 2
        by_weight += (reach - before) ** 2
        by_offspring += (new_end - new_start) ** 2
    by_particle = squares / whole**2
    state[Lineage.SPAN.value] += _growth(by_count / size**2, by_weight / size**2)
    state[Lineage.UNRELATED.value] += _growth(1 / size, by_particle)
    if not by_particle * FEWEST_EFFECTIVE <= 1 and by_particle * size > 1 + 1e-9:
        state[Lineage.ENDED.value] = math.nan

    span, doubtful = state[Lineage.SPAN.value], state[Lineage.DOUBTFUL.value]
    if span > max(_LARGE_CLUSTER, size / _FEW_CLUSTERS) * state[Lineage.UNRELATED.value]:
        doubtful += span
    variance = state[Lineage.ENDED.value] + span
    is_doubtful = doubtful > _TWO_SPANS and doubtful > variance / 2
    state[Lineage.TOLD.value] = math.nan if is_doubtful else variance
    if by_offspring > _RENUMBER_ABOVE * size**2:
        state[Lineage.ENDED.value], state[Lineage.DOUBTFUL.value] = variance, doubtful
        state[Lineage.SPAN.value] = state[Lineage.UNRELATED.value] = 0.0
        _renumber(starts, size)
