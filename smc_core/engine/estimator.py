"""What `Filter` needs of whatever does the arithmetic."""

from collections.abc import Mapping, Sequence
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.program import Array
from smc_core.methods.feynman_kac import Key
from smc_core.readings.row import Row

#: The numbers of one estimate, in the order that `Estimator.record` gives.
Record = Sequence[float]


class NoParticleLeftError(Exception):
    """A step left every particle invalid, even without the reading. That step was not applied."""

    def __init__(self, done: int = 0) -> None:
        #: How many rows before it were applied.
        self.done = done


class Estimator(Protocol):
    #: The position of each number in a record. See `layout.py` for the keys that it reads.
    record: Mapping[Key, int]
    particles: int

    @property
    def cost(self) -> float:
        """Rough seconds for one transition."""

    @property
    def nbytes(self) -> int: ...

    @property
    def steps(self) -> int:
        """How many rows have ever been applied."""

    def step(self, row: Row) -> Record:
        """Apply one row, whole or not at all."""

    def advance(self, rows: Array) -> Array:
        """Apply rows in order, as `step` would, and return their records."""

    def forecast(self, rows: Array) -> Array:
        """The records of future rows, in which every channel is missing. Nothing changes."""

    def copy(self) -> Self: ...

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """Weights that sum to one, states and parameters. An exact filter makes `wanted` draws."""

    def restart(self) -> None:
        """Set the log-likelihood to zero. The next row will be a first one."""

    def save(self) -> dict[str, Array]:
        """Everything that later estimates depend on, by name; nothing before the first row."""

    def load(self, saved: Mapping[str, Array]) -> None: ...


def ancestors_of(estimator: Estimator) -> NDArray[np.intp] | None:
    """Each particle's place among those before the latest row.

    An estimator whose `sample` is drawn anew, and descends from nothing, has no `ancestors`.
    """
    return estimator.ancestors() if hasattr(estimator, "ancestors") else None


def own_bytes(estimator: Estimator) -> int:
    """What a copy adds to the memory: its `nbytes`, less any `shared_bytes` that it has."""
    return estimator.nbytes - getattr(estimator, "shared_bytes", 0)


def steps_through(estimator: Estimator, rows: Array) -> Array:
    """`advance`, for an estimator that takes one row at a time."""
    records = np.empty((len(rows), len(estimator.record)))
    for done, row in enumerate(rows.tolist()):
        try:
            records[done] = estimator.step(row)
        except NoParticleLeftError:
            raise NoParticleLeftError(done) from None
    return records
