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
)

#: (seed, site, step, transition): everything in a counter but the particle.
Source = tuple[int, int, int, int]
#: Added to a site for each further attempt of a rejection sampler.
ATTEMPT = 1 << 24

_LOW = 0xFFFFFFFF
# Good to ten digits, which is finer than the 22 bits that an angle has.
_sine_series, _cosine_series = (
    economised([(-1) ** k / math.factorial(2 * k + odd) for k in range(12)], 0, 0.617, 5)
    for odd in (1, 0)
)


@inline
def random_bits(source: Source, first: int, attempt: int) -> tuple[Vector, Vector]:
    """128 bits for each of the particles from `first` on, as two vectors."""
    seed, site, step, transition = source
    a, b = lane_words() + first, splat_word(site + attempt * ATTEMPT)
    c, d = splat_word(step), splat_word(transition)
    low_key, high_key = seed & _LOW, (seed >> 32) & _LOW
    for _ in range(10):
        left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (right >> 32) ^ b ^ low_key, right, (left >> 32) ^ d ^ high_key, left
        low_key, high_key = low_key + 0x9E3779B9, high_key + 0xBB67AE85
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
    radius = sqrt(rough_minus_log(uniform((bits & -(1 << 24)) | (1 << 23))))
    fraction = from_bits(((bits & 0xFFFFFC) << 28) | 0x3FF0000020000000)
    angle = fma(fraction, math.pi / 2, -0.75 * math.pi)
    square = angle * angle
    # The series are short near zero; their sum and difference turn the point by an eighth.
    sine, cosine = angle * _sine_series(square), _cosine_series(square)
    x, y = radius * (cosine - sine), radius * (cosine + sine)
    return from_bits(to_bits(x) ^ (bits << 63)), from_bits(to_bits(y) ^ ((bits >> 1) << 63))
