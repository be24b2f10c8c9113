"""Arrays and data frames into observations, and estimates into columns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.errors import ObservationError
from smc_core.estimate import Estimate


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
