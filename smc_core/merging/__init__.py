"""`late: "merge"`: out-of-sequence readings, by going back to a checkpoint and filtering again.

A step's random numbers depend only on the seed and the step's number. So a merged filter has the
very numbers of one that got its readings in order, wherever its checkpoints were.
"""

from smc_core.merging.checkpoints import MOST_CHECKPOINTS
from smc_core.merging.stamps import AHEAD, unmarked
from smc_core.merging.window import Window

__all__ = ["AHEAD", "MOST_CHECKPOINTS", "Window", "unmarked"]
