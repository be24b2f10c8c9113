"""Take one step of a few microseconds without giving up the GIL.

Releasing the GIL, and finding the thread's own scratch memory, add a twentieth to such a step. In a
server the GIL may also go to the thread that writes to disk, for far longer than the step takes.
So these steps share one block of scratch, which also stays in the processor's cache.
"""

from enum import IntEnum

from smc_core.kernels.cache import entry_with_gil
from smc_core.kernels.stepping import ROW_TRANSITIONS, Job
from smc_core.kernels.thread_pool import try_lock, unlock
from smc_core.kernels.vectors import call_with_2, floats, words


class Block(IntEnum):
    """The words of the shared scratch."""

    #: The GIL is not enough: a Python may have none, and SciPy's functions may issue warnings.
    LOCK = 0
    #: The address of `stepping.advance`.
    ADVANCE = 1
    FRAME = 8


@entry_with_gil
def step_briefly(job_address: int) -> int:
    """Point the job at the row and the record that follow it, and apply that row if it is brief.

    Returns 0 if it was applied. Otherwise nothing has changed, and it is left to `advance`.
    """
    job, row = words(job_address), job_address + 8 * Job.SIZE
    job[Job.ROWS.value], job[Job.RECORDS.value] = row, row + 8 * job[Job.ROW_WIDTH.value]
    job[Job.LEFT.value], block = 1, job[Job.BRIEF_BLOCK.value]
    if block == 0 or floats(row)[ROW_TRANSITIONS] > 1 or not try_lock(block + 8 * Block.LOCK):
        return 1
    status = call_with_2(words(block)[Block.ADVANCE.value], job_address, block + 8 * Block.FRAME)
    unlock(block + 8 * Block.LOCK)
    return int(status)
