"""The values that a distribution can take."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Support:
    """The finite numbers from `low` to `high`. A mixture's is the union of its `parts`."""

    low: float = -math.inf
    high: float = math.inf
    integer: bool = False
    excludes_low: bool = False
    excludes_high: bool = False
    parts: tuple[Support, ...] = ()

    def contains(self, x: float) -> bool:
        """Whether `x` is finite, within the bounds and, if need be, whole; or in any part."""
        if self.parts:
            return any(part.contains(x) for part in self.parts)
        return (
            math.isfinite(x)
            and (x > self.low if self.excludes_low else x >= self.low)
            and (x < self.high if self.excludes_high else x <= self.high)
            and (not self.integer or x == math.floor(x))
        )

    def describe(self) -> str:
        """A phrase to follow "must be", such as "a whole number from 0 to 10"."""
        if self.parts:
            return ", or ".join(part.describe() for part in self.parts)
        if self.integer and (self.low, self.high) == (0, 1):
            return "0 or 1"
        kind = "a whole number" if self.integer else "a number"
        low, high = f"{self.low:.15g}", f"{self.high:.15g}"
        limits = []
        if math.isfinite(self.low):
            limits.append(f"above {low}" if self.excludes_low else f"of at least {low}")
        if math.isfinite(self.high):
            limits.append(f"below {high}" if self.excludes_high else f"of at most {high}")
        if len(limits) == 2 and not (self.excludes_low or self.excludes_high):
            return f"{kind} from {low} to {high}"
        unbounded = kind if self.integer else "a finite number"
        return f"{kind} {' and '.join(limits)}" if limits else unbounded


def union(supports: list[Support]) -> Support:
    """The support of a mixture: the values that any of `supports` contains.

    Its `low` and `high` are the outermost bounds, and `parts` records any gaps between them.
    """
    parts = tuple(dict.fromkeys(part for each in supports for part in each.parts or (each,)))
    if Support() in parts:
        return Support()
    if len(parts) == 1:
        return parts[0]
    low, high = min(part.low for part in parts), max(part.high for part in parts)
    return Support(
        low,
        high,
        all(part.integer for part in parts),
        not any(part.contains(low) for part in parts),
        not any(part.contains(high) for part in parts),
        parts,
    )
