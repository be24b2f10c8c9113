"""Estimates as CSV. A column is named by its path in the JSON, as in `state.level.mean`."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import orjson

from smc_core.columns import flattened


class Table:
    """A CSV table with the columns of the latest estimate, which include every earlier one's.

    The exception is `merged.t`, which a stream that `merges` always has, and has last.
    """

    def __init__(self, latest: bytes | None, merges: bool = False) -> None:
        columns = _cells(orjson.loads(latest)) if latest else ["seq", "t"]
        self._columns = [name for name in columns if name != "merged.t"] + ["merged.t"] * merges

    def header(self) -> str:
        return _lines([self._columns])

    def rows(self, estimates: list[bytes]) -> str:
        rows = (_cells(orjson.loads(estimate)) for estimate in estimates)
        return _lines([row.get(column) for column in self._columns] for row in rows)


def _cells(estimate: dict[str, Any]) -> dict[str, Any]:
    estimate.pop("stream", None)
    estimate["resampled"] = int(estimate["resampled"])
    return flattened(estimate)


def _lines(rows: Iterable[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
