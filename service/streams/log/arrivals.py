"""When a stream's valid readings arrive, and so how long a silence is far longer than usual."""

import math
from typing import NamedTuple, Self

#: The default patience is this many usual gaps.
_GAPS = 10
#: It is never less than the first of these seconds, so that a router can restart. The second holds
#: while the rhythm is unknown, or if the sender need not send: a daily one gets to show its gap.
_BRIEF_SECONDS, _LONG_SECONDS = 300.0, 172_800.0
#: So many gaps show a rhythm.
_ENOUGH = 5
#: A gap fades by a factor of e while this many times its own length passes.
_REMEMBERED = 20


class Arrivals(NamedTuple):
    """Times are Unix seconds, by the server's clock. Readings stored together are one arrival.

    The usual gap is the second longest of late. A mean would be far too short for a sender that
    reports in bursts, and the longest would make one outage the rule.
    """

    #: The last arrival; before any, when the stream began to be watched.
    heard: float
    #: How many there have been, up to `_ENOUGH`.
    seen: int = 0
    longest: float = 0.0
    usual: float = 0.0
    #: The silence that raises an alarm with no `for`.
    patience: float = _LONG_SECONDS

    def after(self, arrived: float, own_gap: float, is_steady: bool) -> Self:
        """After one more arrival.

        `own_gap` is the usual seconds between the readings' date-times, or 0: it outweighs the
        haste of a backlog. A sender that `is_steady` reports even when nothing has changed.
        """
        heard, seen, longest, usual, _ = self
        if seen and (gap := arrived - heard) > 0:
            longest = longest and longest * math.exp(-gap / (_REMEMBERED * longest))
            usual = usual and usual * math.exp(-gap / (_REMEMBERED * usual))
            if gap > longest:
                longest, usual = gap, longest
            elif gap > usual:
                usual = gap
        if is_steady and seen >= _ENOUGH:
            patience = max(_GAPS * usual, _GAPS * own_gap, _BRIEF_SECONDS)
        else:
            patience = max(_GAPS * longest, _GAPS * own_gap, _LONG_SECONDS)
        return tuple.__new__(
            type(self), (arrived, seen + (seen < _ENOUGH), longest, usual, patience)
        )
