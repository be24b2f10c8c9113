"""How much of a replay one reading does. Its seconds are estimates, never a clock's."""

from dataclasses import replace

import numpy as np

from smc_core.estimators.replay.generation import Generation
from smc_core.estimators.replay.kept_rows import KeptRows

#: A reading's seconds of replay at the default `particles`.
USUAL_SECONDS = 0.017
#: The fewest rows of a slice, so that a slow filter still catches up.
_FEWEST_ROWS = 3
#: A grid's cost is known only as it goes, so it is given this share of what is left at a time. Few
#: rows do not repay its matrices, so it is given none once the second share of the slice is left.
_GRID_SHARE, _GRID_REST = 0.55, 0.5


def seconds_left(pending: Generation, rows: KeptRows, step: int) -> float:
    """Roughly how long the pending points need to take every row up to `step`."""
    return pending.filters.replay_seconds(rows.between(pending.replayed, step))


def catch_up(
    pending: Generation, rows: KeptRows, step: int, seconds: float, is_grid: bool
) -> tuple[Generation, float]:
    """Replay up to the row of `step`, which is left for the points' first estimate, for about
    `seconds` at most. Gives the points, and the seconds that are left.
    """
    least, rest = _FEWEST_ROWS, _GRID_REST * seconds * is_grid
    while pending.replayed < step - 1 and seconds > 0:
        ahead = rows.between(pending.replayed, step)
        if seconds < rest and pending.filters.replay_seconds(ahead) > seconds:
            break
        share = _GRID_SHARE if is_grid else 1.0
        transitions = max(int(share * seconds / pending.filters.replay_cost), least)
        if is_grid:
            # Its cost is first a guess, which is far too low for the points that follow an outlier.
            transitions = min(transitions, _FEWEST_ROWS + 4 * (pending.replayed - pending.origin))
        count = min(transitions, len(ahead) - 1)
        steps = np.cumsum(pending.filters.steps_of(ahead[:count]))
        count = min(count, int(steps.searchsorted(transitions)) + 1)
        if is_grid:
            # Surprising rows are the dearer, and may all lie among the first.
            excess = pending.filters.replay_seconds(ahead, count) / (share * seconds)
            count = min(max(int(count / excess), least), count)
        seconds -= pending.filters.replay(ahead, count)
        pending, least = replace(pending, replayed=pending.replayed + count), 1
    return pending, seconds
