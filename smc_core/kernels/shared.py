"""Carry out instructions on single numbers: those that all particles share, or a lone particle's.

A model of memories is little but shared numbers, and an exact filter has one particle. Most of
their instructions are plain arithmetic. Those are done here on one number, not on a whole vector,
with the same bits for a result.
"""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.instructions import call_instructions, recall
from smc_core.kernels.opcodes import WIDTH, Frame, Op
from smc_core.kernels.vectors import (
    VECTOR_BYTES,
    Pointer,
    floats,
    floor,
    fma,
    lane,
    splat,
    store,
    word,
    words,
)


@inline
def _place(frame: Pointer, operand: int) -> int:
    region = operand & 7
    return int(frame[Frame.CURSOR + region] + (operand >> 3) * frame[Frame.STRIDE + region])


@inline
def _number(frame: Pointer, operand: int) -> float:
    return float(floats(_place(frame, operand))[0])


@inline
def _fused(a: float, b: float, c: float) -> float:
    return float(lane(fma(a, b, c), 0))


@kernel
def run_shared(frame: Pointer, start: int, end: int) -> None:
    """Run the instructions between two addresses: a program's first section, or all its sections
    if there is one particle. A result then fills only its first lane, since no other is used.
    """
    is_alone = frame[Frame.PARTICLES.value] == 1
    # The sums of a `DOT` or of `MOMENTS` stand a vector apart, as there is one tile.
    second, third = VECTOR_BYTES // 8, 2 * VECTOR_BYTES // 8
    for place in range(start, end, 8 * WIDTH):
        code = words(place)
        op, out, first = code[0], _place(frame, code[1]), _place(frame, code[2])
        a = floats(first)[0]
        if op == Op.READ:
            value = floats(frame[code[5] & 63])[code[5] >> 6]
        elif op == Op.WRITE:
            floats(frame[code[5] & 63])[code[5] >> 6] = a
            continue
        elif op == Op.ADD:
            value = a + _number(frame, code[3])
        elif op == Op.SUB:
            value = a - _number(frame, code[3])
        elif op == Op.MUL:
            value = a * _number(frame, code[3])
        elif op == Op.DIV:
            value = a / _number(frame, code[3])
        elif op == Op.FMA:
            value = _fused(a, _number(frame, code[3]), _number(frame, code[4]))
        elif op == Op.FNMA:
            value = _fused(a * -1.0, _number(frame, code[3]), _number(frame, code[4]))
        elif op == Op.ADD_SQUARE:
            value = _fused(a * _number(frame, code[3]), a, _number(frame, code[4]))
        elif op == Op.LESS:
            value = 1.0 if a < _number(frame, code[3]) else 0.0
        elif op == Op.LESS_EQUAL:
            value = 1.0 if a <= _number(frame, code[3]) else 0.0
        elif op == Op.EQUAL:
            value = 1.0 if a == _number(frame, code[3]) else 0.0
        elif op == Op.MIN:
            b = _number(frame, code[3])
            value = a if (a < b) | (a != a) else b
        elif op == Op.MAX:
            b = _number(frame, code[3])
            value = a if (a > b) | (a != a) else b
        elif op == Op.WHERE:
            value = _number(frame, code[3] if a != 0.0 else code[4])
        elif op == Op.WHERE_LESS:
            value = _number(frame, code[4] if a < _number(frame, code[3]) else code[5])
        elif op == Op.FINITE_OR:
            value = a if abs(a) < math.inf else _number(frame, code[3])
        elif op == Op.GUARD:
            value = a if abs(_number(frame, code[3])) < math.inf else math.nan
        elif op == Op.NONNEGATIVE:
            value = a if a >= 0.0 else math.nan
        elif op == Op.COPY:
            value = a
        elif op == Op.ABS:
            value = abs(a)
        elif op == Op.SQRT:
            value = math.sqrt(a)
        elif op == Op.FLOOR:
            value = lane(floor(a), 0)
        elif op == Op.LOG:
            value = 0.0 if a == 1.0 else lane(maths.log(splat(a)), 0)
        elif op == Op.WEIGHT and a - _number(frame, code[3]) == 0.0:
            value = 1.0
        elif op == Op.RECALL:
            offset, size = _number(frame, code[3]), _number(frame, code[4])
            value = recall(frame[Frame.ARRAYS.value], a, offset, size)
        elif op == Op.COUNT:
            value = float(frame[Frame.PARTICLES.value])
        # A first section has no sums over particles, so these are of a lone one.
        elif op == Op.LARGEST or op == Op.JOIN_LARGEST:
            value = a if a == a else -math.inf
        elif op == Op.DOT:
            value, floats(out)[second] = a * _number(frame, code[3]), a
        elif op == Op.MOMENTS:
            x = _number(frame, code[3]) - _number(frame, code[4])
            term = a * x
            value, term, x = (a, term, x) if term == term else (0.0, 0.0, 0.0)
            floats(out)[second], floats(out)[third] = term, term * x
        elif op == Op.JOIN_SUM:
            value = floats(first)[second * code[5]] + 0.0
        elif op == Op.JOIN_RATIO:
            value = (floats(first)[second * code[5]] + 0.0) / (a + 0.0)
        else:
            call_instructions(frame, place, place + 8 * WIDTH, word(0), word(1))
            continue
        if is_alone:
            floats(out)[0] = value
        else:
            store(out, value)
