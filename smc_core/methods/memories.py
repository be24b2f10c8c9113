"""A model's memories: numbers that follow the readings alone, so that all particles share them.

The mean and sd of a normal `report` are such numbers too, and are kept beside them.

Memories that are arrays stand outside the cloud, so that a step does not copy them. The step
leaves a cell's number and its new value in the cloud, and the engine's loop then writes the cell.
"""

import math
from collections.abc import Sequence

from smc_core.graph.functions import equal, floor, guard, nonnegative, total, where
from smc_core.graph.nodes import ZERO, Node, constant, ordered, rebuild, rewrite, symbol, symbols
from smc_core.language.model import Model, remembered
from smc_core.methods.interface import Belief, Cloud, Present

#: What a snapshot calls the cells of all the arrays.
ARRAYS = "@arrays"
#: The cell of a step that writes none. No index finds it, since NaN equals nothing.
_NO_CELL = math.nan


def reported(name: str) -> tuple[str, str]:
    """Where a normal report's mean and sd are kept."""
    return f"@{name}.mean", f"@{name}.sd"


def stored(array: str) -> tuple[str, str]:
    """Where a step leaves the number of the cell to write (or `_NO_CELL`), and its value."""
    return f"@store({array}).cell", f"@store({array}).value"


def start(model: Model) -> Cloud:
    cloud = {remembered(name): constant(value) for name, value in model.memories.items()}
    cloud |= {entry: ZERO for name in model.arrays for entry in stored(name)}
    return cloud | {entry: ZERO for name in model.normal_reports for entry in reported(name)}


def update(model: Model, before: Cloud, present: Present) -> Cloud:
    """The entries after a reading. An update needs what it reads, and a finite result."""

    def applies(value: Node, *formulas: Node) -> Node:
        usable = total(present.values()) > 0
        for channel in sorted(symbols(*formulas) & present.keys()):
            usable *= present[channel]
        # After `update at = t`, whatever a report multiplies by `t - at` then folds away.
        return usable if value is symbol("t") else guard(usable, value) > 0

    old = {remembered(name): before[remembered(name)] for name in model.memories}
    new: Cloud = {}
    values = rewrite(list(model.updates.values()), old)
    for (name, formula), value in zip(model.updates.items(), values, strict=True):
        new[remembered(name)] = where(applies(value, formula), value, old[remembered(name)])
    for name, formulas in model.stores.items():
        (index, value), (offset, size) = rewrite(formulas, old), model.arrays[name]
        writes = applies(value, *formulas) * (index >= 0) * (index < size)
        new |= zip(
            stored(name), (where(writes, floor(index) + offset, _NO_CELL), value), strict=True
        )
    for name, (mean, sd) in model.normal_reports.items():
        after = rewrite(_as_written(model, [mean, nonnegative(sd)]), new)
        new |= zip(reported(name), after, strict=True)
    return new


def _as_written(model: Model, roots: Sequence[Node]) -> list[Node]:
    """`roots`, reading each array as it will be once the step's cell has been written."""
    names = {float(span.offset): name for name, span in model.arrays.items()}
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        new[node] = read = rebuild(node, tuple(new[arg] for arg in node.args))
        if node.op == "recall":
            index, offset, _ = read.args
            cell, value = map(symbol, stored(names[offset.value]))
            new[node] = where(equal(floor(index) + offset, cell), value, read)
    return [new[root] for root in roots]


def beliefs(model: Model, cloud: Cloud) -> dict[str, Belief]:
    places = {name: reported(name) for name in model.normal_reports}
    return {name: Belief(cloud[mean], cloud[sd] ** 2) for name, (mean, sd) in places.items()}
