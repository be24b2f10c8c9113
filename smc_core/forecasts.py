"""A forecast's steps, named from the engine's numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from smc_core.batch import model_failure
from smc_core.engine.estimator import Estimator, NoParticleLeftError
from smc_core.layout import Layout
from smc_core.readings import Position, Row


def forecast_steps(
    estimator: Estimator, layout: Layout, future: Sequence[tuple[Row, Position]]
) -> Iterator[dict[str, Any]]:
    """All are computed at once, into eight bytes a number. Each is named as it is taken."""
    try:
        records = estimator.forecast(np.array([row for row, _ in future]))
    except NoParticleLeftError as failure:
        raise model_failure(future[failure.done][1]) from None
    steps = zip(future, records, strict=True)
    return (_named(layout, record.tolist(), *each) for each, record in steps)


def _named(layout: Layout, record: list[float], row: Row, position: Position) -> dict[str, Any]:
    observed = {
        name: {"mean": channel["predicted"], "sd": channel["sd"]}
        for name, channel in layout.observed(record, row).items()
    }
    return {"t": position.echo, "state": layout.summaries("state", record), "observed": observed}
