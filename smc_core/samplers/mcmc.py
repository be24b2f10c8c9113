"""Forward kernels, each with its backward kernel (Del Moral, Doucet and Jasra 2006).

A kernel proposes `y` from `x` and gives log backward(y -> x) - log forward(x -> y). An MCMC kernel
puts that ratio into a Metropolis test; any other kernel puts it into the weight.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from smc_core.samplers.fitted_normal import FittedNormal
from smc_core.samplers.proposals import draw_student_t, student_t_log_ratio, walk_scale
from smc_core.samplers.weighted_sample import Array, SamplerError

#: draw(x, level, rng) -> y, both (n, dimensions).
Draw = Callable[[Array, float, np.random.Generator], ArrayLike]
#: log_density(start, end, level) -> (n,), of the move from each row of `start` to that of `end`.
MoveDensity = Callable[[Array, Array, float], ArrayLike]
#: Told each proposal's chance of acceptance and its squared length, in standard deviations.
Feedback = Callable[[Array, Array], None]
#: What each kernel has learned so far in a run. The kernels themselves never change.
Tuning = dict["MarkovKernel", Array]


@dataclass
class Context:
    """What a kernel may know. `peers` are other particles than those that it moves.

    A kernel tuned on the very particles that it moves is drawn to them, which biases the
    normalising constant upwards.
    """

    peers: Array
    level: float
    rng: np.random.Generator
    tuning: Tuning

    @cached_property
    def fitted(self) -> FittedNormal:
        return FittedNormal.fit(self.peers)


@dataclass
class Candidate:
    positions: Array
    log_ratio: Array | float = 0.0
    #: The rows that face a Metropolis test.
    tested: NDArray[np.bool_] | bool = True
    #: A mixture's log ratio of the backward to the forward chance of choosing each row's kernel.
    log_choice: Array | float = 0.0
    feedback: list[Feedback] = field(default_factory=list)


class MarkovKernel(ABC):
    """The type of the kernels. Make your own with `Metropolis` or `Unadjusted`."""

    @property
    def _is_invariant(self) -> bool:
        return True

    @property
    def _needs_full_support(self) -> bool:
        return False

    @abstractmethod
    def _propose(self, x: Array, context: Context) -> Candidate: ...


def checked(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """What a caller's function returned, which must have this shape."""
    array = np.asarray(values, dtype=np.float64)
    # One dimension may come with or without its axis, and SciPy drops the axis of a single row.
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise SamplerError(
            f"{name} returned shape {array.shape}; for {shape[0]} particles it must be {shape}"
        )
    return array.reshape(shape)


def read_only(x: Array) -> Array:
    """A view to hand to a caller's function, which must not change the particles."""
    view = x.view()
    view.flags.writeable = False
    return view


def _rescaling(acceptance: Array, wanted: float) -> Array:
    """The factor on a random walk's step that gives a Gaussian target the wanted acceptance."""
    now = special.ndtri(np.clip(acceptance, 1e-4, 0.9) / 2)
    factor: Array = (special.ndtri(wanted / 2) / now) ** 0.7
    return factor


class RandomWalk(MarkovKernel):
    """Metropolis steps with the particles' covariance, scaled to accept three in ten."""

    def _propose(self, x: Array, context: Context) -> Candidate:
        scale = context.tuning.setdefault(self, np.array([walk_scale(x.shape[1])]))

        def tune(acceptance: Array, jumps: Array) -> None:
            scale[:] = np.clip(scale * _rescaling(acceptance.mean(keepdims=True), 0.3), 1e-12, 10)

        steps = context.fitted.colour(context.rng.standard_normal(x.shape))
        return Candidate(x + scale * steps, feedback=[tune])


class OneCoordinate(MarkovKernel):
    """Metropolis steps along one coordinate, each with its own scale. Suits separate modes."""

    def _propose(self, x: Array, context: Context) -> Candidate:
        count, dimensions = x.shape
        scales = context.tuning.setdefault(self, np.ones(dimensions))
        axes = context.rng.integers(dimensions, size=count)

        def tune(acceptance: Array, jumps: Array) -> None:
            # Two imagined tries at the wanted rate steady an axis that was seldom chosen.
            accepted = np.bincount(axes, acceptance, dimensions) + 2 * 0.4
            rates = accepted / (np.bincount(axes, minlength=dimensions) + 2)
            scales[:] = np.clip(scales * _rescaling(rates, 0.4), 1e-12, 10)

        y = x.copy()
        steps = (scales * context.fitted.sd)[axes] * context.rng.standard_normal(count)
        y[np.arange(count), axes] += steps
        return Candidate(y, feedback=[tune])


class Independent(MarkovKernel):
    """Metropolis proposals from a Student t fitted to the particles. Suits one round mode."""

    def _propose(self, x: Array, context: Context) -> Candidate:
        degrees, fitted = 8 + 2 * x.shape[1], context.fitted
        white = draw_student_t(x.shape, degrees, context.rng)
        log_ratio = student_t_log_ratio(fitted.whiten(x), white, degrees)
        return Candidate(fitted.mean + fitted.colour(white), log_ratio)


class Difference(MarkovKernel):
    """Metropolis jumps by the difference of two particles, from mode to mode."""

    def _propose(self, x: Array, context: Context) -> Candidate:
        first, second = context.rng.integers(len(context.peers), size=(2, len(x)))
        short = walk_scale(2 * x.shape[1])
        lengths = np.where(context.rng.random((len(x), 1)) < 0.5, 1.0, short)
        return Candidate(x + lengths * (context.peers[first] - context.peers[second]))


@dataclass(frozen=True, eq=False)
class Metropolis(MarkovKernel):
    """Your proposal under a Metropolis-Hastings test. A symmetric one needs no `log_density`."""

    draw: Draw
    log_density: MoveDensity | None = None

    def _propose(self, x: Array, context: Context) -> Candidate:
        y = _drawn(self.draw, x, context)
        if self.log_density is None:
            return Candidate(y)
        backward = _density(self.log_density, y, x, context)
        return Candidate(y, backward - _density(self.log_density, x, y, context))


@dataclass(frozen=True, eq=False)
class Unadjusted(MarkovKernel):
    """Your kernel, made once a stage with no test; the weights correct for it.

    `backward(y, x, level)` is a normalised log density of the old position `x` given the new
    one. Without it, the optimal backward kernel is approximated by a Gaussian.
    """

    draw: Draw
    log_density: MoveDensity
    backward: MoveDensity | None = None

    @property
    def _is_invariant(self) -> bool:
        return False

    @property
    def _needs_full_support(self) -> bool:
        return self.backward is None

    def _propose(self, x: Array, context: Context) -> Candidate:
        y = _drawn(self.draw, x, context)
        if self.backward is None:
            pairs = np.hstack([_drawn(self.draw, context.peers, context), context.peers])
            backward = FittedNormal.fit(pairs).log_conditional(y, x)
        else:
            backward = _density(self.backward, y, x, context)
        forward = _density(self.log_density, x, y, context)
        if not np.isfinite(forward).all() or not (backward < np.inf).all():
            raise SamplerError("a kernel's log density is NaN or infinite at a move that it made")
        return Candidate(y, backward - forward, tested=False)


def _drawn(draw: Draw, x: Array, context: Context) -> Array:
    y = checked(draw(read_only(x), context.level, context.rng), x.shape, "a kernel's draw")
    if not np.isfinite(y).all():
        raise SamplerError("a kernel's draw returned NaN or an infinity")
    return y


def _density(log_density: MoveDensity, start: Array, end: Array, context: Context) -> Array:
    values = log_density(read_only(start), read_only(end), context.level)
    return checked(values, (len(start),), "a kernel's log density")
