"""Estimates as CSV. A column is named by its path in the JSON, as in `state.level.mean`."""

import csv
import io
from collections.abc import Iterable, Mapping
from itertools import compress, groupby
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from smc_core.columns import flattened

#: Stands for a number that is spelled apart. No number that orjson spells has these digits.
_STAND_IN = 1.2345e300
#: Replacements, in order, in numbers that are each followed by a comma.
_FROM_ZEROS = [(b"0.0000%d" % digit, b"%d." % digit) for digit in range(1, 10)]
_FROM_ZEROS += [(b",", b"e-05,"), (b".e", b"e")]
_FROM_SHORT_EXPONENT = [(b"e-%d," % power, b"e-0%d," % power) for power in range(6, 10)]


class Table:
    """A CSV table with the columns of the latest estimate, which include every earlier one's.

    The exception is `merged.t`, which a stream that `merges` always has, after those. A stream
    that has had alarms ends with `alarms`, the names raised, and for each of today's `alarms` a
    column `alarms.NAME` of 0 and 1.
    """

    def __init__(
        self, latest: bytes | None, merges: bool = False, alarms: list[str] | None = None
    ) -> None:
        columns = _cells(orjson.loads(latest)) if latest else ["seq", "t"]
        self._columns = [name for name in columns if name not in ("merged.t", "alarms")]
        self._columns += ["merged.t"] * merges + ["alarms"] * (alarms is not None)
        self._alarms = alarms or []

    def header(self) -> str:
        return _lines([self._columns + [f"alarms.{name}" for name in self._alarms]])

    def rows(self, estimates: list[bytes]) -> str:
        return _lines(self._row(orjson.loads(estimate)) for estimate in estimates)

    def rows_of_columns(self, columns: Mapping[str, NDArray[Any]]) -> bytes:
        """`rows`, from the columns of `Filter.run`, with no carriage returns."""
        flags = [f"alarms.{name}" for name in self._alarms]
        if flags:
            raised = np.array([columns[flag] for flag in flags], bool).T
            sets, places = np.unique(raised, axis=0, return_inverse=True)
            names = np.array([" ".join(compress(self._alarms, each)) for each in sets], object)
            columns = {**columns, "alarms": names[places.ravel()]}
        blank = np.full(len(columns["seq"]), np.nan)
        chosen = [columns.get(name, blank) for name in self._columns + flags]
        cells: list[list[bytes]] = []
        for kind, group in groupby(chosen, lambda column: column.dtype.kind):
            neighbours = list(group)
            cells += map(_texts, neighbours) if kind == "O" else [_numbers(neighbours)]
        return b"\n".join([*map(b",".join, zip(*cells, strict=True)), b""])

    def _row(self, estimate: dict[str, Any]) -> list[Any]:
        cells, raised = _cells(estimate), estimate.get("alarms", ())
        return [*map(cells.get, self._columns), *(int(name in raised) for name in self._alarms)]


def _cells(estimate: dict[str, Any]) -> dict[str, Any]:
    estimate.pop("stream", None)
    estimate["resampled"] = int(estimate["resampled"])
    return flattened(estimate)


def _texts(column: NDArray[Any]) -> list[bytes]:
    """Each value as `csv` writes it."""
    texts = column.tolist()
    try:
        whole = "\n".join(texts)
    except TypeError:
        whole = "\n".join(texts := list(map(str, texts)))
    if whole.count("\n") >= len(texts) or any(map(whole.__contains__, ',"\r')):
        return [_lines([[text, ""]])[:-3].encode() for text in texts]
    return whole.encode().split(b"\n")


def _numbers(columns: list[NDArray[Any]]) -> list[bytes]:
    """Each row of these columns as `csv` writes it, with an empty cell for what is not finite."""
    table = np.stack(columns, axis=1, dtype=float if columns[0].dtype.kind == "f" else np.int64)
    # orjson finds the same digits as `repr`, and far sooner, but has exponents of its own.
    size = np.abs(table)
    has_exponent = ((size > 0) & (size < 1e-4)) | ((size >= 1e16) & (size < np.inf))
    if others := _with_exponents(table[has_exponent]) if table.dtype == float else ():
        table[has_exponent] = _STAND_IN
    text = _dumped(table)[1:-1]
    if others:
        text = text.replace(orjson.dumps(_STAND_IN), b"%b") % others
    return (text.replace(b"null", b"") if b"n" in text else text).split(b"],[")


def _with_exponents(numbers: NDArray[np.float64]) -> tuple[bytes, ...]:
    """As `repr` spells finite numbers below 1e-4 or from 1e16 on, but in a fifth of its time.

    A slope or a variance is often so small in every row. orjson's 0.000015 becomes 1.5e-05, and
    its 1.5e-6 becomes 1.5e-06. Whatever it spells in another way is left to `repr`.
    """
    size, texts = np.abs(numbers), np.empty(len(numbers), object)
    is_left = np.ones(len(numbers), bool)
    for chosen, mark, changes in (
        ((size >= 1e-5) & (size < 1e-4), b"0.0000", _FROM_ZEROS),
        (size < 1e-5, b"e-", _FROM_SHORT_EXPONENT),
    ):
        if count := np.count_nonzero(chosen):
            text = _dumped(numbers[chosen]) + b","
            if text.count(mark) == count:
                for old, new in changes:
                    text = text.replace(old, new)
                texts[chosen], is_left[chosen] = np.array(text.split(b",")[:-1], object), False
    texts[is_left] = np.array([b"%r" % number for number in numbers[is_left].tolist()], object)
    return tuple(texts.tolist())


def _dumped(array: NDArray[Any]) -> bytes:
    """Its JSON, without the outer brackets."""
    return orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]


def _lines(rows: Iterable[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
