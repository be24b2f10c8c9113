"""`interp(x, xs, ys)`: the line through the points (xs[i], ys[i]), level beyond the ends."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.functions import clip, lookup, minimum, total, where
from smc_core.graph.nodes import ZERO, Node, make
from smc_core.language.arrays import values
from smc_core.language.arrays.values import Value
from smc_core.language.budget import Budget, ExpressionError
from smc_core.language.wording import shape_of

#: About how many operations a segment takes, or a halving in the search of a table.
_OPERATIONS = 8


class Table(NamedTuple):
    cells: NDArray[np.float64]
    #: Where it stands in the model's `table_data`.
    offset: int


def interp(budget: Budget, x: Value, xs: Value | Table, ys: Value | Table) -> Value:
    """Two tables cost the logarithm of their length, and anything else the length."""
    first, second = (e.cells.shape if isinstance(e, Table) else values.shape(e) for e in (xs, ys))
    if len(first) != 1 or first != second or first[0] < 2:
        raise ExpressionError(
            "interp's xs and ys must be vectors of one length, at least 2; found "
            f"{shape_of(first)} and {shape_of(second)}"
        )
    count = len(values.flat(x))
    if isinstance(xs, Table) and isinstance(ys, Table):
        budget.spend(first[0] // 1000 + count * _OPERATIONS * (first[0].bit_length() + 4))
        _check_rising(xs.cells)
        return values.elementwise(budget, partial(_in_tables, xs, ys), x)
    budget.spend(max(count, 1) * _OPERATIONS * first[0])
    knots, heights = (
        values.flat(values.of_numbers(each.cells) if isinstance(each, Table) else each)
        for each in (xs, ys)
    )
    _check_rising(np.array([knot.value for knot in knots if knot.is_constant]))
    return values.elementwise(budget, partial(_by_segments, knots, heights), x)


def _check_rising(knots: NDArray[np.float64]) -> None:
    if not np.isfinite(knots).all():
        raise ExpressionError("interp's xs must be finite")
    for at in np.flatnonzero(knots[1:] <= knots[:-1])[:1]:
        raise ExpressionError(
            f"interp's xs must rise, but {knots[at]:.15g} is followed by {knots[at + 1]:.15g}"
        )


def _by_segments(xs: Sequence[Node], ys: Sequence[Node], x: Node) -> Node:
    """ys[0] plus, of each segment's rise, the share that x has passed. NaN unless xs rise."""
    rises = (
        (y1 - y0) / where(x1 > x0, x1 - x0, np.nan) * (clip(x, x0, x1) - x0)
        for (x0, y0), (x1, y1) in pairwise(zip(xs, ys, strict=True))
    )
    return total([ys[0], *rises])


def _in_tables(xs: Table, ys: Table, x: Node) -> Node:
    """Find x's segment by bisection, and look up ys at that fractional index."""
    if x.is_constant:
        return values.flat(values.of_numbers(np.asarray(np.interp(x.value, xs.cells, ys.cells))))[0]

    def knot(at: Node) -> Node:
        if at.is_constant:
            return lookup(xs.cells, xs.offset, [at])
        return make("cell", (at + xs.offset,))

    last, segment = len(xs.cells) - 2, ZERO
    for power in reversed(range(last.bit_length())):
        further = minimum(segment + 2**power, last)
        segment = where(x >= knot(further), further, segment)
    low, high = knot(segment), knot(segment + 1)
    return lookup(ys.cells, ys.offset, [segment + (x - low) / (high - low)])
