"""What `score` and `online_em` share: one value of each parameter, moved towards the maximum.

They maximise the likelihood. A prior gives the support, on whose unbounded scale they work, and
its median is the start, unless it is so vague that its median is absurd.
"""

import math
from collections.abc import Sequence

import numpy as np

from smc_core.distributions import Distribution, draw, tails
from smc_core.distributions.transforms import from_real, to_real
from smc_core.graph.functions import maximum, square, total, where
from smc_core.graph.matrices import Matrix, cholesky, solve_lower, solve_upper
from smc_core.graph.nodes import ONE, ZERO, Node, constant, substitute, symbol
from smc_core.graph.program import evaluate
from smc_core.language.model import Model
from smc_core.methods.analysis.vague_priors import centre_if_vague
from smc_core.methods.cloud_moments import bounded
from smc_core.methods.interface import NOT_CONVERGED, Belief, Cloud, Learner, Present, common

#: How many readings have been learned from.
READINGS = "@.readings"

#: Scores are summed over about the latest 1 / `_WINDOWS` of the readings. A sum over `_STEADY`
#: standard errors from zero shows that the estimate is not at a maximum.
_WINDOWS, _STEADY = 4, 5
_PULLED = "@.pulled"

MOVES_OBSTACLE = "cannot redo a step's sums"


class PointLearner(Learner):
    needs_particles = False

    def __init__(self, model: Model, forgetting: float) -> None:
        super().__init__(tuple(model.params))
        self.model, self.forgetting = model, forgetting
        #: The entries that hold the parameters on their unbounded scales.
        self.coordinates = [f"@{name}.real" for name in self.names]
        self._pulls = [(f"@{name}.pull", f"@{name}.pull_variance") for name in self.names]
        self.first: list[Node] = []
        #: On each of those scales, the length of a long step.
        self.strides: list[float] = []
        medians: Cloud = {}
        for name, prior in model.params.items():
            prior = prior.map(lambda node: substitute(node, medians))
            low, median, high = _quartiles(prior, model)
            medians[name] = constant(centre_if_vague(prior) or median)
            start = to_real(prior, medians[name])
            self.first.append(start)
            unbounded = to_real(prior, symbol(name)) is symbol(name)
            self.strides.append(max(high - low, 1) if unbounded else 1)

    def start(self, cloud: Cloud) -> Cloud:
        checked = [NOT_CONVERGED, _PULLED, *(entry for pair in self._pulls for entry in pair)]
        return self.placed(self.first) | dict.fromkeys([READINGS, *checked], ZERO)

    def convergence_check(self, cloud: Cloud, score: Sequence[Node]) -> Cloud:
        """Test whether the recent readings' scores cancel, as they do at a maximum.

        For each parameter's score s at reading n, A <- k A + s and V <- k^2 V + s^2, where
        k = min(n / (n + _WINDOWS), forgetting). `NOT_CONVERGED` is 1 if any |A| > _STEADY sqrt(V).
        """
        count = cloud[_PULLED] + 1
        kept = 1 - maximum(_WINDOWS / (count + _WINDOWS), 1 - self.forgetting)
        changed, steady = {_PULLED: count}, ZERO
        for (pull, variance), slope in zip(self._pulls, score, strict=True):
            slope = where(abs(slope) < 1e100, slope, 0)
            changed[pull] = kept * cloud[pull] + slope
            changed[variance] = square(kept) * cloud[variance] + square(slope)
            steady = maximum(steady, square(changed[pull]) > _STEADY**2 * changed[variance])
        return changed | {NOT_CONVERGED: steady}

    def values(self, point: Sequence[Node]) -> Cloud:
        """The parameters, by name, at a point on the unbounded scales."""
        return bounded(self.model.params, {}, self.names, point, from_real)

    def placed(self, point: Sequence[Node]) -> Cloud:
        """The entries that put the filter at `point`."""
        values = {common(name): value for name, value in self.values(point).items()}
        return values | dict(zip(self.coordinates, point, strict=True))

    def belief(self, cloud: Cloud, name: str) -> Belief:
        return Belief(cloud[common(name)], constant(math.nan))

    def newton_step(self, curvature: Matrix, slope: Sequence[Node]) -> list[Node]:
        """(C + diag(strides^-2))^-1 g, for a curvature C (P, P; lower triangle) and slope g (P,).

        The added diagonal keeps a parameter near where it is while the readings say little of it.
        """
        ridged = [
            [*row[:-1], row[-1] + stride**-2]
            for row, stride in zip(curvature, self.strides, strict=True)
        ]
        factor = cholesky(ridged)
        return solve_upper(factor, solve_lower(factor, slope))

    def shortened(self, step: Sequence[Node], limit: float) -> list[Node]:
        """`step` in the same direction, at most `limit` strides along any scale."""
        excess = ONE
        for change, stride in zip(step, self.strides, strict=True):
            excess = maximum(excess, abs(change) / (limit * stride))
        return [change / excess for change in step]


def any_read(seen: Present) -> Node:
    return total(seen.values()) > 0


def _quartiles(prior: Distribution, model: Model) -> list[float]:
    """By interpolating the distribution function between draws."""
    value = draw(prior, "start")
    nodes = [value, tails(prior, value)[0]]
    values, levels = np.sort(evaluate(nodes, {}, 2048, tables=model.table_data), axis=1)
    return [float(each) for each in np.interp([0.25, 0.5, 0.75], levels, values)]
