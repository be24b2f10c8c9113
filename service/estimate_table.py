"""Estimates as CSV."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import orjson


class Table:
    """Its columns are those of the latest estimate, which has every part that any has."""

    def __init__(self, latest: bytes | None) -> None:
        self._columns = list(_cells(orjson.loads(latest))) if latest else ["seq", "t"]

    def header(self) -> str:
        return _lines([self._columns])

    def rows(self, estimates: list[bytes]) -> str:
        rows = (_cells(orjson.loads(estimate)) for estimate in estimates)
        return _lines([row.get(column) for column in self._columns] for row in rows)


def _cells(estimate: dict[str, Any]) -> dict[str, Any]:
    cells = {"seq": estimate["seq"], "t": estimate["t"]}
    for part in ("state", "params", "observed"):
        cells |= _summaries("", estimate[part])
    if smoothed := estimate.get("smoothed"):
        cells |= {"smoothed.seq": smoothed["seq"], "smoothed.t": smoothed["t"]}
        cells |= _summaries("smoothed.", smoothed["state"])
    cells["ess"] = estimate["ess"]
    cells["resampled"] = int(estimate["resampled"])
    cells |= {key: estimate[key] for key in ("loglik", "loglik_increment")}
    cells["warnings"] = " ".join(warning["code"] for warning in estimate["warnings"])
    return cells


def _summaries(prefix: str, summaries: dict[str, dict[str, Any]]) -> dict[str, Any]:
    cells = {}
    for name, summary in summaries.items():
        for key, value in summary.items():
            if key == "quantiles":
                cells |= {f"{prefix}{name}.q{level}": found for level, found in value.items()}
            else:
                cells[f"{prefix}{name}.{key}"] = value
    return cells


def _lines(rows: Iterable[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
