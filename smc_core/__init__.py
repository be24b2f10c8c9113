"""Sequential Monte Carlo on models written as text."""

from smc_core.batch import Batch
from smc_core.errors import (
    ConfigError,
    FilterError,
    ModelError,
    ObservationError,
    SnapshotError,
    WorkLimitError,
)
from smc_core.estimate import Estimate, Observed, Summary
from smc_core.filter import Filter

__all__ = [
    "Batch",
    "ConfigError",
    "Estimate",
    "Filter",
    "FilterError",
    "ModelError",
    "ObservationError",
    "Observed",
    "SnapshotError",
    "Summary",
    "WorkLimitError",
]
