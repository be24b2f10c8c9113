"""What replay needs of its filters, and those that run on the engine."""

import weakref
from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np

from smc_core.engine.estimator import Estimator, NoParticleLeftError
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.estimators.replay.fitting import least_squares, quadratic_terms
from smc_core.estimators.replay.strides import Strides
from smc_core.graph.program import Array
from smc_core.methods import memories
from smc_core.methods.feynman_kac import LOGLIK
from smc_core.methods.interface import LOG_TOTAL, LOG_WEIGHT, STEPS, WEIGHT
from smc_core.methods.learners.replay import POINT_LOGLIK
from smc_core.readings.row import steps_of
from smc_core.samplers.likelihood import Unweighted
from smc_core.samplers.weighted_sample import Indices, possible


class Points(Estimator, Protocol):
    """n parameter points, each with a noise-free filter.

    They `begin`, `replay` rows with no estimates, and once they are weighed `step` like any other
    estimator.
    """

    #: How hard a filter that is only nearly exact tries, from 0.
    effort: int

    @property
    def logliks(self) -> Array:
        """(n,): each point's log likelihood, which forgetting discounts."""

    @property
    def replay_cost(self) -> float:
        """Rough seconds to replay one transition."""

    def steps_of(self, rows: Array) -> Array:
        """How many transitions each row costs."""

    def replay_seconds(self, rows: Array, count: int | None = None) -> float:
        """Rough seconds to replay `rows`, or the first `count` of them."""

    def begin(
        self, logliks: Array, states: Mapping[str, Array], nearest: Indices, offsets: Array
    ) -> None:
        """Start from `logliks`, and from the `states` of m other points unless that is empty.

        For each point, `nearest` (n,) is the closest of those. `offsets` (m + n, d) are the
        whitened positions of those, then of these.
        """

    def states(self, log_weights: Array) -> tuple[Indices, dict[str, Array]]:
        """The numbers of some points that stand for all, and their filters' states."""

    def replay(self, rows: Array, count: int) -> float:
        """Take the filters through the first `count` rows, and give the rough seconds it took."""

    def weigh(self, log_ratios: Array, steps: int) -> None:
        """Give each point the log weight `log_ratios + logliks`, as of this many `steps`."""

    def set_loglik(self, loglik: float) -> None:
        """Set the stream's running log likelihood."""


class _Silent(NamedTuple):
    """What replays a method's rows, without the weights and the estimates."""

    programs: Programs
    strides: Strides | None


_SILENT: weakref.WeakKeyDictionary[Programs, _Silent] = weakref.WeakKeyDictionary()
#: The most points whose states a checkpoint keeps, and the most bytes of them.
_MOST_KEPT, _KEPT_BYTES = 256, 100_000
#: Rough seconds of the Python around a step, which a replay does not pay.
_CALL_SECONDS = 2e-6


class EnginePoints(ParticleSystem):
    """`Points` whose filter is a mover: a particle is a point. `values` is (parameters, n)."""

    effort = 0

    @classmethod
    def at(cls, programs: Programs, values: Array, seed: int, filter: str) -> Self:
        """`filter` is the plan's name for the mover."""
        if programs not in _SILENT:
            live = programs.method
            silent = Programs(
                Unweighted(live.model, live.config, live.mover, live.learners, summarises=False)
            )
            _SILENT[programs] = _Silent(silent, Strides.of(silent, filter == "kalman"))
        points = cls(programs, values.shape[1], seed)
        points._is_smooth = filter != "grid"
        for name, column in zip(programs.method.model.params, values, strict=True):
            points[name][:] = column
        return points

    #: Whether states may be interpolated, as probabilities may not.
    _is_smooth = False

    @property
    def logliks(self) -> Array:
        return self[POINT_LOGLIK].copy()

    @property
    def replay_cost(self) -> float:
        return _SILENT[self.programs].programs.cost(self.particles) - _CALL_SECONDS

    def steps_of(self, rows: Array) -> Array:
        return steps_of(rows)

    def replay_seconds(self, rows: Array, count: int | None = None) -> float:
        return self.replay_cost * float(steps_of(rows[:count]).sum())

    def _state_names(self) -> list[str]:
        method = self.programs.method
        return [*method.mover.start(), *memories.start(method.model)]

    def begin(
        self, logliks: Array, states: Mapping[str, Array], nearest: Indices, offsets: Array
    ) -> None:
        """A state is its nearest point's, plus the change that a fitted quadratic gives.

        A wide entry is the nearest point's as it is.
        """
        self[POINT_LOGLIK][:] = logliks
        if not states:
            return
        wide = self.programs.wide
        columns = [name for name in states if not name.startswith("@") and name != wide]
        for name in states.keys() - columns:
            self[name][:] = states[name][nearest] if name == wide else states[name]
        known = (
            np.array([states[name] for name in columns]).reshape(-1, len(offsets) - len(nearest)).T
        )
        found, terms = known[nearest], quadratic_terms(offsets)
        # With too few points for the products, the fit is linear.
        terms = terms if 2 * terms.shape[1] <= len(known) else terms[:, : 1 + offsets.shape[1]]
        if self._is_smooth and 2 * terms.shape[1] <= len(known):
            old, new = terms[: len(known)], terms[len(known) :]
            slopes = least_squares(old, known - known[0], np.full(len(old), 1 / len(old)))
            changes = (new - old[nearest]) @ slopes
            found += np.where(np.isfinite(changes), changes, 0)
        for name, column in zip(columns, found.T, strict=True):
            self[name][:] = column

    def states(self, log_weights: Array) -> tuple[Indices, dict[str, Array]]:
        """The heaviest points."""
        names = self._state_names()
        numbers = sum(self[name][0].size for name in names)
        count = min(_MOST_KEPT, max(_KEPT_BYTES // (8 * numbers + 8), 16))
        chosen = np.argsort(-log_weights, kind="stable")[:count]
        chosen = chosen[log_weights[chosen] > log_weights.max() - 20]
        return chosen, {n: self[n].copy() if n.startswith("@") else self[n][chosen] for n in names}

    def replay(self, rows: Array, count: int) -> float:
        programs, strides = _SILENT[self.programs]
        with self.running(programs):
            if strides:
                strides.replay(self, rows[:count])
            else:
                self.advance(rows[:count])
        return self.replay_seconds(rows, count)

    def advance_while(self, rows: Array, least_ess: float) -> Array:
        """The records of the `rows` before the first that is not believed, fails or leaves a lower
        ESS. Only those are applied: the engine cannot stop there, so it goes back and repeats them.
        """
        cloud, arrays = self._cloud.copy(), self._arrays.copy()
        try:
            records = self.advance(rows)
            is_ordinary = records[:, self.record["ess",]] >= least_ess
            is_ordinary &= records[:, self.record["believed",]] != 0
            if is_ordinary.all():
                return records
            count = int(is_ordinary.argmin())
        except NoParticleLeftError:
            count = 0
        self._cloud[:], self._arrays[:] = cloud, arrays
        return self.advance(rows[:count])

    def weigh(self, log_ratios: Array, steps: int) -> None:
        log_weights = possible(log_ratios + self[POINT_LOGLIK])
        peak = log_weights.max()
        self[WEIGHT][:] = weights = np.exp(log_weights - peak)
        self[LOG_WEIGHT][:], self[LOG_TOTAL][:] = log_weights, peak + np.log(weights.sum())
        self[STEPS][:] = steps

    def set_loglik(self, loglik: float) -> None:
        self[LOGLIK][:] = loglik

    def save(self) -> dict[str, Array]:
        """The points are given, not drawn, so they are saved even before the first row."""
        return {name: self[name].copy() for name in self.programs.method.start}

    def copy(self) -> Self:
        twin = super().copy()
        twin._is_smooth = self._is_smooth
        return twin
