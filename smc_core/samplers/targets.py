"""Sequences of targets. A `level` picks one: a temperature, a threshold or an index."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from smc_core.samplers.tempering import tempering_step
from smc_core.samplers.weighted_sample import BASE, STATISTIC, Array, SamplerError, WeightedSample

#: From positions (n, dimensions) to terms (n, 2 or more): BASE, STATISTIC, and any further columns,
#: which are carried along.
Evaluate = Callable[[Array], Array]


class Targets(ABC):
    first_level = 0.0

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate

    def evaluate(self, positions: Array, level: float) -> Array:
        return self._evaluate(positions)

    def terms_at(self, sample: WeightedSample, level: float) -> Array:
        """The sample's terms under a new level."""
        return sample.terms

    def log_density(self, terms: Array, level: float) -> Array:
        """Not normalised."""
        return terms[:, BASE] + level * terms[:, STATISTIC] if level else terms[:, BASE]

    def log_increment(self, sample: WeightedSample, terms: Array, old: float, new: float) -> Array:
        """The log ratio of two targets at the sample's positions; `terms` are those at `new`."""
        return (new - old) * terms[:, STATISTIC]

    @abstractmethod
    def next_level(self, sample: WeightedSample, level: float) -> float | None:
        """None once `level` is the last."""

    @abstractmethod
    def progress(self, sample: WeightedSample, level: float) -> float:
        """A rough share of the work that is done."""


class Listed(Targets):
    """Targets that are given one by one."""

    def __init__(self, evaluations: Sequence[Evaluate]) -> None:
        self._evaluations = evaluations

    def evaluate(self, positions: Array, level: float) -> Array:
        return self._evaluations[int(level)](positions)

    def terms_at(self, sample: WeightedSample, level: float) -> Array:
        return self.evaluate(sample.positions, level)

    def log_density(self, terms: Array, level: float) -> Array:
        return terms[:, STATISTIC]

    def log_increment(self, sample: WeightedSample, terms: Array, old: float, new: float) -> Array:
        return terms[:, STATISTIC] - sample.terms[:, STATISTIC]

    def next_level(self, sample: WeightedSample, level: float) -> float | None:
        return level + 1 if level + 1 < len(self._evaluations) else None

    def progress(self, sample: WeightedSample, level: float) -> float:
        return (level + 1) / len(self._evaluations)


class Tempering(Targets):
    """base * likelihood ** level, for levels from 0 to 1.

    Weights that are left to degenerate would make any step look safe. Unless `weighted`, the steps
    are therefore chosen as if the moves had made every particle a draw from the target.
    """

    def __init__(self, evaluate: Evaluate, keep: float, weighted: bool = True) -> None:
        super().__init__(evaluate)
        self._keep, self._weighted = keep, weighted
        self._first = 0.0

    def next_level(self, sample: WeightedSample, level: float) -> float | None:
        if level >= 1:
            return None
        log_weights = sample.log_weights
        if not self._weighted:
            log_weights = np.where(log_weights > -np.inf, 0.0, -np.inf)
        step = tempering_step(log_weights, sample.terms[:, STATISTIC], 1 - level, self._keep)
        self._first = self._first or step
        return 1.0 if step >= 1 - level else level + step

    def progress(self, sample: WeightedSample, level: float) -> float:
        return 1.0 if level >= 1 else 1 - math.log(level) / math.log(self._first)


class Annealing(Targets):
    """base * exp(level * objective), until the particles agree on the objective's maximum."""

    def __init__(self, evaluate: Evaluate, keep: float, tolerance: float) -> None:
        super().__init__(evaluate)
        self._keep = keep
        self._tolerance = tolerance
        self.best_value = -math.inf
        self.best_position: Array = np.empty(0)

    def evaluate(self, positions: Array, level: float) -> Array:
        """The terms at `positions`. It also keeps the best position that was ever tried."""
        terms = super().evaluate(positions, level)
        best = terms[:, STATISTIC].argmax()
        if terms[best, STATISTIC] > self.best_value:
            self.best_value, self.best_position = (
                float(terms[best, STATISTIC]),
                positions[best].copy(),
            )
        return terms

    def _spread(self, sample: WeightedSample) -> float:
        values = sample.terms[:, STATISTIC]
        best = float(values.max())
        return (best - float(values.min())) / (1 + abs(best)) if best > -np.inf else math.inf

    def next_level(self, sample: WeightedSample, level: float) -> float | None:
        """The next inverse temperature, which keeps the share `keep` of the ESS. None once (max -
        min) / (1 + |max|) of the objective is within the tolerance.
        """
        if self._spread(sample) <= self._tolerance:
            return None
        # Ties for the best value would make any step look safe, and so end the search at once.
        finite = sample.terms[np.isfinite(sample.terms[:, STATISTIC]), STATISTIC]
        gaps = finite.max(initial=-np.inf) - finite
        longest = 10 / float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        return level + tempering_step(
            sample.log_weights, sample.terms[:, STATISTIC], longest, self._keep
        )

    def progress(self, sample: WeightedSample, level: float) -> float:
        spread = min(max(self._spread(sample), self._tolerance), 1)
        return math.log(spread) / math.log(self._tolerance)


class NestedSets(Targets):
    """The base, held to where the score exceeds the level."""

    first_level = -math.inf

    def __init__(self, evaluate: Evaluate, keep: float, threshold: float) -> None:
        super().__init__(evaluate)
        self._keep = keep
        self._threshold = threshold
        self._first = math.nan

    def log_density(self, terms: Array, level: float) -> Array:
        return np.where(terms[:, STATISTIC] > level, terms[:, BASE], -np.inf)

    def log_increment(self, sample: WeightedSample, terms: Array, old: float, new: float) -> Array:
        return np.where(terms[:, STATISTIC] > new, 0.0, -np.inf)

    def next_level(self, sample: WeightedSample, level: float) -> float | None:
        """The score that the share `keep` of the particles exceed, or the threshold if that is
        lower. Raises SamplerError if no particle is above it.
        """
        if level >= self._threshold:
            return None
        scores = np.sort(sample.terms[:, STATISTIC])
        new = float(scores[max(round((1 - self._keep) * len(scores)) - 1, 0)])
        if new == scores[-1] and scores[0] < new <= self._threshold:
            # Most particles tie for the best score: cut below them.
            new = float(scores[scores < new][-1])
        new = min(new, self._threshold)
        if new >= scores[-1]:
            raise SamplerError(
                f"no particle scores above {scores[-1]:.6g}, so the threshold "
                f"{self._threshold:.6g} is out of reach. Either it cannot be exceeded, or the "
                "score is flat: use one that grows smoothly towards the event",
                code="out_of_reach",
            )
        if not math.isfinite(self._first):
            self._first = new
        return new

    def progress(self, sample: WeightedSample, level: float) -> float:
        if level >= self._threshold or not math.isfinite(self._first):
            return float(level >= self._threshold)
        return ((level - self._first) / (self._threshold - self._first)) ** 2
