"""An array in an observation, as its elements."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smc_core.errors import ObservationError
from smc_core.language.wording import pointer, shape_of, shown

_SEQUENCES = (list, tuple)


def elements_of(name: str, value: Any, shape: tuple[int, ...]) -> list[Any]:
    """The items of nested lists or a NumPy array, in row order. A null stands for a whole row."""
    items = [value]
    for size in shape:
        inner: list[Any] = []
        for item in items:
            listed = item.tolist() if isinstance(item, np.ndarray) else item
            if listed is not None and not (isinstance(listed, _SEQUENCES) and len(listed) == size):
                raise ObservationError(
                    f"'{name}' must be an array of shape {shape}; found {_described(value)}",
                    pointer=pointer(name),
                )
            inner += [None] * size if listed is None else listed
        items = inner
    return items


def _described(value: Any) -> str:
    found = tuple(_sizes(value))
    return f"{shape_of(found)}: {shown(value)}" if found else shown(value)


def _sizes(value: Any) -> Iterator[int]:
    """The length of a list, then that of its first item, and so on, for a few levels."""
    for _ in range(4):
        if not (isinstance(value, _SEQUENCES) or (isinstance(value, np.ndarray) and value.ndim)):
            return
        yield len(value)
        value = value[0] if len(value) else None


def by_element(observation: dict[str, Any]) -> dict[str, Any]:
    """`{"y": [1, null]}` as `{"y[0]": 1, "y[1]": None}`, whatever the model."""
    fields: dict[str, Any] = {}
    pending: list[tuple[str, tuple[int, ...], Any]]
    pending = [(name, (), value) for name, value in observation.items()]
    while pending:
        name, index, value = pending.pop()
        if isinstance(value, list) and len(index) < 3:
            pending += [(name, (*index, at), item) for at, item in enumerate(value)]
        else:
            fields[f"{name}[{','.join(map(str, index))}]" if index else name] = value
    return fields
