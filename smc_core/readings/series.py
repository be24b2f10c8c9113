"""A list, an array, a data frame or a mapping of columns, as observations or as columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smc_core.errors import ObservationError

_WHOLE = slice(None)


class Series:
    """Readings in any form that `Filter.run` takes. NaN and NA cells are missing.

    `names` are the channels and inputs, in the order of a 2-D array's columns. A pandas index of
    date-times becomes `t`, unless there is such a column.
    """

    def __init__(self, data: Any, names: Sequence[str]) -> None:
        self._names = names
        if hasattr(data, "to_frame") and hasattr(data, "index"):
            data = data.to_frame(names[0])
        if hasattr(data, "columns"):
            data = _columns_of_frame(data)
        #: Columns by name, a 2-D array, or a sequence of whole observations.
        self._data: Any
        if isinstance(data, Mapping):
            lengths = {len(column) for column in data.values()}
            if len(lengths) > 1:
                raise ObservationError("the columns differ in length")
            self._data = {
                name: column if isinstance(column, list | np.ndarray) else list(column)
                for name, column in data.items()
            }
            self._length = lengths.pop() if lengths else 0
        else:
            self._data = _rows(data, names)
            self._length = len(self._data)

    def __len__(self) -> int:
        return self._length

    def observations(self, part: slice = _WHOLE) -> list[Any]:
        """One for each reading, with None for what is missing."""
        data = self._data
        if isinstance(data, dict):
            columns = {name: column[part] for name, column in data.items()}
        elif isinstance(data, np.ndarray) and data.ndim == 2:
            columns = dict(zip(self._names, data[part].astype(object).T, strict=True))
        else:
            items = data[part].astype(object) if isinstance(data, np.ndarray) else data[part]
            return [_missing_as_none(item) for item in items]
        rows = zip(*(map(_missing_as_none, column) for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def columns(self, part: slice, channels: Sequence[str]) -> dict[Any, Any] | None:
        """A list or an array for each field. Bare observations are a field if there is one of
        these `channels`; if not, None.
        """
        data = self._data
        if isinstance(data, dict):
            return {name: column[part] for name, column in data.items()}
        if isinstance(data, np.ndarray) and data.ndim == 2:
            return dict(zip(self._names, data[part].T, strict=True))
        return {channels[0]: data[part]} if len(channels) == 1 else None


def _columns_of_frame(frame: Any) -> dict[str, Any]:
    table = {str(name): _as_array(frame[name]) for name in frame.columns}
    index = getattr(frame, "index", None)
    if "t" not in table and index is not None and index.dtype.kind == "M":
        table["t"] = _as_array(index)
    return table


def _as_array(column: Any) -> Any:
    """Date-times with a zone become NumPy's, in UTC. pandas would make an object of each."""
    if getattr(column.dtype, "tz", None) is not None and not column.hasnans:
        return column.array.tz_convert(None).to_numpy()
    return column.to_numpy()


def _rows(data: Any, names: Sequence[str]) -> Any:
    """A list or 1-D array of observations, or an array with a column for each of `names`."""
    if not isinstance(data, np.ndarray):
        data = data if type(data) is list else list(data)
        if not any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, data))):
            return data
    array = np.asarray(data, dtype=None if isinstance(data, np.ndarray) else object)
    if array.ndim > 2 and math.prod(array.shape[1:]) == len(names):
        array = array.reshape(len(array), len(names))  # A matrix for each reading.
    if array.ndim != 1 and array.shape[1:] != (len(names),):
        raise ObservationError(
            f"expected a column for each of {', '.join(names)}; found the shape {array.shape}"
        )
    return array


def _missing_as_none(value: Any, depth: int = 0) -> Any:
    """In an array, unlike in JSON, NaN is the usual way to say that a reading is missing."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [_missing_as_none(item, depth + 1) for item in value] if depth < 3 else value
    missing = isinstance(value, float | np.floating) and np.isnan(value)
    return None if missing or type(value).__name__ == "NAType" else value
