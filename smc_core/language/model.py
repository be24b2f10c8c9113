"""A checked model: what the language produces and every method starts from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Node, constant, substitute

#: What a statement gives its name: `~ DIST` or `= EXPR`.
Law = Distribution | Node


def previous(state: str) -> str:
    """The name of the symbol that holds a state's value before the transition."""
    return f"prev({state})"


def remembered(memory: str) -> str:
    """The name of the symbol that holds a memory. The engine keeps it under the same name."""
    return f"@memory({memory})"


def hidden(description: str) -> str:
    """The name of a state, channel or input that the language adds. No estimate shows it."""
    return f"({description})"


def is_hidden(name: str) -> bool:
    return name.startswith("(")


def visible(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for name in names if not is_hidden(name))


#: The input that holds the time of the reading to which the transitions lead.
READING_TIME = hidden("time of the reading")


class Span(NamedTuple):
    """Where an array of memories stands among the cells of them all."""

    offset: int
    size: int


@dataclass(frozen=True, eq=False)
class Model:
    """Expressions read the symbols `t`, `dt`, `previous(x)`, `remembered(m)` and other names.

    Known parameters and every `let` that is not random are already substituted.
    Each mapping but `observations` is in dependency order. Arrays are gone: each element is a
    name of its own, such as `x[0]`. `hidden` states, channels and inputs come after the others.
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
    #: A law may read other channels. Each `factor` is a hidden channel.
    observations: dict[str, Distribution]
    #: These may also read the channels.
    proposals: dict[str, Distribution]
    reports: dict[str, Node]
    angles: frozenset[str]
    #: Every table's cells, end to end.
    table_data: NDArray[np.float64]
    #: For `read_expression`: the node or array of nodes that each of the text's names stands for,
    #: its `def`s, and the tables in `table_data`.
    values: dict[str, Any] = field(default_factory=dict)
    definitions: dict[str, Any] = field(default_factory=dict)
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
    #: The shape of each name that the text declares as an array.
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    #: The line of each (keyword, name), for the keywords param, init, state (lets too), observe,
    #: propose and propose init.
    lines: dict[tuple[str, str], int] = field(default_factory=dict)
    #: The proposals for the states at the first reading.
    first_proposals: dict[str, Distribution] = field(default_factory=dict)
    #: For a channel, those without which it counts as missing; in dependency order.
    needs: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: For an element of a joint distribution's channel, the earlier elements. Its law is
    #: conditional on those of them that are present.
    conditions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: The derivative of each `ode` state. `transition` holds the Runge-Kutta steps.
    derivatives: dict[str, Node] = field(default_factory=dict)
    #: A warning for each text that is valid, but may not mean what its writer thinks.
    doubts: tuple[str, ...] = ()

    def channels_behind(self, names: Iterable[str]) -> list[str]:
        """The channels among `names` and those that their laws read, in dependency order."""
        wanted = set(names)
        pending = [name for name in reversed(self.observations) if name in wanted]
        found: dict[str, None] = {}
        while pending:
            read = (*self.needs.get(pending[-1], ()), *self.conditions.get(pending[-1], ()))
            if lacking := [name for name in reversed(read) if name not in found]:
                pending += lacking
            else:
                found[pending.pop()] = None
        return list(found)

    def marginal(self, channel: str, law: Distribution) -> Distribution:
        """A law that was derived from `channel`'s, as it is before any element is read."""
        unseen = dict.fromkeys(self.conditions.get(channel, ()), constant(math.nan))
        return law.map(lambda node: substitute(node, unseen)) if unseen else law
