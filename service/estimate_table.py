"""Estimates as CSV. A column is named by its path in the JSON, as in `state.level.mean`."""

import csv
import io
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from smc_core.columns import flattened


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

    def in_order(self, columns: Mapping[str, NDArray[Any]]) -> list[NDArray[Any]]:
        """The table's columns, from those of `Filter.run`."""
        flags = [f"alarms.{name}" for name in self._alarms]
        if flags:
            raised = np.array([columns[flag] for flag in flags], bool).T
            sets, places = np.unique(raised, axis=0, return_inverse=True)
            names = np.array([" ".join(compress(self._alarms, each)) for each in sets], object)
            columns = {**columns, "alarms": names[places.ravel()]}
        blank = np.full(len(columns["seq"]), np.nan)
        return [columns.get(name, blank) for name in self._columns + flags]

    def _row(self, estimate: dict[str, Any]) -> list[Any]:
        cells, raised = _cells(estimate), estimate.get("alarms", ())
        return [*map(cells.get, self._columns), *(int(name in raised) for name in self._alarms)]


def _cells(estimate: dict[str, Any]) -> dict[str, Any]:
    estimate.pop("stream", None)
    estimate["resampled"] = int(estimate["resampled"])
    return flattened(estimate)


def _lines(rows: Iterable[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
