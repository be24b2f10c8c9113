"""Elementary functions on vectors, right for infinities, zeros and NaN."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Chebyshev, Polynomial

from smc_core.kernels.cache import inline
from smc_core.kernels.vectors import (
    FLOATS,
    Vector,
    absolute,
    any_lane,
    fma,
    from_bits,
    polynomial,
    primitive,
    select,
    to_bits,
    write_polynomial,
)

#: Adding this rounds a small number to an integer, which then stands in the low bits.
ROUNDER = 1.5 * 2.0**52
#: Up to this size, a number's exponential neither overflows nor is subnormal.
MODERATE = 700.0
#: Below the exponential of this, a weight is zero.
LEAST_EXPONENT = -345.0
# log(2) in two parts, the first short enough that its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def economised(series: list[float], low: float, high: float, terms: int) -> Callable[..., Vector]:
    """A power series cut to `terms` in its Chebyshev form, which spreads the error evenly."""
    tail = Polynomial([0] * terms + series[terms:]).convert([low, high], Chebyshev)
    return polynomial(*(np.add(series[:terms], tail.truncate(terms).convert(kind=Polynomial).coef)))


_EXP = [1 / math.factorial(k + 1) for k in range(20)]
_exp_series, _short_exp_series = (economised(_EXP, -0.347, 0.347, terms) for terms in (11, 8))
_ATANH = [2 / (2 * k + 3) for k in range(20)]
_atanh_series, _rough_atanh_series = (economised(_ATANH, 0, 0.0295, terms) for terms in (7, 4))


def _mills_ratio(u: Vector) -> Vector:
    scale = (u + 1) / 2
    return scipy.special.erfcx(4 * (1 / scale - 1) / math.sqrt(2)) / (2 * scale)


@primitive(FLOATS, FLOATS)
def _mills_series(builder: Any, u: Any) -> Any:
    """It is fitted only when a kernel is compiled, so that an import needs no `scipy.special`."""
    fitted = np.polynomial.chebyshev.chebinterpolate(_mills_ratio, 23)
    return write_polynomial(builder, u, tuple(np.polynomial.chebyshev.cheb2poly(fitted)))


@inline
def reduced(x: Vector) -> tuple[Vector, Vector]:
    """r and k such that exp(x) = 2^k exp(r), with r small and k in the low bits of a word."""
    rounded = fma(x, 1 / math.log(2), ROUNDER)
    power = rounded - ROUNDER
    return fma(power, -_LOG2_LOW, fma(power, -_LOG2_HIGH, x)), to_bits(rounded)


@inline
def roughly_reduced(x: Vector) -> tuple[Vector, Vector]:
    rounded = fma(x, 1 / math.log(2), ROUNDER)
    return fma(rounded - ROUNDER, -math.log(2), x), to_bits(rounded)


@inline
def exp_near_zero(rest: Vector) -> Vector:
    return fma(_exp_series(rest), rest, 1.0)


@inline
def rough_exp_near_zero(rest: Vector) -> Vector:
    return fma(_short_exp_series(rest), rest, 1.0)


@inline
def _split_exp(x: Vector) -> tuple[Vector, Vector]:
    """exp(x) as a number near 1, and a power of two in the low bits of a word."""
    rest, power = reduced(x)
    return exp_near_zero(rest), power


@inline
def exp_or_zero(x: Vector) -> Vector:
    """exp(x) for x up to 0, to twelve digits, which is ample for a weight.

    It is zero for NaN, and below 1e-150, whose square would be subnormal.
    """
    rest, power = roughly_reduced(x)
    value = from_bits(to_bits(rough_exp_near_zero(rest)) + (power << 52))
    return select(x > LEAST_EXPONENT, value, 0.0)


@inline
def exp(x: Vector) -> Vector:
    """exp(x) = 2^k exp(r), with k = round(x / log 2), r = x - k log 2, and a series for exp(r)."""
    if not any_lane((absolute(x) > MODERATE) | (x != x)):
        value, power = _split_exp(x)
        return from_bits(to_bits(value) + (power << 52))
    x = select(x < -746.0, -746.0, x)
    value, power = _split_exp(select(x > 710.0, 710.0, x))
    # Scaling in two halves reaches both the subnormal numbers and the largest ones.
    biased = power + 2046
    half = biased >> 1
    return value * from_bits(half << 52) * from_bits((biased - half) << 52)


@inline
def _split_log(x: Vector) -> tuple[Vector, Vector]:
    """k and s such that log(x) = k log(2) + 2 atanh(s), with s small."""
    shifted = to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    power = from_bits((shifted >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    mantissa = from_bits((shifted & 0x000FFFFFFFFFFFFF) + _ROOT_HALF_BITS)
    return power, (mantissa - 1.0) / (mantissa + 1.0)


@inline
def log_of_normal(x: Vector) -> Vector:
    """The logarithm of a number that is positive, finite and not subnormal."""
    power, s = _split_log(x)
    return fma(power, math.log(2), s * fma(_atanh_series(s * s), s * s, 2.0))


@inline
def rough_minus_log(x: Vector) -> Vector:
    """-log(x) to ten digits, for an x that is positive, finite and not subnormal."""
    power, s = _split_log(x)
    return fma(power, -math.log(2), (s * -1.0) * fma(_rough_atanh_series(s * s), s * s, 2.0))


@inline
def log(x: Vector) -> Vector:
    tiny = x < 2.0**-1022
    if not any_lane(tiny | (x == math.inf) | (x != x)):
        return log_of_normal(x)
    value = log_of_normal(select(tiny, x * 2.0**64, x)) - select(tiny, 64 * math.log(2), 0.0)
    value = select(x < math.inf, value, x)
    return select(x > 0.0, value, select(x == 0.0, -math.inf, math.nan))


@inline
def log1p(x: Vector) -> Vector:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + select(lost == lost, lost, 0.0)


@inline
def logistic(x: Vector) -> Vector:
    small = exp(0.0 - absolute(x))
    return select(x < 0.0, small, 1.0) / (small + 1.0)


@inline
def ndtr(x: Vector) -> Vector:
    """The standard normal distribution function, with small relative error in the lower tail."""
    scale = 1.0 / fma(absolute(x), 0.25, 1.0)
    tail = exp(x * x * -0.5) * scale * _mills_series(fma(scale, 2.0, -1.0))
    return select(x > 0.0, 1.0 - tail, tail)
