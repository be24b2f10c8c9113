"""The answer to a reading that changed the past."""

from collections.abc import Sequence
from typing import Any

from smc_core.engine.estimator import Record
from smc_core.estimate import Estimate
from smc_core.layout import Layout
from smc_core.merging.stamps import Suspect


class Revised(Estimate):
    """The estimate at the latest time. `observed` is of the reading itself, at its own time."""

    __slots__ = ("_merged", "_wrong")

    def __init__(self, merged: Any, wrong: Sequence[Suspect], *estimate: Any) -> None:
        self._fill(*estimate)
        self._merged, self._wrong = merged, wrong

    @property
    def merged(self) -> dict[str, Any] | None:
        return None if self._merged is None else {"t": self._merged}

    @property
    def retracted(self) -> tuple[int, ...]:
        return tuple(suspect.seq for suspect in self._wrong)

    @property
    def warnings(self) -> list[dict[str, Any]]:
        return super().warnings + [_time_outlier(suspect) for suspect in self._wrong]

    def to_dict(self) -> dict[str, Any]:
        fields = super().to_dict() | {"warnings": self.warnings}
        return fields if self._merged is None else fields | {"merged": self.merged}


def combined(layout: Layout, latest: Record, own: Record) -> list[float]:
    """The latest record, with what `own` says of its reading."""
    record = list(latest)
    record[layout.believed] = own[layout.believed]
    for at in layout.starts["observed"].values():
        end = at + 2 + layout.config.tail_probability
        record[at:end] = own[at:end]
    return record


def _time_outlier(suspect: Suspect) -> dict[str, Any]:
    ahead = f"{suspect.lead:,.0f} s ahead of the clock" if suspect.lead else "far past the others"
    message = (
        f"the reading with seq {suspect.seq} was stamped t = {suspect.position.echo}, {ahead}, and "
        "later readings contradict it, so it was retracted"
    )
    return {"code": "time_outlier", "message": message, "seq": suspect.seq}
