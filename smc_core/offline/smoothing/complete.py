"""Sums along given paths, as functions of the parameters: the complete-data likelihood.

Here the engine's particles are the steps of a few paths, so that a sum over time is one call.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from smc_core.graph import collective
from smc_core.graph.derivatives import gradient
from smc_core.graph.functions import equal, total, where
from smc_core.graph.nodes import ZERO, Node, rewrite, symbol, symbols
from smc_core.graph.program import Array
from smc_core.language.model import previous
from smc_core.methods.interface import Phase
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.offline.smoothing.backward import Paths
from smc_core.offline.smoothing.densities import Densities, Term
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.tape import Formulas

#: The mean over paths of some sums over time, as a function of a point of the `ParameterSpace`.
Sums = Callable[[Array], Array]

_PHASE = ".phase"
_CHUNK = 1 << 15


def applies(term: Term) -> Node:
    """1 at the steps that have this term."""
    if term.phase is None:
        return equal(symbol(term.name), symbol(term.name))
    return equal(symbol(_PHASE), term.phase)


class CompleteData:
    """`load` gives it `count` paths."""

    def __init__(
        self, steps: Steps, densities: Densities, space: ParameterSpace, count: int
    ) -> None:
        self.densities, self.space, self._model = densities, space, steps.model
        self._length, size = len(steps) - 1, len(space.names)
        room = max(1, _CHUNK // self._length)
        self._width = max(width for width in range(1, min(room, count) + 1) if not count % width)
        self._starts = range(0, count, self._width)
        known = steps.known | {_PHASE: steps.phases}
        varying = [*densities.variables, *map(previous, self._model.states)]
        self._formulas = Formulas(
            space.coordinates,
            (size + 1) ** 2,
            self._model.table_data,
            [*known, *varying],
            self._length * self._width,
        )
        for name, column in known.items():
            self._table(name)[:] = column[:-1, None]
        self._tables = {name: self._table(name) for name in varying}
        self._paths: Paths = {}
        parts = [(applies(term), term.log_density) for term in densities.terms]
        parts.append((equal(symbol(_PHASE), Phase.MOVE), densities.log_jacobian))
        #: Where each part of the log density applies, and the part, of the coordinates.
        self._parts = [
            (active, rewrite([part], space.graphs)[0])
            for active, part in parts
            if symbols(part) & set(space.names)
        ]

    def _table(self, name: str) -> Array:
        return self._formulas.tape[name].reshape(self._length, self._width)

    def load(self, paths: Paths) -> None:
        self._paths = paths
        self._fill(0)

    def _fill(self, start: int) -> None:
        part = slice(start, start + self._width)
        for name in self.densities.variables:
            self._tables[name][:] = self._paths[name][:, part]
        for name in self._model.states:
            if previous(name) in self._paths:
                self._tables[previous(name)][:] = self._paths[previous(name)][:, part]
            else:
                self._tables[previous(name)][1:] = self._tables[name][:-1]

    def compile(self, summands: Sequence[Node]) -> Sums:
        """A function from a point to the mean over the loaded paths of each summand's sum over the
        steps.

        `summands` may read the parameters by name.
        """
        nodes = rewrite(summands, self.space.graphs)
        call = self._formulas.compile([collective.dot(node) / self._width for node in nodes])
        if len(self._starts) == 1:
            return call

        def mean(point: Array) -> Array:
            sums = np.zeros(len(nodes))
            for start in self._starts:
                self._fill(start)
                with np.errstate(invalid="ignore"):
                    sums += call(point)
            return sums / len(self._starts)

        return mean

    def derivatives(self, coordinates: Sequence[str], second: bool) -> list[Node]:
        """The summands of the gradient, then of the Hessian's rows."""
        sums = [ZERO] * (len(coordinates) * (1 + second * len(coordinates)))
        for active, part in self._parts:
            found = gradient(part, coordinates)
            found += [n for slope in found if second for n in gradient(slope, coordinates)]
            sums = [old + where(active, new, 0) for old, new in zip(sums, found, strict=True)]
        return sums

    @cached_property
    def log_density(self) -> Sums:
        """The mean over the paths of log p(path, readings | parameters), less the terms that no
        parameter affects.
        """
        return self.compile([total(where(active, part, 0) for active, part in self._parts)])

    @cached_property
    def score(self) -> Sums:
        return self.compile(self.derivatives(self.space.coordinates, second=False))
