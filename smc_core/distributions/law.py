"""A distribution applied to its arguments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from smc_core.graph.nodes import Node


@dataclass(frozen=True)
class Distribution:
    """`name(*args)`. A mixture's `args` are the weights, not normalised, of its `parts`."""

    name: str
    args: tuple[Node, ...]
    parts: tuple[Distribution, ...] = ()

    def nodes(self) -> list[Node]:
        """Every argument, those of the parts included."""
        return [*self.args, *(node for part in self.parts for node in part.nodes())]

    def map(self, change: Callable[[Node], Node]) -> Distribution:
        """The same distribution with `change` applied to every argument."""
        parts = tuple(part.map(change) for part in self.parts)
        return Distribution(self.name, tuple(map(change, self.args)), parts)
