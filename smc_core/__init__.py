"""Sequential Monte Carlo on models written as text."""

import gc

# The imports make some 100,000 objects and no garbage, and collecting meanwhile adds a tenth.
_was_collecting = gc.isenabled()
gc.disable()
try:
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
finally:
    if not gc.get_freeze_count():
        # This makes them all old. As young ones, they would be gone through twice, and at once.
        gc.freeze()
        gc.unfreeze()
    if _was_collecting:
        gc.enable()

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
