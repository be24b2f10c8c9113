"""A pandas index that is not of date-times, as the column `t`. pandas itself is not imported."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smc_core.config import Config
from smc_core.errors import ObservationError
from smc_core.readings import START, Position
from smc_core.readings.datetimes import NANOSECONDS
from smc_core.readings.timeline import DATE_TIME, Timeline

#: Gaps that differ by less than this share of their size are even, but for rounding.
_EVEN = 1e-6
#: What pandas infers of an index whose values may be times.
_MAY_BE_TIMES = {"integer", "floating", "mixed-integer-float", "decimal", "date", "datetime"}


class Period(NamedTuple):
    """A reading's period: pandas' name for their length, and its number among them."""

    frequency: str
    number: int


def with_times(
    data: Any,
    names: Sequence[str],
    config: Config,
    last: Position = START,
    before: Period | None = None,
) -> tuple[Any, Period | None]:
    """A series or data frame with the `t` that its index gives, and its last period if it has any.

    `names` are the channels and inputs. `last` is the position of the reading before these, and
    `before` its period. Any other `data` comes back as it is.
    """
    if not (hasattr(data, "assign") or hasattr(data, "to_frame")) or not hasattr(data, "iloc"):
        return data, None
    frame = data if hasattr(data, "columns") else data.to_frame(names[0])
    has_column = "t" in frame.columns
    times, period = frame["t"].array if has_column else frame.index, None
    if not len(times):
        return data, None
    if times.dtype.kind == "m":
        unit = np.timedelta64(NANOSECONDS[config.time_unit], "ns")
        column = np.asarray(_complete(times) / unit)
    elif hasattr(times, "freqstr") and times.dtype.kind != "M":
        numbers = _complete(times).asi8 // times.freq.n
        period = Period(times.freqstr, int(numbers[-1]))
        follows = before and before.frequency == period.frequency and before.number < numbers[0]
        counts = numbers - (before.number if before and follows else numbers[0] - 1)
        if (counts == np.arange(1, len(counts) + 1)).all() and config.clock == "count":
            return frame.drop(columns="t", errors="ignore"), period
        column = _counted(counts.tolist(), Timeline(config), last)
    elif has_column or times.dtype.kind == "M":
        return data, None
    elif times.name == "t":
        column = np.asarray(_complete(times))
    else:
        _warn_if_uneven(times)
        return data, None
    return frame.assign(t=column), period


def _complete(times: Any) -> Any:
    """A reading with no time would be given the next one in turn, which may be far from true."""
    if (missing := np.flatnonzero(times.isna())).size:
        message = f"the time of row {missing[0]} is missing"
        raise ObservationError(message, pointer="/t", index=int(missing[0]))
    return times


def _counted(counts: list[int], timeline: Timeline, last: Position) -> Any:
    """The times that the counting clock gives, `counts` readings after `last`."""
    if last.kind == DATE_TIME:
        return [timeline.after(last, count * timeline.tick).echo for count in counts]
    origin = last.time if last.kind else 1 - timeline.tick
    return [origin + count * timeline.tick for count in counts]


def _warn_if_uneven(index: Any) -> None:
    if len(index) < 3 or index.inferred_type not in _MAY_BE_TIMES or index.hasnans:
        return
    values = np.asarray(index, dtype=object)
    gaps = np.diff(values)
    if (np.abs(gaps - gaps[0]) > np.abs(gaps[0]) * _EVEN).any():
        warnings.warn(
            "the index is unevenly spaced, but it is not named 't', so the rows are taken to be "
            "evenly spaced in time. If it holds their times, pass data.rename_axis('t'); if not, "
            "pass data.reset_index(drop=True)",
            stacklevel=4,
        )
