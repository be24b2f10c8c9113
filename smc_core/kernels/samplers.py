"""Samplers that fill a tile of particles. An invalid argument gives NaN.

Gamma is Marsaglia and Tsang (2000), Poisson and binomial are Hormann's (1993) transformed
rejection with inversion for small means, and von Mises is Best and Fisher (1979).
"""

import math

from smc_core.kernels import maths
from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.opcodes import Op
from smc_core.kernels.philox import Source, half_square, normal_pair, random_bits, turned, uniform
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    Vector,
    any_lane,
    floats,
    fma,
    from_bits,
    lane,
    load,
    select,
    splat,
    sqrt,
    store,
    to_bits,
)

#: What a single attempt returns when it is rejected: no draw has this value.
_REJECTED = -math.inf
#: Far more than any valid argument needs. The last number is kept for the gamma's boost.
_ATTEMPTS = 255


@kernel
def fill_uniform(out: int, source: Source, first: int, count: int) -> None:
    for i in range(0, count, 2 * LANES):
        a, b = random_bits(source, first + i, 0)
        store(out + 8 * i, uniform(a))
        store(out + 8 * i + VECTOR_BYTES, uniform(b))


@kernel
def fill_normal(
    out: int, law: tuple[int, int, int, int, int, int], source: Source, first: int, count: int
) -> None:
    """out[i] = a[i] c[i] + b[i] z_i, with z_i standard normal, for `count` particles.

    `law` holds the addresses of a, b and c, each followed by its mask. `first` is the number of the
    tile's first particle.
    """
    a, a_moves, b, b_moves, c, c_moves = law
    # Short loops keep the processor busier than one long chain of dependent steps.
    for i in range(0, count, 4 * LANES):
        bits, more = random_bits(source, first + i, 0)
        store(out + 8 * i, from_bits(bits))
        if i + 2 * LANES < count:
            store(out + 8 * i + 2 * VECTOR_BYTES, from_bits(more))
    pairs = range(out, out + 8 * count, 2 * VECTOR_BYTES)
    for at in pairs:
        store(at + VECTOR_BYTES, half_square(to_bits(load(at))))
    for at in pairs:
        x, y = turned(sqrt(load(at + VECTOR_BYTES)), to_bits(load(at)))
        for z, to in ((x, at - out), (y, at - out + VECTOR_BYTES)):
            mean = load(a + (to & a_moves)) * load(c + (to & c_moves))
            store(out + to, fma(z, load(b + (to & b_moves)), mean))


@inline
def _prepare_gamma(shapes: int) -> tuple[Vector, Vector, Vector]:
    shape = load(shapes)
    d = select(shape < 1.0, shape + 1.0, shape) - 1 / 3
    return shape, select((shape > 0.0) & (shape < math.inf), d, math.nan), 1.0 / sqrt(d * 9.0)


@inline
def _try_gamma(d: Vector, c: Vector, z: Vector, u: Vector) -> Vector:
    w = z * c
    root = w + 1.0
    cube = root * root * root
    # A bound on the series of the exact test below, which nearly always settles it.
    fourth = (w * w) * (w * w)
    doubt = ((1.0 - u) * select(w < 0.0, root, 1.0) <= d * fourth * 0.75) | (root <= 0.0)
    value = d * cube
    if any_lane(doubt):
        limit = fma(z * 0.5, z, d * (1.0 - cube + maths.log(cube)))
        value = select(doubt, select(maths.log_of_normal(u) < limit, value, _REJECTED), value)
    return select(d == d, value, math.nan)


@kernel
def fill_gamma(out: int, shapes: int, moves: int, source: Source, first: int, count: int) -> None:
    """out[i] ~ gamma(a_i, rate 1) for `count` particles. `moves` is the mask of the shapes a.

    With d = a - 1/3, z standard normal and u uniform, v = (1 + z / sqrt(9 d))^3 is accepted if log
    u < z^2 / 2 + d (1 - v + log v), and the draw is d v. For a < 1 it is a draw at shape a + 1,
    times u^(1/a) for a new u.
    """
    shape_a, d_a, c_a = shape_b, d_b, c_b = _prepare_gamma(shapes)
    for i in range(0, count, 2 * LANES):
        at = 8 * i
        if moves:
            shape_a, d_a, c_a = _prepare_gamma(shapes + at)
            shape_b, d_b, c_b = _prepare_gamma(shapes + at + VECTOR_BYTES)
        a = b = splat(_REJECTED)
        for attempt in range(_ATTEMPTS):
            bits, more = random_bits(source, first + i, attempt)
            x, y = normal_pair(bits)
            a = select(a == _REJECTED, _try_gamma(d_a, c_a, x, uniform(more >> 32 << 32)), a)
            b = select(b == _REJECTED, _try_gamma(d_b, c_b, y, uniform(more << 32)), b)
            if not any_lane((a == _REJECTED) | (b == _REJECTED)):
                break
        if any_lane((shape_a < 1.0) | (shape_b < 1.0)):
            bits, more = random_bits(source, first + i, _ATTEMPTS)
            a = _boost(a, shape_a, bits)
            b = _boost(b, shape_b, more)
        store(out + at, a)
        store(out + at + VECTOR_BYTES, b)


@inline
def _boost(value: Vector, shape: Vector, bits: Vector) -> Vector:
    factor = maths.exp(maths.log_of_normal(uniform(bits)) / shape)
    return select(shape < 1.0, value * factor, value)


@kernel
def _stirling_error(x: float) -> float:
    inverse = 1 / (x * x)
    return (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / x


@kernel
def _log_factorial_ratio(a: float, b: float) -> float:
    """log(a! / b!), keeping its digits when both are huge."""
    if min(a, b) < 100:
        return math.lgamma(a + 1) - math.lgamma(b + 1)
    main = (a + 0.5) * math.log1p((a - b) / b) + (a - b) * (math.log(b) - 1)
    return main + _stirling_error(a) - _stirling_error(b)


@kernel
def _invert(u: float, mass: float, rise: float, fall: float) -> float:
    """Walk up a distribution in which P(k + 1) / P(k) is (rise - fall * k) / (k + 1)."""
    k = 0.0
    while u > mass:
        u -= mass
        mass *= (rise - fall * k) / (k + 1)
        k += 1
        if mass < 1e-30:
            return _REJECTED
    return k


@kernel
def _try_poisson(rate: float, u: float, v: float) -> float:
    if not 0 <= rate < math.inf:
        return math.nan
    if rate < 10:
        return _invert(u, math.exp(-rate), rate, 0.0)
    b = 0.931 + 2.53 * math.sqrt(rate)
    a = -0.059 + 0.02483 * b
    edge = 0.5 - abs(u - 0.5)
    k = ((2 * a / edge + b) * (u - 0.5) + rate + 0.43) // 1.0
    if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
        return k
    if k < 0:
        return _REJECTED
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
    peak = -0.5 * math.log(2 * math.pi * rate) - _stirling_error(rate)
    log_mass = peak + (k - rate) * math.log(rate) - _log_factorial_ratio(k, rate)
    return k if math.log(height) <= log_mass else _REJECTED


@kernel
def _try_rare_binomial(n: float, p: float, u: float, v: float) -> float:
    odds = p / (1 - p)
    if n * p < 10:
        return _invert(u, math.exp(n * math.log1p(-p)), n * odds, odds)
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    edge = 0.5 - abs(u - 0.5)
    k = ((2 * a / edge + b) * (u - 0.5) + n * p + 0.5) // 1.0
    if not 0 <= k <= n:
        return _REJECTED
    if edge >= 0.07 and v <= 0.92 - 4.2 / b:
        return k
    mode = ((n + 1) * p) // 1.0
    height = v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
    factorials = _log_factorial_ratio(mode, k) + _log_factorial_ratio(n - mode, n - k)
    return k if math.log(height) <= factorials + (k - mode) * math.log(odds) else _REJECTED


@kernel
def _try_binomial(n: float, p: float, u: float, v: float) -> float:
    if not (0 <= n < math.inf and n == n // 1.0 and 0 <= p <= 1):
        return math.nan
    k = _try_rare_binomial(n, min(p, 1 - p), u, v)
    return n - k if p > 0.5 and k != _REJECTED else k


@kernel
def _try_von_mises(kappa: float, u: float, v: float) -> float:
    if not 0 <= kappa < math.inf:
        return math.nan
    # The wrapped Cauchy envelope in half angles, which lose no digits at either extreme.
    root = math.hypot(1.0, 2 * kappa)
    gap = 0.5 * (1 + 1 / (root + 2 * kappa))
    tangent = math.sqrt(gap / 2 / (gap / 2 + kappa)) * math.tan(math.pi * (u - 0.5))
    c = gap + kappa * (2 * tangent * tangent / (1 + tangent * tangent))
    return 2 * math.atan(tangent) if math.log(c / v) + 1 >= c else _REJECTED


@kernel
def fill_by_rejection(
    op: int, out: int, operands: tuple[int, int, int, int], source: Source, first: int, count: int
) -> None:
    """out[i] ~ poisson(a_i), binomial(a_i, b_i) or von_mises(0, a_i), as `op` says.

    `operands` holds the addresses of a and b, each followed by its mask. Each of the `count`
    particles is tried with new random numbers until a draw is accepted.
    """
    a, a_moves, b, b_moves = operands
    for start in range(0, count, LANES):
        store(out + 8 * start, _REJECTED)
        for attempt in range(_ATTEMPTS):
            bits, more = random_bits(source, first + start, attempt)
            us, vs = uniform(bits), uniform(more)
            pending = False
            for i in range(start, min(start + LANES, count)):
                if floats(out)[i] != _REJECTED:
                    continue
                x, u, v = floats(a)[i & a_moves], lane(us, i - start), lane(vs, i - start)
                if op == Op.POISSON:
                    value = _try_poisson(x, u, v)
                elif op == Op.BINOMIAL:
                    value = _try_binomial(x, floats(b)[i & b_moves], u, v)
                else:
                    value = _try_von_mises(x, u, v)
                floats(out)[i] = value
                pending |= value == _REJECTED
            if not pending:
                break
