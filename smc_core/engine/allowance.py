"""A call's `max_work`, for the work that cannot be foreseen and is counted as it is done.

Work is counted in the seconds that `Programs.cost` gives, so no clock is read, and the same call is
accepted or refused on every machine.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Allowance:
    limit: float = math.inf
    spent: float = 0.0


_CURRENT: ContextVar[Allowance | None] = ContextVar("work_allowance", default=None)


@contextmanager
def allowing(limit: float) -> Iterator[None]:
    token = _CURRENT.set(Allowance(limit))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def allowance() -> Allowance:
    """That of the call under way. One with no `max_work` has no limit."""
    return _CURRENT.get() or Allowance()
