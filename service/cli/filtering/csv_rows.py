"""Columns as rows of CSV, as the `csv` module would write them, but with no Python for each cell.

orjson finds the same digits as `repr`, and far sooner. It spells each column, and a kernel deals
the cells into rows.
"""

import csv
import io
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import orjson
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from smc_core.kernels.cache import entry, inline
from smc_core.kernels.vectors import octets, primitive

_LINE_END, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _E, _N = b"\n+,-.09en"
#: Follows each cell of text. UTF-8 has no such byte.
_END = 0xFF
#: The most that respelling adds to a cell.
_GROWTH = 2
#: Bytes are copied so many at a time, which is more than any number has. Both buffers allow for it.
_STRIDE = 32


def csv_rows(columns: Sequence[NDArray[Any]]) -> memoryview:
    """The columns are of one length. A number that is not finite gives an empty cell.

    A column of bytes is written as it is, and must need no quotes.
    """
    (count,) = set(map(len, columns))  # the kernel checks no bounds
    are_texts = np.array([column.dtype.kind in _TEXT_SPELLERS for column in columns])
    spelled = [_TEXT_SPELLERS.get(each.dtype.kind, _numbers)(each) for each in columns]
    *starts, size = accumulate(map(len, spelled), initial=0)
    cells = np.frombuffer(b"".join([*spelled, bytes(_STRIDE)]), np.uint8)
    places = np.array(starts, np.int64)
    rows = np.empty(size + _GROWTH * count * len(columns) + _STRIDE, np.uint8)
    return rows.data[: _deal(cells.ctypes.data, places, are_texts, count, rows.ctypes.data)]


def _numbers(column: NDArray[Any]) -> memoryview:
    """As JSON: each cell is followed by a comma, or the last by a bracket."""
    numbers = np.ascontiguousarray(column, float if column.dtype.kind == "f" else np.int64)
    return memoryview(orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY))[1:]


def _texts(column: NDArray[Any]) -> memoryview:
    texts, end = column.tolist(), bytes([_END])
    try:
        whole = "\n".join(texts)
    except TypeError:
        whole = "\n".join(texts := list(map(str, texts)))
    if whole.count("\n") >= len(texts) or any(map(whole.__contains__, ',"\r')):
        return memoryview(b"".join([_quoted(text).encode() + end for text in texts]))
    return memoryview(whole.encode().replace(b"\n", end) + end)


def _quoted(text: str) -> str:
    csv.writer(line := io.StringIO()).writerow([text, ""])
    return line.getvalue().removesuffix(",\r\n")


def _bytes(column: NDArray[np.bytes_]) -> memoryview:
    return memoryview(np.strings.add(column, bytes([_END])).tobytes().replace(b"\0", b""))


_TEXT_SPELLERS = {"O": _texts, "S": _bytes}


@primitive(types.int64, types.int64, types.int64, types.uint8, types.uint8)
def _copy_some(builder: Any, source: Any, target: Any, low: Any, high: Any) -> Any:
    """Copy `_STRIDE` bytes, and count those at their start that lie from `low` to `high`."""
    kind, bits = ir.VectorType(ir.IntType(8), _STRIDE), ir.IntType(_STRIDE)
    source, target = (builder.inttoptr(each, kind.as_pointer()) for each in (source, target))
    builder.store(some := builder.load(source, align=1), target, align=1)
    first = ir.Constant(ir.VectorType(ir.IntType(32), _STRIDE), None)
    lows, highs = (
        builder.shuffle_vector(builder.insert_element(some, each, ir.IntType(32)(0)), some, first)
        for each in (low, high)
    )
    outside = builder.or_(
        builder.icmp_unsigned("<", some, lows), builder.icmp_unsigned(">", some, highs)
    )
    count = builder.cttz(builder.bitcast(outside, bits), ir.IntType(1)(0))
    return builder.zext(count, ir.IntType(64))


@entry
def _deal(
    source: int, places: NDArray[np.int64], are_texts: NDArray[np.bool_], count: int, target: int
) -> int:
    """Write `count` rows at the address `target`, and give their length.

    `places` has where each column's next cell starts, from the address `source`.
    """
    cells, rows, to = octets(source), octets(target), 0
    for _ in range(count):
        for column in range(len(places)):
            at = places[column]
            if are_texts[column]:
                while cells[at] != _END:
                    length = _copy_some(source + at, target + to, 0, _END - 1)
                    at, to = at + length, to + length
            elif cells[at] == _N:
                at += len("null")
            else:
                at, to = _copy_number(source, at, target, to)
            rows[to] = _COMMA
            places[column], to = at + 1, to + 1
        rows[to - 1] = _LINE_END
    return to


@inline
def _copy_number(source: int, at: int, target: int, to: int) -> tuple[int, int]:
    """As `repr` spells it: 0.000015 becomes 1.5e-05, 1e-7 becomes 1e-07, and 1e16 becomes 1e+16."""
    cells, rows = octets(source), octets(target)
    if cells[at] == _MINUS:
        rows[to] = _MINUS
        at, to = at + 1, to + 1
    power = 0
    if cells[at] == _ZERO and cells[at + 1] == _POINT:
        first = at + 2
        while cells[first] == _ZERO:
            first += 1
        if first - at >= len("0.0000"):
            power = 1 - (first - at)
            rows[to], rows[to + 1] = cells[first], _POINT
            at = first + 1
            to += 2 if _ZERO <= cells[at] <= _NINE else 1
    length = _copy_some(source + at, target + to, _POINT, _NINE)
    at, to = at + length, to + length
    if cells[at] == _E:
        sign = cells[at + 1]
        at += 1 if sign >= _ZERO else 2
        while _ZERO <= cells[at] <= _NINE:
            power = 10 * power + (cells[at] - _ZERO) * (-1 if sign == _MINUS else 1)
            at += 1
    if power:
        rows[to], rows[to + 1] = _E, _MINUS if power < 0 else _PLUS
        to, place = to + 2, 100 if abs(power) >= 100 else 10
        while place:
            rows[to] = _ZERO + abs(power) // place % 10
            to, place = to + 1, place // 10
    return at, to
