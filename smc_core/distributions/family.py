"""What every family of distributions provides, and the rules for its arguments."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from smc_core.distributions.supports import Support
from smc_core.graph.nodes import Node

Pair = tuple[Node, Node]
Problem = tuple[int, str]


@dataclass(frozen=True)
class Rule:
    """What a constant argument must be."""

    phrase: str
    holds: Callable[[float], bool]


REAL = Rule("a finite number", math.isfinite)
POSITIVE = Rule("positive", lambda value: value > 0)
NONNEGATIVE = Rule("at least 0", lambda value: value >= 0)
PROBABILITY = Rule("from 0 to 1", lambda value: 0 <= value <= 1)
COUNT = Rule("a whole number of at least 0", lambda value: value >= 0 and value % 1 == 0)


class Family(ABC):
    """A distribution as graphs of its arguments. The package's functions give the contracts."""

    #: The arguments' names; empty for a family that takes any number of weights.
    arguments: ClassVar[tuple[str, ...]] = ()
    rules: ClassVar[tuple[Rule, ...]] = ()

    def __init__(self, *args: Node) -> None:
        self.args = args

    def constant_problem(self, name: str) -> Problem | None:
        for index, (argument, rule) in enumerate(zip(self.arguments, self.rules, strict=True)):
            if message := broken(self.args[index], rule):
                return index, f"{name}'s {argument} {message}"
        return None

    def support(self) -> Support:
        return Support()

    @abstractmethod
    def draw(self, label: str) -> Node: ...

    @abstractmethod
    def log_density(self, x: Node) -> Node: ...

    @abstractmethod
    def moments(self) -> Pair: ...

    @abstractmethod
    def tails(self, x: Node) -> Pair: ...


def broken(argument: Node, rule: Rule) -> str | None:
    """How a constant `argument` breaks `rule`, if it does."""
    if argument.is_constant:
        for each in (REAL, rule):
            if not each.holds(argument.value):
                return f"must be {each.phrase}, not {argument.value:.15g}"
    return None
