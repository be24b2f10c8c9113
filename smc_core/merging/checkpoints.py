"""Earlier states of an estimator: few, and further apart the older they are."""

import zlib
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np

from smc_core import snapshot
from smc_core.engine.estimator import Estimator, own_bytes
from smc_core.graph.program import Array

#: The last two multiples of each stride are kept: six states at most. A reading up to 16 late then
#: costs at most 32 steps, one up to 128 late 256, and any other 2,048. `COARSE` covers the window.
FINE, COARSE = 16, 1024
_STRIDES = (FINE, 128, COARSE)
MOST_CHECKPOINTS = 2 * len(_STRIDES)
#: An estimator's Python objects, which its `nbytes` leaves out. Measured with tracemalloc.
_OBJECT_BYTES = 2500
#: An exact filter up to this size has its coarse checkpoints compressed, which about halves them.
_PACKED_BYTES = 65_536


class _Packed:
    """An estimator as compressed bytes."""

    def __init__(self, saved: Mapping[str, Array], new: Callable[[], Estimator]) -> None:
        self._new = new
        self._data = zlib.compress(snapshot.encode({}, saved), 1) if saved else b""
        self.nbytes = len(self._data)

    def save(self) -> dict[str, Array]:
        return snapshot.decode(zlib.decompress(self._data))[1] if self._data else {}

    def copy(self) -> Estimator:
        estimator = self._new()
        if self._data:
            estimator.load(self.save())
        return estimator


def _kept(estimator: Estimator, at: int, new: Callable[[], Estimator]) -> Estimator | _Packed:
    small = estimator.particles == 1 and 0 < estimator.nbytes <= _PACKED_BYTES
    return _Packed(estimator.save(), new) if small and at % COARSE == 0 else estimator.copy()


class Checkpoints:
    """By n, the estimator as it was after the first n readings in time order.

    A kept state is never advanced, so copies of this object share them.
    """

    def __init__(
        self, new: Callable[[], Estimator], states: Mapping[int, Estimator | _Packed]
    ) -> None:
        """`new` makes an estimator that has seen nothing."""
        self._new, self._states = new, states
        self.nbytes = sum(
            state.nbytes if isinstance(state, _Packed) else own_bytes(state) + _OBJECT_BYTES
            for state in states.values()
        )

    @classmethod
    def starting_at(cls, estimator: Estimator, new: Callable[[], Estimator]) -> Self:
        return cls(new, {0: _kept(estimator, 0, new) if estimator.steps else _Packed({}, new)})

    @property
    def oldest(self) -> int:
        return min(self._states)

    def all_as(self, estimator: Estimator) -> Self:
        return type(self)(self._new, dict.fromkeys(self._states, estimator))

    def rewound(self, index: int) -> tuple[Self, int, Estimator]:
        """The checkpoints that a change of entry `index` leaves true; the latest, and its copy."""
        states = {at: state for at, state in self._states.items() if at <= index}
        return type(self)(self._new, states), max(states), states[max(states)].copy()

    def advanced(
        self, estimator: Estimator, start: int, rows: Array, fine: bool
    ) -> tuple[Self, Array]:
        """Apply `rows` to `estimator`, which has seen `start` readings.

        Returns the checkpoints after that, and the records. Only the coarse ones unless `fine`.
        """
        end = start + len(rows)
        wanted, states, parts, at = _wanted(end, fine), {}, [], start
        for stop in sorted({each for each in wanted if each > start} | {end}):
            parts.append(estimator.advance(rows[at - start : stop - start]))
            if (at := stop) in wanted:
                states[stop] = _kept(estimator, stop, self._new)
        return self._with(states, wanted), np.concatenate(parts)

    def taken(self, estimator: Estimator, end: int, fine: bool) -> Self:
        """With one more, of an estimator that has seen `end` readings."""
        return self._with({end: _kept(estimator, end, self._new)}, _wanted(end, fine))

    def save(self) -> tuple[list[int], dict[str, Array]]:
        """The coarse ones, and the last but one. The others come back as readings do."""
        order = sorted(self._states)
        kept = [at for at in order if at % COARSE == 0 or at in order[-2:-1]]
        states = {at: self._states[at].save() for at in kept}
        return kept, {
            f"{at}/{name}": values for at, saved in states.items() for name, values in saved.items()
        }

    def loaded(self, kept: list[int], arrays: Mapping[str, Array]) -> Self:
        states: dict[int, Estimator | _Packed] = dict.fromkeys(kept, _Packed({}, self._new))
        for at in kept:
            if saved := under(f"{at}/", arrays):
                (state := self._new()).load(saved)
                states[at] = _kept(state, at, self._new)
        return type(self)(self._new, states)

    def _with(self, new: Mapping[int, Estimator | _Packed], wanted: set[int]) -> Self:
        states = {at: state for at, state in {**self._states, **new}.items() if at in wanted}
        return type(self)(self._new, states)


def under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays whose names start with `prefix`, by the rest of their names."""
    return {name[len(prefix) :]: each for name, each in arrays.items() if name.startswith(prefix)}


def _wanted(end: int, fine: bool) -> set[int]:
    strides = _STRIDES if fine else (COARSE,)
    return {max(end // stride - back, 0) * stride for stride in strides for back in (0, 1)}
