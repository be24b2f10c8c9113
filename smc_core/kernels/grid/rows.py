"""What a block does for each row, however its masses are then computed."""

import math

from smc_core.kernels.cache import inline
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.layout import V
from smc_core.kernels.opcodes import Frame
from smc_core.kernels.stepping import ROW_CHANNELS
from smc_core.kernels.vectors import Pointer, Vector, floats, load, store, words

#: Every transition rebuilds power tails, so they are kept to only this share of the depth.
_HEAVY_DEPTH = 0.6
#: The greatest depth. Masses below exp(-345) are taken as zero.
_DEEPEST = 320.0


@inline
def row_at(w: int, index: int) -> Pointer:
    """A row of the job. Its one further field is how many nats deeper than usual it is to go."""
    return floats(words(w)[g.ROWS] + 8 * (words(w)[g.ROW_WIDTH] + 1) * index)


@inline
def stage_at(w: int, index: int) -> Pointer:
    return words(words(w)[g.STAGES] + 8 * g.STAGE_WORDS * index)


@inline
def show_row(w: int, given: Pointer) -> bool:
    """Put a row where the programs read it, and say whether it has any channel."""
    job, seen = words(w), False
    row = floats(job[Frame.ROW.value])
    for field in range(job[g.ROW_WIDTH]):
        row[field] = given[field]
        seen |= 0 <= field - ROW_CHANNELS < job[g.CHANNELS] and not math.isnan(given[field])
    return seen


@inline
def set_depth(w: int, stage: Pointer, given: Pointer, usual: float) -> None:
    deeper = min(usual + given[words(w)[g.ROW_WIDTH]], _DEEPEST)
    floats(w)[g.DEPTH] = usual * _HEAVY_DEPTH if stage[g.HEAVY] else deeper
    store(words(w)[Frame.VECTORS.value] + g.IN_DEPTH, floats(w)[g.DEPTH])


@inline
def add_loglik(totals: int, added: Vector, discount: float) -> None:
    loglik = totals + V * g.TOTAL_LOGLIK
    store(loglik, load(loglik) * discount + added)
