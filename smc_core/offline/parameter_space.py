"""The unknown parameters as a point on the whole of R^d, where samplers and optimisers work."""

import numpy as np

from smc_core.distributions import support
from smc_core.distributions.joint_prior import coordinates, joint_draw
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.nodes import ZERO, symbol
from smc_core.graph.program import Array, evaluate
from smc_core.language.model import Model
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.tape import Formulas


def require_parameters(problem: Problem) -> None:
    if not problem.model.params:
        raise problem.refusal(
            "it has no unknown parameter. Give one a prior, as in `param q ~ inv_gamma(2, 1)`, "
            "or use 'smooth' or 'likelihood'"
        )
    require_mappable(problem)


def require_mappable(problem: Problem) -> None:
    for name, prior in problem.model.params.items():
        if not is_continuous(prior) and not support(prior).integer:
            raise problem.refusal(
                f"the prior of '{name}' mixes discrete and continuous parts. Write it as two "
                "parameters, a switch and a size"
            )


class ParameterSpace:
    """The map of `joint_prior`, compiled for one point at a time.

    A `point` (d,) has a coordinate for each parameter; its `values` are on the model's own scale.
    """

    def __init__(self, model: Model) -> None:
        self.names, self._model = tuple(model.params), model
        self.coordinates = [f"{name}.real" for name in self.names]
        point = dict(zip(self.names, map(symbol, self.coordinates), strict=True))
        found = coordinates(model.params, point)
        #: Each parameter, as a graph of the coordinates.
        self.graphs = {name: each.value for name, each in found.items()}
        terms = (term for each in found.values() for term in (each.log_prior, each.log_jacobian))
        self.whole = np.array([each.is_whole for each in found.values()], bool)
        #: Whether a coordinate is a logarithm or the like, on which 1 is a long way.
        self.warped = np.array([self.graphs[n].op != "symbol" for n in self.names], bool)
        self._overshoots = [each.overshoot for each in found.values()]
        size, tables = len(self.names), model.table_data
        forward = Formulas(self.coordinates, size + 1, tables)
        self.values = forward.compile(list(self.graphs.values()))
        self._log_prior = forward.compile([sum(terms, ZERO)])
        self.point = Formulas(self.names, size + 1, tables).compile(
            [each.position for each in found.values()]
        )

    def log_prior(self, point: Array) -> float:
        density = float(self._log_prior(point)[0])
        return density if np.isfinite(density) else -np.inf

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Points from the prior, (count, parameter). A whole number is spread over its cell."""
        seed = int(generator.integers(2**63))
        columns = evaluate(joint_draw(self._model.params), {}, count, seed, self._model.table_data)
        points = np.array([self.point(row) for row in np.reshape(columns, (-1, count)).T])
        drawn = dict(zip(self.names, columns, strict=True))
        overshoots = evaluate(self._overshoots, drawn, count, seed + 1, self._model.table_data)
        points += np.reshape(overshoots, (-1, count)).T
        jittered: Array = points + self.whole * generator.uniform(-0.5, 0.5, points.shape)
        return jittered

    def spread(self, generator: np.random.Generator) -> Array:
        """Roughly each coordinate's sd under the prior, and no more than 1 where it is warped."""
        low, high = np.sort(self.draw(200, generator), axis=0)[[32, 168]]
        spread = np.where(high > low, (high - low) / 2, 1.0)
        return np.where(self.warped & ~self.whole, np.minimum(spread, 1), spread)
