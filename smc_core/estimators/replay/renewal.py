"""Replacing the points that answer with new ones, drawn near the posterior."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from smc_core.config import Config
from smc_core.engine.estimator import NoParticleLeftError, Record
from smc_core.estimators.grid import MOST_EFFORT
from smc_core.estimators.replay import haste, search, slices
from smc_core.estimators.replay.fitting import fit, moments
from smc_core.estimators.replay.generation import Generation, Unknowns
from smc_core.estimators.replay.mixture import Mixture
from smc_core.estimators.replay.past import Past
from smc_core.estimators.replay.schedule import Schedule
from smc_core.methods.feynman_kac import Key
from smc_core.readings.row import Row
from smc_core.samplers.weighted_sample import log_sum

#: The estimates are trusted while an eighth of the points are effective, within these bounds. With
#: 32, a median's Monte Carlo error is at most 0.2 posterior sds.
_FEWEST_TRUSTED, _ENOUGH_TRUSTED = 16, 32
#: The most weight that one of so many points may have in a tail: half of what lies beyond an end of
#: a 90% interval. On the pound's volatility this halves the sd of that interval's width.
_MOST_IN_A_TAIL, _USUAL_POINTS = 0.025, 256
#: A posterior that is far from normal can grow a tail that the points miss, which no weight shows.
#: So its points are renewed at this many times the usual share.
_SOONER = 1.35
#: More points than usual are drawn only while the stream would stay below this, of its 2 MB.
_MOST_BYTES = 1.5e6
#: Rough seconds to fit a proposal and draw the usual points from it.
_TRY_SECONDS = 7e-4
#: A renewal of grids is urgent once the ESS is below this share of what usually starts one, and
#: below the second share of the points that could catch up at once.
_URGENT_BELOW, _WORTH_HASTE = 0.8, 0.6
#: Points that lasted less than this share of the kept rows were left behind by a posterior on the
#: move, since one that only narrows takes longer.
_SOON = 0.25
#: With more unknowns than this, a fit takes far longer than the replay of a young stream, whose
#: points last only a few readings however well they are fitted. So for the second number of
#: readings an unknown they get a quick fit, and for the third they are renewed at a lower ESS.
_FEW_UNKNOWNS, _VERY_YOUNG, _YOUNG = 6, 6, 30
_LOWER_IF_YOUNG = 0.4
#: How much wider, in sds, points are spread to look for a reading that none of them allows.
#: As many more are spread like the prior.
_SEARCH_WIDTH = 5.0
#: By what factor, at each failed try, the variance shrinks of the points around the best one.
_NEARER = 0.05
#: From this many separate pieces on, a fit may lose some. A thin, curved ridge has many.
_MANY_MODES = 3
#: By how many nats new points' evidence may be below the old points' estimate of it, if those are
#: trusted and if they are not. Any lower, and the new ones have missed part of the posterior.
_SHORTFALL, _SHORTFALL_OF_FEW = 1.0, 3.0


class Renewals:
    """The `live` points, any that are `pending` to take over from them, and the stream's `past`."""

    def __init__(
        self, unknowns: Unknowns, config: Config, at: Mapping[Key, int], past: Past
    ) -> None:
        """`at` says where a record keeps each number."""
        self.unknowns, self.past, self._config, self._at = unknowns, past, config, at
        self._ess, self._believed = at["ess",], at["believed",]
        self._inexact = at.get(("grid_inaccurate",))
        self.usual_trigger = Schedule.usual_trigger(unknowns.size, config.ess_threshold)
        #: The ESS from which estimates are trusted.
        self.trusted = min(max(unknowns.size / 8, _FEWEST_TRUSTED), _ENOUGH_TRUSTED)
        #: In one or two dimensions Sobol points are even enough that no tail rests on one of them.
        self.checks_tails = unknowns.count > 2
        self.schedule = Schedule(self.usual_trigger)
        #: None until the first points are needed.
        self.drawn: Generation | None = None
        self.pending: Generation | None = None
        #: Whether what was kept of dropped rows may mislead the live points.
        self.is_doubtful = False
        #: Whether the posterior has been in so many pieces that some may have been lost.
        self.is_scattered = False

    @property
    def live(self) -> Generation:
        if self.drawn is None:
            with np.errstate(all="ignore"):
                first = self.draw(None, 0)
                first.filters.weigh(first.log_ratios, 0)
            self.drawn = first
        return self.drawn

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.drawn, twin.pending = (each and each.copy() for each in (self.drawn, self.pending))
        twin.past = self.past.copy(self.drawn.filters.steps if self.drawn else 0)
        twin.schedule = replace(self.schedule)
        return twin

    def draw(
        self, proposal: Mixture | None, effort: int, size: int | None = None, is_hasty: bool = False
    ) -> Generation:
        """Points that stand at the start of the kept rows. Each draw has its own random stream."""
        self.schedule.generations += proposal is not None or self.drawn is not None
        rng = np.random.default_rng([self._config.seed or 0, int(self.schedule.generations)])
        base, first, size = self.past.base, self.past.rows.first, size or self.unknowns.size
        return self.unknowns.generation(proposal, base, first, effort, rng, size, is_hasty)

    def take_over(self, generation: Generation, step: int, loglik: float) -> None:
        """Let `generation` answer from `step` on, whatever came before."""
        generation.filters.weigh(generation.log_ratios, step)
        generation.filters.set_loglik(loglik)
        self.drawn, self.pending, self.is_doubtful = generation, None, self.past.is_distorted
        self.schedule = replace(
            Schedule(self.usual_trigger), credited=step, generations=self.schedule.generations
        )

    @property
    def is_searching(self) -> bool:
        """Whether a search for other modes is due or under way."""
        is_due = self.live.filters.steps >= self.schedule.next_search
        return is_due or bool(self.pending and self.pending.is_search)

    def is_inexact(self, record: Record) -> bool:
        return self._inexact is not None and bool(record[self._inexact])

    def worth(self, generation: Generation, record: Record) -> float:
        """The points' ESS, or less if one of them has much of a tail's weight.

        Such a point places an end of the 90% interval by itself, and an ESS hardly shows it.
        """
        if not self.checks_tails or self._is_young(_YOUNG):
            return record[self._ess]
        most = _MOST_IN_A_TAIL * max(_USUAL_POINTS / len(generation.points), 1)
        heaviest = generation.heaviest_in_tails(above=most)
        return min(
            record[self._ess], self.usual_trigger * most / heaviest if heaviest else math.inf
        )

    def _can_refine(self, generation: Generation, record: Record) -> bool:
        return self.is_inexact(record) and generation.filters.effort < MOST_EFFORT

    def tend(self, row: Row, record: list[float], is_read: bool) -> list[float]:
        """After the live points' step: start a renewal if one is needed, and do a slice of it.

        It gives the record to answer with. New points take over only at a row that was read, since
        `loglik` changes as they do.
        """
        step = self.live.filters.steps
        kept, scale = step - self.past.rows.first, max(self._config.particles / 1000, 1)
        self._start(record, step, kept)
        seconds = scale * slices.USUAL_SECONDS
        if is_read and self._is_urgent(record):
            seconds = self._hasten(record[self._ess], step, seconds, scale)
        while self.pending:
            # While they replay they belong nowhere, so that an interruption only loses them.
            pending, self.pending, is_grid = self.pending, None, self._inexact is not None
            pending, seconds = slices.catch_up(pending, self.past.rows, step, seconds, is_grid)
            if pending.replayed < step - 1 or not is_read:
                self.pending = pending
                break
            record, own, gain = self._try(pending, row, record)
            seconds -= _TRY_SECONDS * self.unknowns.size / _USUAL_POINTS + pending.filters.cost
            if pending.is_search and pending is not self.live:
                self._go_on_searching(pending, own, gain, step, kept)
            else:
                self._go_on_renewing(pending, own, gain, step, kept)
            if not self.pending and record[self._believed]:
                self._start(record, step, kept)
            if seconds <= 0:
                break
        return record

    def _may_start(self, step: int, kept: int) -> bool:
        return self.schedule.may_start(step, kept, self.live.filters.replay_cost)

    def _go_on_renewing(
        self, tried: Generation, own: Record, gain: float, step: int, kept: int
    ) -> None:
        """After a try with this `own` record and `gain`, draw the next one's points if need be."""
        schedule = self.schedule
        if gain > search.LEAP and not tried.is_search:
            schedule.leapt, schedule.searches = step, 0
        ess, refines = (self.worth(tried, own), self._can_refine(tried, own)) if own else (0, False)
        trigger = self.usual_trigger * len(tried.points) / self.unknowns.size
        trigger *= _SOONER if len(tried.points) > self.unknowns.size else 1
        if self._is_young(_YOUNG):
            trigger = min(trigger, max(trigger * _LOWER_IF_YOUNG, self.trusted))
        again = schedule.tried(ess, gain > _SHORTFALL, trigger, self.trusted, step, kept)
        if tried.is_hasty:
            # Grids that were drawn in haste are to be replaced, however many of them count.
            again, schedule.trigger = again or ess >= trigger, self.usual_trigger
        if not ((again or refines) and self._may_start(step, kept)):
            return
        # Points that lost to the live ones may still say more, so they take turns.
        source = tried if own and schedule.idle % 2 == 0 else self.live
        fitted, size = self._proposal(source, has_failed=ess < self.trusted)
        if tried is not self.live and gain < -_SHORTFALL:
            # The best live point may stand on a peak that is too narrow for any fit to see.
            best = self.live.points[self.live.log_weights().argmax()]
            near = Mixture.single(best, fitted.covariances[0] * _NEARER**schedule.idle)
            fitted = Mixture.joined((1, 1), (fitted, near))
        effort = tried.filters.effort + (refines or tried.is_hasty)
        self.pending = self.draw(fitted, effort, size)

    def _is_young(self, readings: int) -> bool:
        """Whether there are many unknowns, and fewer than so many `readings` for each."""
        count, step = self.unknowns.count, self.live.filters.steps
        return count > _FEW_UNKNOWNS and step < readings * count and not self._inexact

    def _proposal(self, source: Generation, has_failed: bool = False) -> tuple[Mixture, int]:
        """A fit to `source`, and how many points to draw: the most, if they would help and fit."""
        is_quick = self._is_young(_VERY_YOUNG) and not has_failed
        fitted = fit(source.evaluated(), source.proposal, is_quick)
        usual, most = self.unknowns.size, self.unknowns.most
        if most == usual or not fitted.is_far_from_normal:
            return fitted.mixture, usual
        nbytes = self.past.nbytes + 2 * source.nbytes * most / len(source.points)
        has_room = nbytes < _MOST_BYTES * max(self._config.particles / 1000, 1)
        return fitted.mixture, most if has_room else usual

    def _go_on_searching(
        self, tried: Generation, own: Record, gain: float, step: int, kept: int
    ) -> None:
        """A search climbs by itself until it settles. A mode that it finds joins the live ones."""
        self.schedule.tries += 1
        known = self.live.proposal or self.live.moments()
        if own and self.schedule.tries < search.MOST_TRIES and self._may_start(step, kept):
            found = fit(tried.evaluated(), tried.proposal).mixture
            is_new = not search.is_within(found, known)
            if is_new and own[self._ess] < self.trusted:
                self.pending = replace(self.draw(found, tried.filters.effort), is_search=True)
                return
            if is_new and gain > -search.WORTH_KEEPING:
                self.pending = self.draw(
                    Mixture.joined((1, 1), (known, found)), tried.filters.effort
                )
        self.schedule.tries = 0

    def _start(self, record: Record, step: int, kept: int) -> None:
        live, believed = self.live, record[self._believed]
        is_needed = self._can_refine(live, record) or (
            not self.pending and self.worth(live, record) < self.schedule.trigger
        )
        # A bound that is a parameter can rule a reading out for all the points but not for others.
        is_needed = (is_needed and not self.pending) if believed else self.usual_trigger > 0
        searches = not (is_needed or self.pending) and step >= self.schedule.next_search
        if not ((is_needed or searches) and self._may_start(step, kept)):
            return
        if searches:
            self.schedule.begin_search(step)
            wide = search.far_and_wide(self._prior(step), live.moments())
            self.pending = replace(self.draw(wide, max(live.filters.effort, 0)), is_search=True)
            return
        fitted, size = self._proposal(live)
        if not believed:
            wider = replace(fitted, covariances=fitted.covariances * _SEARCH_WIDTH**2)
            fitted = Mixture.joined((1, 1), (wider, self._prior(step)))
        elif live.proposal and step - live.replayed < _SOON * kept:
            if self._inexact:
                # The posterior will move on while these grids catch up.
                fitted = fitted.stretched_towards(live.proposal)
            elif fitted.means.size <= 2 and self.usual_trigger / 2 >= self.trusted:
                # These will not last either. In one or two dimensions half as many are enough.
                size //= 2
        effort = live.filters.effort + live.is_hasty
        # Grids keep their effort only while the rows that needed it are kept.
        effort -= effort > 0 and live.origin < self.past.rows.first
        self.pending = self.draw(fitted, effort, size)

    def _prior(self, step: int) -> Mixture:
        return moments(self.unknowns.prior_points(np.random.default_rng(step)))

    def _is_urgent(self, record: Record) -> bool:
        """Whether live grids are failing while new ones catch up."""
        least = _URGENT_BELOW * min(self.schedule.trigger, self.usual_trigger)
        return bool(self.pending and self._inexact and record[self._ess] < least)

    def _hasten(self, ess: float, step: int, usual: float, scale: float) -> float:
        """The seconds that an urgent reading may spend on the pending points: enough to finish
        them if they are close, and else the `usual`. Or hasty points take their place and catch up
        here, which leaves none."""
        pending, live, rows = self.pending, self.live, self.past.rows
        assert pending
        effort, left = pending.filters.effort - 1, slices.seconds_left(pending, rows, step)
        if pending.is_hasty or left <= scale * haste.URGENT_SECONDS:
            return scale * haste.URGENT_SECONDS
        seconds, count = haste.plan(live, rows.between(rows.first, step), effort, scale)
        count = min(count, len(live.points) if live.is_hasty else self.unknowns.size)
        if not count or ess > max(_WORTH_HASTE * count, self.trusted):
            return usual
        # A proposal from a try that did not take over knows more than the live points do.
        is_informed = self.schedule.tries > 0 and step - live.replayed > 2
        proposal = pending.proposal if is_informed else self._proposal(live)[0]
        drawn = self.draw(proposal, effort, is_hasty=True)
        self.pending = None  # so that an interruption only loses them
        self.pending = haste.catch_up(drawn, rows, step, seconds, scale)
        share = len(self.pending.points) / self.unknowns.size
        saved = step - pending.replayed - (step - rows.first) * share / 2
        self.schedule.refund(saved, live.filters.replay_cost)
        return 0.0

    def _try(
        self, candidate: Generation, row: Row, record: list[float]
    ) -> tuple[list[float], list[float], float]:
        """Step points that have caught up, and let them answer if they are the better.

        Returns the record to answer with; their own, which is empty if they cannot explain the
        row; and their gain on the live points' log evidence.
        """
        live = self.live
        candidate.filters.weigh(candidate.log_ratios, live.filters.steps - 1)
        try:
            own = list(candidate.filters.step(row))
        except NoParticleLeftError:
            return record, [], -math.inf
        if not own[self._believed]:
            return record, [], -math.inf
        gain = log_sum(candidate.log_weights()) - log_sum(live.log_weights())
        climbed = gain > _SHORTFALL or not record[self._believed]
        new, old = own[self._ess], record[self._ess]
        is_better = self.worth(candidate, own) > self.worth(live, record) and gain > -_SHORTFALL
        if new >= self.trusted:
            is_better |= self.is_inexact(record) or (
                old < self.trusted and gain > -_SHORTFALL_OF_FEW
            )
        # A search's points take over only with far more of the posterior. Else its mode is joined.
        if not (gain > search.WORTH_KEEPING if candidate.is_search else climbed or is_better):
            return record, own, gain
        answer = self._answer(record, own, gain)
        candidate.filters.set_loglik(answer[self._at["loglik",]])
        self.drawn, self.is_doubtful = candidate, self.past.is_doubtful(candidate)
        if new >= self.trusted and candidate.proposal:
            modes = (
                len(set(candidate.proposal.modes())) if len(candidate.proposal.shares) > 1 else 1
            )
            self.is_scattered = modes >= _MANY_MODES or (self.is_scattered and modes > 1)
        return answer, own, gain if record[self._believed] else 2 * _SHORTFALL

    def _answer(self, old: list[float], new: list[float], gain: float) -> list[float]:
        """The new points' record, with the predictions that were made before them.

        Their weights estimate the evidence afresh, so `loglik` takes the `gain` on the old one.
        With forgetting the weights sum to no evidence, and it stays the sum of the increments.
        """
        if self._config.forgetting < 1:
            gain = 0.0 if old[self._believed] else new[self._at["added",]]
        answer = list(new)
        for key, place in self._at.items():
            if key[0] in ("added", "increment", "loglik"):
                answer[place] = old[place] + gain
            elif key[0] in ("observed", "invalid", "invalid_line"):
                answer[place] = old[place]
        answer[self._at["resampled",]] = 1.0
        return answer
