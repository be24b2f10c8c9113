"""Replay a run of rows on a mesh that stands still.

Where the transition is the same from row to row, so is its matrix on fixed nodes z_j = z_0 + j h:

    K_ij = h f(z_j | z_i),    predicted_j = sum_i mass_i K_ij

A line of K is computed when a mass first reaches its node, and the masses are kept as they are and
not as logarithms. A step then takes well under half the work of one that lays its own mesh. It
has the same checks of range and resolution, and a row that fails one is left to that other step.
"""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.layout import V, is_finite, larger, run_on, smaller
from smc_core.kernels.grid.prediction import MARGIN, ROOT_TWO_PI, predict_banded, predict_dense
from smc_core.kernels.grid.review import CLOSED, EXPECTED, RESOLVED, SECOND
from smc_core.kernels.grid.rows import add_loglik, row_at, set_depth, show_row, stage_at
from smc_core.kernels.grid.sources import lay_sources
from smc_core.kernels.opcodes import Frame
from smc_core.kernels.stepping import BELIEVED, ROW_DT, ROW_TRANSITIONS
from smc_core.kernels.vectors import (
    Pointer,
    Vector,
    absolute,
    any_lane,
    floats,
    fma,
    lane_largest,
    load,
    select,
    splat,
    sqrt,
    store,
    truth,
    word,
    words,
)

#: The lattice's nodes, and the most that have mass at once.
_NODES, _MOST_ACTIVE = 512, 200
#: Where a prediction is this many times as wide as the posterior, the readings are sharp, and a
#: mesh that closes in on each is cheaper; unless a lattice needs only the second number of nodes.
_MOST_SPREAD, _FEW = 3.0, 56
#: A shorter run does not repay its matrix. After the longest, the spacing is chosen again.
FEWEST_ROWS, _MOST_ROWS = 5, 256
#: As `sources._STEP`, but smaller, since on standing nodes the rule's error keeps its sign from row
#: to row. Here it shifts a normal transition's variance by under 0.1%.
_STEP = 1.35
#: A line that sums to within this of 1 is made to sum to 1, as what it lacks is the rule's error.
_LEAK = 1e-3
#: The largest fourth difference of the log likelihood at the peak. It is above the review's, since
#: nothing is interpolated here. A Student t reading then loses 1e-4 to the trapezoid rule.
_FOURTH = 1.5
#: A lattice allows for posteriors this many times as precise as its first. Its spacing is at most
#: the second number times the mesh's before it, and the third times the last lattice's.
_SHARPER, _OF_MESH, _OF_LATTICE = 1.7, 1.4, 1.08
#: A line's words: the address of its entries or 0, its first node, and the one past its last.
_ENTRIES, _FROM, _TO = range(3)


@inline
def _line(w: int, node: int) -> Pointer:
    return words(w + g.LINES + 24 * node)


@inline
def _steepness(at: int) -> Vector:
    """(dm^2 + 4 ds^2) / s^2 as in `sources._subdivisions`, of the description that is at `at`."""
    shift = (load(at + g.CENTRE + V) - load(at + g.CENTRE - V)) * 0.5
    growth, scale = load(at + g.SCALE + V) - load(at + g.SCALE - V), load(at + g.SCALE)
    steepness = fma(shift, shift, growth * growth) / (scale * scale)
    return select(load(at + g.SHARE) == -math.inf, 0.0, smaller(steepness, math.inf))


@inline
def _roughness(curvature: Vector, steepness: Vector, level: Vector) -> Vector:
    """The square of the factor by which the spacing is too large, at a node `level` nats from the
    peak: for the posterior itself, or for the prediction's sum over it."""
    curvature = curvature / fma(level, -0.25, 1.0)
    return larger(absolute(curvature) * (1 / SECOND), (curvature + steepness) * (1 / _STEP**2))


@kernel
def _choose_spacing(w: int, stage: Pointer) -> None:
    """From the stored grid. A lane that is dead gets NaN, and so drops out of every comparison."""
    stored, least = words(w)[g.STORED_COUNT], -RESOLVED * floats(w)[g.DEPTH]
    density, allowed = splat(0.0), floats(w)[g.FINENESS] ** 2
    for part in range(stage[g.PART_COUNT]):
        run_on(w, stage[g.PARTS + 2 * part], w + g.STORED_NODE, w + g.SHARE, stored)
        for at in range(w + V, w + (stored - 1) * V, V):
            log_mass = load(at + g.STORED_LOG)
            around = load(at + g.STORED_LOG - V) + load(at + g.STORED_LOG + V)
            curvature, level = absolute(log_mass * 2.0 - around), smaller(log_mass + 2.0, 0.0)
            wanted = _roughness(curvature * _SHARPER, _steepness(at) * 1.05, level) * (1 / allowed)
            width = (load(at + g.STORED_NODE + V) - load(at + g.STORED_NODE - V)) * 0.5
            wanted = larger(wanted, 1 / _OF_MESH**2) / (width * width)
            density = select(level > least - 1, larger(wanted, density), density)
    spacing = smaller(load(w + g.PITCH) * _OF_LATTICE, 1.0 / sqrt(density))
    store(w + g.PITCH, select(density > 0.0, spacing, math.nan))


@kernel
def _enter(w: int, stage: Pointer) -> tuple[int, int]:
    """Lay the lattice, and predict on it from the stored grid. Gives the first node of the
    prediction and the one past its last, which are equal if it needs too many."""
    job = words(w)
    _choose_spacing(w, stage)
    lay_sources(w, stage)
    low, high, spacing = load(w + g.LOW), load(w + g.HIGH), load(w + g.PITCH)
    # Where a node's digits would not resolve the spacing, a mesh does no better, but it says so.
    is_fine = ((high - low) < spacing * _MOST_ACTIVE) & (absolute(low) < spacing * 1e9)
    stored = load(w + g.STORED_NODE + (job[g.STORED_COUNT] - 1) * V) - load(w + g.STORED_NODE)
    is_fine = is_fine & ((high - low) < larger(stored * _MOST_SPREAD, spacing * _FEW))
    if any_lane(select(is_fine, 0.0, high - low) > 0.0) or not any_lane(high > low):
        store(w + g.PITCH, math.nan)
        return 0, 0
    count = math.ceil(lane_largest(larger((high - low) / spacing, 8.0))) + 2
    first, dither = (_NODES - count) // 2, load(job[Frame.VECTORS.value] + g.IN_DITHER)
    origin = (low + high) * 0.5 - spacing * (dither + (first + count / 2 - 1))
    for node in range(_NODES):
        store(w + g.LATTICE + node * V, fma(spacing, float(node), origin))
    for at in range(0, count * V, V):
        store(w + g.NODE + at, load(w + g.LATTICE + first * V + at))
        store(w + g.WIDTH + at, spacing)
    job[g.NODE_COUNT] = count
    if stage[g.ALL_NORMAL]:
        predict_banded(w)
    else:
        predict_dense(w, stage, truth(True), truth(False))
    for at in range(0, count * V, V):
        store(w + g.SUM + first * V + at, maths.exp_or_zero(load(w + g.PREDICTED + at)))
    job[g.OPERATIONS] += _NODES // 8 + 8 * count
    return first, first + count


@inline
def _clear_matrix(w: int, depth: float) -> None:
    floats(w)[g.MATRIX_DEPTH], words(w)[g.MATRIX_END] = depth, w + g.MATRIX
    for node in range(_NODES):
        _line(w, node)[_ENTRIES] = 0


@inline
def _add_part(w: int, density: int, source: int, low: int, high: int) -> None:
    """Add the part that is described at `source` to a line, between two nodes of `ROUGHNESS`."""
    nodes, entries, size = w + g.LATTICE + low * V, w + g.ROUGHNESS + low * V, (high - low) * V
    spacing, inputs = load(w + g.PITCH), words(w)[Frame.VECTORS.value]
    if density:
        store(inputs + g.IN_OFFSET, 0.0)
        store(inputs + g.IN_STRETCH, 1.0)
        run_on(w, density, nodes, w + g.TERM, size // V)
        height = load(source + g.SHARE) + maths.log(spacing)
    else:
        centre, inverse = load(source + g.CENTRE), 1.0 / load(source + g.SCALE)
        for at in range(0, size, V):
            u = (load(nodes + at) - centre) * inverse
            store(w + g.TERM + at, u * u * -0.5)
        height = load(source + g.SHARE) + maths.log(spacing * inverse * (1 / ROOT_TWO_PI))
    for at in range(0, size, V):
        term = load(w + g.TERM + at) + height
        store(entries + at, load(entries + at) + maths.exp_or_zero(select(term > 5.0, 5.0, term)))


@kernel
def _fill_line(w: int, stage: Pointer, node: int) -> bool:
    """Compute a node's line of K, and say whether it fits the lattice and the room that is left."""
    job, at = words(w), w + node * V
    inputs, per_cell = job[Frame.VECTORS.value], 1.0 / load(w + g.PITCH)
    store(inputs + g.IN_DEPTH, floats(w)[g.MATRIX_DEPTH] + MARGIN)
    store(inputs + g.IN_SOURCE, load(at + g.LATTICE))
    below, above, steepness = splat(-math.inf), splat(-math.inf), splat(0.0)
    # Each part is described at the node and at its two neighbours.
    for part in range(stage[g.PART_COUNT]):
        source = w + (3 * part + 1) * V
        run_on(w, stage[g.PARTS + 2 * part], at + g.LATTICE - V, source + g.SHARE - V, 3)
        centre = (load(source + g.CENTRE) - load(w + g.LATTICE)) * per_cell
        reach = load(source + g.REACH) * load(source + g.SCALE) * per_cell
        reach = select(load(source + g.SHARE) > -math.inf, reach, math.nan)
        reach = reach * (1.05 if stage[g.ALL_NORMAL] else 1.5)  # Others' is only rough.
        below, above = larger(reach - centre, below), larger(reach + centre, above)
        steepness = larger(_steepness(source), steepness)
    lowest, highest = max(-lane_largest(below), 2.0), min(lane_largest(above), _NODES - 3.0)
    if not lowest + 1 <= highest:
        return False
    low, high = math.floor(lowest), math.ceil(highest) + 1
    for entry in range(w + g.ROUGHNESS + low * V, w + g.ROUGHNESS + high * V, V):
        store(entry, 0.0)
    for part in range(stage[g.PART_COUNT]):
        density, source = stage[g.PARTS + 2 * part + 1], w + (3 * part + 1) * V
        _add_part(w, density, source, low, high)
    job[g.OPERATIONS] += stage[g.PART_COUNT] * (12 + (high - low) * (3 - 2 * stage[g.ALL_NORMAL]))
    least = splat(math.exp(-floats(w)[g.MATRIX_DEPTH] - MARGIN))
    first, stop = _trimmed(w + g.ROUGHNESS, low, high, least)
    entries, size = job[g.MATRIX_END], (stop - first) * V
    is_cut = first == 2 or stop == _NODES - 2
    if size == 0 or is_cut or entries + size > w + g.MATRIX + g.MAX_SOURCES * V:
        return False
    computed, total = w + g.ROUGHNESS + first * V, splat(0.0)
    for entry in range(computed, computed + size, V):
        total = total + load(entry)
    scale = select(absolute(total - 1.0) < _LEAK, 1.0 / total, 1.0)
    for entry in range(0, size, V):
        store(entries + entry, load(computed + entry) * scale)
    store(at + g.STEEPNESS, steepness)
    line, job[g.MATRIX_END] = _line(w, node), entries + size
    line[_ENTRIES], line[_FROM], line[_TO] = entries, first, stop
    return True


@inline
def _has_lines(w: int, stage: Pointer, first: int, stop: int) -> bool:
    has_them = True
    for node in range(first, stop):
        has_them = has_them and (_line(w, node)[_ENTRIES] != 0 or _fill_line(w, stage, node))
    return has_them


@inline
def _trimmed(column: int, first: int, stop: int, least: Vector) -> tuple[int, int]:
    """The nodes from the first to the last at which any lane is above `least`."""
    while first < stop and not any_lane(load(column + first * V) > least):
        first += 1
    while first < stop and not any_lane(load(column + stop * V - V) > least):
        stop -= 1
    return first, stop


@kernel
def _predict(w: int, first: int, stop: int) -> tuple[int, int]:
    """Sum the masses of these nodes through their lines, and give the nodes that are reached."""
    low, high, entries = _NODES, 0, 0
    for node in range(first, stop):
        low, high = min(low, _line(w, node)[_FROM]), max(high, _line(w, node)[_TO])
    for at in range(w + g.SUM + low * V, w + g.SUM + high * V, V):
        store(at, 0.0)
    for node in range(first, stop):
        line, mass = _line(w, node), load(w + g.MASS + node * V)
        sums, own, size = w + g.SUM + line[_FROM] * V, line[_ENTRIES], line[_TO] - line[_FROM]
        for at in range(0, size * V, V):
            store(sums + at, fma(load(own + at), mass, load(sums + at)))
        entries += size
    words(w)[g.OPERATIONS] += entries // 12
    return _trimmed(w + g.SUM, low, high, splat(math.exp(-floats(w)[g.DEPTH] - MARGIN)))


@inline
def _has_needle(column: int, count: int, allowed: float) -> bool:
    """Whether a peak of a likelihood is too sharp, as in `review._find_needles`."""
    sharpest = splat(0.0)
    for at in range(column + V, column + (count - 1) * V, V):
        here = load(at)
        left, right = here - load(at - V), here - load(at + V)
        sharpest = select(smaller(left, right) >= 0.0, larger(left + right, sharpest), sharpest)
    return bool(any_lane(sharpest > allowed))


@kernel
def _is_resolved(w: int, stage: Pointer, low: int, high: int) -> bool:
    """Whether the lattice resolves the posterior, which is in `SUM` with a peak of 1."""
    least, allowed = -RESOLVED * floats(w)[g.DEPTH], floats(w)[g.FINENESS] ** 2
    first, stop = _trimmed(w + g.SUM, low, high, splat(math.exp(least)))
    if first < low + 2 or stop > high - 2 or not _has_lines(w, stage, first, stop):
        return False
    for output in range(1 + stage[g.NEEDLES]):
        if _has_needle(w + g.LIKELIHOOD + output * g.COLUMN_BYTES, high - low, SECOND * allowed):
            return False
    for at in range(w + (first - 1) * V, w + (stop + 1) * V, V):
        store(at + g.LEVEL, maths.rough_minus_log(larger(load(at + g.SUM), 1e-150)))
    worst = splat(0.0)
    for at in range(w + first * V, w + stop * V, V):
        level, own = 0.0 - load(at + g.LEVEL), at + g.LIKELIHOOD - low * V
        curvature = fma(level, 2.0, load(at + g.LEVEL - V) + load(at + g.LEVEL + V))
        near, far = load(own - V) + load(own + V), load(own - 2 * V) + load(own + 2 * V)
        fourth, widening = fma(load(own), 6.0, fma(near, -4.0, far)), fma(level, -0.25, 1.0)
        widening = widening * widening
        is_smooth = absolute(fourth) <= widening * widening * (_FOURTH * allowed**2)
        roughness = select(
            is_smooth, _roughness(curvature, load(at + g.STEEPNESS), level), math.inf
        )
        worst = select(level > least, larger(roughness, worst), worst)
    return not any_lane(worst > allowed)


@kernel
def _weigh(w: int, stage: Pointer, low: int, high: int) -> tuple[int, int]:
    """Weigh the prediction on these nodes by the reading. If that passes the checks, keep the
    masses and the row's log likelihood, and give the nodes that have mass. Else give none."""
    depth, count, alive = floats(w)[g.DEPTH], high - low, is_finite(load(w + g.PITCH))
    run_on(w, stage[g.READING], w + g.LATTICE + low * V, w + g.LIKELIHOOD, count)
    words(w)[g.OPERATIONS] += 3 * count
    sums, likeliest = w + g.SUM + low * V, splat(-math.inf)
    for at in range(w + g.LIKELIHOOD, w + g.LIKELIHOOD + count * V, V):
        likeliest = larger(load(at), likeliest)
    for at in range(0, count * V, V):
        store(w + g.TERM + at, maths.exp_or_zero(load(w + g.LIKELIHOOD + at) - likeliest))
    expected = peak = total = splat(0.0)
    for at in range(0, count * V, V):
        predicted = load(sums + at)
        mass = predicted * load(w + g.TERM + at)
        expected, peak, total = larger(predicted, expected), larger(mass, peak), total + mass
    is_expected = peak > expected * math.exp(-EXPECTED * depth)
    if any_lane(alive & (select(is_expected, 0.0, 1.0) > 0.0)):
        return 0, 0
    scale = select(alive, 1.0 / peak, 0.0)
    for at in range(0, count * V, V):
        store(sums + at, load(sums + at) * (load(w + g.TERM + at) * scale))
    is_open = any_lane(larger(load(sums), load(sums + count * V - V)) > math.exp(-CLOSED * depth))
    if is_open or not _is_resolved(w, stage, low, high):
        return 0, 0
    first, stop = _trimmed(w + g.SUM, low, high, splat(math.exp(-depth)))
    first, stop = max(first - 1, low), min(stop + 1, high)
    scale, least = select(alive, peak / total, 0.0), math.exp(-depth - g.BELOW_DEPTH)
    for at in range(w + first * V, w + stop * V, V):
        mass = load(at + g.SUM)
        store(at + g.MASS, select(mass > least, mass * scale, 0.0))
    store(w + g.PEAK, select(alive, likeliest + maths.log(total), -math.inf))
    return first, stop


@inline
def _leave(w: int, first: int, stop: int, depth: float) -> None:
    """Make the masses, which were kept to this depth, the stored grid."""
    floor = select(is_finite(load(w + g.PITCH)), -depth - g.BELOW_DEPTH, -math.inf)
    for at in range(0, (stop - first) * V, V):
        log_mass = maths.log(load(w + g.MASS + first * V + at))
        store(w + g.STORED_NODE + at, load(w + g.LATTICE + first * V + at))
        store(w + g.STORED_LOG + at, smaller(larger(log_mass, floor), 0.0))
    words(w)[g.STORED_COUNT] = stop - first


@inline
def _like_rows(w: int, stage: Pointer, start: int, end: int) -> int:
    """How many rows from `start` follow one and the same transition."""
    count, dt = 0, row_at(w, start)[ROW_DT]
    while count < min(end - start, _MOST_ROWS):
        given = row_at(w, start + count)
        if given[ROW_TRANSITIONS] != 1 or (stage[g.REPEATS] == g.WITH_DT and given[ROW_DT] != dt):
            break
        count += 1
    return count


@kernel
def run_on_lattice(w: int, start: int, end: int, usual_depth: float, totals: int) -> int:
    """Take the stored grid through as many of the job's rows between two indices as suit a
    lattice, and give their number. It is -1 if none was laid, which costs next to nothing."""
    job, stage = words(w), stage_at(w, g.MOVE_STAGE + 1)
    count = _like_rows(w, stage, start, end) if stage[g.REPEATS] and job[g.MOVED] else 0
    if count < FEWEST_ROWS or job[g.STORED_COUNT] < 3:
        return -1
    taken = first = stop = most = word(0)
    depth = floats(w)[g.MATRIX_DEPTH] = 0.0
    while taken < count:
        given = row_at(w, start + taken)
        seen = show_row(w, given)
        floats(job[Frame.ROW.value])[BELIEVED] = 1.0
        set_depth(w, stage, given, usual_depth)
        wanted = floats(w)[g.DEPTH]
        if not wanted <= floats(w)[g.MATRIX_DEPTH] < 2 * wanted:
            _clear_matrix(w, wanted if wanted == usual_depth else 1.3 * wanted)
        if taken == 0:
            low, high = _enter(w, stage)
            # The lanes' states drift apart in the nodes' index, until a new lattice lines them up.
            most = min(3 * (high - low) // 2 + 8, _MOST_ACTIVE)
        elif _has_lines(w, stage, first, stop):
            low, high = _predict(w, first, stop)
        else:
            break
        if not 5 <= high - low <= most * math.sqrt(wanted / usual_depth):
            break
        low, high = _weigh(w, stage, low, high)
        if low == high:
            break
        first, stop, depth, taken = low, high, wanted, taken + 1
        # With no reading, only the rule's error and the far tails' invalid arguments would count.
        added = select(is_finite(load(w + g.PEAK)), load(w + g.PEAK) * int(seen), -math.inf)
        add_loglik(totals, added, floats(w)[g.FORGETTING])
    if taken:
        _leave(w, first, stop, depth)
    return int(taken)
