"""How `ibis` takes in a reading that leaves too few particles that count.

It tempers the reading in. An outlier can drag the posterior further than a few stages reach, and
then the way from the prior is shorter. If that is too long as well, plain MCMC finds the place.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from smc_core.engine.allowance import allowance
from smc_core.errors import WorkLimitError
from smc_core.readings.row import steps_of
from smc_core.samplers.fitted_normal import FittedNormal
from smc_core.samplers.likelihood import Likelihood
from smc_core.samplers.results import STUCK
from smc_core.samplers.sampler import Sampler, Stage
from smc_core.samplers.targets import Tempering
from smc_core.samplers.weighted_sample import Array, Indices, SamplerError, WeightedSample, log_sum

#: The most stages within a reading, from the prior, and of plain MCMC; and the moves of each.
STAGES_WITHIN, STAGES_AFRESH, STAGES_OF_MCMC, MAX_MOVES = 40, 80, 20, 40
#: The share of the ESS that a stage within a reading keeps. An outlier's weights have a heavy
#: tail, which bolder stages miss, so that the evidence comes out low.
KEEP = 0.8
#: An ordinary reading takes one or two stages. These are never refused for their work, since the
#: next reading would need them just as much.
ORDINARY_STAGES = 2
#: In judging whether the stages within a reading will arrive, each step is taken to grow by this
#: factor more than the latest did.
_OPTIMISM = 1.05


@dataclass(frozen=True)
class TemperedReading:
    #: Equally weighted draws from the posterior given every row.
    positions: Array
    loglik_increment: float
    #: The lowest at any stage.
    ess: float
    trusted: bool
    #: The Monte Carlo variance of the increment; if `ancestors` is None, of the whole evidence.
    variance: float
    #: The particle that each draw was moved from. None if they were drawn anew.
    ancestors: Indices | None


class _Replays:
    """The likelihood of the kept rows, with each run charged to the call's allowance."""

    def __init__(self, likelihood: Likelihood, rows: Array) -> None:
        self._likelihood, self._rows, self._allowance = likelihood, rows, allowance()
        self._transitions = float(steps_of(rows).sum())
        self.is_ordinary = True

    def terms(self, positions: Array, only_last: bool = False) -> Array:
        account = self._allowance
        account.spent += self._transitions * self._likelihood.programs.cost(len(positions))
        if account.spent > account.limit and not self.is_ordinary:
            raise WorkLimitError(
                f"a reading moves the posterior so far that `ibis` needs over the limit of "
                f"{account.limit:g} s to follow it, replaying {len(self._rows):,} readings. If it "
                "is a fault, rule such values out with `valid`; if not, model the outliers, or use "
                "fewer particles or learning 'auto'"
            )
        return self._likelihood.terms(positions, self._rows, only_last)


class _WithinReading(Tempering):
    """Tempers the last row in. Unless `patient`, it stops once it plainly will not arrive."""

    def __init__(self, replays: _Replays, patient: bool) -> None:
        super().__init__(partial(replays.terms, only_last=True), KEEP)
        self._replays, self._patient, self._steps = replays, patient, list[float]()

    def next_level(self, sample: WeightedSample, level: float) -> float | None:
        """With steps d that grow by a factor g, k more stages add d (g + ... + g^k)."""
        if (new := super().next_level(sample, level)) is None:
            return None
        steps = self._steps
        steps.append(new - level)
        if len(steps) <= ORDINARY_STAGES:
            return new
        self._replays.is_ordinary = False
        growth = _OPTIMISM * max(np.divide(steps[-1], steps[-3]), 1) ** 0.5
        ahead = steps[-1] * (growth ** np.arange(1, STAGES_WITHIN - len(steps) + 1)).sum()
        return new if self._patient or new + ahead >= 1 else None


def temper_in(
    likelihood: Likelihood,
    sampler: Sampler,
    positions: Array,
    log_weights: Array,
    rows: Array,
    evidence: float,
) -> TemperedReading:
    """Draws from the posterior given all `rows`, and log p(last row | the others).

    `positions` (particles, d) and their normalised `log_weights` stand for the posterior given all
    but the last row, whose log evidence is `evidence`. The targets are that posterior times p(last
    row | x, the others)^b, as b rises from 0 to 1. Raises `WorkLimitError` if that is no ordinary
    reading, and its work passes the call's allowance.
    """
    replays = _Replays(likelihood, rows)
    with np.errstate(all="ignore"):
        old = WeightedSample.of(positions, replays.terms(positions, only_last=True), log_weights)
        sample, stages = sampler.run_at_most(STAGES_WITHIN, _WithinReading(replays, False), old)
        if stages[-1].level == 1:
            return _tempered(sample, stages, 0, sample.origins)

        targets = Tempering(replays.terms, 0.5)
        parameters, rng = likelihood.parameters, sampler.rng
        fresh = parameters.encode(parameters.draw(len(positions), rng), rng)
        try:
            start = WeightedSample.of(fresh, targets.evaluate(fresh, 0))
            sample, stages = sampler.run_at_most(STAGES_AFRESH, targets, start)
            if stages[-1].level == 1:
                return _tempered(sample, stages, evidence, None)
        except SamplerError:
            # No draw from the prior explains every reading, but the old particles do.
            sample, stages = sampler.run_at_most(STAGES_WITHIN, _WithinReading(replays, True), old)
            if stages[-1].level == 1:
                return _tempered(sample, stages, 0, sample.origins)
            sample = WeightedSample.of(sample.positions, targets.evaluate(sample.positions, 1))
        return _by_mcmc(sampler, targets, sample, evidence)


def _tempered(
    sample: WeightedSample, stages: list[Stage], evidence: float, ancestors: Indices | None
) -> TemperedReading:
    increment = stages[-1].log_normaliser - evidence
    lowest = min(stage.ess for stage in stages)
    trusted = stages[-1].correlation < STUCK
    variance = stages[-1].standard_error ** 2 if trusted else math.nan
    return TemperedReading(sample.positions, increment, lowest, trusted, variance, ancestors)


def _by_mcmc(
    sampler: Sampler, targets: Tempering, sample: WeightedSample, evidence: float
) -> TemperedReading:
    """Move until the density stops rising, and take the evidence from a Gaussian fit."""
    height = -math.inf
    for _ in range(STAGES_OF_MCMC):
        sample, _stage = sampler.advance(targets, sample, 1, 1)
        before, height = height, float(targets.log_density(sample.terms, 1).mean())
        if height - before < 0.2:
            break
    x = sample.positions
    ratios = FittedNormal.fit(x).log_conditional(x[:, :0], x) - targets.log_density(sample.terms, 1)
    increment = math.log(len(x)) - log_sum(ratios) - evidence
    return TemperedReading(x, increment, len(x), trusted=False, variance=math.nan, ancestors=None)
