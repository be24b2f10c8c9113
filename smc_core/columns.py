"""Arrays and data frames into observations, and estimates into columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.errors import ObservationError
from smc_core.estimate import Estimate


def observations_of(data: Any, names: Sequence[str]) -> list[Any]:
    """`names` are the channels and inputs, in the order of a 2-D array's columns."""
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
        if array.ndim != 2 or array.shape[1] != len(names):
            raise ObservationError(
                f"expected a column for each of {', '.join(names)}; found the shape {array.shape}"
            )
        data = dict(zip(names, array.T, strict=True))
    if len({len(column) for column in data.values()}) > 1:
        raise ObservationError("the columns differ in length")
    rows = zip(*(map(_missing_as_none, column) for column in data.values()), strict=True)
    return [dict(zip(data, row, strict=True)) for row in rows]


def _missing_as_none(value: Any) -> Any:
    """In an array, unlike in JSON, NaN is the usual way to say that a reading is missing."""
    missing = isinstance(value, float | np.floating) and np.isnan(value)
    return None if missing or type(value).__name__ == "NAType" else value


def columns_of(estimates: Sequence[Estimate]) -> dict[str, NDArray[Any]]:
    """A column for each number, named by its path in the JSON, as in `state.level.mean`."""
    columns: dict[str, list[Any]] = {}

    def add(position: int, path: str, value: Any) -> None:
        if isinstance(value, dict):
            for key, inner in value.items():
                add(position, f"{path}.{key}" if path else key, inner)
        elif path != "smoothed":
            if path not in columns:
                columns[path] = [None] * len(estimates)
            columns[path][position] = value

    for position, estimate in enumerate(estimates):
        codes = " ".join(warning["code"] for warning in estimate.warnings)
        add(position, "", estimate.to_dict() | {"warnings": codes})
    return {path: _array(values) for path, values in columns.items()}


def _array(values: list[Any]) -> NDArray[Any]:
    if any(isinstance(value, str) for value in values):
        return np.array(values, dtype=object)
    return np.array(values, dtype=float if None in values else None)
