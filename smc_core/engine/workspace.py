"""Scratch memory, which belongs to a thread and not to a filter, and the thread that helps."""

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from smc_core.graph.program import aligned
from smc_core.kernels.crew import Board
from smc_core.kernels.interpreter import REGISTER_BYTES, assist
from smc_core.kernels.opcodes import Frame


class Workspace(threading.local):
    """A frame, then room for the engine's loop. It grows to the largest filter that it serves."""

    def __init__(self) -> None:
        self._allocate(1 << 16)

    def _allocate(self, size: int) -> None:
        self._memory = aligned(size).view(np.int64)
        self.address: int = self._memory.ctypes.data
        self._memory[Frame.LIMIT] = self.address + self._memory.nbytes

    def grow(self, lacking: int) -> None:
        self._allocate(self._memory.nbytes + lacking + lacking // 8 + 4096)


class Crew:
    """Threads that lend a hand with one large cloud at a time."""

    def __init__(self) -> None:
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        usable = len(cores) if cores else os.cpu_count() or 1
        self.size = min(int(os.environ.get("NUMBA_NUM_THREADS") or usable), 8) - 1
        self._busy = threading.Lock()
        self._calls: queue.SimpleQueue[tuple[np.ndarray, int]] = queue.SimpleQueue()
        self._started = self._resting = 0

    @contextmanager
    def board(self, registers: int) -> Iterator[int]:
        """The address of an open board, or 0 if no helper is to be had."""
        self._resting = max(self._resting - 1, 0)
        if self.size < 1 or self._resting or not self._busy.acquire(blocking=False):
            yield 0
            return
        board = aligned(8 * Board.SIZE).view(np.int64)
        board[Board.OPEN] = 1
        try:
            while self._started < self.size:
                threading.Thread(target=self._serve, name="motes-crew", daemon=True).start()
                self._started += 1
            for _ in range(self.size):
                self._calls.put((board, registers))
            yield board.ctypes.data
        finally:
            board[Board.OPEN] = 0
            if board[Board.STALLS]:
                # The cores are busy, and then helpers cost more than they give.
                self._resting = 30
            self._busy.release()

    def _serve(self) -> None:
        memory = aligned(0)
        while True:
            board, registers = self._calls.get()
            size = 8 * Frame.SIZE + REGISTER_BYTES * registers
            memory = memory if memory.nbytes >= size else aligned(size)
            assist(board.ctypes.data, memory.ctypes.data, memory.ctypes.data + 8 * Frame.SIZE)


WORKSPACE, CREW = Workspace(), Crew()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CREW.__init__)  # type: ignore[misc]
