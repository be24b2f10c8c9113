"""How threads share the tiles of one run: a board in memory, from which each claims parts.

The leader waits only for parts that were claimed, never for a helper to arrive.
Which thread takes a tile has no effect on any number.
"""

from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba import types

from smc_core.kernels.cache import kernel
from smc_core.kernels.vectors import primitive, words


class Board(IntEnum):
    UNCLAIMED = 0
    UNFINISHED = 8
    OPEN = 16  # set by the leader for as long as it wants help
    FRAME = 17
    START = 18
    END = 19
    STALLS = 20  # times that the leader waited for a helper who had lost its core
    SIZE = 24


#: Turns of a waiting loop that take some hundreds of microseconds, far longer than any part.
_PATIENCE = 1_000_000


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


@kernel
def post(crew: int, frame: int, start: int, end: int, parts: int) -> None:
    board = words(crew)
    board[Board.FRAME.value], board[Board.START.value], board[Board.END.value] = frame, start, end
    _add(crew + 8 * Board.UNFINISHED, parts)
    _add(crew + 8 * Board.UNCLAIMED, parts)


@kernel
def claim(crew: int) -> int:
    """The number of a part that is now ours, or -1 when none is left."""
    while True:
        left: int = _read(crew + 8 * Board.UNCLAIMED)
        if left == 0 or _swap_if(crew + 8 * Board.UNCLAIMED, left, left - 1) == left:
            return left - 1


@kernel
def finish(crew: int) -> None:
    _add(crew + 8 * Board.UNFINISHED, -1)


@kernel
def wait_until_done(crew: int) -> None:
    turns = 0
    while _read(crew + 8 * Board.UNFINISHED) > 0:
        turns += 1
    words(crew)[Board.STALLS.value] += turns > _PATIENCE


@kernel
def wait_for_work(crew: int) -> tuple[int, int, int, int]:
    """A claimed part with its leader's frame and section; the part is -1 once the board closes."""
    part = -1
    while part < 0 and _read(crew + 8 * Board.OPEN) != 0:
        part = claim(crew)
    board = words(crew)
    return part, board[Board.FRAME.value], board[Board.START.value], board[Board.END.value]
