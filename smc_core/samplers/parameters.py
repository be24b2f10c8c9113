"""A model's unknowns as a point in unbounded space, where the kernels can move them."""

from collections.abc import Mapping

import numpy as np

from smc_core.distributions import Distribution
from smc_core.distributions.joint_prior import coordinates, joint_draw
from smc_core.graph import noise
from smc_core.graph.nodes import ZERO, symbol
from smc_core.graph.program import Function
from smc_core.samplers.weighted_sample import Array

Columns = dict[str, Array]


class Parameters:
    """The map of `joint_prior`, compiled for many particles. `priors` are in dependency order."""

    def __init__(self, priors: Mapping[str, Distribution], tables: Array) -> None:
        self.names = tuple(priors)
        found = coordinates(priors, {name: symbol(name) for name in priors})
        positions = [
            each.position
            + (noise.uniform(f"{name} spread") - 0.5 if each.is_whole else each.overshoot)
            for name, each in found.items()
        ]
        values = [each.value for each in found.values()]
        log_prior = sum((each.log_prior for each in found.values()), ZERO)
        log_jacobian = sum((each.log_jacobian for each in found.values()), ZERO)
        self._draw = Function(joint_draw(priors), tables=tables)
        self._encode = Function(positions, self.names, tables=tables)
        self._decode = Function([*values, log_prior, log_jacobian], self.names, tables=tables)

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        return dict(zip(self.names, self._draw({}, count, int(rng.integers(2**62))), strict=True))

    def encode(self, values: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """Positions z, (particles, d), for the `values`. A whole number gets a random place in its
        cell, and a value at an end of the floats one beyond that end.
        """
        count = len(values[self.names[0]])
        return np.ascontiguousarray(self._encode(values, count, int(rng.integers(2**62))).T)

    def decode(self, positions: Array) -> tuple[Columns, Array, Array]:
        """For `positions` z (particles, d): the values x by name, log p(x), and log |dx/dz|. The
        last two sum to the log prior density of z.
        """
        columns = dict(zip(self.names, positions.T, strict=True))
        *values, log_prior, log_jacobian = self._decode(columns, len(positions))
        return dict(zip(self.names, values, strict=True)), log_prior, log_jacobian
