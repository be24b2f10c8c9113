"""Whole runs of the stream's own filter at given parameter values, each one compiled call."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from smc_core.config import Config
from smc_core.engine.estimator import NoParticleLeftError
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.engine.recipes import recipe_for
from smc_core.errors import ConfigError
from smc_core.estimators.selection import estimator_for
from smc_core.graph.functions import log, where
from smc_core.graph.nodes import Node
from smc_core.graph.program import Array
from smc_core.kernels.stepping import IMPOSSIBLE
from smc_core.language.model import Model
from smc_core.language.wording import pointer, shown, suggestion
from smc_core.methods.analysis.linear_system import LARGEST_GROUP, is_dense
from smc_core.methods.feynman_kac import FeynmanKac, Key
from smc_core.methods.filters.marginalisation import Matrices, matrices_for
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.interface import Cloud, Move, Mover, MoverAround, Phase, Present, common
from smc_core.methods.learners.fixed import Fixed
from smc_core.methods.planning.planner import (
    analyse_filter,
    choose_without_replay,
    plain_filter,
    rewritten_filter,
)
from smc_core.methods.planning.replay_filter import OnGrid, exact_filter
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.readings.row import channel_fields, steps_of

#: The settings that shape only the online estimates.
_ONLINE = ("learning", "discount", "forgetting", "moves", "block", "quantiles", "lag")
#: Below the first, a step's fixed cost is most of its time.
_FEWEST, MOST_PARTICLES = 128, 20_000
_STEEP = -1e9

#: A filter's cloud, by name, part of the way through the readings.
SavedFilter = dict[str, Array]


def check_names(problem: Problem, given: Mapping[str, object], option: str) -> None:
    for name in given:
        if name not in problem.model.params:
            advice = suggestion(name, problem.model.params, "unknown parameters")
            message = f"{shown(name)} is not an unknown parameter of the model{advice}"
            raise ConfigError(message, code="invalid_options", pointer=pointer(option))


class _Compressed(MoverAround):
    """Squeezes log weights below `_STEEP`, so that the engine never finds one impossible."""

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        move = super().move(cloud, phase, present)
        return replace(move, log_weight=_squeezed(move.log_weight))

    def log_predictive(self, cloud: Cloud, present: Present) -> tuple[Node, bool]:
        true, exact = super().log_predictive(cloud, present)
        return _squeezed(true), exact


def _squeezed(true: Node) -> Node:
    return where(true < _STEEP, _STEEP * (1 + log(true / _STEEP)), true)


def _runs_only_online(model: Model, config: Config) -> bool:
    """Whether the filter that was asked for is a continuous grid, or needs starts as parameters."""
    if config.filter not in ("kalman", "grid"):
        return False
    found = exact_filter(model, config, matrices_for(model))
    return not isinstance(found, str) and (isinstance(found, OnGrid) or bool(found.starts))


class FilterRuns:
    """Runs the filter at `values`: the unknown parameters in the model's order, on their own scale.

    The engine treats a log density below -1e12 as impossible. A sampler that `roams` a vague prior
    may at first see only such densities, and must tell them apart, so for it an exact filter
    reports their true size.

    A config may ask for the forward filter, or for Kalman's in logarithms. An analysis that needs
    `only_likelihood` gets it. For any other, the particle filter that suits the model stands in.
    """

    def __init__(
        self, problem: Problem, roams: bool = False, only_likelihood: bool = False
    ) -> None:
        self.problem, self.model = problem, problem.model
        defaults = {key: Config.model_fields[key].default for key in _ONLINE}
        self._config = problem.config.model_copy(update=defaults | {"tail_probability": False})
        if _runs_only_online(self.model, self._config):
            self._config = self._config.model_copy(update={"filter": "auto"})
            problem.stand_in = plain_filter(self.model, self._config)
        asked = self._config.filter
        #: Which filter it is.
        self.name = (
            plain_filter(self.model, self._config)
            if asked == "auto"
            else choose_without_replay(self.model, self._config).filter
        )
        #: The filter that runs in place of `mover`, if any.
        self.rewritten = rewritten_filter(self.model, self._config, asked)
        if self.rewritten and not only_likelihood:
            self._config, self.rewritten = self._config.model_copy(update={"filter": "auto"}), None
            self.name = problem.stand_in = plain_filter(self.model, self._config)
        matrices: Matrices = "always" if is_dense(self.model) else "if large"
        self._analysis = analysis = analyse_filter(self.model, self.name, (), matrices)
        #: The model's matrices, if the Kalman filter runs on them in place of `mover`.
        self.system = analysis.system
        #: Whether nothing is sampled, so that the likelihood is exact.
        self.exact = bool(self.rewritten) or not analysis.random
        self.particles = 1 if self.exact else problem.config.particles
        #: The readings that were impossible, and are now missing, counted from 0.
        self.ignored: list[int] = []
        self._system: ParticleSystem | None = None
        self._online_record: Mapping[Key, int] = {}
        self._compresses = roams and self.exact
        resampling = () if self.exact else (self._config.resampling, self._config.ess_threshold)
        if "likelihood" not in problem.used:
            problem.note_use("likelihood", self.name, *resampling)

    def require_graph(self) -> None:
        """Refuse an analysis that needs `mover` itself, if the states are too many for one."""
        if self.system and not self.system.fits_in_graph():
            raise self.problem.refusal(
                f"it needs a graph of the Kalman recursion, which holds at most {LARGEST_GROUP} "
                "linked states. Use 'score'"
            )

    @cached_property
    def mover(self) -> StateMover:
        analysis = self._analysis
        if self.system:
            analysis = analyse_filter(self.model, self.name, (), matrices="never")
        return StateMover(self.model, Strategy() if self.name == "bootstrap" else analysis.strategy)

    @cached_property
    def _programs(self) -> Programs:
        held, auxiliary = [Fixed(tuple(self.model.params))], self.name == "auxiliary"
        mover: Mover
        if self.rewritten:
            mover = self.rewritten.mover
        else:
            mover = self._analysis.mover(self.model) if self.system else self.mover
        mover = _Compressed(mover) if self._compresses else mover
        return Programs(FeynmanKac(self.model, self._config, mover, held, auxiliary, False))

    @property
    def cost(self) -> float:
        """Rough seconds for a run."""
        transitions = steps_of(self.problem.rows).sum()
        return float(transitions * (self._programs.cost(self.particles) - 1.5e-6))

    def use(self, particles: int) -> None:
        self.particles = 1 if self.exact else particles

    def _sized(self) -> ParticleSystem:
        if self._system is None or self._system.particles != self.particles:
            self._system = ParticleSystem(self._programs, self.particles, 0)
        return self._system

    @property
    def nbytes(self) -> int:
        """About what `save` takes, with 200 bytes for each array's own bookkeeping."""
        return self._sized().nbytes + 200 * len(self._programs.method.start)

    def save(self) -> SavedFilter:
        """The filter as the last call of `increments` left it."""
        return self._sized().save()

    def increments(
        self,
        values: Array,
        seed: int | None = None,
        stop: int | None = None,
        saved: SavedFilter | None = None,
        watch: bool = False,
    ) -> Array:
        """log p(y_i | y_1..y_(i-1), values) for each reading i before `stop`, or -inf where it is
        impossible.

        Unless the filter is exact these are estimates, which `seed` fixes. A filter that was
        `saved` under the same values and seed goes on, and gives only the later readings' terms.
        With `watch`, the problem is told of particles that were invalid.
        """
        system = self._sized()
        seed = self.problem.new_seed() if seed is None else seed
        system.rewind(seed)
        system.load(saved or {})
        first = system.steps
        rows = self.problem.rows[first:stop]
        for name, value in zip(self.model.params, values, strict=True):
            system[common(name)][0] = value
        try:
            records = system.advance(rows)
        except NoParticleLeftError as failure:
            before = self.increments(values, seed, first + failure.done, saved, watch)
            return np.append(before, np.full(len(rows) - failure.done, -np.inf))
        if watch:
            self.problem.note_losses(records, system.record, first)
        added = records[:, system.record["added",]]
        if self._compresses and (steep := added < _STEEP).any():
            added[steep] = _STEEP * np.exp(np.minimum(added[steep] / _STEEP - 1, 600))
        return np.where(records[:, system.record["believed",]], added, -np.inf)

    def loglik(self, values: Array) -> float:
        return float(self.increments(values).sum())

    def repeat(self, values: Array, runs: int) -> Array:
        logliks: list[float] = []
        for _ in range(1 if self.exact else runs):
            watch = not (logliks or self.problem.invalid)
            logliks.append(float(self.increments(values, watch=watch).sum()))
            self.problem.progress(0)
        return np.array(logliks)

    def noise(self, values: Array, runs: int = 24) -> float:
        """The sd of the log-likelihood's estimate."""
        return spread_of(self.repeat(values, runs))

    def tune(self, values: Array, wanted: float = 1.0, fewest: int = _FEWEST) -> float:
        """Use about as many particles as give the `wanted` noise, and return the noise."""
        self.use(fewest)
        while (noise := self.noise(values)) > 1.15 * wanted and self.particles < MOST_PARTICLES:
            self.use(min(round(self.particles * min((noise / wanted) ** 2, 4)), MOST_PARTICLES))
        return noise

    @cached_property
    def _online(self) -> tuple[Array, NDArray[np.bool_]]:
        """The online filter's last estimate of the values, and the readings that it ruled out."""
        config = self._config.model_copy(update={"seed": self.problem.new_seed()})
        estimator = estimator_for(recipe_for(config), config)
        self._online_record = estimator.record
        records = np.empty((0, len(estimator.record)))
        done, ruled_out = 0, []
        for rows in np.array_split(self.problem.rows, -(-len(self.problem.rows) // 1000)):
            try:
                records = estimator.advance(rows)
            except NoParticleLeftError as failure:
                raise self.problem.failure(done + failure.done) from None
            self.problem.note_losses(records, estimator.record, done)
            ruled_out.append(records[:, estimator.record["believed",]] == 0)
            done += len(rows)
            self.problem.progress(0)
        means = records[-1, [estimator.record["params", name, 0] for name in self.model.params]]
        whole = ParameterSpace(self.model).whole
        return np.where(whole, np.round(means), means), np.concatenate(ruled_out)

    def settle(self, given: Mapping[str, float]) -> Array:
        """The parameters' values, (d,), for an analysis that holds them fixed: as `given`, or else
        the online filter's last means.

        Readings that are impossible at those values become missing, with a warning.
        """
        names = list(self.model.params)
        values = np.array([given.get(name, np.nan) for name in names], np.float64)
        if learned := [name for name in names if name not in given]:
            values = np.where(np.isnan(values), self._online[0], values)
            self.problem.warnings["parameters_fixed"] = (
                f"the online filter's last mean stands in for {', '.join(learned)}, as if it were "
                "certain. 'pmmh' and 'pgas' allow for the uncertainty; `params` sets other values"
            )
        self.ignore(np.isinf(self.increments(values)))
        if (failed := np.isinf(self.increments(values, watch=True))).any():
            raise self.problem.failure(int(failed.argmax()))
        return values

    def held(self, values: Array) -> dict[str, dict[str, float]]:
        """`values` as a result's `params`."""
        pairs = zip(self.model.params, values.tolist(), strict=True)
        return {name: {"mean": value, "sd": 0.0} for name, value in pairs}

    def survey(self, space: ParameterSpace, count: int, with_prior: bool = True) -> Array:
        """Starting points, (count, d), best first: the best of the online estimate and 100 or more
        draws from the prior.

        They are ranked by the log-likelihood, plus the log prior if `with_prior`. Readings that are
        impossible at all of them become missing, with a warning.
        """
        learned, ruled_out = self._online
        kept, size = self.particles, max(100, 4 * count)
        points = np.vstack([space.point(learned), space.draw(size, self.problem.generator)])
        self.use(min(kept, 500))
        for _ in range(2):
            merits = np.empty(len(points))
            for i, point in enumerate(points):
                increments = self.increments(space.values(point))
                ruled_out = ruled_out & (increments < IMPOSSIBLE)
                prior = space.log_prior(point)
                merits[i] = increments.sum() + (prior if with_prior or np.isinf(prior) else 0)
                self.problem.progress(0)
            if not self.ignore(ruled_out):
                break
            ruled_out = np.zeros_like(ruled_out)
        self.use(kept)
        best = np.argsort(-merits)[: np.isfinite(merits).sum()]
        if not len(best):
            raise AnalysisError(
                f"the readings are impossible under each of {size} draws from the prior, and under "
                "the online estimate. Check the model and its priors, or use more particles"
            )
        if ("invalid",) not in self._online_record:
            self.increments(space.values(points[best[0]]), self.problem.seed, watch=True)
        return points[np.resize(best, count)]

    def ignore(self, impossible: NDArray[np.bool_]) -> bool:
        """Treat readings that nothing explains as missing, as the online filter does."""
        if not impossible.any():
            return False
        self.ignored = sorted({*self.ignored, *np.flatnonzero(impossible).tolist()})
        self.problem.rows[impossible, channel_fields(len(self.model.observations))] = np.nan
        self.problem.warnings["impossible_observation"] = (
            f"the model cannot explain {impossible.sum():,} of the readings, the first at "
            f"t = {self.problem.times[impossible.argmax()]}, so they were treated as missing"
        )
        return True


def spread_of(logliks: Array) -> float:
    if not np.isfinite(logliks).all():
        return math.inf
    return float(logliks.std(ddof=1)) if len(logliks) > 1 else 0.0


def log_mean(logs: Array) -> float:
    """The likelihood's estimate is unbiased, so runs are averaged before the log is taken."""
    return float(np.logaddexp.reduce(logs) - math.log(len(logs)))
