"""When points are renewed, and how much replay a stream may spend. Nothing here reads a clock."""

import math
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
#: For each reading, in the long run, a stream may replay this many rows, or as many as take this
#: many seconds if those are more. It starts with the allowance of the third number of readings, and
#: can save up that, and the allowance of the fourth times its kept rows.
_RATE, _SECONDS, _ADVANCE, _SAVED = 24, 3e-4, 200, 0.7
#: After a leap of the posterior, other modes are searched for this many readings later. The first
#: readings after an outlier often decide between its explanations.
_SEARCHES = (0, 1, 8)


@dataclass
class Schedule:
    #: The ESS below which points are renewed, and the step before which they are not.
    trigger: float
    not_before: float = 0
    #: The readings' worth of replay that is in hand, as of the step `credited`.
    credit: float = _ADVANCE
    credited: float = 0
    #: The present renewal's tries, how many in a row have gained nothing, and its best ESS.
    tries: float = 0
    idle: float = 0
    best: float = 0
    #: How many generations have been drawn, which numbers their random streams.
    generations: float = 0
    #: The step of the posterior's last leap, and how many searches have begun since.
    leapt: float = 0
    searches: float = len(_SEARCHES)

    @staticmethod
    def usual_trigger(points: int, ess_threshold: float) -> float:
        return _RENEW_BELOW * ess_threshold * points

    def may_start(self, step: int, kept: int, row_seconds: float) -> bool:
        """Whether a try may start now. If so, its replay of `kept` rows is paid for."""
        self.credit = min(self.credit + step - self.credited, _ADVANCE + _SAVED * kept)
        self.credited = step
        if step < self.not_before or self.credit < 0:
            return False
        self.refund(-kept, row_seconds)
        return True

    def refund(self, rows: float, row_seconds: float) -> None:
        self.credit += rows / max(_RATE, _SECONDS / row_seconds)

    @property
    def next_search(self) -> float:
        """The step at which the next search for other modes is due."""
        done = int(self.searches)
        return self.leapt + _SEARCHES[done] if done < len(_SEARCHES) else math.inf

    def begin_search(self, step: int) -> None:
        """One search serves for all that are due."""
        self.searches = sum(self.leapt + wait <= step for wait in _SEARCHES)
        self.tries = 0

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
