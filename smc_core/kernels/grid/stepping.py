"""Take blocks of sixteen grid filters through rows of readings."""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import entry, inline, spliced
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.lattice import FEWEST_ROWS, run_on_lattice
from smc_core.kernels.grid.layout import V, larger, run_on, smaller
from smc_core.kernels.grid.mesh import lay_mesh
from smc_core.kernels.grid.prediction import predict_banded, predict_dense
from smc_core.kernels.grid.review import OPEN, review, weigh
from smc_core.kernels.grid.rows import add_loglik, row_at, set_depth, show_row, stage_at
from smc_core.kernels.grid.sources import lay_sources
from smc_core.kernels.opcodes import Frame
from smc_core.kernels.stepping import BELIEVED, ROW_DT, ROW_T, ROW_TRANSITIONS
from smc_core.kernels.vectors import (
    Pointer,
    Vector,
    any_lane,
    floats,
    load,
    select,
    splat,
    store,
    truth,
    word,
    words,
)

#: The most meshes that one step tries, and the most of them that may fall short for lack of nodes.
_ATTEMPTS, _SHORTFALLS = 16, 2
#: Nor is another mesh tried once a step has taken this many operations for each node it may have.
_OPERATIONS = 600
#: The most nodes of an even mesh under the dense prediction, where a graded one costs no more.
_MOST_EVEN_IF_DENSE = 40
#: After lattices that did not last, the most rows before the next is tried.
_MOST_PATIENCE = 255
#: One that cost more than its rows would have is followed by this many times the loss without.
_THRIFT = 4


@inline
def _write_cells(cells: int, nodes: int, log_masses: int, count: int) -> None:
    """A cell is two vectors: the nodes, and their log masses."""
    for index in range(count):
        store(cells + 2 * V * index, load(nodes + V * index))
        store(cells + 2 * V * index + V, load(log_masses + V * index))


@spliced
def _settle(w: int, stage: Pointer, predicted_cells: int) -> int:
    """Compute the posterior on mesh after mesh, until one passes its review.

    The first mesh covers the prediction. It is written to `predicted_cells`, unless that is 0,
    and its count is returned.
    """
    job = words(w)
    for at in range(w + g.DEMAND, w + g.DEMAND + job[g.DEMAND_COUNT] * V, V):
        store(at, load(at) * load(w + g.NARROWING))
    store(w + g.SURPRISE, 0.0)
    heavy, shortfalls, predicted = stage[g.HEAVY] != 0, 0, 0
    # Light tails are cut off at the depth, until the reading turns out to lie in them.
    cuts_tails, most = not heavy, job[g.OPERATIONS] + _OPERATIONS * job[g.NODE_LIMIT]
    for attempt in range(_ATTEMPTS):
        banded = cuts_tails and stage[g.ALL_NORMAL] != 0
        shortfalls += not lay_mesh(w, g.MAX_NODES if banded else _MOST_EVEN_IF_DENSE)
        count = job[g.NODE_COUNT]
        job[g.OPERATIONS] += 8 * count
        run_on(w, stage[g.READING], w + g.NODE, w + g.LIKELIHOOD, count)
        if banded and job[g.FOCI] == 0:
            predict_banded(w)
        else:
            predict_dense(w, stage, cuts_tails, heavy and attempt == 0 and predicted_cells == 0)
        if weigh(w) and cuts_tails:
            cuts_tails = truth(False)
            predict_dense(w, stage, cuts_tails, cuts_tails)
            weigh(w)
        if attempt == 0 and predicted_cells:
            _write_cells(predicted_cells, w + g.NODE, w + g.PREDICTED, count)
            predicted = count
        found = review(w, stage, attempt)
        if found == 0 or shortfalls > _SHORTFALLS or job[g.OPERATIONS] > most:
            break
        cuts_tails = cuts_tails and not found & OPEN
    return predicted


@inline
def _store_posterior(w: int) -> Vector:
    """Keep the nodes above the depth and one more each way, and give the log of the total mass."""
    job, depth, peak = words(w), floats(w)[g.DEPTH], load(w + g.PEAK)
    count, total = job[g.NODE_COUNT], splat(0.0)
    first, last = count, 0
    for index in range(count):
        level = load(w + g.POSTERIOR + index * V) - peak
        total = total + maths.exp_or_zero(level)
        if any_lane(level > -depth):
            first, last = min(first, index), index
    first = max(min(first - 1, count - 3), 0)
    last = min(max(last + 1, first + 2), count - 1)
    log_total = peak + maths.log(total)
    floor = select(log_total > -math.inf, -depth - g.BELOW_DEPTH, -math.inf)
    for index in range(last + 1 - first):
        log_mass = load(w + g.POSTERIOR + (first + index) * V) - log_total
        store(w + g.STORED_NODE + index * V, load(w + g.NODE + (first + index) * V))
        store(w + g.STORED_LOG + index * V, smaller(larger(log_mass, floor), 0.0))
    job[g.STORED_COUNT] = last + 1 - first
    return log_total


@spliced
def _cross(w: int, given: Pointer, settings: Pointer, totals: int, predicted_cells: int) -> int:
    """Take the stored grid through one row, and return the count of the predicted cells."""
    job = words(w)
    row, transitions, predicted = floats(job[Frame.ROW.value]), int(given[ROW_TRANSITIONS]), 0
    seen, increment = show_row(w, given), totals + V * g.TOTAL_INCREMENT
    store(increment, 0.0)
    for left in range(max(transitions, 1), 0, -1):
        row[BELIEVED], row[ROW_T] = left == 1, given[ROW_T] - (left - 1) * given[ROW_DT]
        index = (g.MOVE_STAGE if transitions else g.SAME_STAGE) + job[g.MOVED]
        if transitions < 0:
            index, job[g.STORED_COUNT] = g.FIRST_STAGE, 1
            store(w + g.STORED_NODE, 0.0)
            store(w + g.STORED_LOG, 0.0)
        job[g.MOVED] = job[g.MOVED] if transitions == 0 else transitions > 0
        stage = stage_at(w, index)
        set_depth(w, stage, given, settings[0])
        lay_sources(w, stage)
        predicted = _settle(w, stage, predicted_cells)
        added = _store_posterior(w)
        if not (seen and left == 1):
            # All that can count then is the mass lost to invalid arguments, not the rule's error.
            added = select((load(w + g.INVALID) == 0.0) & (added > -math.inf), 0.0, added)
        add_loglik(totals, added, floats(w)[g.FORGETTING] if transitions > 0 else 1.0)
        store(increment, load(increment) + added)
    return predicted


@spliced
def _take_rows(w: int, settings: Pointer, totals: int, predicted_cells: int) -> int:
    """Take a block through the job's rows, on lattices where they serve. The last row always has
    a mesh of its own, and the count of its predicted cells is returned."""
    job, row, count, resume, patience, usual = words(w), word(0), 0, 0, 0, 0
    store(w + g.PITCH, math.nan)
    while row < job[g.ROW_COUNT]:
        before, last = job[g.OPERATIONS], job[g.ROW_COUNT] - 1
        taken = run_on_lattice(w, row, last, settings[0], totals) if row >= resume else -1
        worth = job[g.OPERATIONS] - before
        before, row = job[g.OPERATIONS], row + max(taken, 0)
        count = _cross(w, row_at(w, row), settings, totals, predicted_cells)
        usual = max(job[g.OPERATIONS] - before, usual // 2, 1)
        if taken >= 0:
            patience = 0 if taken >= FEWEST_ROWS else min(4 * patience + 1, _MOST_PATIENCE)
            resume = row + max(patience, _THRIFT * (worth // usual - taken))
        row += 1
    return count


@entry
def advance_grid(w: int) -> int:
    """Take each block through all the job's rows, and return the operations that it took."""
    job = words(w)
    old, new, predicted = job[g.OLD_CELLS], job[g.NEW_CELLS], job[g.PREDICTED_CELLS]
    moved, inputs = job[g.MOVED], job[Frame.VECTORS.value] + g.IN_DITHER
    job[g.OPERATIONS] = 0
    for block in range(job[g.BLOCKS]):
        settings, totals = (
            floats(job[g.SETTINGS] + 24 * block),
            job[g.TOTALS] + g.TOTAL_COUNT * V * block,
        )
        floats(w)[g.FINENESS], job[g.NODE_LIMIT] = settings[1], int(settings[2])
        for index in range(job[g.INPUT_COUNT]):
            store(
                inputs + V * index, load(job[g.INPUTS] + V * (block * job[g.INPUT_COUNT] + index))
            )
        job[g.STORED_COUNT], job[g.MOVED] = words(job[g.OLD_COUNTS])[block], moved
        for index in range(job[g.STORED_COUNT]):
            store(w + g.STORED_NODE + V * index, load(old))
            store(w + g.STORED_LOG + V * index, load(old + V))
            old += 2 * V
        store(w + g.NARROWING, load(totals + V * g.TOTAL_NARROWING))
        count = _take_rows(w, settings, totals, predicted)
        store(totals + V * g.TOTAL_NARROWING, load(w + g.NARROWING))
        store(totals + V * g.TOTAL_SURPRISE, load(w + g.SURPRISE))
        _write_cells(new, w + g.STORED_NODE, w + g.STORED_LOG, job[g.STORED_COUNT])
        words(job[g.NEW_COUNTS])[block] = job[g.STORED_COUNT]
        new += 2 * V * job[g.STORED_COUNT]
        if predicted:
            words(job[g.PREDICTED_COUNTS])[block] = count
            predicted += 2 * V * count
    return int(job[g.OPERATIONS])


@entry
def spread_cells(job_address: int) -> None:
    """Lay cells out as the columns of a cloud: node, log mass, the point's log weight, and then its
    parameters. The job's words are named below; `inputs` is as in `advance_grid`."""
    job = words(job_address)
    cells, counts, blocks, inputs, input_count = job[0], words(job[1]), job[2], job[3], job[4]
    log_weights, target, column = job[5], job[6], job[7]
    for block in range(blocks):
        span = range(target, target + V * counts[block], V)
        for at in span:
            store(at, load(cells))
            store(at + column, load(cells + V))
            cells += 2 * V
        for index in range(input_count):
            own = inputs + V * (block * input_count + index)
            value = load(own if index else log_weights + V * block)
            for at in span:
                store(at + (2 + index) * column, value)
        target += V * counts[block]
