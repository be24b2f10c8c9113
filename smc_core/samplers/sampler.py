"""The SMC sampler (Del Moral, Doucet and Jasra 2006).

It carries a sample of particles through a sequence of targets, and estimates the ratio of the last
normalising constant to the first. Tempering, rare events, annealing and `ibis` differ only in
their targets.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from smc_core.samplers.mcmc import Context, MarkovKernel, Tuning
from smc_core.samplers.targets import Targets
from smc_core.samplers.weighted_sample import (
    STATISTIC,
    Array,
    SamplerError,
    WeightedSample,
    effective_size,
    log_sum,
)

#: Once nothing about the particles is more correlated than this with where they began, half as
#: many moves again are made.
FORGOTTEN = 0.1


@dataclass(frozen=True)
class Stage:
    """What happened at one target."""

    level: float
    #: The log ratio of this target's normalising constant to the first one's.
    log_normaliser: float
    standard_error: float
    #: The effective sample size, before resampling.
    ess: float
    moves: int
    acceptance: float
    #: The correlation of the likelihood, score or objective before the moves with that after.
    correlation: float
    resampled: bool = True


@dataclass
class Sampler:
    kernel: MarkovKernel
    rng: np.random.Generator
    resampling: str = "systematic"
    max_moves: int = 100
    max_stages: int = 1000
    progress: Callable[[float], None] | None = None
    tuning: Tuning = field(default_factory=dict)
    #: A stage resamples if the ESS is below this share of the particles: at 1 always, and at 0
    #: never, which is annealed importance sampling (Neal 2001).
    ess_threshold: float = 1.0

    def run(self, targets: Targets, sample: WeightedSample) -> tuple[WeightedSample, list[Stage]]:
        """From a sample of the first target to one of the last, with a record of each stage.

        Raises SamplerError if that takes more than `max_stages`.
        """
        sample, stages = self.run_at_most(self.max_stages, targets, sample)
        with np.errstate(all="ignore"):
            if stages and targets.next_level(sample, stages[-1].level) is not None:
                raise SamplerError(
                    f"the last target was not reached in {self.max_stages} stages, which got "
                    f"to level {stages[-1].level:.6g} and a log normalising constant of "
                    f"{stages[-1].log_normaliser:.6g}",
                    code="out_of_reach",
                )
        return sample, stages

    def run_at_most(
        self, count: int, targets: Targets, sample: WeightedSample
    ) -> tuple[WeightedSample, list[Stage]]:
        """Advance from the first target until the last is reached, or for `count` stages.

        Each record's `log_normaliser` is the sum of the stages' log ratios so far.
        """
        stages: list[Stage] = []
        level, log_normaliser = targets.first_level, 0.0
        with np.errstate(all="ignore"):
            while len(stages) < count and (new := targets.next_level(sample, level)) is not None:
                sample, stage = self.advance(targets, sample, level, new)
                level, log_normaliser = new, log_normaliser + stage.log_normaliser
                stages.append(replace(stage, log_normaliser=log_normaliser))
                if self.progress:
                    self.progress(targets.progress(sample, level))
        return sample, stages

    def advance(
        self, targets: Targets, sample: WeightedSample, old: float, new: float
    ) -> tuple[WeightedSample, Stage]:
        """One stage, from the target g at level `old` to the target h at level `new`.

        With an MCMC kernel, each weight W is multiplied by h(x) / g(x), and the particles are
        resampled if that is due, and moved until they forget where they began. Any other kernel K
        moves x to y once, after any resampling, and the factor is h(y) L(y, x) / (g(x) K(x, y)),
        for its backward kernel L. The record's `log_normaliser` is log sum(W * factor), for this
        stage alone.
        """
        if not self.kernel._is_invariant:
            return self._move_and_weigh(targets, sample, old, new)
        terms = targets.terms_at(sample, new)
        increments = targets.log_increment(sample, terms, old, new)
        sample, log_ratio = _reweighted(replace(sample, terms=terms), increments, new)
        error, ess = sample.relative_error(), effective_size(sample.log_weights)
        sample, resampled = self._resampled_if_due(sample)
        autocorrelation = _Autocorrelation(sample)
        forgotten = FORGOTTEN + 1 / np.sqrt(len(sample.positions))
        moves, last, accepted, waiting = 0, self.max_moves, 0.0, True
        while moves < last:
            sample, acceptance, _ = self._sweep(targets, sample, new)
            moves, accepted = moves + 1, accepted + acceptance
            if waiting and autocorrelation.correlations(sample).max() < forgotten:
                # Stopping at once would select on the particles, which biases the constant.
                last, waiting = min(last, moves + (moves + 1) // 2), False
        correlation = float(autocorrelation.correlations(sample)[-1])
        acceptance = accepted / moves
        return sample, Stage(new, log_ratio, error, ess, moves, acceptance, correlation, resampled)

    def _resampled_if_due(self, sample: WeightedSample) -> tuple[WeightedSample, bool]:
        least = self.ess_threshold * len(sample.positions)
        if self.ess_threshold < 1 and effective_size(sample.log_weights) >= least:
            return sample, False
        return sample.resampled(self.resampling, self.rng), True

    def _move_and_weigh(
        self, targets: Targets, sample: WeightedSample, old: float, new: float
    ) -> tuple[WeightedSample, Stage]:
        sample, resampled = self._resampled_if_due(sample)
        before = targets.log_density(sample.terms, old)
        sample = replace(sample, terms=targets.terms_at(sample, new))
        moved, acceptance, reached = self._sweep(targets, sample, new)
        moved, log_ratio = _reweighted(moved, reached - before, new)
        correlation = float(_Autocorrelation(sample).correlations(moved)[-1])
        error, ess = moved.relative_error(), effective_size(moved.log_weights)
        return moved, Stage(new, log_ratio, error, ess, 1, acceptance, correlation, resampled)

    def _sweep(
        self, targets: Targets, sample: WeightedSample, level: float
    ) -> tuple[WeightedSample, float, Array]:
        """Move each half of the particles in turn, with a kernel tuned on the other half.

        Also gives the share that moved and, for a kernel that is not invariant, the log numerator
        of each incremental weight.
        """
        moved = replace(sample, positions=sample.positions.copy(), terms=sample.terms.copy())
        count = len(sample.positions)
        first, second = slice(count // 2), slice(count // 2, count)
        # Particles that were moved with no test are yet to be weighed, and stand for no target.
        peers = moved.positions if self.kernel._is_invariant else sample.positions
        accepted, reached = np.empty(count, dtype=np.bool_), np.empty(count)
        for own, other in ((first, second), (second, first)):
            context = Context(peers[other], level, self.rng, self.tuning)
            x, terms = moved.positions[own], moved.terms[own]
            accepted[own], reached[own] = self._move_in_place(targets, x, terms, context)
        return moved, float(accepted.mean()), reached

    def _move_in_place(
        self, targets: Targets, x: Array, terms: Array, context: Context
    ) -> tuple[NDArray[np.bool_], Array]:
        proposal = self.kernel._propose(x, context)
        y, tested = proposal.positions, proposal.tested
        new_terms = targets.evaluate(y, context.level)
        here, there = (targets.log_density(each, context.level) for each in (terms, new_terms))
        if self.kernel._needs_full_support and (there == -np.inf).any():
            raise SamplerError(
                "a Gaussian backward kernel needs targets that are positive everywhere. Transform "
                "the bounded coordinates, give `backward`, or use an MCMC kernel"
            )
        log_odds = there - here + proposal.log_ratio
        if self.kernel._is_invariant:
            log_odds += proposal.log_choice
        chances = np.where(tested, np.fmax(np.exp(np.minimum(log_odds, 0)), 0), 1)
        accepted = self.rng.random(len(x)) < chances
        if proposal.feedback:
            jumps = np.minimum(np.square((y - x) / context.fitted.sd), 4).sum(axis=1)
            for listener in proposal.feedback:
                listener(chances, jumps)
        reached = np.where(tested, here, there + proposal.log_ratio)
        x[accepted], terms[accepted] = y[accepted], new_terms[accepted]
        return accepted, reached + np.where(accepted, proposal.log_choice, 0)


def _reweighted(
    sample: WeightedSample, increments: Array, level: float
) -> tuple[WeightedSample, float]:
    log_weights = np.where(sample.log_weights > -np.inf, sample.log_weights + increments, -np.inf)
    log_ratio = log_sum(log_weights)
    if not np.isfinite(log_ratio):
        raise SamplerError(
            f"the target at level {level:.6g} is zero at all {len(increments)} particles: it lies "
            "outside the one before it, or is too small a part of it",
            code="out_of_reach",
        )
    return replace(sample, log_weights=log_weights - log_ratio), log_ratio


class _Autocorrelation:
    """The correlation of each coordinate, and of the statistic, with its value before the moves."""

    def __init__(self, sample: WeightedSample) -> None:
        watched = self._watched(sample)
        # Clipping keeps a few far particles from deciding a correlation.
        self._low, self._high = np.quantile(watched, [0.01, 0.99], axis=1, keepdims=True)
        self._start = self._standardised(watched)

    @staticmethod
    def _watched(sample: WeightedSample) -> Array:
        return np.vstack([sample.positions.T, np.clip(sample.terms[:, STATISTIC], -1e150, 1e150)])

    def _standardised(self, watched: Array) -> Array:
        centred = np.clip(watched, self._low, self._high) - self._low
        centred -= centred.mean(axis=1, keepdims=True)
        lengths = np.sqrt(np.square(centred).sum(axis=1, keepdims=True))
        scaled: Array = centred / np.where(lengths > 0, lengths, 1)
        return scaled

    def correlations(self, sample: WeightedSample) -> Array:
        products: Array = (self._start * self._standardised(self._watched(sample))).sum(axis=1)
        return products
