"""MCMC moves that leave the posterior of the paths invariant: birth, death and adjustment.

Each acts on one segment of each particle. Its column is drawn without regard to the path, so the
chance of choosing it cancels; a path with too few segments stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from smc_core.estimators.change_points.paths import (
    HEIGHT,
    START,
    Paths,
    RatePrior,
    draw_heights,
    log_marginal,
)
from smc_core.samplers.weighted_sample import Array, Indices

#: Knots are proposed at every scale, from a segment's length down to this share of it.
FINEST = 1e-3


@dataclass(frozen=True)
class Moves:
    prior: RatePrior
    #: Knots up to this time stay where they are.
    horizon: float
    #: The times of the events after the horizon, and how many came before those.
    events: Array
    earlier: float
    rng: np.random.Generator
    #: What a unit of time counts for in the likelihood: 1, or 0 when that is switched off.
    exposure: float = 1.0

    def sweep(self, paths: Paths, recent: float) -> None:
        """One move of each kind. The share `recent` of them go to the newest segment."""
        if paths.now > self.horizon:
            for move in (self._birth_or_death, self._shift_knot, self._redraw_height):
                count = len(paths.segments)
                columns = 1 + (self.rng.random(count) * paths.segments.max()).astype(np.intp)
                columns[self.rng.random(count) < recent] = 1
                rows = np.flatnonzero(columns <= paths.segments)
                move(paths, rows, columns[rows])

    def _events_until(self, times: Array) -> Array:
        return self.events.searchsorted(times, side="right").astype(np.float64) + self.earlier

    def _accepts(self, log_odds: Array) -> Indices:
        return np.flatnonzero(-self.rng.standard_exponential(len(log_odds)) < log_odds)

    def _log_link(self, columns: Indices, height: Array, following: Array) -> Array:
        """The part of the next segment's log prior that depends on `height`."""
        return np.where(columns > 1, self.prior.log_link(height, following), 0)

    def _birth_or_death(self, paths: Paths, rows: Indices, columns: Indices) -> None:
        """Split a segment at a new knot, or join it to the one before.

        New heights come from their posterior given the height before them. So the odds hold
        the segments' marginal likelihoods, and the prior of the segment that follows.
        """
        rng, prior = self.rng, self.prior
        dying = rng.random(len(rows)) < 0.5
        possible = columns + dying <= paths.segments[rows]
        rows, columns, dying = rows[possible], columns[possible], dying[possible]
        end, until_end, following = paths.cells(rows, columns - 1)
        own_start, _, own_height = paths.cells(rows, columns)
        start, until_start, old_height = paths.cells(rows, columns + dying)
        mean = paths.cells(rows, columns + dying + 1)[HEIGHT]

        # In the newest segment, half of the births are close to the present.
        room = end - np.maximum(start, self.horizon)
        near = np.where(columns == 1, 0.5, 0)
        share = rng.random(len(rows))
        share = np.where(rng.random(len(rows)) < near, FINEST**share, share)
        knot = np.where(dying, own_start, end - share * room)
        back = end - knot
        density = (1 - near) / room + near * (back > FINEST * room) / (-np.log(FINEST) * back)

        until_knot = self._events_until(knot)
        shape = prior.shapes(start, mean)
        first, second = until_knot - until_start, until_end - until_knot
        early, late = self.exposure * (knot - start), self.exposure * back
        events = np.where(dying, first + second, first)
        fresh = draw_heights(rng, shape + events, shape / mean + early + dying * late)
        older = np.where(dying, old_height, fresh)
        next_shape = prior.shapes_after(older)
        newer = draw_heights(rng, next_shape + second, next_shape / older + late)
        newer = np.where(dying, own_height, newer)
        joined = np.where(dying, fresh, own_height)
        log_odds = (
            np.log(prior.change_rate / density)
            + log_marginal(shape, mean, first, early)
            + log_marginal(next_shape, older, second, late)
            - log_marginal(shape, mean, first + second, early + late)
            + self._log_link(columns, newer, following)
            - self._log_link(columns, joined, following)
        )
        inside = (knot > np.maximum(start, self.horizon)) & (back > 0)
        accepted = self._accepts(np.where(inside, np.where(dying, -log_odds, log_odds), -np.inf))
        born, dead = accepted[~dying[accepted]], accepted[dying[accepted]]
        paths.remove(rows[dead], columns[dead])
        paths.table[HEIGHT, rows[accepted], columns[accepted]] = fresh[accepted]
        paths.insert(rows[born], columns[born], np.array([knot, until_knot, newer])[:, born])

    def _shift_knot(self, paths: Paths, rows: Indices, columns: Indices) -> None:
        """A random walk of a segment's start, between its neighbours."""
        possible = columns < paths.segments[rows]
        rows, columns = rows[possible], columns[possible]
        end = paths.cells(rows, columns - 1)[START]
        old, until_old, newer = paths.cells(rows, columns)
        start, _, older = paths.cells(rows, columns + 1)
        start = np.maximum(start, self.horizon)
        scales = (end - start) * FINEST ** np.square(self.rng.random(len(rows)))
        new = old + scales * (self.rng.random(len(rows)) - 0.5)
        until_new = self._events_until(new)
        log_odds = (until_new - until_old) * np.log(older / newer)
        log_odds -= self.exposure * (new - old) * (older - newer)
        accepted = self._accepts(np.where((start < new) & (new < end), log_odds, -np.inf))
        paths.table[:HEIGHT, rows[accepted], columns[accepted]] = new[accepted], until_new[accepted]

    def _redraw_height(self, paths: Paths, rows: Indices, columns: Indices) -> None:
        """Propose from a height's posterior given the one before: Gibbs, for the newest."""
        end, until_end, following = paths.cells(rows, columns - 1)
        start, until_start, old = paths.cells(rows, columns)
        mean = paths.cells(rows, columns + 1)[HEIGHT]
        shape, exposure = self.prior.shapes(start, mean), self.exposure * (end - start)
        new = draw_heights(self.rng, shape + until_end - until_start, shape / mean + exposure)
        log_odds = self._log_link(columns, new, following) - self._log_link(columns, old, following)
        accepted = self._accepts(log_odds)
        paths.table[HEIGHT, rows[accepted], columns[accepted]] = new[accepted]
