"""What became of a batch of observations, and how one of them is refused."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from smc_core.alarms.events import Event
from smc_core.errors import ObservationError
from smc_core.estimate import Estimate
from smc_core.readings import Position


@dataclass
class Dropped:
    """What is known of the estimates that a batch did not keep."""

    count: int = 0
    resamplings: int = 0
    #: How many warnings had each code.
    warnings: Counter[str] = field(default_factory=Counter)
    #: The seqs of the late readings that were merged, and of the readings that were retracted.
    merged: list[int] = field(default_factory=list)
    retracted: list[int] = field(default_factory=list)
    alarm_events: list[Event] = field(default_factory=list)

    def add(self, estimate: Estimate) -> None:
        self.count += 1
        self.resamplings += estimate.resampled
        for warning in estimate.warnings:
            self.warnings[warning["code"]] += 1
        self.merged += [estimate.seq] if estimate.merged else []
        self.retracted += estimate.retracted
        self.alarm_events += estimate.alarm_events


@dataclass
class Batch:
    """What became of a batch of observations."""

    #: One for each observation that was accepted; with `keep`, for that many of the last.
    estimates: list[Estimate] = field(default_factory=list)
    #: The same observations with their times filled in: they replay exactly, with no clock.
    readings: list[dict[str, Any]] = field(default_factory=list)
    #: With `on_error="skip"`, the index of each one that was refused, and why.
    rejected: list[tuple[int, ObservationError]] = field(default_factory=list)
    #: With `keep`, the estimates that were left out.
    dropped: Dropped | None = None

    @property
    def alarm_events(self) -> list[Event]:
        """Every alarm that was raised or cleared, in order, also by a dropped estimate."""
        kept = [event for estimate in self.estimates for event in estimate.alarm_events]
        return self.dropped.alarm_events + kept if self.dropped else kept

    def trim(self, keep: int | None) -> None:
        """Drop all but the last `keep` estimates."""
        if keep is not None:
            self.dropped = self.dropped or Dropped()
            excess = max(len(self.estimates) - keep, 0)
            for estimate in self.estimates[:excess]:
                self.dropped.add(estimate)
            del self.estimates[:excess]


def model_failure(position: Position) -> ObservationError:
    return ObservationError(
        f"at t = {position.echo} the model is invalid for every particle: a distribution's "
        "argument is out of range (a negative sd, say), or a state overflows, as an `ode` does "
        "with too few `substeps`. Check the inputs and the time; if the state itself has diverged, "
        "reset the stream",
        code="model_failed",
    )


def reject(batch: Batch, index: int, error: ObservationError, on_error: str) -> None:
    error.details["index"] = index
    if on_error == "abort":
        raise error from None
    batch.rejected.append((index, error))
