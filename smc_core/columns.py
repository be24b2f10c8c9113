"""Arrays and data frames into observations, and estimates into columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.engine.estimator import Record
from smc_core.estimate import Estimate, Layout
from smc_core.readings.row import CHANNELS, Row, as_sent
from smc_core.readings.series import Series


def observations_of(data: Any, names: Sequence[str]) -> list[Any]:
    return Series(data, names).observations()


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
    """An estimate's JSON as one row, by path.

    `warnings` is their codes, and `alarms` their names, joined by spaces.
    """
    texts = {"warnings": " ".join(warning["code"] for warning in estimate["warnings"])}
    if "alarms" in estimate:
        texts["alarms"] = " ".join(estimate["alarms"])
    return dict(leaves({**estimate, **texts}))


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
