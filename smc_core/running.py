"""`Filter.run` with no Python for each reading: columns in, tables of rows, and columns out."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core import sizes
from smc_core.alarms.events import Event
from smc_core.alarms.watch import Watch
from smc_core.batch import model_failure
from smc_core.columns import Columns
from smc_core.engine.estimator import Estimator, NoParticleLeftError
from smc_core.layout import Layout
from smc_core.readings import Position, Reader
from smc_core.readings.series import Series
from smc_core.readings.table import checked_tables


@dataclass
class Remarks:
    """What a run's estimates would say that its columns do not."""

    #: Set by a caller that has the times, which are slow to spell. Then neither `times` nor the
    #: column `t` need hold them.
    knows_times: bool = False
    #: Each `t` in its own type, where a column would make 1 into 1.0; and each `smoothed.t`.
    times: list[Any] = field(default_factory=list)
    earlier: list[Any] = field(default_factory=list)
    #: The index and the warnings of each estimate that has any.
    warnings: list[tuple[int, list[dict[str, Any]]]] = field(default_factory=list)
    #: In the order of their readings.
    alarm_events: list[Event] = field(default_factory=list)


def run_series(
    series: Series,
    reader: Reader,
    estimator: Estimator,
    layout: Layout,
    position: Position,
    seq: int,
    times: deque[Any] | None,
    watch: Watch | None,
    remarks: Remarks | None = None,
) -> tuple[dict[str, NDArray[Any]], Position]:
    """The columns of the estimates that `update_many` would give, and the position after them.

    `seq` readings came before, the last at `position`; with a lag, `times` has their latest times.
    `estimator`, `times` and `watch` are changed even if this raises, so they should be copies.
    """
    columns, lag, before = Columns(layout, len(series)), layout.config.lag, list(times or ())
    size = max(sizes.CHUNK_BYTES // (8 * (layout.width + reader.width)), 1)
    alarms, events = [], remarks.alarm_events if remarks else None
    is_unread = remarks and remarks.knows_times and not lag and not watch
    for table in checked_tables(reader, series, position, size):
        echoes = np.zeros(len(table.rows), np.int64) if is_unread else table.echoes()
        try:
            records = estimator.advance(table.rows)
        except NoParticleLeftError as failure:
            error = model_failure(Position(None, 0, table.echoes().item(failure.done)))
            error.details["index"] = columns.count + failure.done
            raise error from None
        codes = np.full(len(records), "", object)
        for at in np.flatnonzero(layout.may_warn(records, table.rows, table.sent)).tolist():
            row = reader.fields.finished(tuple(table.sent[at].tolist()))
            warnings = layout.warnings(records[at].tolist(), row)
            codes[at] = " ".join(each["code"] for each in warnings)
            if remarks and warnings:
                remarks.warnings.append((columns.count + at, warnings))
        if watch:
            alarms.append(watch.scan(records, table.rows, seq + columns.count, echoes, events))
        if remarks and not is_unread:
            remarks.times += echoes.tolist()
        columns.add(records, table.sent, echoes, codes)
        position = table.end
        if times is not None:
            times.extend(echoes[-lag:].tolist())
    if remarks:
        remarks.earlier = [*before, *remarks.times][:-lag]
        remarks.alarm_events.sort(key=lambda event: event["seq"])
    earlier = _lagged(before, columns.times, lag)
    found = columns.by_path(np.arange(seq + 1, seq + 1 + len(series)), earlier)
    for path in alarms[0] if alarms else ():
        found[path] = np.concatenate([part[path] for part in alarms])
    return found, position


def _lagged(before: list[Any], times: NDArray[Any], lag: int) -> NDArray[Any]:
    """The time `lag` readings before each of `times`, for those that have so many before them."""
    count = max(len(before) + len(times) - lag, 0) if lag else 0
    old = np.array(before[:count], object if times.dtype == object else None)
    parts = [part for part in (old, times[: count - len(old)]) if part.size]
    return np.concatenate(parts) if parts else old
