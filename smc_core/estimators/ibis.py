"""Iterated batch importance sampling (Chopin 2002): the exact posterior of parameters, online.

A reading reweights the particles. When too few count, they are resampled and moved by MCMC, whose
target needs every past reading. That happens ever more seldom and takes ever longer, so the mean
cost of a reading stays level. At a limit the readings are dropped, and Liu-West carries on.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from smc_core.config import Config
from smc_core.engine.estimator import Record, steps_through
from smc_core.engine.genealogy import loglik_error
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.recipes import Recipe, recipe_for
from smc_core.errors import SnapshotError
from smc_core.estimators.ibis_tempering import MAX_MOVES, TemperedReading, temper_in
from smc_core.kernels.stepping import IMPOSSIBLE
from smc_core.methods.feynman_kac import LOGLIK, Key
from smc_core.methods.interface import LOG_TOTAL, LOG_WEIGHT, STEPS, WEIGHT
from smc_core.methods.learners.ibis import IBIS_TRANSITIONS
from smc_core.methods.planning.planner import jittered_or_kept
from smc_core.readings.row import TRANSITIONS, Row, channel_fields, steps_of
from smc_core.samplers.likelihood import LAST, is_near, likelihood_of
from smc_core.samplers.mixture import default_kernel
from smc_core.samplers.sampler import Sampler
from smc_core.samplers.weighted_sample import Array, Indices, SamplerError, log_sum

#: About how many times each transition is replayed, in all, for each parameter.
_REPLAYS = 40


class Ibis:
    """An `Estimator`. The recipe's programs reweight, and never resample."""

    def __init__(self, recipe: Recipe, config: Config) -> None:
        self._recipe, self._config, self.particles = recipe, config, config.particles
        self._likelihood = likelihood_of(recipe.programs)
        self._channels = tuple(recipe.model.observations)
        self._system = ParticleSystem(recipe.programs, self.particles, config.seed or 0)
        self._keys = list(self._system.record)
        self.record: Mapping[Key, int] = {
            **self._system.record,
            ("ibis_limit",): len(self._keys),
            ("loglik_error",): len(self._keys) + 1,
        }
        #: The readings kept, with room for more. None once Liu-West has taken over.
        self._rows: Array | None = np.empty((16, len(recipe.programs.method.row)))
        self._count, self._transitions = 0, 0.0
        #: The log evidence of the kept readings, which a reset does not clear.
        self._evidence = 0.0
        self._doubt = 0.0
        #: The Monte Carlo variance of `loglik` up to the latest tempering; NaN if it is unknown.
        self._variance = 0.0
        #: Those of the latest step, if it tempered. Empty if it drew every particle anew.
        self._ancestors: Indices | None = None

    @property
    def cost(self) -> float:
        """Mean seconds a reading. Any one can start a long replay, so none counts as quick."""
        if self._rows is None:
            return self._system.cost
        replays = _REPLAYS * len(self._recipe.model.params)
        return 2.5e-4 + self._system.cost + replays * self._likelihood.programs.cost(self.particles)

    @property
    def nbytes(self) -> int:
        return self._system.nbytes + (0 if self._rows is None else self._rows.nbytes)

    @property
    def steps(self) -> int:
        return self._system.steps

    def step(self, row: Row) -> Record:
        """Take in one reading: W *= p(y | earlier readings, x) for each particle's parameters x.

        If the ESS falls below the threshold, the reading is tempered in instead, with MCMC moves
        over all the kept rows. Past the limit on rows, Liu-West takes the step.
        """
        if self._rows is None:
            return self._as_liu_west(self._system, row, self._config.learning == "ibis")
        transitions = self._transitions + max(row[TRANSITIONS], 1)
        if self._count >= self._config.history or transitions > IBIS_TRANSITIONS:
            return self._as_liu_west(self._handed_over(), row, True)
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        self._rows[self._count] = row
        record = self._weigh(row, self._rows[: self._count + 1])
        self._count, self._transitions = self._count + 1, transitions
        self._evidence += record[self.record["added",]]
        record[self.record["collapse_score",]] = self._doubt
        return record

    def _weigh(self, row: Row, rows: Array) -> list[float]:
        at, before, after = self.record, self._system, self._system.copy()
        record = [*after.step(row), 0.0, 0.0]
        threshold = self._config.ess_threshold
        if record[at["believed",]]:
            due = threshold == 1 or record[at["ess",]] < threshold * self.particles
        else:
            due = threshold > 0 and is_near(row, record, at, self._channels)
        ess, ancestors = record[at["ess",]], None
        if due and (tempered := self._tempered(before, rows)):
            after = before.copy()
            record = self._adopt(tempered, after, rows, record)
            self._doubt = 0.0 if tempered.trusted else 2.0
            ess, ancestors = self.particles, tempered.ancestors
            if ancestors is None:
                ancestors, self._variance = np.zeros(0, np.intp), 0.0
            self._variance += tempered.variance
        record[at["loglik_error",]] = loglik_error(self._variance, ess, self.particles)
        if not record[at["believed",]]:
            rows[-1, channel_fields(len(self._channels))] = np.nan
        self._system, self._ancestors = after, ancestors
        return record

    def _tempered(self, before: ParticleSystem, rows: Array) -> TemperedReading | None:
        rng = np.random.default_rng([int(before[STEPS][0]), self._config.seed or 0])
        sampler = Sampler(default_kernel(), rng, self._config.resampling, MAX_MOVES)
        parameters = self._likelihood.parameters
        positions = parameters.encode({name: before[name] for name in parameters.names}, rng)
        log_weights = np.where(before[WEIGHT] > 0, before[LOG_WEIGHT], -np.inf)
        log_weights -= log_sum(log_weights)
        try:
            tempered = temper_in(
                self._likelihood, sampler, positions, log_weights, rows, self._evidence
            )
        except SamplerError:
            return None
        return tempered if tempered.loglik_increment >= IMPOSSIBLE else None

    def _adopt(
        self, tempered: TemperedReading, system: ParticleSystem, rows: Array, first: Record
    ) -> list[float]:
        """Put the new particles just before the reading, and let the engine summarise its step."""
        likelihood, loglik = self._likelihood, float(system[LOGLIK][0])
        values = likelihood.parameters.decode(tempered.positions)[0]
        replay = likelihood.run(values, rows[:-1])
        for name in (*values, *likelihood.followers):
            system[name][:] = replay[name]
        replay.advance(rows[-1:])
        # They have seen the reading already, so the step must leave their weights equal.
        system[LOG_WEIGHT][:], system[LOG_TOTAL][:] = -replay[LAST], 0
        record = [*system.step(rows[-1].tolist()), 0.0, 0.0]
        added = tempered.loglik_increment
        system[LOGLIK][:] = loglik + added
        known = {"added": added, "increment": added, "loglik": loglik + added}
        known |= {"ess": tempered.ess, "resampled": 1.0}
        for key, at in self.record.items():
            is_earlier = key[0] in ("observed", "invalid", "invalid_line")
            record[at] = first[at] if is_earlier else known.get(key[0], record[at])
        return record

    def _liu_west(self) -> ParticleSystem:
        model, plan = self._recipe.model, self._recipe.plan
        plan = replace(plan, learning="liu_west", parameters=jittered_or_kept(model))
        programs = recipe_for(self._config, plan).programs
        return ParticleSystem(programs, self.particles, self._config.seed or 0)

    def _handed_over(self) -> ParticleSystem:
        successor = self._liu_west()
        for name, values in self._system.save().items():
            successor[name][:] = values
        return successor

    def _as_liu_west(self, system: ParticleSystem, row: Row, warn: bool) -> Record:
        own = system.step(row)
        self._system, self._rows = system, None
        self._ancestors = None
        variance, ess = (own[system.record[name,]] for name in ("loglik_variance", "ess"))
        error = loglik_error(self._variance + variance, ess, self.particles)
        return [*(own[system.record[key]] for key in self._keys), float(warn), error]

    def advance(self, rows: Array) -> Array:
        return steps_through(self, rows)

    def forecast(self, rows: Array) -> Array:
        return self._system.forecast(rows)[:, [self._system.record[key] for key in self._keys]]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._system = self._system.copy()
        twin._rows = None if self._rows is None else self._rows.copy()
        return twin

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        return self._system.sample(wanted)

    def ancestors(self) -> Indices | None:
        """A tempered reading's are those of its resamplings, after each of which they moved."""
        if self._ancestors is None:
            return self._system.ancestors()
        return self._ancestors.copy() if self._ancestors.size else None

    def restart(self) -> None:
        self._system.restart()
        self._variance = 0.0

    def save(self) -> dict[str, Array]:
        """The particles' columns and, within the limit, the kept rows and their log evidence."""
        saved = self._system.save()
        if saved:
            saved["@ibis.variance"] = np.array([self._variance])
        if self._ancestors is not None:
            saved["@ibis.ancestors"] = self._ancestors.astype(float)
        if saved and self._rows is not None:
            saved[".readings"] = self._rows[: self._count].copy()
            saved["@ibis.evidence"] = np.array([self._evidence])
            saved["@ibis.doubt"] = np.array([self._doubt])
        return saved

    def load(self, saved: Mapping[str, Array]) -> None:
        """Restore what `save` gave. Without `.readings` the stream had passed its limit, and goes
        on as Liu-West.
        """
        if ".readings" in saved:
            self._rows, self._count = saved[".readings"].copy(), len(saved[".readings"])
            self._transitions = float(steps_of(self._rows).sum())
            try:
                self._evidence = float(saved["@ibis.evidence"][0])
                self._doubt = float(saved["@ibis.doubt"][0])
            except KeyError as lacking:
                raise SnapshotError(f"the snapshot lacks {lacking}") from None
        elif saved:
            self._system, self._rows = self._liu_west(), None
        self._system.load(saved)
        if saved:
            self._variance = float(saved.get("@ibis.variance", [math.nan])[0])
        if "@ibis.ancestors" in saved:
            self._ancestors = saved["@ibis.ancestors"].astype(np.intp)
