"""Carry out a run of instructions on one tile of particles.

An operand is an address and a mask. The mask is all ones where each particle has its own
value, and zero where they share one vector, so that one loop serves every mixture of the two.
"""

import math

from smc_core.kernels import maths, samplers
from smc_core.kernels.cache import entry, inline, kernel
from smc_core.kernels.exponentials import fill_exp, fill_weight
from smc_core.kernels.lanewise import call_routine, fill_lanewise, fill_log_tail_ratio
from smc_core.kernels.opcodes import WIDTH, Call, Frame, Op, Region
from smc_core.kernels.philox import Source
from smc_core.kernels.quantiles import quantile
from smc_core.kernels.reductions import join_largest, join_sum, reduce_tile
from smc_core.kernels.resampling import choose_ancestors
from smc_core.kernels.vectors import (
    VECTOR_BYTES,
    Pointer,
    absolute,
    address_of,
    call_with_5,
    floats,
    floor,
    fma,
    gather,
    lane_numbers,
    load,
    select,
    sqrt,
    store,
    to_bits,
    words,
)


@inline
def _address(frame: Pointer, operand: int) -> int:
    region = operand & 7
    return int(frame[Frame.CURSOR + region] + (operand >> 3) * frame[Frame.STRIDE + region])


@inline
def _moves(operand: int) -> int:
    """An operand's mask: all ones if it has a value for each particle, and else zero."""
    return -1 if operand & 7 >= Region.REGISTER else 0


@inline
def _source(frame: Pointer, site: int) -> Source:
    step = frame[Frame.STEP.value]
    later = frame[Frame.TRANSITION.value] | (step >> 32) << 24
    return frame[Frame.SEED.value], site | frame[Frame.ROLE.value] << 19, step, later


@inline
def recall(cells: int, index: float, offset: float, size: float) -> float:
    return floats(cells)[int(offset) + int(index)] if cells and 0 <= index < size else 0.0


@kernel
def _gather(out: int, table: int, size: int, indices: int, moves: int, count: int) -> None:
    for at in range(0, 8 * count, VECTOR_BYTES):
        index = floor(load(indices + (at & moves)))
        inside = (index >= 0.0) & (index < size)
        whole = to_bits(select(inside, index, 0.0) + maths.ROUNDER) & 0xFFFFFFFF
        store(out + at, select(inside, gather(table, whole), math.nan))


@kernel
def _running_total(out: int, column: int, labels: int, size: int) -> None:
    total, label = 0.0, math.nan
    for i in range(size):
        total = floats(column)[i] + (total if floats(labels)[i] == label else 0.0)
        floats(out)[i], label = total, floats(labels)[i]


@inline
def _on_whole_cloud(frame: Pointer, op: int, out: int, a: int, b: int, c: int, extra: int) -> None:
    size, work = frame[Frame.PARTICLES.value], frame[Frame.WORK.value]
    shares, gap = frame[Frame.STRIDE + Region.PARTIAL], frame[Frame.STRIDE + Region.SPILL]
    if op == Op.COUNT:
        store(out, size)
    elif op == Op.JOIN_SUM:
        store(out, join_sum(a + extra * shares, shares))
    elif op == Op.JOIN_LARGEST:
        store(out, join_largest(a, shares))
    elif op == Op.JOIN_RATIO:
        store(out, join_sum(a + extra * shares, shares) / join_sum(a, shares))
    elif op == Op.QUANTILE:
        store(out, quantile((a, b, c), size, floats(_address(frame, extra))[0], work, gap))
    elif op == Op.RUNNING_TOTAL:
        _running_total(out, a, b, size)
    elif op == Op.ROUTINE:
        call_routine(words(extra)[Call.FUNCTION.value], frame, extra)
    else:
        choose_ancestors(int(floats(b)[0]), out, size, a, size, work, gap, _source(frame, extra))


@inline
def call_instructions(frame: Pointer, start: int, end: int, first: int, count: int) -> None:
    """`run_instructions`, by its address, so that it is compiled only once."""
    call_with_5(frame[Frame.INSTRUCTIONS.value], address_of(frame), start, end, first, count)


@entry
def run_instructions(frame_address: int, start: int, end: int, first: int, count: int) -> int:
    """Run the instructions between two addresses on `count` particles from number `first`."""
    frame, span = words(frame_address), range(0, 8 * count, VECTOR_BYTES)
    for place in range(start, end, 8 * WIDTH):
        code = words(place)
        op, out, extra = code[0], _address(frame, code[1]), code[5]
        a, b, c = _address(frame, code[2]), _address(frame, code[3]), _address(frame, code[4])
        i, j, k = _moves(code[2]), _moves(code[3]), _moves(code[4])
        if op == Op.READ and extra & 63 == Frame.VECTORS:
            store(out, load(frame[Frame.VECTORS.value] + VECTOR_BYTES * (extra >> 6)))
        elif op == Op.READ:
            store(out, floats(frame[extra & 63])[extra >> 6])
        elif op == Op.WRITE:
            floats(frame[extra & 63])[extra >> 6] = floats(a)[0]
        elif op == Op.RECALL:
            store(out, recall(frame[Frame.ARRAYS.value], floats(a)[0], floats(b)[0], floats(c)[0]))
        elif op == Op.ADD:
            for at in span:
                store(out + at, load(a + (at & i)) + load(b + (at & j)))
        elif op == Op.SUB:
            for at in span:
                store(out + at, load(a + (at & i)) - load(b + (at & j)))
        elif op == Op.MUL:
            for at in span:
                store(out + at, load(a + (at & i)) * load(b + (at & j)))
        elif op == Op.DIV:
            for at in span:
                store(out + at, load(a + (at & i)) / load(b + (at & j)))
        elif op == Op.FMA:
            for at in span:
                store(out + at, fma(load(a + (at & i)), load(b + (at & j)), load(c + (at & k))))
        elif op == Op.FNMA:
            for at in span:
                x = load(a + (at & i)) * -1.0
                store(out + at, fma(x, load(b + (at & j)), load(c + (at & k))))
        elif op == Op.ADD_SQUARE:
            for at in span:
                x = load(a + (at & i))
                store(out + at, fma(x * load(b + (at & j)), x, load(c + (at & k))))
        elif op == Op.LESS:
            for at in span:
                store(out + at, select(load(a + (at & i)) < load(b + (at & j)), 1.0, 0.0))
        elif op == Op.LESS_EQUAL:
            for at in span:
                store(out + at, select(load(a + (at & i)) <= load(b + (at & j)), 1.0, 0.0))
        elif op == Op.EQUAL:
            for at in span:
                store(out + at, select(load(a + (at & i)) == load(b + (at & j)), 1.0, 0.0))
        elif op == Op.MIN:
            for at in span:
                x, y = load(a + (at & i)), load(b + (at & j))
                store(out + at, select((x < y) | (x != x), x, y))
        elif op == Op.MAX:
            for at in span:
                x, y = load(a + (at & i)), load(b + (at & j))
                store(out + at, select((x > y) | (x != x), x, y))
        elif op == Op.WHERE:
            for at in span:
                chosen = load(a + (at & i)) != 0.0
                store(out + at, select(chosen, load(b + (at & j)), load(c + (at & k))))
        elif op == Op.WHERE_LESS:
            d, m = _address(frame, extra), _moves(extra)
            for at in span:
                chosen = load(a + (at & i)) < load(b + (at & j))
                store(out + at, select(chosen, load(c + (at & k)), load(d + (at & m))))
        elif op == Op.FINITE_OR:
            for at in span:
                x = load(a + (at & i))
                store(out + at, select(absolute(x) < math.inf, x, load(b + (at & j))))
        elif op == Op.GUARD:
            for at in span:
                finite = absolute(load(b + (at & j))) < math.inf
                store(out + at, select(finite, load(a + (at & i)), math.nan))
        elif op == Op.NONNEGATIVE:
            for at in span:
                x = load(a + (at & i))
                store(out + at, select(x >= 0.0, x, math.nan))
        elif op == Op.COPY:
            for at in span:
                store(out + at, load(a + (at & i)))
        elif op == Op.ABS:
            for at in span:
                store(out + at, absolute(load(a + at)))
        elif op == Op.SQRT:
            for at in span:
                store(out + at, sqrt(load(a + at)))
        elif op == Op.FLOOR:
            for at in span:
                store(out + at, floor(load(a + at)))
        elif op == Op.EXP:
            fill_exp(out, (a, i, b, j, c, k), count)
        elif op == Op.WEIGHT:
            fill_weight(out, (a, i, b, j), count)
        elif op == Op.LOG:
            for at in span:
                store(out + at, maths.log(load(a + at)))
        elif op == Op.LOG1P:
            for at in span:
                store(out + at, maths.log1p(load(a + at)))
        elif op == Op.LOGISTIC:
            for at in span:
                store(out + at, maths.logistic(load(a + at)))
        elif op == Op.NDTR:
            for at in span:
                store(out + at, maths.ndtr(load(a + at)))
        elif op == Op.INDEX:
            for at in span:
                store(out + at, lane_numbers() + (first + at // 8))
        elif op <= Op.MOMENTS:
            reduce_tile(op, out, frame[Frame.STRIDE + Region.PARTIAL], (a, i, b, j, c, k), count)
        elif op == Op.NORMAL:
            samplers.fill_normal(out, (a, i, b, j, c, k), _source(frame, extra), first, count)
        elif op == Op.UNIFORM:
            samplers.fill_uniform(out, _source(frame, extra), first, count)
        elif op == Op.GAMMA:
            samplers.fill_gamma(out, a, i, _source(frame, extra), first, count)
        elif op <= Op.VON_MISES:
            samplers.fill_by_rejection(op, out, (a, i, b, j), _source(frame, extra), first, count)
        elif op >= Op.COUNT:
            _on_whole_cloud(frame, op, out, a, b, c, extra)
        else:
            if op == Op.CELL:
                _gather(out, frame[Frame.TABLES.value], extra, a, i, count)
            elif op == Op.GATHER:
                _gather(out, a - 8 * first, frame[Frame.PARTICLES.value], b, j, count)
            elif op == Op.LOG_TAIL_RATIO:
                d, m = _address(frame, extra), _moves(extra)
                fill_log_tail_ratio(out, (a, i, b, j, c, k, d, m), count)
            else:
                fill_lanewise(op, extra, out, (a, i, b, j, c, k), count)
            if count == 1 and not _moves(code[1]):
                store(out, floats(out)[0])
    return 0
