"""The work area of the grid's kernels, which all of them take as the address `w`.

It holds an interpreter's frame, then words, single vectors and columns of vectors. A name in
capitals is a word's index, or an offset in bytes. Entry j of a column is at `w + COLUMN + j * V`.
"""

import itertools
import math

from smc_core.kernels.cache import inline
from smc_core.kernels.opcodes import Frame
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    Vector,
    call_with_4,
    load,
    select,
    store,
    words,
)

V = VECTOR_BYTES
#: The most nodes of a mesh, the most sources of a transition, and the most foci of a graded mesh.
MAX_NODES, MAX_SOURCES, MAX_FOCI = 1024, 8192, 6
#: The most parts of a transition, and the most parts of readings' mixtures that are watched.
MAX_PARTS = MAX_NEEDLES = 4

_words = itertools.count(Frame.SIZE)

# The job, which `engine/grid_programs.py` describes.
STAGES, ROWS, ROW_COUNT, ROW_WIDTH, CHANNELS, SCRATCH = itertools.islice(_words, 6)
BLOCKS, SETTINGS, INPUTS, INPUT_COUNT, TOTALS, MOVED = itertools.islice(_words, 6)
OLD_CELLS, OLD_COUNTS, NEW_CELLS, NEW_COUNTS = itertools.islice(_words, 4)
PREDICTED_CELLS, PREDICTED_COUNTS = itertools.islice(_words, 2)
#: The address of `interpreter.run`.
INTERPRETER = next(_words)
# How many entries the stored grid, the sources, the demands and the mesh have; and the mesh's foci.
STORED_COUNT, SOURCE_COUNT, DEMAND_COUNT, NODE_COUNT, FOCI = itertools.islice(_words, 5)
#: The most nodes that the present block may have, and the operations on vectors done so far.
NODE_LIMIT, OPERATIONS = itertools.islice(_words, 2)
#: The address at which the lattice's next line of entries will start.
MATRIX_END = next(_words)
#: Where each part's sources end, in bytes.
PART_ENDS = next(_words)
# These words are floats. FORGETTING belongs to the job; the others to a block.
FORGETTING, DEPTH, FINENESS, MATRIX_DEPTH = range(PART_ENDS + MAX_PARTS, PART_ENDS + MAX_PARTS + 4)
WORDS = MATRIX_DEPTH + 1

_vectors = itertools.count(-(-8 * WORDS // V) * V, V)

#: The window that a mesh must cover; its largest spacing; and the least that was asked for.
LOW, HIGH, SPACING, FINEST = itertools.islice(_vectors, 4)
#: The factor by which readings have lately made the mesh finer than the prediction needs.
NARROWING = next(_vectors)
#: The largest log mass of the posterior; how far down the prediction, in nats, the reading lies;
#: and 1 where a source that matters was invalid.
PEAK, SURPRISE, INVALID = itertools.islice(_vectors, 3)
#: The spacing of the block's latest lattice; NaN before the first, and in a lane that is dead.
PITCH = next(_vectors)
#: For each focus, its position and the square of the spacing there.
FOCUS = next(_vectors)

#: Room before and after a column's entries, for stencils. The odd vector staggers the cache sets.
COLUMN_BYTES = (MAX_SOURCES + 9) * V
_columns = itertools.count(FOCUS + (2 * MAX_FOCI + 4) * V, COLUMN_BYTES)

#: The filter between readings: nodes, and the logs of their masses, which sum to one.
STORED_NODE, STORED_LOG = itertools.islice(_columns, 2)
#: The sources of a transition: nodes, log masses, and the four outputs of a part's description.
SOURCE_NODE, SOURCE_LOG, SHARE, CENTRE, SCALE, REACH = itertools.islice(_columns, 6)
#: The centre and scale in use, once a source too narrow for its neighbours has been widened.
USED_CENTRE, USED_SCALE = itertools.islice(_columns, 2)
#: Positions, and the spacing that the mesh should have there.
DEMAND_AT, DEMAND = itertools.islice(_columns, 2)
#: The mesh, the width of each cell, and the logs of the predicted and the posterior masses.
NODE, WIDTH, PREDICTED, POSTERIOR = itertools.islice(_columns, 4)
#: Scratch for the sums of a prediction, and for reviewing a posterior.
SUM, TERM, LEVEL, ROUGHNESS = itertools.islice(_columns, 4)
#: A lattice's nodes, their masses, and how steeply the transition moves from each to the next.
LATTICE, MASS, STEEPNESS = itertools.islice(_columns, 3)
#: The words that describe each node's line of the transition's matrix, and the lines' entries.
LINES, MATRIX = itertools.islice(_columns, 2)
#: The reading's log likelihood. The next MAX_NEEDLES columns hold those of its mixtures' parts.
LIKELIHOOD = next(_columns)
SIZE = LIKELIHOOD + (1 + MAX_NEEDLES) * COLUMN_BYTES

#: The first of the programs' vector inputs, which the kernels set: a source's node, and the map
#: `offset + stretch * node` that widens its density. The rest come from the job: the depth, the
#: share of a cell by which the mesh is shifted, and the parameters.
IN_SOURCE, IN_OFFSET, IN_STRETCH, IN_DEPTH, IN_DITHER, IN_PARAMETERS = range(0, 6 * V, V)

#: A stage's words: its likelihood's program, how many needles follow that program's first output,
#: whether the transition has power tails, whether every part is normal, when its matrix may be kept
#: for the next row, and how many parts.
#: Then each part has two: the programs of its description and of its log density (0 if normal).
READING, NEEDLES, HEAVY, ALL_NORMAL, REPEATS, PART_COUNT, PARTS = range(7)
NEVER, WITH_DT, ALWAYS = range(3)
STAGE_WORDS = PARTS + 2 * MAX_PARTS
#: The order of the stages. Add 1 to the last two once the state has had a transition.
FIRST_STAGE, MOVE_STAGE, SAME_STAGE = 0, 1, 3

#: A block's totals, a vector each: the discounted log likelihood, that of the last row, NARROWING
#: and the last row's SURPRISE.
TOTAL_LOGLIK, TOTAL_INCREMENT, TOTAL_NARROWING, TOTAL_SURPRISE, TOTAL_COUNT = range(5)

#: A log mass is kept no lower than this far below the depth, so that stencils stay finite.
BELOW_DEPTH = 20.0


@inline
def larger(a: Vector, b: Vector) -> Vector:
    """The maximum, or `b` if `a` is NaN."""
    return select(a > b, a, b)


@inline
def smaller(a: Vector, b: Vector) -> Vector:
    """The minimum, or `b` if `a` is NaN."""
    return select(a < b, a, b)


@inline
def is_finite(x: Vector) -> Vector:
    return (x > -math.inf) & (x < math.inf)


@inline
def run_on(w: int, program: int, source: int, target: int, count: int) -> None:
    """Run `program` on `count` vectors at `source`. Its outputs go to the columns from `target`."""
    frame = words(w)
    frame[Frame.PARTICLES.value] = LANES * count
    frame[Frame.SOURCE.value], frame[Frame.TARGET.value] = source, target
    call_with_4(frame[INTERPRETER], w, program, frame[SCRATCH], COLUMN_BYTES)


@inline
def pad(column: int, count: int, curved: float) -> None:
    """Continue a column by three entries each way: straight if `curved` is 0, or as a parabola
    that bends down if it is 1."""
    for edge, step in ((column, -V), (column + (count - 1) * V, V)):
        value = load(edge)
        slope = value - load(edge - step)
        bend = smaller(slope - (load(edge - step) - load(edge - 2 * step)), 0.0) * curved
        for beyond in range(1, 4):
            slope = slope + bend
            value = value + slope
            store(edge + beyond * step, value)
