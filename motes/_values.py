"""Python's values to the server's JSON, and estimates to a data frame."""

import math
import secrets
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

Json = dict[str, Any]


def plain(value: Any) -> Any:
    """NumPy's and pandas's values as JSON's. NaN and NA are missing, as they are there."""
    if type(value) is str:
        return value
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        if math.isinf(value):
            raise ValueError(f"{value} cannot be sent; use None for a missing reading")
        return None if math.isnan(value) else float(value)
    if isinstance(value, date):
        return value.isoformat()
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":  # tolist() may give integers
        return value.astype(str).tolist()
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if type(value).__name__ == "NAType" else value


def is_batch(observations: Any) -> bool:
    if isinstance(observations, Mapping | str | bytes):
        return False
    return isinstance(observations, Iterable) and getattr(observations, "ndim", 1) > 0


def listed(observations: Any) -> list[Any]:
    """A batch as a list. The index of a frame or a series is `t` if it holds date-times."""
    index: Any = getattr(observations, "index", None)
    rows = observations.to_dict("records") if hasattr(observations, "columns") else observations
    if type(index).__name__ == "DatetimeIndex":
        rows = ({"t": t, **_named(row)} for t, row in zip(index, rows, strict=True))
    return [plain(row) for row in rows]


def identified(observations: list[Any]) -> list[Json]:
    """The observations, each with an id, so that sending them again changes nothing."""
    call = secrets.token_urlsafe(12)
    return [
        fields if fields.get("id") is not None else {**fields, "id": f"{call}/{place}"}
        for place, fields in enumerate(map(_named, observations))
    ]


def _named(observation: Any) -> Json:
    return observation if isinstance(observation, dict) else {"value": observation}


def frame_of(estimates: list[Json]) -> Any:
    """One row an estimate, indexed by `seq`, with columns such as `state.level.mean`."""
    import pandas

    if not estimates:
        return pandas.DataFrame(index=pandas.Index([], name="seq", dtype=int))
    frame = pandas.json_normalize(estimates).drop(columns="stream").set_index("seq")
    if isinstance(estimates[0]["t"], str):
        for name in frame.columns.intersection(["t", "merged.t"]):
            frame[name] = pandas.to_datetime(frame[name], utc=True, format="ISO8601")
    return frame
