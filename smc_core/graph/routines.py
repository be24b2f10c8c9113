"""Nodes for what is too large to write out as a graph: routines, and the wide entries they keep.

A wide entry of a cloud has many numbers for each particle, such as a covariance's factor. Only
routines read and write it. A cloud has at most one, and its name gives its size, so a snapshot
cannot be loaded into another shape.
"""

import re
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.nodes import Node, make
from smc_core.kernels.matrices.routines import gather_rows

_WIDE = re.compile(r"\.wide\((\d+)(, shared)?\)")
_BY_LABEL: weakref.WeakValueDictionary[str, "Routine"] = weakref.WeakValueDictionary()


def wide_entry(size: int, is_shared: bool) -> str:
    """The name of an entry of `size` numbers, which is a whole number of vectors."""
    return f".wide({size}{', shared' * is_shared})"


def wide_shape(name: str, particles: int = 1) -> tuple[int, int] | None:
    """(copies, size) if `name` is a wide entry's."""
    match = name.startswith(".wide") and _WIDE.fullmatch(name)
    return (1 if match[2] else particles, int(match[1])) if match else None


def is_wide(node: Node) -> bool:
    return node.op == "symbol" and wide_shape(node.label) is not None


@dataclass(frozen=True, eq=False)
class Routine:
    """A kernel `function(frame, call)`, as `opcodes.Call` describes, with its settings."""

    function: Callable[[int, int], None]
    settings: NDArray[np.int64]
    #: How many results a particle has, and how many numbers of scratch the call needs.
    results: int = 0
    scratch: int = 0
    #: Rough nanoseconds for each copy of the wide entry.
    cost: float = 0.0
    #: Whether all particles have the same results, which are then shared numbers.
    is_shared: bool = False
    #: The arrays whose addresses are among the settings.
    arrays: Sequence[object] = ()

    def __call__(self, wide: Node, arguments: Sequence[Node]) -> tuple[Node, list[Node]]:
        """The wide entry that it writes, if it writes one, and its results.

        The nodes can be compiled for as long as the routine is alive.
        """
        _BY_LABEL[label := f"routine {id(self)}"] = self
        call = make("routine", (wide, *arguments), label)
        return call, [make("result", (call,), str(i)) for i in range(self.results)]


def routine_of(node: Node) -> Routine:
    return _BY_LABEL[node.label]


@cache
def _gathering(name: str) -> Routine:
    copies, size = wide_shape(name, 0) or (0, 0)
    return Routine(gather_rows, np.array([size, copies], np.int64))


def gather_wide(wide: Node, index: Node) -> Node:
    """`collective.gather`, for the symbol of a wide entry."""
    return _gathering(wide.label)(wide, [index])[0]
