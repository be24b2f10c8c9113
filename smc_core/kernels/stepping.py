"""The engine's one loop: for each reading, resample if asked to, then move, weigh and summarise.

What those mean is up to the programs. The loop knows only their order, and what to do about a
reading that no particle explains.
"""

import math
from enum import IntEnum, auto

from smc_core.kernels.cache import entry, inline, kernel
from smc_core.kernels.interpreter import run
from smc_core.kernels.lineage import Lineage, follow_resampling
from smc_core.kernels.opcodes import WIDTH, Frame, Header
from smc_core.kernels.vectors import VECTOR_BYTES, Pointer, floats, load, store, word, words

#: A reading whose predictive log density is below this is treated as missing.
IMPOSSIBLE = -1e12


class Phase(IntEnum):
    """How the state reaches a reading."""

    FIRST = 0  # it is drawn from `init`
    MOVE = 1  # by a transition
    SAME = 2  # it is already there


class Role(IntEnum):
    """A program's place in the table. Add 1 where a channel is missing, and the rest as noted."""

    START = 0
    DRIFT = 1  # a transition with no reading at its end
    RESAMPLE = 2  # resample; add the last phase if the method needs it
    FIRST_STAGE = 5  # look at the reading before resampling
    STEP = 7  # add twice the phase
    KEEP = 13  # copy the cloud, each thread its own tiles
    LOSS = 14  # add a role: do that again, to find the weight that it lost to invalid arguments
    SIZE = 28


class Job(IntEnum):
    """The words that describe a filter to the loop."""

    CLOUD = 0
    CLOUD_BYTES = auto()
    COLUMN_BYTES = auto()
    PARTICLES = auto()
    SEED = auto()
    PROGRAMS = auto()
    AUXILIARY = auto()
    CHANNELS = auto()
    ROW_WIDTH = auto()
    RECORD_WIDTH = auto()
    # The memories that are arrays: their cells, and how many of those. A step leaves `STORES`
    # pairs of (cell or NaN, value) among the shared numbers, from number `STORES_AT` on.
    ARRAYS = auto()
    ARRAY_CELLS = auto()
    STORES = auto()
    STORES_AT = auto()
    # The `Lineage`, or 0. If there is one, resampling writes two more columns, `CHOICE_AT` bytes
    # into its target: the weights that it drew by, and the ancestors.
    LINEAGE = auto()
    CHOICE_AT = auto()
    SPARE_BYTES = auto()  # the size of a cloud with those columns
    THREAD_POOL = auto()
    # 0; or memory like the cloud's. The two then take turns to hold it, which spares a copy.
    OTHER_HOME = auto()
    BRIEF_BLOCK = auto()  # 0; or the scratch for `brief.step_briefly`
    RESAMPLED = auto()  # the loop's own: the target of this row's resampling, or 0
    # The loop moves these three along as it goes, so that it can be resumed.
    ROWS = auto()
    RECORDS = auto()
    LEFT = auto()
    SIZE = auto()


#: The first of the numbers that a cloud's particles share: readings so far, and the role of the
#: program that is to run before the next transition (or 0).
STEPS, PENDING = 0, 1
#: The first numbers of a record: whether the reading was believed, and its log density; the share
#: of the weight that was lost to invalid arguments, and the line to blame (or 0); and the variance
#: of the log-likelihood up to the latest resampling.
BELIEVED, INCREMENT, INVALID, INVALID_LINE, VARIANCE = range(5)
#: A row is (transitions, t, dt, *channels, *inputs); programs see BELIEVED in place of the first.
#: These repeat readings/row.py, since the kernels' cache is keyed by this folder's text alone.
#: tests/smc_core/readings/test_row.py holds the two equal.
ROW_TRANSITIONS, ROW_T, ROW_DT, ROW_CHANNELS = range(4)

#: Why the loop stopped early. A positive status is the number of bytes of scratch lacking.
NO_PARTICLE_LEFT, PROGRAM_IS_HOT, NEEDS_PROGRAM = -1, -2, -3  # the last is less the role
#: What a run costs however few its particles, in particles.
_FIXED_WORK = 100
#: The bytes of a first section that is worth compiling for its own sake.
_LONG = 200 * 8 * WIDTH


@kernel
def _apply(job: Pointer, frame_address: int, role: int, kept: int, spare: int) -> int:
    """Run a program from the frame's target into a spare cloud, which becomes its target."""
    frame, program = words(frame_address), words(job[Job.PROGRAMS.value])[role]
    if program == 0:
        return NEEDS_PROGRAM - role
    header = words(program)
    # A lone particle runs only the first section as machine code.
    shared = header[Header.SIZE + 1] - header[Header.SIZE.value]
    if header[Header.COUNTDOWN.value] > 0 and (job[Job.PARTICLES.value] > 1 or shared > _LONG):
        left = header[Header.COUNTDOWN.value] - job[Job.PARTICLES.value] - _FIXED_WORK
        header[Header.COUNTDOWN.value] = left if left > 0 else -1
    if header[Header.COUNTDOWN.value] < 0:
        return PROGRAM_IS_HOT
    source, size = frame[Frame.TARGET.value], job[Job.SPARE_BYTES.value]
    target = spare
    while target in (source, kept):
        target += size
    # A home has no room for the columns that a resampling adds.
    if job[Job.OTHER_HOME.value] and not Role.RESAMPLE.value <= role < Role.FIRST_STAGE.value:
        for home in (job[Job.CLOUD.value], job[Job.OTHER_HOME.value]):
            target = target if home in (source, kept) else home
    frame[Frame.SOURCE.value], frame[Frame.TARGET.value] = source, target
    frame[Frame.ROLE.value] = role
    return run(frame_address, program, spare + 3 * size, job[Job.COLUMN_BYTES.value])


@kernel
def _find_loss(job: Pointer, frame_address: int, role: int, spare: int) -> int:
    """Right after `role`, run its `LOSS` program on the same source, with the same draws."""
    program = words(job[Job.PROGRAMS.value])[Role.LOSS.value + role]
    if program == 0:
        return NEEDS_PROGRAM - Role.LOSS.value - role
    scratch = spare + 3 * job[Job.SPARE_BYTES.value]
    return run(frame_address, program, scratch, job[Job.COLUMN_BYTES.value])


@kernel
def _cross(job: Pointer, frame_address: int, given: Pointer, kept: int, spare: int) -> int:
    """Take the cloud at `kept` through the row `given`: its transitions, then its reading.

    The result is the frame's target, and `kept` is not written. Returns a status, as `advance`
    does. A program asks for its loss to be found by writing NaN to the record's `INVALID`.
    """
    frame = words(frame_address)
    row, record = floats(frame[Frame.ROW.value]), floats(frame[Frame.OUT.value])
    job[Job.RESAMPLED.value], lost, most, line = 0, 0.0, 0.0, 0.0
    transitions = int(given[ROW_TRANSITIONS])
    phase = Phase.MOVE if transitions > 0 else Phase.SAME if transitions == 0 else Phase.FIRST
    missing = row[BELIEVED] == 0
    for channel in range(job[Job.CHANNELS.value]):
        missing |= math.isnan(row[ROW_CHANNELS + channel])
    frame[Frame.TARGET.value] = kept
    frame[Frame.ARRAYS.value] = job[Job.ARRAYS.value] if transitions >= 0 else 0
    left, auxiliary = max(transitions, 1), job[Job.AUXILIARY.value] != 0 and transitions > 0
    while left > 0:
        frame[Frame.TRANSITION.value] = left
        row[ROW_T] = given[ROW_T] - (left - 1) * given[ROW_DT]
        role = int(floats(frame[Frame.TARGET.value])[PENDING])
        if role == 0 and left == 1 and auxiliary:
            role, auxiliary = Role.FIRST_STAGE + missing, False
        elif role == 0:
            role = Role.DRIFT.value if left > 1 else Role.STEP + 2 * phase.value + missing
            left -= 1
        record[INVALID] = 0.0
        status = _apply(job, frame_address, role, kept, spare)
        if status == 0 and math.isnan(record[INVALID]):
            status = _find_loss(job, frame_address, role, spare)
            lost += record[INVALID] if record[INVALID] > 0 else 0.0
            if record[INVALID] > most:
                most, line = record[INVALID], record[INVALID_LINE]
        if status != 0:
            return status
        if Role.RESAMPLE.value <= role < Role.FIRST_STAGE.value:
            job[Job.RESAMPLED.value] = frame[Frame.TARGET.value]
    record[INVALID], record[INVALID_LINE] = min(lost, 1.0), line
    return 0


@inline
def _trace(job: Pointer, step: int) -> float:
    """Add a step that has succeeded to the lineage, and give the variance so far."""
    lineage, size = job[Job.LINEAGE.value], job[Job.PARTICLES.value]
    if lineage == 0:
        return 0.0
    if job[Job.RESAMPLED.value]:
        weights = job[Job.RESAMPLED.value] + job[Job.CHOICE_AT.value]
        ancestors = weights + job[Job.COLUMN_BYTES.value]
        follow_resampling(lineage, size, weights, ancestors)
        floats(lineage)[Lineage.RESAMPLED_AT.value] = step
        # Only the last row's ancestors can be asked for.
        for at in range(0, 8 * size if job[Job.LEFT.value] == 1 else 0, VECTOR_BYTES):
            store(lineage + 8 * Lineage.ANCESTORS.value + at, load(ancestors + at))
    return float(floats(lineage)[Lineage.TOLD.value])


@inline
def _store(job: Pointer, cloud: int, restarted: bool) -> None:
    """Write the cells that the step which gave `cloud` asked for, now that it has succeeded."""
    cells, size = floats(job[Job.ARRAYS.value]), job[Job.ARRAY_CELLS.value]
    for cell in range(size if restarted else 0):
        cells[cell] = 0.0
    pairs = floats(cloud + 8 * job[Job.STORES_AT.value])
    for at in range(0, 2 * job[Job.STORES.value], 2):
        if 0 <= pairs[at] < size:
            cells[int(pairs[at])] = pairs[at + 1]


@inline
def _keep(job: Pointer, frame_address: int, cloud: int, spare: int) -> None:
    """Copy the cloud at `cloud` back to the filter's own memory, unless it is there already."""
    frame, home, size = words(frame_address), job[Job.CLOUD.value], job[Job.CLOUD_BYTES.value]
    if cloud == job[Job.OTHER_HOME.value]:
        job[Job.CLOUD.value], job[Job.OTHER_HOME.value] = cloud, home
    if cloud == job[Job.CLOUD.value]:
        return
    if job[Job.THREAD_POOL.value]:
        frame[Frame.SOURCE.value], frame[Frame.TARGET.value] = cloud, home
        program = words(job[Job.PROGRAMS.value])[Role.KEEP.value]
        scratch = spare + 3 * job[Job.SPARE_BYTES.value]
        if run(frame_address, program, scratch, job[Job.COLUMN_BYTES.value]) == 0:
            return
    for at in range(0, size, VECTOR_BYTES):
        store(home + at, load(cloud + at))


@entry
def advance(job_address: int, frame_address: int) -> int:
    """Apply the job's rows, leaving a record for each. A row is applied whole or not at all.

    The rows are (LEFT, ROW_WIDTH) doubles, and the records (LEFT, RECORD_WIDTH). A reading whose
    log predictive density is NaN, +inf or below `IMPOSSIBLE` is applied again as missing, with
    `BELIEVED` 0. Returns 0 when every row is applied; otherwise `NO_PARTICLE_LEFT`,
    `PROGRAM_IS_HOT`, `NEEDS_PROGRAM - role`, or the number of bytes of scratch lacking.
    """
    job, frame = words(job_address), words(frame_address)
    width = job[Job.ROW_WIDTH.value]
    frame[Frame.ROW.value] = frame_address + 8 * Frame.SIZE
    row, spare = floats(frame[Frame.ROW.value]), frame[Frame.ROW.value] + 64 * (width // 8 + 1)
    if spare > frame[Frame.LIMIT.value]:
        return int(spare - frame[Frame.LIMIT.value])
    frame[Frame.PARTICLES.value] = job[Job.PARTICLES.value]
    frame[Frame.SEED.value], frame[Frame.THREAD_POOL.value] = (
        job[Job.SEED.value],
        job[Job.THREAD_POOL.value],
    )
    kept, status = job[Job.CLOUD.value], 0
    if floats(kept)[STEPS] < 0:
        frame[Frame.STEP.value] = frame[Frame.TRANSITION.value] = 0
        frame[Frame.TARGET.value] = kept
        status = _apply(job, frame_address, word(Role.START.value), kept, spare)
        kept = kept if status else frame[Frame.TARGET.value]
    while job[Job.LEFT.value] > 0 and status == 0:
        given, record = floats(job[Job.ROWS.value]), floats(job[Job.RECORDS.value])
        frame[Frame.OUT.value] = job[Job.RECORDS.value]
        frame[Frame.STEP.value] = int(floats(kept)[STEPS]) + 1
        for i in range(width):
            row[i] = given[i]
        lost = line = 0.0
        for believed in (1.0, 0.0):
            row[BELIEVED] = record[BELIEVED] = believed
            status = _cross(job, frame_address, given, kept, spare)
            if status != 0 or IMPOSSIBLE <= record[INCREMENT] < math.inf:
                break
            status = NO_PARTICLE_LEFT
            lost, line = record[INVALID], record[INVALID_LINE]
        if status == 0:
            if line > 0:  # The reading was impossible, and invalid arguments had a part in that.
                record[INVALID], record[INVALID_LINE] = lost, line
            record[VARIANCE] = _trace(job, frame[Frame.STEP.value])
            kept = frame[Frame.TARGET.value]
            _store(job, kept, given[ROW_TRANSITIONS] < 0)
            job[Job.ROWS.value] += 8 * width
            job[Job.RECORDS.value] += 8 * job[Job.RECORD_WIDTH.value]
            job[Job.LEFT.value] -= 1
    _keep(job, frame_address, kept, spare)
    return status
