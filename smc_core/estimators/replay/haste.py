"""Grids take several readings to renew. If the live ones are failing meanwhile, fewer and coarser
ones catch up within one reading, and answer until a full set has.

What they cost is known only as they go. So the fewest that are of use go first, and more are added
while there is time.
"""

from dataclasses import replace

from smc_core.estimators.grid import GridPoints
from smc_core.estimators.replay import slices
from smc_core.estimators.replay.generation import Generation
from smc_core.estimators.replay.kept_rows import KeptRows
from smc_core.graph.program import Array

#: The seconds of an urgent slice at the default `particles` stay below 5,000 of Liu-West's readings
#: on the cheapest model that needs a grid. It takes up to the longest only if a few points need
#: that, as they do in dearer models.
URGENT_SECONDS, LONGEST_SECONDS = 0.025, 0.036
#: The fewest points that are of use, and how many are worth a longer slice.
_FEWEST, _FEW = 64, 96


def plan(live: Generation, kept: Array, effort: int, scale: float) -> tuple[float, int]:
    """The seconds of an urgent slice, and about how many new points of this `effort` can take the
    `kept` rows in it. That is 0 if too few can."""
    assert isinstance(live.filters, GridPoints)
    fewest, few = (live.filters.seconds_of_others(kept, n, effort) for n in (_FEWEST, _FEW))
    if fewest > scale * LONGEST_SECONDS:
        return scale * URGENT_SECONDS, 0
    seconds = min(max(few, scale * URGENT_SECONDS), scale * LONGEST_SECONDS)
    return seconds, int(_FEWEST + (_FEW - _FEWEST) * (seconds - fewest) / (few - fewest))


def catch_up(
    drawn: Generation, rows: KeptRows, step: int, seconds: float, scale: float
) -> Generation:
    """As many of the `drawn` points as can replay up to `step` in `seconds`. The fewest may take
    the longest slice, and are left part of the way if even that is too short."""
    whole = drawn.filters
    assert isinstance(whole, GridPoints)
    filters, longest = whole.first(_FEWEST), scale * LONGEST_SECONDS
    few, left = slices.catch_up(drawn.with_only(filters), rows, step, longest, is_grid=True)
    if few.replayed == step - 1:
        ahead = rows.between(few.origin, step)
        filters.extend(whole, ahead, len(ahead) - 1, seconds - (longest - left))
    return replace(drawn.with_only(filters), replayed=few.replayed)
