"""A model's unknowns as a point in unbounded space, where the kernels can move them."""

from collections.abc import Mapping

import numpy as np

from smc_core.distributions import Distribution, draw, log_density
from smc_core.distributions.transforms import from_real, is_continuous, log_jacobian, to_real
from smc_core.graph import noise
from smc_core.graph.functions import floor
from smc_core.graph.nodes import ZERO, Node, substitute, symbol
from smc_core.graph.program import Function
from smc_core.samplers.weighted_sample import Array

Columns = dict[str, Array]


class Parameters:
    """`priors` are in dependency order. A whole number k is spread evenly over k..k+1."""

    def __init__(self, priors: Mapping[str, Distribution], tables: Array) -> None:
        self.names = tuple(priors)
        drawn: dict[str, Node] = {}
        values: dict[str, Node] = {}
        coordinates, log_prior, stretch = [], ZERO, ZERO
        for name, prior in priors.items():
            drawn[name] = draw(_given(prior, drawn), name)
            law, own = _given(prior, values), symbol(name)
            if is_continuous(prior):
                values[name] = from_real(law, own)
                stretch += log_jacobian(law, own)
                coordinates.append(to_real(prior, own))
            else:
                values[name] = floor(own)
                coordinates.append(own + noise.uniform(f"{name} spread"))
            log_prior += log_density(law, values[name])
        self._draw = Function(list(drawn.values()), tables=tables)
        self._encode = Function(coordinates, self.names, tables=tables)
        self._decode = Function([*values.values(), log_prior, stretch], self.names, tables=tables)

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        return dict(zip(self.names, self._draw({}, count, int(rng.integers(2**62))), strict=True))

    def encode(self, values: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """Positions, (particles, dimensions)."""
        count = len(values[self.names[0]])
        return np.ascontiguousarray(self._encode(values, count, int(rng.integers(2**62))).T)

    def decode(self, positions: Array) -> tuple[Columns, Array, Array]:
        """The values, their log prior density, and what turns that into the positions' own."""
        columns = dict(zip(self.names, positions.T, strict=True))
        *values, log_prior, log_stretch = self._decode(columns, len(positions))
        return dict(zip(self.names, values, strict=True)), log_prior, log_stretch


def _given(prior: Distribution, values: Mapping[str, Node]) -> Distribution:
    return prior.map(lambda node: substitute(node, values))
