"""Picking from an array: by constants and slices as NumPy does, or by a run-time index."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.functions import equal, select, where
from smc_core.graph.nodes import Node, constant
from smc_core.language.arrays import values
from smc_core.language.arrays.values import Objects, Value
from smc_core.language.budget import Budget, ExpressionError
from smc_core.language.wording import shape_of

Index = Value | slice
_NAN = constant(math.nan)


def looks_masked(array: Objects, indices: Sequence[Index]) -> bool:
    """Whether an index is a vector of conditions as long as its axis, which NumPy would take for a
    mask. One of another length can only be meant to pick between the first two elements.
    """
    return any(
        isinstance(index, values.Conditions) and index.shape == (size,)
        for index, size in zip(indices, array.shape, strict=False)
    )


def picked(
    budget: Budget,
    array: Objects,
    indices: Sequence[Index],
    used: bool,
    is_within: Callable[[Node, int], bool],
) -> Value:
    """`array[indices]`. In a branch that is never `used`, an index may be out of range.

    `is_within(index, n)` says whether a run-time index is sure to be one of 0, ..., n - 1.
    """
    if len(indices) > array.ndim:
        raise ExpressionError(f"{len(indices)} indices are too many for {shape_of(array.shape)}")
    if sum(isinstance(index, np.ndarray) for index in indices) > 1:
        raise ExpressionError("only one index may be an array; write a comprehension")
    # Run-time indices go last, when least is left to choose from.
    axes = list(range(array.ndim))
    for own, index in sorted(enumerate(indices), key=lambda each: _stage(each[1])):
        axis = axes.index(own)
        before = (slice(None),) * axis
        if isinstance(index, slice):
            array = array[(*before, index)]
            continue
        take = partial(_taken, budget, np.moveaxis(array, axis, 0), used, is_within)
        if isinstance(index, Node):
            array = values.as_array(take(index))
            axes.remove(own)
        elif index.ndim == 1 and len(index):
            budget.allocate((len(index), *array.shape[:axis], *array.shape[axis + 1 :]))
            if (places := _places(index, array.shape[axis])) is not None:
                array = np.take(array, places, axis)
            else:
                array = np.moveaxis(values.stacked(budget, [take(at) for at in index]), 0, axis)
        else:
            raise ExpressionError(f"an index is a number or a vector; found shape {index.shape}")
    return values.as_value(array)


def _places(index: Objects, count: int) -> NDArray[np.intp] | None:
    """A vector of indices as numbers, if they are all constant, whole and within the axis."""
    known = np.array([node.value for node in index.tolist()])
    is_valid = (-count <= known) & (known < count) & (known == np.floor(known))
    return known.astype(np.intp) if is_valid.all() else None


def _stage(index: Index) -> bool:
    return not isinstance(index, slice) and values.numbers_of(index) is None


def _taken(
    budget: Budget, rows: Objects, used: bool, is_within: Callable[[Node, int], bool], index: Node
) -> Value:
    count = len(rows)
    if not index.is_constant and count:
        budget.spend(2 * rows.size)
        choose = select if is_within(index, count) else _select_or_nan
        return values.elementwise(budget, lambda *each: choose(index, each), *rows)
    if not used and not (index.value.is_integer() and -count <= index.value < count):
        return values.as_value(values.spread(_NAN, rows.shape[1:]))
    at = values.whole(index, "an index")
    if not -count <= at < count:
        raise ExpressionError(f"the index {at} is outside an axis of size {count}; the first is 0")
    return values.as_value(rows[at])


def _select_or_nan(index: Node, choices: Sequence[Node]) -> Node:
    """`choices[index]`, counted from the end if negative; NaN if there is no such element."""
    position = where(index < 0, index + len(choices), index)
    chosen = _NAN
    for at in reversed(range(len(choices))):
        chosen = where(equal(position, at), choices[at], chosen)
    return chosen
