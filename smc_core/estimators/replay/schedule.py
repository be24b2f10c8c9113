"""When points are renewed, and how much replay a stream may spend. Nothing here reads a clock."""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from smc_core.graph.program import Array

#: The share of the points that must stay effective, for each unit of `ess_threshold`.
_RENEW_BELOW = 0.6
#: New points with this much more than that are good enough, and end a renewal.
_MARGIN = 1.15
#: The most tries of a renewal, and the most in a row that may gain nothing.
_MOST_TRIES, _MOST_IDLE = 30, 4
#: After a renewal that fell short, the next waits until the kept rows have grown by this share;
#: and, if its points are trusted, until this share of their ESS is left.
_WAIT, _LEFT = 0.05, 0.7
#: Rows that may be replayed for each reading, in the long run. A stream starts with the second
#: number in hand, and can save up that, and the third times its kept rows.
_RATE, _ADVANCE, _SAVED = 24, 4000, 16


@dataclass
class Schedule:
    #: The ESS below which points are renewed, and the step before which they are not.
    trigger: float
    not_before: float = 0
    #: The rows that may still be replayed, as of the step `credited`.
    credit: float = _ADVANCE
    credited: float = 0
    #: The present renewal's tries, how many in a row have gained nothing, and its best ESS.
    tries: float = 0
    idle: float = 0
    best: float = 0
    #: How many generations have been drawn, which numbers their random streams.
    generations: float = 0

    @staticmethod
    def usual_trigger(points: int, ess_threshold: float) -> float:
        return _RENEW_BELOW * ess_threshold * points

    def may_start(self, step: int, kept: int) -> bool:
        """Whether a try may start now. If so, its replay of `kept` rows is paid for."""
        self.credit = min(self.credit + _RATE * (step - self.credited), _ADVANCE + _SAVED * kept)
        self.credited = step
        if step < self.not_before or self.credit < 0:
            return False
        self.credit -= kept
        return True

    def tried(
        self, ess: float, climbed: bool, usual: float, trusted: float, step: int, kept: int
    ) -> bool:
        """Note a try's `ess`, and say whether to try again. It `climbed` if it found more of the
        posterior than the points before it."""
        self.idle = 0 if climbed or ess > 1.2 * self.best else self.idle + 1 + (ess >= trusted)
        self.tries, self.best = self.tries + 1, max(self.best, ess)
        is_good = ess >= _MARGIN * usual
        if not is_good and self.tries < _MOST_TRIES and self.idle < _MOST_IDLE:
            return True
        self.trigger = usual if is_good else min(usual, max(_LEFT * self.best, trusted))
        self.not_before = 0 if is_good else step + 1 + int(_WAIT * kept)
        self.tries = self.idle = self.best = 0
        return False

    def save(self) -> Array:
        return np.array(astuple(self), float)

    @classmethod
    def load(cls, saved: Array) -> Self:
        return cls(*saved.tolist())
