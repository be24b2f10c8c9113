"""How threads share the tiles of one run: a board in memory, from which each claims parts.

The leader claims from the front and its helpers from the back, so a tile mostly stays in one
core's cache. The leader waits only for parts that were claimed, never for a helper to arrive.
Which thread takes a tile has no effect on any number.
"""

from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba import types

from smc_core.kernels.cache import inline
from smc_core.kernels.vectors import primitive, words

MOST_THREADS = 8
#: Spins of a waiting loop, of about a nanosecond each: for a part that is overdue, and for the
#: leader's next call, which in a loop over readings comes sooner than a thread can be woken.
_PATIENCE, _LINGER = 1_000_000, 200_000
_BACK = 1 << 32


class Board(IntEnum):
    UNCLAIMED = 0  # the first part that is left, plus _BACK times the one after the last
    FRAME = 1
    START = 2
    END = 3
    OPEN = 4  # set by the leader for as long as it wants help
    UNFINISHED = 16
    STALLS = 32  # times that the leader waited for a helper that had lost its core
    SIZE = 48


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


@primitive(types.int64, types.int64)
def _read(builder: Any, address: Any) -> Any:
    return builder.load_atomic(_pointer(builder, address), "acquire", 8)


@primitive(types.int64, types.int64, types.int64)
def _add(builder: Any, address: Any, value: Any) -> Any:
    return builder.atomic_rmw("add", _pointer(builder, address), value, "acq_rel")


@primitive(types.int64, types.int64, types.int64, types.int64)
def _swap_if(builder: Any, address: Any, expected: Any, value: Any) -> Any:
    outcome = builder.cmpxchg(_pointer(builder, address), expected, value, "acq_rel", "acquire")
    return builder.extract_value(outcome, 0)


@inline
def try_lock(address: int) -> bool:
    """Whether the word at this address was free. If so, it is now ours until `unlock`."""
    return bool(_swap_if(address, 0, 1) == 0)


@inline
def unlock(address: int) -> None:
    _add(address, -1)


@inline
def post(pool: int, frame: int, start: int, end: int, parts: int) -> None:
    """Offer the instructions from `start` to `end` to the pool, in `parts` groups of tiles."""
    board = words(pool)
    board[Board.FRAME.value], board[Board.START.value], board[Board.END.value] = frame, start, end
    _add(pool + 8 * Board.UNFINISHED, parts)
    _add(pool + 8 * Board.UNCLAIMED, parts * _BACK - _read(pool + 8 * Board.UNCLAIMED))


@inline
def claim(pool: int, leads: bool) -> int:
    """The number of a part that is now ours, or -1 when none is left."""
    while True:
        left: int = _read(pool + 8 * Board.UNCLAIMED)
        front, back = left % _BACK, left // _BACK
        if front == back:
            return -1
        if _swap_if(pool + 8 * Board.UNCLAIMED, left, left + (1 if leads else -_BACK)) == left:
            return front if leads else back - 1


@inline
def finish(pool: int, parts: int) -> None:
    _add(pool + 8 * Board.UNFINISHED, -parts)


@inline
def wait_until_done(pool: int) -> None:
    spins = 0
    while _read(pool + 8 * Board.UNFINISHED) > 0:
        spins += 1
    words(pool)[Board.STALLS.value] += spins > _PATIENCE


@inline
def wait_for_work(pool: int) -> tuple[int, int, int, int]:
    """A claimed part with its leader's frame and section; the part is -1 if no more is coming."""
    part, idle = -1, 0
    while part < 0 and idle < _LINGER:
        part = claim(pool, False)
        idle = 0 if _read(pool + 8 * Board.OPEN) else idle + 1
    board = words(pool)
    return part, board[Board.FRAME.value], board[Board.START.value], board[Board.END.value]
