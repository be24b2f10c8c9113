"""A mixture of kernels: each particle chooses one."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from smc_core.samplers.mcmc import (
    Candidate,
    Context,
    Difference,
    Feedback,
    Independent,
    MarkovKernel,
    OneCoordinate,
    RandomWalk,
    checked,
    read_only,
)
from smc_core.samplers.weighted_sample import Array, Indices, SamplerError

#: weights(x, level) -> (n, kernels), not normalised.
StateWeights = Callable[[Array, float], ArrayLike]


class Mixture(MarkovKernel):
    """`weights` are numbers, or a function of the positions and the level.

    With none, a mixture of MCMC kernels favours those that carry particles furthest, and
    any other mixture chooses evenly.
    """

    def __init__(
        self, kernels: Sequence[MarkovKernel], weights: Sequence[float] | StateWeights | None = None
    ) -> None:
        self._kernels = tuple(kernels)
        self._weights = weights
        if not self._kernels or not all(isinstance(each, MarkovKernel) for each in self._kernels):
            raise SamplerError("a mixture needs a list of kernels, such as [RandomWalk()]")
        if weights is not None and not callable(weights) and len(weights) != len(self._kernels):
            raise SamplerError(f"{len(self._kernels)} kernels were given {len(weights)} weights")

    @property
    def _is_invariant(self) -> bool:
        return all(kernel._is_invariant for kernel in self._kernels)

    @property
    def _needs_full_support(self) -> bool:
        return any(kernel._needs_full_support for kernel in self._kernels)

    def _chances(self, x: Array, context: Context) -> Array:
        shape = (len(x), len(self._kernels))
        if callable(self._weights):
            weights = checked(self._weights(read_only(x), context.level), shape, "weights")
        elif self._weights is None:
            reach = context.tuning.setdefault(self, np.full(shape[1], 1e-300))
            weights = (reach + 0.2 * reach.mean())[None]
        else:
            weights = np.array([self._weights], dtype=np.float64)
        totals = weights.sum(axis=1, keepdims=True)
        if not ((weights >= 0).all() and np.isfinite(totals).all() and totals.all()):
            raise SamplerError("a mixture's weights must be finite, at least 0, and not all 0")
        if callable(self._weights) and not self._is_invariant and not weights.all():
            raise SamplerError("with an Unadjusted kernel, weights must be above 0 everywhere")
        return np.broadcast_to(weights / totals, shape)

    def _propose(self, x: Array, context: Context) -> Candidate:
        count = len(x)
        chances = self._chances(x, context)
        chosen = (context.rng.random((count, 1)) >= chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        y, tested = np.empty_like(x), np.empty(count, dtype=np.bool_)
        log_ratio, log_choice = np.zeros(count), np.zeros(count)
        feedback: list[Feedback] = []
        for index, kernel in enumerate(self._kernels):
            rows = np.flatnonzero(chosen == index)
            if len(rows):
                part = kernel._propose(x[rows], context)
                y[rows], tested[rows] = part.positions, part.tested
                log_ratio[rows], log_choice[rows] = part.log_ratio, part.log_choice
                if self._weights is None and self._is_invariant:
                    part.feedback.append(_reach_of(context.tuning[self], index))
                feedback += [_restricted(listener, rows) for listener in part.feedback]
        if callable(self._weights):
            picks = np.arange(count), chosen
            log_choice += np.log(self._chances(y, context)[picks] / chances[picks])
        return Candidate(y, log_ratio, tested, log_choice, feedback)


def _restricted(listener: Feedback, rows: Indices) -> Feedback:
    return lambda acceptance, jumps: listener(acceptance[rows], jumps[rows])


def _reach_of(reach: Array, index: int) -> Feedback:
    def record(acceptance: Array, jumps: Array) -> None:
        reach[index] = 0.7 * reach[index] + 0.3 * np.mean(acceptance * jumps) + 1e-300

    return record


def default_kernel() -> MarkovKernel:
    return Mixture([Independent(), RandomWalk(), OneCoordinate(), Difference()])
