"""A model's memories: numbers that follow the readings alone, so that all particles share them.

The mean and sd of a normal `report` are such numbers too, and are kept beside them.
"""

from smc_core.graph.functions import equal, guard, nonnegative, total, where
from smc_core.graph.nodes import ONE, ZERO, constant, rewrite, symbols
from smc_core.language.model import Model, remembered
from smc_core.methods.interface import Belief, Cloud, Present


def reported(name: str) -> tuple[str, str]:
    """Where a normal report's mean and sd are kept."""
    return f"@{name}.mean", f"@{name}.sd"


def start(model: Model) -> Cloud:
    cloud = {remembered(name): constant(value) for name, value in model.memories.items()}
    return cloud | {entry: ZERO for name in model.normal_reports for entry in reported(name)}


def update(model: Model, before: Cloud, present: Present) -> Cloud:
    """The entries after a reading. An update needs what it reads, and a finite result."""
    old = {remembered(name): before[remembered(name)] for name in model.memories}
    new: Cloud = {}
    values = rewrite(list(model.updates.values()), old)
    for (name, formula), value in zip(model.updates.items(), values, strict=True):
        usable = total(present.values()) > 0
        for channel in sorted(symbols(formula) & present.keys()):
            usable *= present[channel]
        finite = equal(guard(ONE, value), ONE)
        new[remembered(name)] = where(usable * finite, value, old[remembered(name)])
    for name, (mean, sd) in model.normal_reports.items():
        new |= zip(reported(name), rewrite([mean, nonnegative(sd)], new), strict=True)
    return new


def beliefs(model: Model, cloud: Cloud) -> dict[str, Belief]:
    places = {name: reported(name) for name in model.normal_reports}
    return {name: Belief(cloud[mean], cloud[sd] ** 2) for name, (mean, sd) in places.items()}
