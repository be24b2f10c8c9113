"""A checked model: what the language produces and every method starts from."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Node

#: What a statement gives its name: `~ DIST` or `= EXPR`.
Law = Distribution | Node


def previous(state: str) -> str:
    """The name of the symbol that holds a state's value before the transition."""
    return f"prev({state})"


def remembered(memory: str) -> str:
    """The name of the symbol that holds a memory. The engine keeps it under the same name."""
    return f"@memory({memory})"


class Span(NamedTuple):
    """Where an array of memories stands among the cells of them all."""

    offset: int
    size: int


@dataclass(frozen=True, eq=False)
class Model:
    """Expressions read the symbols `t`, `dt`, `previous(x)`, `remembered(m)` and other names.

    Known parameters and every `let` that is not random are already substituted.
    Each mapping is in dependency order.
    """

    #: The unknown parameters and their priors, which may read earlier parameters.
    params: dict[str, Distribution]
    #: The known parameters, for display.
    constants: dict[str, float]
    #: Each input's default, or None when it must be sent.
    inputs: dict[str, float | None]
    #: The states, in the order in which they were written.
    states: tuple[str, ...]
    init: dict[str, Law]
    #: The states and the random `let`s.
    transition: dict[str, Law]
    observations: dict[str, Distribution]
    #: These may also read the channels.
    proposals: dict[str, Distribution]
    reports: dict[str, Node]
    angles: frozenset[str]
    #: Every table's cells, end to end.
    table_data: NDArray[np.float64]
    #: The `let`s that are not random, and the tables in `table_data`, for `read_expression`.
    lets: dict[str, Node] = field(default_factory=dict)
    tables: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    #: Each memory's first value, and its value after a reading. Updates read only channels,
    #: inputs, `t` and the memories from before the reading; reports read them from after it.
    memories: dict[str, float] = field(default_factory=dict)
    updates: dict[str, Node] = field(default_factory=dict)
    #: The memories that are arrays, and the (index, value) that a reading stores in each.
    arrays: dict[str, Span] = field(default_factory=dict)
    stores: dict[str, tuple[Node, Node]] = field(default_factory=dict)
    #: The mean and sd of each `report n ~ normal(mean, sd)`, which read no state or parameter.
    normal_reports: dict[str, tuple[Node, Node]] = field(default_factory=dict)
    #: Those of the stream's facts, `language.GIVEN`, that the text reads.
    given: dict[str, float] = field(default_factory=dict)
    #: The arguments of `change_points(...)`. Such a model has no laws that a method could use.
    change_points: tuple[float, ...] = ()
