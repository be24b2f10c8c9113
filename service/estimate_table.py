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

#: Stands for a number that `repr` is to spell. No number that orjson spells has these digits.
_STAND_IN = 1.2345e300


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
    texts = list(map(str, column.tolist()))
    if any(map("".join(texts).__contains__, ',"\r\n')):
        texts = [_lines([[text, ""]])[:-3] for text in texts]
    return list(map(str.encode, texts))


def _numbers(columns: list[NDArray[Any]]) -> list[bytes]:
    """Each row of these columns as `csv` writes it, with an empty cell for what is not finite."""
    table = np.stack(columns, axis=1, dtype=float if columns[0].dtype.kind == "f" else np.int64)
    # orjson finds the same digits as `repr`, and far sooner, but has exponents of its own.
    size = np.abs(table)
    has_exponent = ((size > 0) & (size < 1e-4)) | ((size >= 1e16) & (size < np.inf))
    if others := tuple(table[has_exponent].tolist() if table.dtype == float else ()):
        table[has_exponent] = _STAND_IN
    text = orjson.dumps(table, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
    if others:
        text = text.replace(orjson.dumps(_STAND_IN), b"%r") % others
    return (text.replace(b"null", b"") if b"n" in text else text).split(b"],[")


def _lines(rows: Iterable[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
