"""Uniform and normal numbers as a function of a key and a counter.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011, "Parallel random numbers:
as easy as 1, 2, 3"). The key is the stream's seed, and the counter says which particle, draw,
step and transition a number is for. Nothing is kept between calls.
"""

import math

from smc_core.kernels.cache import inline
from smc_core.kernels.maths import economised, rough_minus_log
from smc_core.kernels.vectors import (
    Vector,
    fma,
    from_bits,
    lane_words,
    splat_word,
    sqrt,
    to_bits,
    word,
)

#: (seed, site, step, transition): everything in a counter but the particle.
Source = tuple[int, int, int, int]
#: Four words of 32 bits, each in the low half of its lanes.
Counter = tuple[Vector, Vector, Vector, Vector]
#: Added to a site for each further attempt of a rejection sampler.
ATTEMPT = 1 << 24

_LOW = 0xFFFFFFFF
# Good to ten digits, which is finer than the 22 bits that an angle has.
_sine_series, _cosine_series = (
    economised([(-1) ** k / math.factorial(2 * k + odd) for k in range(12)], 0, 0.617, 5)
    for odd in (1, 0)
)


@inline
def _round(counter: Counter, keys: tuple[int, int], number: int) -> Counter:
    a, b, c, d = counter
    low_key, high_key = keys[0] + number * 0x9E3779B9, keys[1] + number * 0xBB67AE85
    left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
    return (right >> 32) ^ b ^ low_key, right, (left >> 32) ^ d ^ high_key, left


@inline
def _five_rounds(counter: Counter, keys: tuple[int, int], first: int) -> Counter:
    """Written out, so that what all particles share is computed outside the caller's loop."""
    counter = _round(_round(counter, keys, first), keys, first + 1)
    return _round(_round(_round(counter, keys, first + 2), keys, first + 3), keys, first + 4)


@inline
def random_bits(source: Source, first: int, attempt: int) -> tuple[Vector, Vector]:
    """128 bits for each of the particles from `first` on, as two vectors."""
    seed, site, step, transition = source
    own, keys = splat_word(site + attempt * ATTEMPT), (seed & _LOW, (seed >> 32) & _LOW)
    counter = lane_words() + first, own, splat_word(step), splat_word(transition)
    a, b, c, d = _five_rounds(_five_rounds(counter, keys, word(0)), keys, word(5))
    return (a << 32) | (b & _LOW), (c << 32) | (d & _LOW)


@inline
def uniform(bits: Vector) -> Vector:
    """The top 52 bits as a number strictly between 0 and 1."""
    return from_bits((bits >> 12) | 0x3FF0000000000000) - (1 - 2.0**-53)


@inline
def normal_pair(bits: Vector) -> tuple[Vector, Vector]:
    """Two independent normals by Box and Muller's method, reaching 7.5 standard deviations.

    The top 40 bits give the radius, 22 an angle within a quarter turn, and two the signs.
    """
    return turned(sqrt(half_square(bits)), bits)


@inline
def half_square(bits: Vector) -> Vector:
    """Half the square of a pair's radius."""
    return rough_minus_log(uniform((bits & -(1 << 24)) | (1 << 23)))


@inline
def turned(radius: Vector, bits: Vector) -> tuple[Vector, Vector]:
    """The point at the bits' angle, and sqrt(2) `radius` from the origin."""
    fraction = from_bits(((bits & 0xFFFFFC) << 28) | 0x3FF0000020000000)
    angle = fma(fraction, math.pi / 2, -0.75 * math.pi)
    square = angle * angle
    # The series are short near zero; their sum and difference turn the point by an eighth.
    sine, cosine = angle * _sine_series(square), _cosine_series(square)
    x, y = radius * (cosine - sine), radius * (cosine + sine)
    return from_bits(to_bits(x) ^ (bits << 63)), from_bits(to_bits(y) ^ ((bits >> 1) << 63))
