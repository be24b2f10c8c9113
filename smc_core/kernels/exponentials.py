"""Exponentials of a tile, with the bits that `maths.exp` and `maths.exp_or_zero` give.

Each takes two passes, one for exp(x) = 2^k exp(r) and one for the series in r. Short loops overlap
in the processor, where one long chain of dependent steps would leave it waiting.
"""

from smc_core.kernels import maths
from smc_core.kernels.cache import kernel
from smc_core.kernels.opcodes import TILE
from smc_core.kernels.vectors import (
    VECTOR_BYTES,
    any_lane,
    fma,
    from_bits,
    load,
    select,
    splat,
    stack_room,
    store,
    to_bits,
)

_room_for_a_tile = stack_room(8 * TILE)


@kernel
def fill_exp(out: int, operands: tuple[int, int, int, int, int, int], count: int) -> None:
    """c exp(a b). `operands` holds their addresses, each followed by its mask."""
    a, a_moves, b, b_moves, c, c_moves = operands
    span, powers, squares = range(0, 8 * count, VECTOR_BYTES), _room_for_a_tile(), splat(0.0)
    for at in span:
        x = load(a + (at & a_moves)) * load(b + (at & b_moves))
        rest, power = maths.reduced(x)
        squares = fma(x, x, squares)
        store(out + at, rest)
        store(powers + at, from_bits(power << 52))
    if any_lane((squares > maths.MODERATE**2) | (squares != squares)):
        for at in span:
            x = load(a + (at & a_moves)) * load(b + (at & b_moves))
            store(out + at, maths.exp(x) * load(c + (at & c_moves)))
        return
    for at in span:
        value = to_bits(maths.exp_near_zero(load(out + at))) + to_bits(load(powers + at))
        store(out + at, from_bits(value) * load(c + (at & c_moves)))


@kernel
def fill_weight(out: int, operands: tuple[int, int, int, int], count: int) -> None:
    """`exp_or_zero(a - b)`."""
    a, a_moves, b, b_moves = operands
    span, scales = range(0, 8 * count, VECTOR_BYTES), _room_for_a_tile()
    for at in span:
        x = load(a + (at & a_moves)) - load(b + (at & b_moves))
        rest, power = maths.roughly_reduced(x)
        counts = x > maths.LEAST_EXPONENT
        store(out + at, select(counts, rest, 0.0))
        store(scales + at, select(counts, from_bits((power + 1023) << 52), 0.0))
    for at in span:
        store(out + at, maths.rough_exp_near_zero(load(out + at)) * load(scales + at))
