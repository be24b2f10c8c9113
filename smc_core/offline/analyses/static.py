"""What `temper`, `optimize` and `rare_event` share: a posterior that has an exact likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from pydantic import Field

from smc_core.config import Config
from smc_core.distributions import Distribution
from smc_core.engine.estimator import NoParticleLeftError
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.engine.recipes import recipe_for
from smc_core.graph.nodes import symbols
from smc_core.graph.program import evaluate
from smc_core.methods.learners.ibis import FEWEST_PARTICLES, ibis_obstacle
from smc_core.methods.planning.planner import analyse_filter
from smc_core.offline.kind import Count, Options
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.readings.row import channel_fields
from smc_core.samplers.likelihood import LAST, PAST, is_near, likelihood_of, stacked
from smc_core.samplers.mixture import default_kernel
from smc_core.samplers.parameters import Columns, Parameters
from smc_core.samplers.results import draws_of
from smc_core.samplers.sampler import Sampler, Stage
from smc_core.samplers.targets import Targets, Tempering
from smc_core.samplers.weighted_sample import Array, SamplerError, WeightedSample, described

#: The share of the ESS that a stage of tempering keeps.
KEEP = 0.7


class SamplerOptions(Options):
    particles: Count = Field(default=4000, ge=FEWEST_PARTICLES, le=1_000_000)
    max_moves: Count = Field(default=100, ge=1, le=10_000, description="MCMC moves in a stage.")


def _exact(config: Config) -> Config:
    """The stream's model, whatever filter and learner the stream itself uses."""
    return Config(source=config.source, params=config.params, tables=config.tables, learning="ibis")


def require_likelihood(problem: Problem, options: Any = None) -> None:
    model = problem.model
    if not model.params:
        raise problem.refusal("it has no unknown parameter; give one a prior with '~'")
    analysis = analyse_filter(model, "rao_blackwell", ())
    if why := ibis_obstacle(model, _exact(problem.config), analysis):
        raise problem.refusal(why)


class Posterior:
    """Its unknowns are the parameters, then any `further` ones, which the readings do not see."""

    def __init__(
        self,
        problem: Problem,
        options: SamplerOptions,
        further: Mapping[str, Distribution] | None = None,
    ) -> None:
        self._problem, self._options, model = problem, options, problem.model
        self.unknowns = Parameters({**model.params, **(further or {})}, model.table_data)
        self.is_prior = not (model.params and len(problem.rows))
        if not self.is_prior:
            programs = recipe_for(_exact(problem.config)).programs
            problem.note_use("likelihood", recipe_for(_exact(problem.config)).plan.filter)
            self._likelihood, self._rows = likelihood_of(programs), self._possible_rows(programs)

    def _possible_rows(self, programs: Programs) -> Array:
        """The rows, with the readings blanked that a stream would treat as missing."""
        problem, channels = self._problem, tuple(self._problem.model.observations)
        rows, blank = problem.rows.copy(), problem.rows.copy()
        blank[:, channel_fields(len(channels))] = np.nan
        try:
            seen, unseen = (
                ParticleSystem(programs, 1000, problem.seed).advance(each) for each in (rows, blank)
            )
        except NoParticleLeftError as failure:
            raise AnalysisError(
                f"at t = {problem.times[failure.done]} the model is invalid for every draw from "
                "the prior: a distribution's argument is out of range, or a state overflows"
            ) from None
        problem.note_losses(seen, programs.record)
        doubted = np.flatnonzero(seen[:, programs.record["believed",]] == 0)
        wild = [i for i in doubted if not is_near(rows[i], unseen[i], programs.record, channels)]
        if wild:
            rows[wild] = blank[wild]
            problem.warnings["impossible_observation"] = (
                f"the model cannot explain {len(wild):,} of the readings, first at t = "
                f"{problem.times[wild[0]]}; they were treated as missing"
            )
        return rows

    def densities(self, positions: Array) -> tuple[Columns, Array, Array, Array]:
        """For `positions` z (particles, d): the values x by name, then log p(x), the log prior
        density of z, and log p(readings | x), each (particles,).
        """
        self._problem.progress(0)
        values, log_prior, log_jacobian = self.unknowns.decode(positions)
        loglik = np.zeros(len(positions))
        if not self.is_prior:
            system = self._likelihood.run(values, self._rows)
            loglik = system[PAST] + system[LAST]
        return values, log_prior, log_prior + log_jacobian, loglik

    def from_prior(self) -> Array:
        rng = self._problem.generator
        return self.unknowns.encode(self.unknowns.draw(self._options.particles, rng), rng)

    def tempered(
        self, until: float, ess_threshold: float = 1.0
    ) -> tuple[WeightedSample, list[Stage]]:
        """Draws from the posterior. `until` is the share of the job that is then done."""
        targets = Tempering(lambda x: stacked(*self.densities(x)[2:]), KEEP, ess_threshold == 1)
        return self.run(targets, self.from_prior(), lambda done: until * done, ess_threshold)

    def run(
        self,
        targets: Targets,
        positions: Array,
        share: Callable[[float], float],
        ess_threshold: float = 1.0,
    ) -> tuple[WeightedSample, list[Stage]]:
        """Run the sampler through `targets`, from equally weighted `positions` (particles, d).

        `share` maps the sampler's progress to the job's.
        """
        problem, moves = self._problem, self._options.max_moves
        sampler = Sampler(default_kernel(), problem.generator, problem.config.resampling, moves)
        sampler.ess_threshold = ess_threshold
        problem.note_use("parameters", None, sampler.resampling, ess_threshold)
        sampler.progress = lambda done: problem.progress(share(done))
        try:
            with np.errstate(all="ignore"):
                terms = targets.evaluate(positions, targets.first_level)
            return sampler.run(targets, WeightedSample.of(positions, terms))
        except SamplerError as error:
            raise AnalysisError(str(error)) from None

    def copy_warnings(self, sample: WeightedSample, stages: list[Stage]) -> None:
        """Copy the sampler's warnings into the result."""
        for warning in draws_of(sample, stages, []).warnings:
            self._problem.warnings[warning["code"]] = warning["message"]

    def summaries(self, positions: Array) -> tuple[Columns, dict[str, Any], dict[str, Any]]:
        """The parameters' values, their summaries, and those of the reports that read only them."""
        model, levels = self._problem.model, self._problem.config.quantiles
        values = self.unknowns.decode(positions)[0]
        values = {name: values[name] for name in model.params}
        reports = {
            name: evaluate([node], values, len(positions), tables=model.table_data)[0]
            for name, node in model.reports.items()
            if symbols(node) <= values.keys()
        }
        return (
            values,
            {name: described(column, levels) for name, column in values.items()},
            {name: described(column, levels) for name, column in reports.items()},
        )


def listed(stages: list[Stage]) -> list[dict[str, Any]]:
    return [asdict(stage) for stage in stages]
