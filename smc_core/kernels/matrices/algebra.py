"""Operations on the rows of a matrix, which are given by their addresses.

Rows are a whole number of vectors apart, and zero beyond the `width` that is in use. So a loop over
a row needs no remainder. Large dense products go to the BLAS that SciPy ships.
"""

import ctypes
import math
from typing import Any

from llvmlite import ir
from numba import types

from smc_core.kernels.cache import inline, kernel
from smc_core.kernels.vectors import (
    LANES,
    VECTOR_BYTES,
    floats,
    fma,
    lane_sum,
    load,
    primitive,
    splat,
    store,
    words,
)

#: Cholesky's factor of L L' is accepted if each pivot's square is over this share of its row's
#: variance. It then has lost at most four digits.
_LEAST_PIVOT = 1e-4
#: The bytes that a call of BLAS needs for its arguments.
ARGUMENT_BYTES = VECTOR_BYTES


def library_function(name: str) -> int:
    """The address of a BLAS or LAPACK function. It goes into settings, not into cached code."""
    from scipy.linalg import cython_blas, cython_lapack  # slow to import, and few models need it

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return int(get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature))


def _call(builder: Any, address: Any, *values: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), values)


# Fortran takes every argument by its address. It reads the low bytes of a word as an integer or a
# letter, which holds on little-endian processors.
_call5, _call10, _call13 = (
    primitive(types.none, *[types.int64] * (1 + count))(_call) for count in (5, 10, 13)
)
_N, _T, _U = map(ord, "NTU")


@inline
def dot(a: int, b: int, width: int) -> float:
    total = splat(0.0)
    for at in range(0, 8 * width, VECTOR_BYTES):
        total = fma(load(a + at), load(b + at), total)
    return float(lane_sum(total))


@inline
def add_multiple(row: int, factor: float, other: int, width: int) -> None:
    """row += factor * other."""
    for at in range(0, 8 * width, VECTOR_BYTES):
        store(row + at, fma(factor, load(other + at), load(row + at)))


@inline
def clear(row: int, width: int) -> None:
    for at in range(0, 8 * width, VECTOR_BYTES):
        store(row + at, 0.0)


@inline
def copy(target: int, source: int, width: int) -> None:
    for at in range(0, 8 * width, VECTOR_BYTES):
        store(target + at, load(source + at))


@kernel
def combine(
    out: int, values: int, columns: int, count: int, matrix: int, stride: int, width: int
) -> None:
    """out = sum_k values[k] * matrix[columns[k]], over `count` entries."""
    for at in range(0, 8 * width, VECTOR_BYTES):
        total = splat(0.0)
        for k in range(count):
            row = matrix + 8 * stride * words(columns)[k]
            total = fma(floats(values)[k], load(row + at), total)
        store(out + at, total)


@kernel
def multiply(
    gemm: int, out: int, left: int, right: int, shape: tuple[int, int, int, int], arguments: int
) -> None:
    """out = left right, for a square `left`. `shape` is (rows, width, its stride, theirs)."""
    rows, width, left_stride, stride = shape
    given, at = words(arguments), arguments
    given[0], given[1], given[2], given[3], given[4] = _N, width, rows, left_stride, stride
    floats(at)[5], floats(at)[6] = 1.0, 0.0
    # To Fortran each matrix is its transpose.
    _call13(
        gemm, at, at, at + 8, at + 16, at + 16, at + 40, right, at + 32, left, at + 24, at + 48,
        out, at + 32,
    )  # fmt: skip


@kernel
def triangularise(matrix: int, rows: int, pivots: int, stride: int, width: int, spare: int) -> None:
    """M becomes M Q, with Q orthogonal and the first `pivots` rows lower triangular (Householder).

    `spare` has room for one row.
    """
    for i in range(min(pivots, width - 1)):
        first = i // LANES * LANES
        row, left = matrix + 8 * (stride * i + first), width - first
        copy(spare, row, left)
        for j in range(i - first + 1):
            floats(spare)[j] = 0.0
        head, tail = floats(row)[i - first], dot(spare, spare, left)
        if tail == 0:
            continue
        diagonal = -math.copysign(math.sqrt(head * head + tail), head)
        floats(spare)[i - first] = head - diagonal
        scale = 1 / (diagonal * (head - diagonal))
        for other in range(row + 8 * stride, row + 8 * stride * (rows - i), 8 * stride):
            share = dot(other, spare, left)
            if share != 0:
                add_multiple(other, share * scale, spare, left)
        for j in range(i - first, left):
            floats(row)[j] = 0.0
        floats(row)[i - first] = diagonal


@kernel
def triangularise_by_cholesky(
    functions: tuple[int, int], matrix: int, shape: tuple[int, int, int], spare: int, arguments: int
) -> bool:
    """M becomes Cholesky's factor of M M', unless that would lose digits. Says whether it did.

    It takes a fraction of Householder's time. `functions` are syrk and potrf, `shape` is (rows,
    width, stride), and `spare` has room for another such matrix.
    """
    rows, width, stride = shape
    given, at = words(arguments), arguments
    given[0], given[1], given[2], given[3], given[4], given[5] = _U, _T, rows, width, stride, 0
    floats(at)[6], floats(at)[7] = 1.0, 0.0
    _call10(
        functions[0], at, at + 8, at + 16, at + 24, at + 48, matrix, at + 32, at + 56, spare,
        at + 32,
    )  # fmt: skip
    _call5(functions[1], at, at + 16, spare, at + 32, at + 40)
    if given[5] != 0:
        return False
    for i in range(rows):
        row, pivot = matrix + 8 * stride * i, floats(spare)[stride * i + i]
        if not pivot * pivot > _LEAST_PIVOT * dot(row, row, width):
            return False
    for i in range(rows):
        row = matrix + 8 * stride * i
        clear(row, width)
        for j in range(i + 1):
            floats(row)[j] = floats(spare)[stride * i + j]
    return True
