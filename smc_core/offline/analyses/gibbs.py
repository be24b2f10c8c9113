"""`particle_gibbs` and `pgas`: draw a path given the parameters, then those given the path."""

import numpy as np

from smc_core.graph.program import Array
from smc_core.language.model import is_hidden, visible
from smc_core.offline import applicability
from smc_core.offline.filter_runs import FilterRuns
from smc_core.offline.kind import Kind
from smc_core.offline.mcmc.chains import ChainOptions, Thinned, run_chains
from smc_core.offline.mcmc.conditionals import Conditionals
from smc_core.offline.parameter_space import ParameterSpace, require_mappable
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.backward import BackwardSampler, Paths, require_room
from smc_core.offline.smoothing.complete import CompleteData
from smc_core.offline.smoothing.conditional import ConditionalFilter
from smc_core.offline.smoothing.densities import Densities
from smc_core.offline.smoothing.smoother import affordable_paths, put_paths
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.summaries import at_readings


class GibbsChains:
    def __init__(self, problem: Problem, options: ChainOptions) -> None:
        self._problem, self._space, model = problem, ParameterSpace(problem.model), problem.model
        ancestors, length = problem.kind == "pgas", len(problem.rows)
        # Without ancestor sampling, the particles must grow with the length of the series.
        self.particles = options.particles or (32 if ancestors else int(np.clip(length, 100, 1000)))
        require_room(problem, self.particles)
        filter_runs = FilterRuns(problem)
        if model.params:
            self._points = filter_runs.survey(self._space, options.chains)
        else:
            self._points = np.tile(filter_runs.settle({}), (options.chains, 1))
        self._steps = steps = Steps(problem)
        self._paths = self._first_paths()
        self._filter = ConditionalFilter(steps, self.particles, ancestors)
        self._complete = CompleteData(steps, self._filter.densities, self._space, 1)
        self.conditionals = Conditionals(problem, self._complete, options.chains)
        self._watched = sorted({0, length // 2, length - 1})
        self.names = [*model.params]
        self.names += [
            f"{n} at t = {problem.times[i]}" for n in visible(model.states) for i in self._watched
        ]
        self._most = max(2 * options.paths, affordable_paths(steps, 8000)) // options.chains + 1
        self.cost = self._filter.cost + 1e-4
        self.retune()

    def _first_paths(self) -> list[Paths]:
        many = min(max(self._problem.config.particles, 100), affordable_paths(self._steps, 10_000))
        sampler = BackwardSampler(self._steps, many)
        return [
            {
                name: path[:, :1].copy()
                for name, path in sampler.paths(self._space.values(p)).items()
            }
            for p in self._points
        ]

    def step(self, tuning: bool) -> Array:
        """In each chain, draw a path given the parameters, then the parameters given that path.

        Returns (chain, name): the parameters, then each state at the first, middle and last
        reading.
        """
        states, values = self._problem.model.states, []
        for chain, point in enumerate(self._points):
            old = self._paths[chain]
            self._paths[chain] = new = self._filter.rejuvenate(self._space.values(point), old)
            self._changes += np.any([new[name] != old[name] for name in new], axis=0)[:, 0]
            if len(point):
                self._complete.load(new)
                self.conditionals.update(chain, point, tuning)
            values.append(self._space.values(point))
        paths = np.array([[path[name][:, 0] for name in states] for path in self._paths])
        self._kept.add(paths)
        self._kept_values.add(np.array(values))
        shown = paths[:, [not is_hidden(name) for name in states]]
        watched = shown[:, :, self._steps.ends[self._watched]]
        return np.hstack([values, watched.reshape(len(paths), -1)])

    def retune(self) -> None:
        self._kept, self._kept_values = Thinned(self._most), Thinned(self._most)
        self._changes = np.zeros(len(self._steps) - 1)
        self.conditionals.accepted[:] = self.conditionals.tried[:] = 0

    def paths(self) -> Paths:
        kept = np.concatenate(self._kept.items).transpose(1, 2, 0)
        named = dict(zip(self._problem.model.states, kept, strict=True))
        return at_readings(self._steps, named, np.concatenate(self._kept_values.items))

    def change_rates(self) -> Array:
        """At each reading, the share of iterations that changed the path."""
        return np.asarray(self._changes[self._steps.ends] / (self._kept.seen * len(self._points)))


def _check(problem: Problem, options: ChainOptions) -> None:
    applicability.require_states(problem)
    require_mappable(problem)
    applicability.require_free_parameters(problem)
    if problem.kind == "pgas":
        applicability.require_transition_density(problem)


def _run(problem: Problem, options: ChainOptions) -> Result:
    chains = GibbsChains(problem, options)
    other = "'pmmh'" if problem.kind == "pgas" else "'pgas' or 'pmmh'"
    if_stuck = f"use more `particles`, or {other}"
    if pinned := Densities(problem.model).pinned:
        other = "'pmmh' or 'smooth'" if problem.model.params else "'smooth'"
        if_stuck = (
            f"'{pinned[0]}' is a formula of the previous states, so a new path must differ from "
            f"the old one from its start. Use {other}"
        )
    result = run_chains(problem, chains, options, f"or more `particles`, or use {other}", if_stuck)
    put_paths(problem, result, chains.paths(), options.paths)
    moves = chains.conditionals
    result.diagnostics |= {
        "acceptance": moves.accepted / moves.tried
        if moves.tried.all()
        else np.ones(options.chains),
        "particles": chains.particles,
        "updates": moves.kinds,
        "renewal": chains.change_rates(),
    }
    return result


PARTICLE_GIBBS = Kind(
    "The posterior of states and parameters, by conditional SMC.", ChainOptions, _check, _run
)
PGAS = Kind(
    "The same with ancestor sampling, which mixes with a few particles.", ChainOptions, _check, _run
)
