"""What became of a batch of observations, and how one of them is refused."""

from dataclasses import dataclass, field
from typing import Any

from smc_core.errors import ObservationError
from smc_core.estimate import Estimate
from smc_core.readings import Position


@dataclass
class Batch:
    """What became of a batch of observations."""

    #: One for each observation that was accepted.
    estimates: list[Estimate] = field(default_factory=list)
    #: The same observations with their times filled in: they replay exactly, with no clock.
    readings: list[dict[str, Any]] = field(default_factory=list)
    #: With `on_error="skip"`, the index of each one that was refused, and why.
    rejected: list[tuple[int, ObservationError]] = field(default_factory=list)


def model_failure(position: Position) -> ObservationError:
    return ObservationError(
        f"at t = {position.echo} the model is invalid for every particle: a distribution's "
        "argument is out of range (a negative sd, say), or a state overflows. Check the inputs "
        "and the time; if the state itself has diverged, reset the stream",
        code="model_failed",
    )


def reject(batch: Batch, index: int, error: ObservationError, on_error: str) -> None:
    error.details["index"] = index
    if on_error == "abort":
        raise error from None
    batch.rejected.append((index, error))
