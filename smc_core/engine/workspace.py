"""Scratch memory, which belongs to a thread and not to a filter, and the threads that help."""

import os
import threading
import weakref
from contextlib import suppress
from functools import cache

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.program import Array, Program, address_of, aligned
from smc_core.kernels.brief import Block
from smc_core.kernels.cache import entry_address
from smc_core.kernels.interpreter import assist, run
from smc_core.kernels.opcodes import Frame
from smc_core.kernels.stepping import advance
from smc_core.kernels.thread_pool import MOST_THREADS, Board

_OPEN, _STALLS = Board.OPEN.value, Board.STALLS.value
_RUN_WORDS = [Frame[name].value for name in ("PARTICLES", "THREAD_POOL", "SOURCE", "ROW", "OUT")]
#: A thread does not keep more scratch than this between calls. One such block is kept, in `_SPARE`,
#: for whichever thread needs it next.
MOST_OWN = 2**25
_SPARE: list[NDArray[np.int64]] = []


class Workspace(threading.local):
    """A frame, then room for the engine's loop. It grows to the largest filter that it serves."""

    def __init__(self) -> None:
        self._own = aligned(1 << 16).view(np.int64)
        self._use(self._own)

    def _use(self, memory: NDArray[np.int64]) -> None:
        self._memory = memory
        self.address: int = self._memory.ctypes.data
        self._memory[Frame.LIMIT] = self.address + self._memory.nbytes

    def grow(self, lacking: int) -> None:
        needed = self._memory.nbytes + lacking
        self._use(self._own)  # so that a block which is too small is freed first
        size = needed + lacking // 8 + 4096
        if size > MOST_OWN:
            with suppress(IndexError):
                if (spare := _SPARE.pop()).nbytes >= needed:
                    self._use(spare)
                    return
                del spare
        self._use(aligned(size).view(np.int64))
        if size <= MOST_OWN:
            self._own = self._memory

    def release(self) -> None:
        """Give up a large block, or a server's every thread would come to hold one."""
        if self._memory is not self._own:
            memory = self._memory
            self._use(self._own)
            _SPARE[:] = [memory]

    def run(
        self, program: Program, size: int, source: int, column: int, row: int, out: int
    ) -> None:
        """Run a program that only sums over `size` particles, whose columns start at `source` and
        are `column` bytes apart. It reads the numbers at `row`, and writes those at `out`."""
        while True:
            frame = self._memory.data
            for word, value in zip(_RUN_WORDS, (size, 0, source, row, out), strict=True):
                frame[word] = value
            lacking = run(self.address, program.address, self.address + 8 * Frame.SIZE, column)
            if not lacking:
                self.release()
                return
            self.grow(lacking)


_BRIEF_BLOCK = aligned(2**21).view(np.int64)


@cache
def brief_block() -> int:
    """The address of the scratch that all brief steps share. Most of it is never touched."""
    address = address_of(_BRIEF_BLOCK)
    _BRIEF_BLOCK[Block.ADVANCE] = entry_address(advance, 2)
    _BRIEF_BLOCK[Block.FRAME + Frame.LIMIT] = address + _BRIEF_BLOCK.nbytes
    return address


class SecondHomes:
    """Memory in which busy filters hold their clouds at every other step.

    A step must leave its source whole, in case it fails. With one home, its result is then copied
    back, which is a tenth of a simple model's time. The process lends only so much for this.
    """

    MOST_BYTES = 2**25

    def __init__(self) -> None:
        self._lent = 0

    def take(self, size: int) -> Array | None:
        if self._lent + size > self.MOST_BYTES:
            return None
        memory = aligned(size)
        self._lent += size
        weakref.finalize(memory, self._give_back, size)
        return memory

    def _give_back(self, size: int) -> None:
        self._lent -= size


def usable_cores() -> int:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    usable = len(cores) if cores else os.cpu_count() or 1
    return int(os.environ.get("NUMBA_NUM_THREADS") or usable)


class ThreadPool:
    """Threads that share the work on one large cloud at a time."""

    def __init__(self) -> None:
        self._helpers = min(usable_cores(), MOST_THREADS) - 1
        self._busy = threading.Lock()
        memory = aligned(8 * Board.SIZE).view(np.int64)
        self._board, self._address = memory.data, memory.ctypes.data
        #: A lock for each helper that has had nothing to do: releasing it wakes the helper.
        self._asleep: list[threading.Lock] = []
        self._started = self._resting = 0

    def acquire(self) -> int:
        """The address of the pool's shared `Board`, held until `release`; 0 if it is not free."""
        self._resting = max(self._resting - 1, 0)
        if self._helpers < 1 or self._resting or not self._busy.acquire(blocking=False):
            return 0
        self._board[_OPEN] = 1
        while self._started < self._helpers:
            self._started += 1
            arguments = (self._started,)
            threading.Thread(None, self._serve, "motes-pool", arguments, daemon=True).start()
        while self._asleep:
            self._asleep.pop().release()
        return int(self._address)

    def release(self) -> None:
        self._board[_OPEN] = 0
        if self._board[_STALLS]:
            # The cores are busy, and then helpers cost more than they give.
            self._board[_STALLS], self._resting = 0, 30
        self._busy.release()

    def _serve(self, helper: int) -> None:
        frame, alarm = aligned(8 * Frame.SIZE), threading.Lock()
        while alarm.acquire():
            assist(self._address, frame.ctypes.data, helper)
            self._asleep.append(alarm)


WORKSPACE, SECOND_HOMES, THREAD_POOL = Workspace(), SecondHomes(), ThreadPool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=THREAD_POOL.__init__)  # type: ignore[misc]
