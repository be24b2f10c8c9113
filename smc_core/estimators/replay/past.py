"""A stream's past in bounded memory: a checkpoint, and the rows since."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smc_core.estimators.replay.checkpoint import Checkpoint, Surrogate, under, within
from smc_core.estimators.replay.generation import Generation
from smc_core.estimators.replay.kept_rows import KeptRows
from smc_core.graph.program import Array

#: With forgetting, rows are kept for twice this many times the memory, 1 / (1 - forgetting). What
#: is dropped then counts for less than exp(-this), and needs no surrogate.
_MEMORIES = 6
#: The fewest rows that are kept, however wide they are or short the memory is.
_FEWEST_ROWS = 128
#: Past these, an answer that rests on a surrogate is in doubt: its misfit in nats, and its error in
#: posterior sds.
_MISFIT, _ERROR = 0.25, 0.3


def most_rows(row_bytes: int, budget: int, forgetting: float) -> int:
    """How many rows to keep, within a `budget` of bytes."""
    remembered = 2 * _MEMORIES / (1 - forgetting) if forgetting < 1 else math.inf
    return max(math.ceil(min(budget // row_bytes, remembered)), _FEWEST_ROWS)


@dataclass(frozen=True)
class Past:
    """When the rows are half full, the next checkpoint is taken. When they are full, it becomes
    the `base` and the rows before it go. So a replay always has half of them or more to run over.
    """

    rows: KeptRows
    base: Checkpoint
    #: The next checkpoint and its step, once it has been taken.
    coming: tuple[Checkpoint, int] | None = None
    #: How many checkpoints have become the base, and the posteriors of the 1st, 2nd, 4th, 8th, ...
    dropped: int = 0
    marks: tuple[Surrogate, ...] = ()
    #: Whether a surrogate that fitted badly has become the prior.
    is_distorted: bool = False

    @property
    def due(self) -> int:
        """The step from which `tended` has something to do."""
        return self.rows.first + (self.rows.most if self.coming else self.rows.most // 2)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.base.nbytes + (self.coming[0].nbytes if self.coming else 0)

    def tended(self, live: Generation, step: int, is_trusted: bool, forgetting: float) -> Self:
        """The past after a `step` that is `due`. A checkpoint waits a while for trusted points."""
        if self.coming:
            base, first = self.coming
            dropped, marks, posterior = self.dropped + 1, self.marks, base.posterior
            lasts = posterior if forgetting == 1 else None
            if lasts and dropped.bit_count() == 1:
                marks = (*marks, lasts.without_process())
            distorted = self.is_distorted or bool(lasts and lasts.misfit > _MISFIT)
            return type(self)(self.rows.copy(first, step), base, None, dropped, marks, distorted)
        if not is_trusted and step < self.rows.first + self.rows.most * 3 // 4:
            return self
        sample = live.evaluated()
        posterior = None
        if forgetting ** (self.rows.most / 2) > math.exp(-_MEMORIES):
            posterior = Surrogate.of(sample, live.proposal)
            posterior = posterior if is_trusted else replace(posterior, misfit=math.inf)
        return replace(self, coming=(checkpoint_of(live, posterior), step))

    def anew(self, base: Checkpoint, step: int) -> Self:
        """A past that starts at `step`, and has only `base` of what came before."""
        distorted = self.is_distorted or bool(base.posterior and base.posterior.misfit > _MISFIT)
        return type(self)(self.rows.copy(step, step), base, is_distorted=distorted)

    def is_doubtful(self, generation: Generation) -> bool:
        """Whether what was kept of the dropped rows may have misled these points."""
        if self.is_distorted or not self.marks or not self.base.posterior:
            return self.is_distorted
        now = generation.moments()
        return any(mark.error_at(now) > _ERROR for mark in (*self.marks, self.base.posterior))

    def copy(self, step: int) -> Self:
        return replace(self, rows=self.rows.copy(self.rows.first, step))

    def save(self, step: int) -> dict[str, Array]:
        rows, (coming, at) = self.rows, self.coming or (None, -1)
        numbers = [
            rows.fields,
            rows.first,
            rows.most,
            at,
            self.dropped,
            len(self.marks),
            self.is_distorted,
        ]
        saved = {"rows": rows.between(rows.first, step).copy(), "numbers": np.array(numbers, float)}
        saved |= under("base", self.base.save()) | under("coming", coming.save() if coming else {})
        for index, mark in enumerate(self.marks):
            saved |= under(f"mark{index}", mark.save())
        return saved

    @classmethod
    def load(cls, saved: Mapping[str, Array]) -> Self:
        fields, first, most, at, dropped, marks, distorted = map(int, saved["numbers"])
        return cls(
            KeptRows(saved["rows"], fields, most, first),
            Checkpoint.load(within("base", saved)),
            (Checkpoint.load(within("coming", saved)), at) if at >= 0 else None,
            dropped,
            tuple(Surrogate.load(within(f"mark{index}", saved)) for index in range(marks)),
            bool(distorted),
        )


def checkpoint_of(generation: Generation, posterior: Surrogate | None) -> Checkpoint:
    """Where the generation's filters stand now."""
    chosen, states = generation.filters.states(generation.log_weights())
    return Checkpoint(posterior, generation.points[chosen], states)
