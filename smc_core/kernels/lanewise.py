"""Functions that have no vector form, taken from the C library and from SciPy."""

import ctypes
import math
from typing import Any

from llvmlite import ir
from numba import types

from smc_core.kernels.cache import kernel
from smc_core.kernels.opcodes import Op
from smc_core.kernels.vectors import LANES, floats, primitive, words

#: The most trials of a beta-binomial whose tails are summed.
MOST_TRIALS = 1_000_000

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def special_function(name: str, arity: int) -> int:
    """The address of `scipy.special.<name>` for doubles.

    It goes into programs, not into machine code, which is cached across processes.
    """
    from scipy.special import cython_special  # slow to import, and many models need none

    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for exported in (name, *(f"__pyx_fuse_{variant}{name}" for variant in range(4))):
        capsule = cython_special.__pyx_capi__.get(exported)
        if capsule is not None and _capsule_name(capsule) == wanted:
            return int(_capsule_pointer(capsule, wanted))
    raise ImportError(f"this SciPy does not export scipy.special.cython_special.{name}")


def _call(builder: Any, address: Any, *values: Any) -> Any:
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.DoubleType(), [*(value.type for value in values), flag])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), [*values, flag(0)])


_call1, _call2, _call3 = (
    primitive(types.float64, types.int64, *[types.float64] * arity)(_call) for arity in (1, 2, 3)
)


@kernel
def _apply(op: int, function: int, x: float, y: float, z: float) -> Any:
    if op == Op.MOD:
        return x % y
    if op == Op.POW:
        return x**y
    if op == Op.ATAN2:
        return math.atan2(x, y)
    if op == Op.HYPOT:
        return math.hypot(x, y)
    if op == Op.EXPM1:
        return math.expm1(x)
    if op == Op.SIN:
        return math.sin(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.TAN:
        return math.tan(x)
    if op == Op.TANH:
        return math.tanh(x)
    if op == Op.ATAN:
        return math.atan(x)
    if op == Op.ASIN:
        return math.asin(x)
    if op == Op.ACOS:
        return math.acos(x)
    if op == Op.SINH:
        return math.sinh(x)
    if op == Op.COSH:
        return math.cosh(x)
    if op == Op.LOG10:
        return math.log10(x)
    if op == Op.LOG2:
        return math.log2(x)
    if op == Op.CALL1:
        return _call1(function, x)
    if op == Op.CALL2:
        return _call2(function, x, y)
    return _call3(function, x, y, z)


@kernel
def fill_lanewise(
    op: int, function: int, out: int, operands: tuple[int, int, int, int, int, int], count: int
) -> None:
    """out[i] = op(a[i], b[i], c[i]) for `count` particles, one at a time.

    `operands` holds the addresses of a, b and c, each followed by its mask. `function` is the
    address of the SciPy function that a CALL operation calls.
    """
    a, a_moves, b, b_moves, c, c_moves = operands
    last, value = (0, 0, 0), 0.0
    for i in range(count):
        lane = i & LANES - 1
        j, k, m = i & a_moves | lane, i & b_moves | lane, i & c_moves | lane
        # Neighbours are often copies of one ancestor, or NaN where the answer is not needed.
        bits = (words(a)[j], words(b)[k], words(c)[m])
        if i == 0 or bits != last:
            last, value = bits, _apply(op, function, floats(a)[j], floats(b)[k], floats(c)[m])
        floats(out)[i] = value


def log_tail_ratio(k: float, n: float, a: float, b: float) -> float:
    """log(P(X >= k) / P(X = k)) for X ~ beta_binomial(n, a, b), summed term by term.

    P(j + 1) / P(j) = (n - j) (j + a) / ((j + 1) (n - j - 1 + b)). If b >= 1, terms that have begun
    to fall go on falling, so the sum can stop early.
    """
    if not (0 <= k <= n <= MOST_TRIALS and 0 < a < math.inf and 0 < b < math.inf):
        return math.nan
    if k % 1 or n % 1:
        return math.nan
    term, total, log_scale = 1.0, 1.0, 0.0
    while k < n:
        factor = (n - k) / (k + 1) * ((k + a) / (n - k - 1 + b))
        term *= factor
        total += term
        if total > 1e100:
            term, total, log_scale = term / total, 1.0, log_scale + math.log(total)
        if b >= 1 and factor < 1 and term * (n - k) < 1e-17 * total:
            break
        k += 1
    return log_scale + math.log(total)


_log_tail_ratio = kernel(log_tail_ratio)


@kernel
def fill_log_tail_ratio(
    out: int, operands: tuple[int, int, int, int, int, int, int, int], count: int
) -> None:
    """`log_tail_ratio` for `count` particles. `operands` are as in `fill_lanewise`."""
    k, k_moves, n, n_moves, a, a_moves, b, b_moves = operands
    last, value = (0.0, 0.0, 0.0, 0.0), 0.0
    for i in range(count):
        lane = i & LANES - 1
        given = (
            floats(k)[i & k_moves | lane],
            floats(n)[i & n_moves | lane],
            floats(a)[i & a_moves | lane],
            floats(b)[i & b_moves | lane],
        )
        if i == 0 or given != last:
            last, value = given, _log_tail_ratio(*given)
        floats(out)[i] = value


def _call_routine(builder: Any, address: Any, *values: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), values)


#: call_routine(function, frame, call): see `opcodes.Call`.
call_routine = primitive(types.none, types.int64, types.CPointer(types.int64), types.int64)(
    _call_routine
)
