"""What the samplers return."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from smc_core.samplers.sampler import Stage
from smc_core.samplers.weighted_sample import Array, WeightedSample, normalised

#: Above this relative error, few families of particles are left and the error is understated.
IMPRECISE = 0.5
#: Above this correlation, a stage's moves have left the particles much where they were.
STUCK = 0.5


@dataclass(frozen=True)
class Draws:
    """Weighted draws from the last target."""

    #: (particles, dimensions)
    values: Array
    #: (particles,), summing to 1.
    weights: Array
    #: The log ratio of the last normalising constant to the first: the evidence, in tempering.
    log_normaliser: float
    #: The Monte Carlo standard error of `log_normaliser`.
    standard_error: float
    stages: list[Stage]
    #: Each is {"code", "message"}.
    warnings: list[dict[str, str]]

    @property
    def mean(self) -> Array:
        return self.weights @ self.values

    @property
    def sd(self) -> Array:
        return np.sqrt(self.weights @ np.square(self.values - self.mean))


@dataclass(frozen=True)
class RareEvent:
    probability: float
    standard_error: float
    #: Draws given that the event happens.
    draws: Draws


@dataclass(frozen=True)
class Minimum:
    #: The best position that any particle tried.
    point: Array
    value: float
    stages: list[Stage]
    warnings: list[dict[str, str]]


def draws_of(sample: WeightedSample, stages: list[Stage], warnings: list[dict[str, str]]) -> Draws:
    """A run's last sample as `Draws`, with warnings added if its normalising constant is imprecise
    or its moves mixed poorly.
    """
    error = stages[-1].standard_error
    warnings = list(warnings)
    if error > IMPRECISE:
        cause = "few of the first draws have descendants left"
        if not any(stage.resampled for stage in stages):
            cause = "with no resampling, a few particles have all the weight"
        message = (
            f"{cause}, so the normalising constant is "
            "imprecise and its standard error is understated; use more particles"
        )
        warnings.append({"code": "imprecise", "message": message})
    stuck = [stage for stage in stages if stage.moves > 1 and stage.correlation > STUCK]
    if stuck:
        message = (
            f"in {len(stuck)} of {len(stages)} stages, {stuck[0].moves} moves left the particles "
            "close to where they were; compare seeds, and allow more moves or particles"
        )
        warnings.append({"code": "poor_mixing", "message": message})
    weights = normalised(sample.log_weights)
    return Draws(sample.positions, weights, stages[-1].log_normaliser, error, stages, warnings)


def rare_event_of(draws: Draws) -> RareEvent:
    probability = math.exp(draws.log_normaliser)
    return RareEvent(probability, probability * draws.standard_error, draws)
