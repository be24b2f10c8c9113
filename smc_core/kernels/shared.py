"""Carry out a program's first section, on the numbers that all particles share.

A model of memories is little else, and most of its instructions are plain arithmetic. Those are
done here on one number, not on a whole vector, with the same bits for a result.
"""

import math

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.instructions import recall, run_instructions
from smc_core.kernels.opcodes import WIDTH, Frame, Op, Region
from smc_core.kernels.vectors import (
    VECTOR_BYTES,
    Pointer,
    floats,
    floor,
    fma,
    load,
    store,
    word,
    words,
)


@inline
def _place(bases: tuple[int, int], operand: int) -> int:
    """The address of a constant or a scalar, as the operands of plain arithmetic are."""
    base = bases[1] if operand & 7 == Region.SCALAR else bases[0]
    return base + VECTOR_BYTES * (operand >> 3)


@inline
def _number(bases: tuple[int, int], operand: int) -> float:
    return float(floats(_place(bases, operand))[0])


@kernel
def run_shared(frame: Pointer, start: int, end: int) -> None:
    """Run the instructions between two addresses."""
    bases = frame[Frame.BASE + Region.CONSTANT], frame[Frame.BASE + Region.SCALAR]
    for place in range(start, end, 8 * WIDTH):
        code = words(place)
        op, out = code[0], _place(bases, code[1])
        # An operation on the whole cloud, such as resampling, takes a column.
        a = _number(bases, code[2]) if op < Op.COUNT else 0.0
        if op == Op.READ:
            store(out, floats(frame[code[5] & 63])[code[5] >> 6])
        elif op == Op.WRITE:
            floats(frame[code[5] & 63])[code[5] >> 6] = a
        elif op == Op.ADD:
            store(out, a + _number(bases, code[3]))
        elif op == Op.SUB:
            store(out, a - _number(bases, code[3]))
        elif op == Op.MUL:
            store(out, a * _number(bases, code[3]))
        elif op == Op.DIV:
            store(out, a / _number(bases, code[3]))
        elif op == Op.FMA or op == Op.FNMA:
            x = load(_place(bases, code[2])) * (1.0 if op == Op.FMA else -1.0)
            store(out, fma(x, load(_place(bases, code[3])), load(_place(bases, code[4]))))
        elif op == Op.LESS:
            store(out, 1.0 if a < _number(bases, code[3]) else 0.0)
        elif op == Op.LESS_EQUAL:
            store(out, 1.0 if a <= _number(bases, code[3]) else 0.0)
        elif op == Op.EQUAL:
            store(out, 1.0 if a == _number(bases, code[3]) else 0.0)
        elif op == Op.MIN:
            b = _number(bases, code[3])
            store(out, a if (a < b) | (a != a) else b)
        elif op == Op.MAX:
            b = _number(bases, code[3])
            store(out, a if (a > b) | (a != a) else b)
        elif op == Op.WHERE:
            store(out, _number(bases, code[3] if a != 0.0 else code[4]))
        elif op == Op.WHERE_LESS:
            store(out, _number(bases, code[4] if a < _number(bases, code[3]) else code[5]))
        elif op == Op.FINITE_OR:
            store(out, a if abs(a) < math.inf else _number(bases, code[3]))
        elif op == Op.ABS:
            store(out, abs(a))
        elif op == Op.SQRT:
            store(out, math.sqrt(a))
        elif op == Op.FLOOR:
            store(out, floor(load(_place(bases, code[2]))))
        elif op == Op.RECALL:
            offset, size = _number(bases, code[3]), _number(bases, code[4])
            store(out, recall(frame[Frame.ARRAYS.value], a, offset, size))
        else:
            run_instructions(frame, place, place + 8 * WIDTH, word(0), word(1))
