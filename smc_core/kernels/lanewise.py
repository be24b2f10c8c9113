"""Functions that have no vector form, taken from the C library and from SciPy."""

import ctypes
import math
from typing import Any

from llvmlite import ir
from numba import types
from scipy.special import cython_special

from smc_core.kernels.cache import kernel
from smc_core.kernels.opcodes import Op
from smc_core.kernels.vectors import LANES, floats, primitive, words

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
