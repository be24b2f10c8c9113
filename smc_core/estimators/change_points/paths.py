"""Piecewise-constant rates, one for each particle, and their prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from smc_core.samplers.weighted_sample import Array, Indices

#: Heights are held within these bounds, so that a long chain of them cannot reach 0 or infinity.
LOWEST, HIGHEST = 1e-100, 1e100
#: A gamma of this shape is within 1e-5 of its mean, and one of a larger loses the odds' digits.
LARGEST_SHAPE = 1e10
#: The fields of a segment: when it starts, how many events came up to then, and its rate.
START, EVENTS, HEIGHT = range(3)


@dataclass(frozen=True)
class RatePrior:
    """Knots form a Poisson process: their count is Poisson, and their positions are uniform."""

    #: Expected knots in a unit of time.
    change_rate: float
    #: The gamma shape of each height, whose mean is the height before it.
    steadiness: float
    #: The gamma shape and the mean of the first height.
    first_shape: float
    first_mean: float
    #: If not 0, the variance of each height given the one before, in place of `steadiness`.
    jump_variance: float = 0.0

    def shapes_after(self, heights: Array) -> Array | float:
        """The gamma shape a of the height that follows each of `heights` h; its rate is a / h.

        A constant variance v needs a = h^2 / v.
        """
        if not self.jump_variance:
            return self.steadiness
        shapes: Array = np.minimum(np.square(heights) / self.jump_variance, LARGEST_SHAPE)
        return shapes

    def shapes(self, starts: Array, means: Array) -> Array:
        """The prior shapes of the heights of segments with these starts and prior means."""
        return np.where(starts == 0, self.first_shape, self.shapes_after(means))

    def log_link(self, heights: Array, following: Array) -> Array:
        """log p(following | height), less terms that do not depend on the height.

        With a constant variance a low height has so small a shape a that the next is often held at
        `LOWEST`. That has the probability (b LOWEST)^a / Gamma(a + 1), for the rate b.
        """
        if not self.jump_variance:
            link: Array = -self.steadiness * (np.log(heights) + following / heights)
            return link
        shapes, ratios = self.shapes_after(heights), following / heights
        log_power = shapes * (np.log(shapes) + np.log(ratios))
        density = log_power - shapes * ratios - special.gammaln(shapes)
        held = np.minimum(log_power - special.gammaln(shapes + 1), 0)
        return np.asarray(np.where(following > LOWEST, density, held))


def draw_heights(rng: np.random.Generator, shapes: Array | float, rates: Array) -> Array:
    return np.clip(rng.standard_gamma(shapes, len(rates)) / rates, LOWEST, HIGHEST)


def log_marginal(shapes: Array | float, means: Array, events: Array, exposures: Array) -> Array:
    """The log likelihood of a segment's events, with its height integrated over its gamma prior.

        log [Gamma(a + n) / Gamma(a) * b^a / (b + T)^(a + n)]

    for the shape a, the rate b = a / mean, n events and the exposure T.
    """
    rates = shapes / means
    marginal: Array = (
        special.gammaln(shapes + events)
        - special.gammaln(shapes)
        + shapes * np.log(rates)
        - (shapes + events) * np.log(rates + exposures)
    )
    return marginal


class Paths:
    """Each row lists a particle's segments, newest first, in columns 1 to `segments[row]`.

    Times count from the first reading. A segment runs from its own start to the start in the
    column before it, and column 0 stands for the present. The column after the oldest segment
    holds the mean of that segment's prior. So every segment has two neighbours.
    """

    def __init__(self, table: Array, segments: Indices) -> None:
        #: (3, particles, columns): each segment's start, the events up to then, and its height.
        self.table = table
        self.segments = segments

    @staticmethod
    def drawn(prior: RatePrior, count: int, rng: np.random.Generator) -> Paths:
        table = np.zeros((3, count, 4))
        table[HEIGHT] = prior.first_mean
        rates = np.full(count, prior.first_shape / prior.first_mean)
        table[HEIGHT, :, 1] = draw_heights(rng, prior.first_shape, rates)
        return Paths(table, np.ones(count, dtype=np.intp))

    @property
    def now(self) -> float:
        return float(self.table[START, 0, 0])

    @property
    def rates(self) -> Array:
        """The present rate."""
        return self.table[HEIGHT, :, 1]

    def copy(self) -> Paths:
        return Paths(self.table.copy(), self.segments.copy())

    def taken(self, rows: Indices) -> Paths:
        return Paths(self.table.take(rows, axis=1), self.segments[rows])

    def cells(self, rows: Indices, columns: Indices) -> Array:
        """(start, events, height) of one segment in each of `rows`."""
        cells: Array = self.table.reshape(3, -1).take(rows * self.table.shape[2] + columns, axis=1)
        return cells

    def count_event(self) -> None:
        self.table[EVENTS, :, 0] += 1

    def insert(self, rows: Indices, columns: Indices | int, cells: Array) -> None:
        """Put a new segment at `columns`, and move the older ones along."""
        if self.segments[rows].max(initial=0) + 2 >= self.table.shape[2]:
            self.table = np.pad(self.table, ((0, 0), (0, 0), (0, 4)), mode="edge")
        block = self.table[:, rows]
        older = np.arange(1, block.shape[2]) > np.reshape(columns, (-1, 1))
        self.table[:, rows, 1:] = np.where(older, block[:, :, :-1], block[:, :, 1:])
        self.table[:, rows, columns] = cells
        self.segments[rows] += 1

    def remove(self, rows: Indices, columns: Indices) -> None:
        """Take out the knot that starts each of these segments."""
        block = self.table[:, rows]
        older = np.arange(block.shape[2] - 1) >= columns[:, None]
        self.table[:, rows, :-1] = np.where(older, block[:, :, 1:], block[:, :, :-1])
        self.segments[rows] -= 1

    def extend(self, prior: RatePrior, end: float, rng: np.random.Generator) -> Array:
        """Continue each path r from its prior, from now to `end`. Returns integral(r dt) over that
        gap, (particles,).
        """
        integrals = self.rates * (end - self.now)
        rows, knots = np.arange(len(integrals)), np.full(len(integrals), self.now)
        while True:
            knots = knots + rng.standard_exponential(len(rows)) / prior.change_rate
            rows, knots = rows[knots < end], knots[knots < end]
            if not len(rows):
                break
            old = self.rates[rows]
            shapes = prior.shapes_after(old)
            new = draw_heights(rng, shapes, shapes / old)
            integrals[rows] += (new - old) * (end - knots)
            self.insert(rows, 1, np.array([knots, self.table[EVENTS, rows, 0], new]))
        self.table[START, :, 0] = end
        return integrals

    def segments_after(self, time: float) -> Indices:
        """How many segments of each path start after `time`."""
        live = np.arange(1, self.table.shape[2]) <= self.segments[:, None]
        counts: Indices = ((self.table[START, :, 1:] > time) & live).sum(axis=1)
        return counts

    def rates_at(self, time: float) -> Array:
        rates: Array = self.table[
            HEIGHT, np.arange(len(self.segments)), self.segments_after(time) + 1
        ]
        return rates

    def forget(self, horizon: float) -> Indices:
        """Drop the segments that end before `horizon`. Gives how many each path lost."""
        kept = self.segments_after(horizon) + 1
        lost, self.segments = self.segments - kept, kept
        self.table = np.ascontiguousarray(self.table[:, :, : kept.max() + 3])
        return lost
