"""A new cloud for a live filter, from parameters that an analysis has fitted.

Values are held from then on. Draws become the particles' parameters, and learning goes on. Each
draw needs states that agree with it, so the readings that it has seen are filtered again with the
parameters frozen: p(parameters, states) = p(parameters) p(states | parameters). Storvik's
statistics are summed along the way, like any other part of a particle.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smc_core import snapshot
from smc_core.config import Config
from smc_core.distributions import support
from smc_core.engine.estimator import Estimator, NoParticleLeftError
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.engine.recipes import Recipe, recipe_for
from smc_core.errors import ConfigError, WorkLimitError
from smc_core.estimators.selection import bare_estimator_for
from smc_core.estimators.started import started
from smc_core.graph.nodes import ONE, symbol
from smc_core.graph.program import Array, evaluate
from smc_core.kernels.resampling import resample
from smc_core.language.model import Model
from smc_core.language.wording import pointer, shown
from smc_core.methods.feynman_kac import LOGLIK, PENDING
from smc_core.methods.interface import LOG_TOTAL, LOG_WEIGHT, STEPS, WEIGHT
from smc_core.methods.learners.fixed import Frozen
from smc_core.methods.planning.learning_methods import LEARNING_METHODS
from smc_core.methods.planning.planner import (
    Plan,
    analyse_filter,
    jittered_or_kept,
    needed_values,
    rewritten_filter,
)
from smc_core.methods.planning.reasons import listed
from smc_core.readings.row import steps_of
from smc_core.readings.timeline import Timeline

#: Where states are sampled, each draw needs a filter: as many as take about this many seconds,
#: but no fewer than this many.
_WORK, _FEWEST_DRAWS = 5.0, 100


def _refusal(message: str, *path: str) -> ConfigError:
    return ConfigError(message, code="invalid_adoption", pointer=pointer(*path))


class Adoption:
    """The first `fitted` of `rows` are those that `params` already reflects."""

    def __init__(
        self, config: Config, plan: Plan, params: Mapping[str, Any], rows: Array, fitted: int
    ) -> None:
        self._config, self._rows, self._fitted = config, rows, fitted
        own = recipe_for(config, plan)
        model = own.model
        self._values = _checked(model, params)
        self.holds = self._values.ndim == 1
        if type(fitted) is not int or not (0 if self.holds else 1) <= fitted <= len(rows):
            raise _refusal(
                f"`fitted` must count some of the {len(rows):,} readings, found {shown(fitted)}. "
                "If those that were fitted are no longer kept, fit again",
                "fitted",
            )
        self.recipe: Recipe = recipe_for(config, _plan(own, self.holds))
        self._rows = Timeline(config).with_start(rows, len(model.observations))
        self._fitted += (len(self._rows) - len(rows)) * (fitted > 0)

    def estimator(self, steps: int, loglik: float, max_work: float | None) -> Estimator:
        """The estimator after all the rows, for a stream that has had `steps` readings."""
        return started(self._bare(steps, loglik, max_work), self.recipe.model, self._config)

    def _bare(self, steps: int, loglik: float, max_work: float | None) -> Estimator:
        if not self.recipe.plan.replays and isinstance(self.recipe.compiled, Programs):
            return self._system(steps, loglik, max_work)
        try:
            return self._without_a_cloud(loglik, max_work)
        except NoParticleLeftError:
            raise invalid_for_every_particle() from None

    def _without_a_cloud(self, loglik: float, max_work: float | None) -> Estimator:
        """Replay from the draws; or from the values, one grid or a replay of the starts alone."""
        from smc_core.estimators.grid import GridPoints  # late, as in selection.py
        from smc_core.estimators.replay.estimator import Replay

        recipe, config, rows = self.recipe, self._config, self._rows
        estimator = bare_estimator_for(recipe, config)
        assert isinstance(estimator, Replay | GridPoints)
        if max_work is not None:
            _check_work(max_work - steps_of(rows).sum() * estimator.cost, max_work)
        if self.holds:
            estimator.hold(self._values)
        else:
            assert isinstance(estimator, Replay)
            estimator.start_from(self._values, rows[: self._fitted])
            rows = rows[self._fitted :]
        estimator.advance(rows)
        estimator.set_loglik(loglik)
        return estimator

    def _system(self, steps: int, loglik: float, max_work: float | None) -> ParticleSystem:
        system = self.recipe.estimator(self._config)
        assert isinstance(system, ParticleSystem)
        done = 0 if self.holds else self._fitted
        transitions = steps_of(self._rows)
        budget = np.inf if max_work is None else max_work
        budget -= transitions[done:].sum() * system.cost
        _check_work(budget, max_work)
        if self.holds:
            for name, value in zip(self.recipe.model.params, self._values, strict=True):
                system[system.entry(name)][:] = value
        else:
            self._fill(system, float(transitions[:done].sum()), budget, max_work)
        # Counted from 1, so that even a stream with no readings has something to save.
        system[STEPS][:] = max(steps, len(self._rows), 1) - len(self._rows) + done
        self._restart_learners(system)
        try:
            system.advance(self._rows[done:])
        except NoParticleLeftError:
            raise invalid_for_every_particle() from None
        system[LOGLIK][:] = loglik
        return system

    def _fill(self, system: ParticleSystem, length: float, budget: float, limit: Any) -> None:
        plan, method, size = self.recipe.plan, system.programs.method, system.particles
        needed = needed_values(method.model, plan.learned)
        rewritten = rewritten_filter(method.model, self._config, plan.filter)
        samples = not rewritten and analyse_filter(method.model, plan.filter, needed).random
        config = method.config.model_copy(update={"ess_threshold": 0.5 if samples else 0.0})
        frozen = [Frozen(learner) for learner in method.learners]
        programs = Programs(replace(method, config=config, learners=frozen, summarises=False))
        inner = ParticleSystem(programs, max(size // 10, 300) if samples else size, 0)
        runs = max(int(min(_WORK, budget) / (length * inner.cost)), _FEWEST_DRAWS)
        runs = min(runs, size, self._values.shape[1]) if samples else 1
        _check_work(budget - runs * length * inner.cost, limit)

        cloud = {name: symbol(name) for name in method.start}
        others = [each for each in method.learners if not each.keeps_path_statistics]
        fresh = {STEPS, PENDING, LOGLIK, WEIGHT, LOG_WEIGHT, LOG_TOTAL}
        fresh.update(*(each.start(cloud) for each in others))
        generator = np.random.default_rng([self._config.seed or 0, len(self._rows)])
        order = generator.permutation(self._values.shape[1])
        parts: list[dict[str, Array]] = []
        for run in range(runs):
            inner.rewind(int(generator.integers(2**63)))
            chosen = order[run] if samples else np.resize(order, size)
            for name, value in zip(method.model.params, self._values[:, chosen], strict=True):
                inner[name][:] = value
            try:
                inner.advance(self._rows[: self._fitted])
            except NoParticleLeftError:
                continue
            # The draws already reflect these readings, so weights apply only within a draw's run.
            weights = inner[WEIGHT] if samples else np.isfinite(inner[LOG_WEIGHT]) * 1.0
            kept = resample(weights, "systematic", int(generator.integers(2**63)), -(-size // runs))
            names = method.start.keys() - fresh
            parts.append({n: inner[n].copy() if n[0] == "@" else inner[n][kept] for n in names})
        if not parts:
            raise invalid_for_every_particle()
        for name in parts[0]:
            pooled = np.concatenate([part[name] for part in parts])
            system[name][:] = pooled[
                np.arange(len(system[name])) * len(pooled) // len(system[name])
            ]

    def _restart_learners(self, system: ParticleSystem) -> None:
        """Write the shared numbers that each learner derives from the adopted parameters."""
        names = self.recipe.model.params
        for learner in system.programs.method.learners:
            if entries := learner.adopt({name: symbol(name) for name in names} | {WEIGHT: ONE}):
                columns = {name: system[name] for name in names}
                for name, found in zip(
                    entries, evaluate([*entries.values()], columns), strict=True
                ):
                    system[name][:] = found[0]


def with_loglik(state: bytes, loglik: float | None) -> bytes:
    """An adopted filter's snapshot with another running total: that of the filter it replaces."""
    header, arrays = snapshot.decode(state)
    if loglik is not None and "window" in header:
        window = header["window"]
        window["offset"], window["loglik"] = window["offset"] + loglik - window["loglik"], loglik
    elif loglik is not None:
        arrays[LOGLIK] = np.full_like(arrays[LOGLIK], loglik)
    return snapshot.encode(header, arrays)


def _plan(recipe: Recipe, holds: bool) -> Plan:
    model, own = recipe.model, recipe.plan
    names = listed(model.params)
    if holds:
        reason = LEARNING_METHODS["fixed"].reason.format(names)
        learning = "replay+fixed" if recipe.starts else "fixed"
        return replace(
            own,
            learning=learning,
            parameters=dict.fromkeys(model.params, "fixed"),
            reasons=[reason],
        )
    if all(LEARNING_METHODS[name].takes_draws for name in own.learned):
        return replace(own, reasons=[*own.reasons, f"Posterior draws of {names} were adopted."])
    reason = f"Posterior draws of {names} were adopted, and Liu-West goes on from them."
    return replace(own, learning="liu_west", parameters=jittered_or_kept(model), reasons=[reason])


def _checked(model: Model, params: Mapping[str, Any]) -> Array:
    """A value for each parameter, or a row of draws."""
    if not model.params:
        raise _refusal("the model has no unknown parameter, so there is nothing to adopt", "params")
    if not isinstance(params, Mapping) or params.keys() != model.params.keys():
        found = list(params) if isinstance(params, Mapping) else params
        raise _refusal(
            f"expected values for {listed(model.params)}, found {shown(found)}", "params"
        )
    rows = []
    for name, prior in model.params.items():
        given = params[name].tolist() if isinstance(params[name], np.ndarray) else params[name]
        allowed = support(prior)
        for value in given if isinstance(given, list | tuple) and given else [given]:
            number = (
                type(value) is not bool and isinstance(value, int | float) and abs(value) < 1e308
            )
            if not (number and allowed.contains(float(value))):
                message = f"'{name}' must be {allowed.describe()}, found {shown(value)}"
                raise _refusal(message, "params", name)
        rows.append(np.array(given, np.float64))
    if len({row.shape for row in rows}) > 1:
        raise _refusal(
            "give each parameter a number, or each as many draws as the others", "params"
        )
    return np.array(rows)


def _check_work(left: float, limit: float | None) -> None:
    if limit is not None and left < 0:
        raise WorkLimitError(
            f"filtering the readings again would take about {limit - left:.3g} s, and the limit "
            f"is {limit:g} s; adopt with fewer readings"
        )


def invalid_for_every_particle() -> ConfigError:
    return _refusal("under these parameters the model is invalid for every particle", "params")
