"""Estimates as columns, each named by its path in the JSON."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.estimate import Estimate
from smc_core.graph.program import Array
from smc_core.layout import Layout
from smc_core.readings.row import as_sent, channel_fields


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


class Columns:
    """The columns of `length` estimates, filled from the engine's records a part at a time."""

    def __init__(self, layout: Layout, length: int) -> None:
        self._layout = layout
        #: How many have been added.
        self.count = 0
        self.times: NDArray[Any] = np.empty(length, np.int64)
        keys = ("predicted", "sd", "tail_probability")[: 2 + layout.config.tail_probability]
        #: Where a record has the numbers that are shown only if finite, by their paths.
        self._summaries = _summaries(layout, "state") | _summaries(layout, "params")
        self._observed = [
            {f"observed.{name}.{key}": at for at, key in enumerate(keys, start)}
            for name, start in ((each, layout.starts["observed"][each]) for each in layout.channels)
        ]
        self._smoothed = _summaries(layout, "smoothed", "smoothed.state")
        groups = (self._summaries, *self._observed, self._smoothed)
        self._places = np.array([at for group in groups for at in group.values()], np.intp)
        self._numbers = np.empty((len(self._places), length))
        self._values = np.empty((len(layout.channels), length))
        self._last = {
            path: np.empty(length, {"resampled": bool, "warnings": object}.get(path, float))
            for path in (
                "ess",
                "resampled",
                "loglik",
                "loglik_increment",
                "loglik_error",
                "warnings",
            )
        }

    def add(self, records: Array, sent: Array, times: NDArray[Any], codes: Any) -> None:
        """Add estimates, given their rows as sent, their `t` and their warnings' codes."""
        layout, part = self._layout, slice(self.count, self.count + len(records))
        numbers = self._numbers[:, part] = records.T[self._places]
        self._numbers[:, part][np.isinf(numbers)] = np.nan
        self._values[:, part] = sent[:, channel_fields(len(layout.channels))].T
        own = records.T[[layout.ess, layout.resampled, layout.loglik, layout.added]]
        last = *own, layout.loglik_errors(records), codes
        for column, values in zip(self._last.values(), last, strict=True):
            column[part] = values
        times = _tidied(times)
        self.times = self.times.astype(np.result_type(self.times, times), copy=False)
        self.times[part], self.count = times, part.stop

    def by_path(self, seqs: NDArray[Any], earlier: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """An array of shape (length,) for each path of `flattened`, once all have been added.

        The last few estimates have smoothed states, which are those at the `earlier` times.
        """
        numbers = iter(self._numbers)
        columns = {"seq": seqs, "t": self.times} | dict(zip(self._summaries, numbers, strict=False))
        channels = zip(self._layout.channels, self._values, self._observed, strict=True)
        for name, values, paths in channels:
            columns[f"observed.{name}.value"] = values
            columns |= zip(paths, numbers, strict=False)
        columns |= self._last
        if not len(earlier):
            return columns
        seqs, earlier = seqs - self._layout.config.lag, _tidied(earlier)
        smoothed = dict(zip(self._smoothed, numbers, strict=True))
        if lacking := self.count - len(earlier):
            blank = np.full(lacking, None if earlier.dtype == object else np.nan)
            seqs, earlier = seqs.astype(float), np.concatenate([blank, earlier])
            for column in (seqs, *smoothed.values()):
                column[:lacking] = np.nan
        return columns | {"smoothed.seq": seqs, "smoothed.t": earlier} | smoothed


def _summaries(layout: Layout, group: str, prefix: str = "") -> dict[str, int]:
    keys = ("mean", "sd", *(f"quantiles.{level}" for level in layout.levels))
    return {
        f"{prefix or group}.{name}.{key}": at
        for name, start in layout.starts[group].items()
        for at, key in enumerate(keys, start)
    }


def columns_of(estimates: Sequence[Estimate]) -> dict[str, NDArray[Any]]:
    """An array of shape (len(estimates),) for each path of `flattened`.

    Where an estimate lacks a value, a column of numbers has NaN and a column of text has None.
    """
    if not estimates or any(type(estimate) is not Estimate for estimate in estimates):
        return columns_one_by_one(estimates)
    layouts, records, rows, earlier = zip(*map(Estimate._parts, estimates), strict=True)
    layout, smoothed = layouts[0], earlier[earlier.count(None) :]
    if len(set(layouts)) > 1 or None in smoothed:
        return columns_one_by_one(estimates)
    columns = Columns(layout, len(estimates))
    codes = [" ".join(w["code"] for w in each) for each in map(layout.warnings, records, rows)]
    sent = np.array([as_sent(row) for row in rows], float)
    columns.add(np.array(records), sent, np.array([e.t for e in estimates], object), codes)
    return columns.by_path(np.array([e.seq for e in estimates]), np.array(smoothed, object))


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


def _tidied(times: NDArray[Any]) -> NDArray[Any]:
    """An array of times, as numbers if none is text. A stream's times are all of one kind."""
    return (
        np.array(times.tolist())
        if times.dtype == object and not isinstance(times[0], str)
        else times
    )
