"""What `Newton` needs of a filter's runs, for a linear-Gaussian model, with no program to build."""

import numpy as np

from smc_core.distributions import support
from smc_core.distributions.transforms import to_real
from smc_core.graph.nodes import constant
from smc_core.graph.program import Array
from smc_core.methods.analysis.linear_system import (
    MOST_IN_MATRICES,
    LinearSystem,
    linear_system,
)
from smc_core.methods.analysis.vague_priors import centre_if_vague
from smc_core.offline.climbing import climb
from smc_core.offline.filter_runs import FilterRuns
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.linear_series import LinearSeries
from smc_core.offline.smoothing.steps import Steps

#: Draws from the prior that are ranked, and how many of the best are followed uphill.
_DRAWS, _CLIMBS = 32, 3


def exact_system(problem: Problem) -> LinearSystem | None:
    """The model's matrices, if `score` can run on them. EM's steps need the filter as a graph."""
    is_kalman = problem.config.filter in ("auto", "kalman", "rao_blackwell")
    system = linear_system(problem.model) if is_kalman and problem.kind == "score" else None
    return system if system and len(system.states) <= MOST_IN_MATRICES else None


class LinearRuns:
    exact, particles = True, 1

    def __init__(self, problem: Problem, system: LinearSystem) -> None:
        self.problem, self.system = problem, system
        self.series = LinearSeries(Steps(problem), system)
        problem.note_use("likelihood", "kalman")

    def loglik(self, values: Array) -> float:
        return self.series.loglik(values)

    def repeat(self, values: Array, runs: int) -> Array:
        return np.array([self.loglik(values)])

    def noise(self, values: Array, runs: int) -> float:
        return 0.0

    def start(self, space: ParameterSpace, spread: Array) -> Array:
        """A point near the maximum, found by climbing from the likeliest of some prior draws.

        If every draw finds some reading impossible, the online filter decides which to leave out.
        """

        def height(point: Array) -> float:
            self.problem.progress(0)
            return self.loglik(space.values(point))

        points = space.draw(_DRAWS, self.problem.generator)
        for i, prior in enumerate(self.problem.model.params.values()):
            if centre := centre_if_vague(prior):
                jitter = self.problem.generator.standard_normal(_DRAWS)
                points[:, i] = to_real(prior, constant(centre)).value + jitter
        heights = np.array([height(point) for point in points])
        if not np.isfinite(heights).any():
            points = FilterRuns(self.problem).survey(space, 1, with_prior=False)
            self.series = LinearSeries(Steps(self.problem), self.system)
            heights = np.array([height(points[0])])
        # Locations and a common scale come first. Otherwise one variance would grow to explain
        # whatever the priors are off by, and the others would fall to zero.
        values = [support(prior) for prior in self.problem.model.params.values()]
        is_scale = np.array([each.low == 0 and each.high == np.inf for each in values])
        axes = np.diag(spread)
        common = [*axes[~space.warped], *([1.0 * is_scale] if is_scale.any() else [])]
        best = points[heights.argmax()]
        moved, _ = climb(height, best, common)
        points = np.where(space.warped, points + (moved - best), moved)
        heights = np.array([height(point) for point in points])
        chosen = np.argsort(-heights)[: min(_CLIMBS, max(np.isfinite(heights).sum(), 1))]
        climbs = [climb(height, points[i], [*common, *axes[space.warped]]) for i in chosen]
        return max(climbs, key=lambda each: each[1])[0]
