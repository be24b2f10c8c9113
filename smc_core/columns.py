"""Arrays and data frames into observations, and estimates into columns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.engine.estimator import Record
from smc_core.errors import ObservationError
from smc_core.estimate import Estimate, Layout
from smc_core.readings.row import CHANNELS, Row, as_sent


def observations_of(data: Any, names: Sequence[str]) -> list[Any]:
    """One observation for each row of a list, array, series, data frame or mapping of columns.

    `names` are the channels and inputs, in the order of a 2-D array's columns. A pandas index of
    date-times becomes `t`, unless there is such a column. NaN and NA cells become None.
    """
    if hasattr(data, "to_frame") and hasattr(data, "index"):
        data = data.to_frame(names[0])
    if hasattr(data, "columns"):
        table = {str(name): data[name].to_numpy() for name in data.columns}
        index = getattr(data, "index", None)
        if "t" not in table and index is not None and index.dtype.kind == "M":
            table["t"] = index.to_numpy()
        data = table
    elif not isinstance(data, Mapping):
        if not isinstance(data, np.ndarray):
            data = list(data)
            if not any(isinstance(row, list | tuple | np.ndarray) for row in data):
                return [_missing_as_none(row) for row in data]
        array = np.asarray(data, dtype=object)
        if array.ndim == 1:
            return [_missing_as_none(value) for value in array]
        if array.ndim > 2 and math.prod(array.shape[1:]) == len(names):
            array = array.reshape(len(array), -1)  # A matrix for each reading.
        if array.ndim != 2 or array.shape[1] != len(names):
            raise ObservationError(
                f"expected a column for each of {', '.join(names)}; found the shape {array.shape}"
            )
        data = dict(zip(names, array.T, strict=True))
    if len({len(column) for column in data.values()}) > 1:
        raise ObservationError("the columns differ in length")
    rows = zip(*(map(_missing_as_none, column) for column in data.values()), strict=True)
    return [dict(zip(data, row, strict=True)) for row in rows]


def _missing_as_none(value: Any, depth: int = 0) -> Any:
    """In an array, unlike in JSON, NaN is the usual way to say that a reading is missing."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [_missing_as_none(item, depth + 1) for item in value] if depth < 3 else value
    missing = isinstance(value, float | np.floating) and np.isnan(value)
    return None if missing or type(value).__name__ == "NAType" else value


def leaves(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value in nested dicts, with its keys joined by dots: `("state.level.mean", 1.5)`.

    An estimate's `smoothed` is left out while it is None, since it later becomes a dict.
    """
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        elif prefix or key != "smoothed":
            yield prefix + key, value


def flattened(estimate: Mapping[str, Any]) -> dict[str, Any]:
    """An estimate's JSON as one row, by path. `warnings` is their codes, joined by spaces."""
    codes = " ".join(warning["code"] for warning in estimate["warnings"])
    return dict(leaves({**estimate, "warnings": codes}))


def columns_of(estimates: Sequence[Estimate]) -> dict[str, NDArray[Any]]:
    """An array of shape (len(estimates),) for each path of `flattened`.

    Where an estimate lacks a value, a column of numbers has NaN and a column of text has None.
    """
    if estimates and all(type(estimate) is Estimate for estimate in estimates):
        layouts, records, rows, earlier = zip(*map(Estimate._parts, estimates), strict=True)
        if len(set(layouts)) == 1:
            return _columns_of_records(estimates, layouts[0], records, rows, earlier)
    return columns_one_by_one(estimates)


def _columns_of_records(
    estimates: Sequence[Estimate],
    layout: Layout,
    records: Sequence[Record],
    rows: Sequence[Row],
    earlier: Sequence[Any],
) -> dict[str, NDArray[Any]]:
    """`columns_one_by_one`, with no Python for each number: a model may have hundreds of states."""
    numbers = np.array(records).T.copy()
    shown = np.where(np.isfinite(numbers), numbers, np.nan)
    sent = np.array([as_sent(row) for row in rows], float).T.copy()

    def summaries(group: str, prefix: str) -> dict[str, NDArray[Any]]:
        keys = ("mean", "sd", *(f"quantiles.{level}" for level in layout.levels))
        starts = layout.starts[group].items()
        return {
            f"{prefix}.{x}.{key}": shown[at + i] for x, at in starts for i, key in enumerate(keys)
        }

    columns = {"seq": _array([e.seq for e in estimates]), "t": _array([e.t for e in estimates])}
    columns |= summaries("state", "state") | summaries("params", "params")
    keys = ("predicted", "sd", "tail_probability")[: 2 + layout.config.tail_probability]
    for position, name in enumerate(layout.channels, CHANNELS):
        value, at = sent[position], layout.starts["observed"][name]
        columns[f"observed.{name}.value"] = np.where(np.isfinite(value), value, np.nan)
        columns |= {f"observed.{name}.{key}": shown[at + i] for i, key in enumerate(keys)}
    warnings = map(layout.warnings, records, rows)
    columns |= {
        "ess": numbers[layout.ess].copy(),
        "resampled": numbers[layout.resampled] != 0,
        "loglik": numbers[layout.loglik].copy(),
        "loglik_increment": numbers[layout.added].copy(),
        "loglik_error": np.array(list(map(layout.loglik_error, records)), float),
        "warnings": _array(
            [" ".join(w["code"] for w in each) if each else "" for each in warnings]
        ),
    }
    if (is_smoothed := np.array([t is not None for t in earlier])).any():
        seqs = [
            e.seq - layout.config.lag if t is not None else None
            for e, t in zip(estimates, earlier, strict=True)
        ]
        columns |= {"smoothed.seq": _array(seqs), "smoothed.t": _array(list(earlier))}
        for path, column in summaries("smoothed", "smoothed.state").items():
            columns[path] = np.where(is_smoothed, column, np.nan)
    return columns


def columns_one_by_one(estimates: Sequence[Estimate]) -> dict[str, NDArray[Any]]:
    """`columns_of`, from each estimate's JSON. It also serves those that merged a late reading."""
    columns: dict[str, list[Any]] = {}
    for position, estimate in enumerate(estimates):
        for path, value in flattened(estimate.to_dict()).items():
            if path not in columns:
                columns[path] = [None] * len(estimates)
            columns[path][position] = value
    return {path: _array(values) for path, values in columns.items()}


def _array(values: list[Any]) -> NDArray[Any]:
    if any(isinstance(value, str) for value in values):
        return np.array(values, dtype=object)
    return np.array(values, dtype=float if None in values else None)
