"""How `ibis` takes in a reading that leaves too few particles that count.

It tempers the reading in. An outlier can drag the posterior further than a few stages reach, and
then the way from the prior is shorter. If that is too long as well, plain MCMC finds the place.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from smc_core.samplers.fitted_normal import FittedNormal
from smc_core.samplers.likelihood import Likelihood
from smc_core.samplers.results import STUCK
from smc_core.samplers.sampler import Sampler, Stage
from smc_core.samplers.targets import Tempering
from smc_core.samplers.weighted_sample import Array, SamplerError, WeightedSample, log_sum

#: The most stages within a reading, from the prior, and of plain MCMC; and the moves of each.
STAGES_WITHIN, STAGES_AFRESH, STAGES_OF_MCMC, MAX_MOVES = 40, 80, 20, 40
#: The share of the ESS that a stage within a reading keeps. An outlier's weights have a heavy
#: tail, which bolder stages miss, so that the evidence comes out low.
KEEP = 0.8


@dataclass(frozen=True)
class TemperedReading:
    #: Equally weighted draws from the posterior given every row.
    positions: Array
    loglik_increment: float
    #: The lowest at any stage.
    ess: float
    trusted: bool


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
    row | x, the others)^b, as b rises from 0 to 1.
    """
    with np.errstate(all="ignore"):
        targets = Tempering(partial(likelihood.terms, rows=rows, only_last=True), KEEP)
        sample = WeightedSample.of(positions, targets.evaluate(positions, 0), log_weights)
        sample, stages = sampler.run_at_most(STAGES_WITHIN, targets, sample)
        if stages[-1].level == 1:
            return _tempered(sample, stages, 0)

        targets = Tempering(partial(likelihood.terms, rows=rows), 0.5)
        parameters, rng = likelihood.parameters, sampler.rng
        fresh = parameters.encode(parameters.draw(len(positions), rng), rng)
        try:
            start = WeightedSample.of(fresh, targets.evaluate(fresh, 0))
            sample, stages = sampler.run_at_most(STAGES_AFRESH, targets, start)
            if stages[-1].level == 1:
                return _tempered(sample, stages, evidence)
        except SamplerError:
            # No draw from the prior explains every reading, but the old particles do.
            sample = WeightedSample.of(sample.positions, targets.evaluate(sample.positions, 1))
        return _by_mcmc(sampler, targets, sample, evidence)


def _tempered(sample: WeightedSample, stages: list[Stage], evidence: float) -> TemperedReading:
    increment = stages[-1].log_normaliser - evidence
    lowest = min(stage.ess for stage in stages)
    return TemperedReading(sample.positions, increment, lowest, stages[-1].correlation < STUCK)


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
    return TemperedReading(x, math.log(len(x)) - log_sum(ratios) - evidence, len(x), trusted=False)
