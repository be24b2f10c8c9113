"""Replay sixteen ordinary rows with one program.

A row is ordinary if it follows one transition and has every channel. Written out for several such
rows, the step's graph computes only once whatever depends on the parameters alone. A Kalman
filter's covariance follows no reading, so over even rows it settles to its steady state. From then
on it is a function of the parameters too, and what is left of a row is the mean's recursion.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.graph.assembler import Place
from smc_core.graph.nodes import ONE, Node, ordered, rewrite, symbol, symbols
from smc_core.graph.program import Array, Program, aligned
from smc_core.kernels import interpreter
from smc_core.kernels.opcodes import Frame, Region
from smc_core.kernels.stepping import Phase, Role
from smc_core.methods.interface import BELIEVED
from smc_core.methods.learners.replay import POINT_LOGLIK
from smc_core.readings.row import DT, TRANSITIONS, channel_fields

#: The rows of a stride. A step of over `_MOST_NODES` has fewer, so that it compiles in a moment.
_ROWS, _FEWEST_ROWS, _MOST_NODES = 16, 4, 2400
#: A shorter run of ordinary rows does not repay the setting up.
_SHORTEST = 48
#: A covariance has settled once a row changes it by less than this share. With a gain K it is then
#: within this over 2 K of its limit.
_SETTLED = 1e-9
_SOURCE, _TARGET, _ROW = Frame.SOURCE.value, Frame.TARGET.value, Frame.ROW.value


class Strides:
    """`steps` gives each entry after a row. Those in `settling` are held as they are."""

    def __init__(self, programs: Programs, steps: dict[str, Node], settling: list[str]) -> None:
        method, self._settling = programs.method, settling
        self._moving = [name for name in steps if name not in settling]
        self._columns = [*self._moving, *settling, *method.model.params]
        self._channels = channel_fields(len(method.model.observations))
        self._needs_even_rows = "dt" in symbols(*(steps[name] for name in settling))
        self._rows = min(_ROWS, _MOST_NODES // len(ordered(steps.values())))
        inputs: dict[str, Place] = {n: (Region.SOURCE, i) for i, n in enumerate(self._columns)}
        values = [symbol(name) for name in self._moving]
        for row in range(self._rows):
            known = dict(zip(self._moving, values, strict=True))
            for place, name in enumerate(method.row, row * len(method.row)):
                own = f"{name} {0 if name == 'dt' and self._needs_even_rows else row}"
                inputs.setdefault(own, (Frame.ROW, place))
                known[name] = ONE if name == BELIEVED else symbol(own)
            values = rewrite([steps[name] for name in self._moving], known)
        outputs = [((Region.TARGET, i), node) for i, node in enumerate(values)]
        self._program = Program(outputs, inputs, method.model.table_data)
        self._program.start_countdown()

    @classmethod
    def of(cls, programs: Programs, is_kalman: bool) -> Self | None:
        """None if the step is too large, or keeps more than columns, as a memory or a matrix."""
        method = programs.method
        names = [*method.mover.start(), POINT_LOGLIK]
        if programs.wide or method.model.memories or not set(names) <= set(programs.columns):
            return None
        cloud = method.graphs(Role.STEP + 2 * Phase.MOVE).cloud
        steps = {name: cloud[name] for name in names}
        is_small = len(ordered(steps.values())) * _FEWEST_ROWS <= _MOST_NODES
        if not is_small or symbols(*steps.values()) - {*names, *method.model.params, *method.row}:
            return None
        settling = _blind(steps, [*method.model.params, "dt"]) if is_kalman else []
        return cls(programs, steps, settling)

    def replay(self, system: ParticleSystem, rows: Array) -> None:
        """Take `system` through `rows`, of which those that make no stride go to the engine."""
        done = 0
        for start, stop in self._runs(rows):
            wait = _ROWS if self._settling else 0
            while (count := (stop - start - wait) // self._rows * self._rows) >= _SHORTEST // 2:
                is_settled, done = self._settles(system, rows[done : stop - count]), stop - count
                if is_settled:
                    self._stride(system, rows[done:stop])
                    done = stop
                    break
                wait = 2 * (done - start)
        if done < len(rows):
            system.advance(rows[done:])

    def _runs(self, rows: Array) -> Iterator[tuple[int, int]]:
        """Where each long run of ordinary rows starts and stops."""
        if len(rows) < _SHORTEST:
            return
        breaks = (rows[:, TRANSITIONS] != 1) | np.isnan(rows[:, self._channels]).any(axis=1)
        if self._needs_even_rows:
            breaks[1:] |= rows[1:, DT] != rows[:-1, DT]
        edges = np.concatenate([[-1], breaks.nonzero()[0], [len(rows)]])
        for index in (edges[1:] - edges[:-1] > _SHORTEST).nonzero()[0].tolist():
            yield int(edges[index]) + 1, int(edges[index + 1])

    def _settles(self, system: ParticleSystem, rows: Array) -> bool:
        """Apply `rows`, and say whether the last left every valid point's covariance as it was."""
        if not self._settling:
            system.advance(rows)
            return True
        system.advance(rows[:-1])
        before = np.array([system[name] for name in self._settling])
        system.advance(rows[-1:])
        after = np.array([system[name] for name in self._settling])
        return not (np.abs(after - before) > _SETTLED * np.abs(after)).any()

    def _stride(self, system: ParticleSystem, rows: Array) -> None:
        """The program runs to and fro between two clouds, which both hold what it does not move."""
        size, column = system.particles, interpreter.column_bytes(system.particles)
        clouds = aligned(2 * len(self._columns) * column).reshape(2, len(self._columns), -1)
        clouds[:, :, :size] = [system[name] for name in self._columns]
        rows, frame = np.ascontiguousarray(rows), np.zeros(Frame.SIZE, np.int64)
        frame[Frame.PARTICLES], at, program = size, frame.ctypes.data, self._program.address
        scratch = aligned(interpreter.run(at, program, 0, column))
        room, words = scratch.ctypes.data, frame.data
        frame[Frame.LIMIT], source, first = (
            room + scratch.nbytes,
            clouds.ctypes.data,
            rows.ctypes.data,
        )
        target = source + clouds[0].nbytes
        for row in range(first, first + rows.nbytes, self._rows * rows[0].nbytes):
            words[_SOURCE], words[_TARGET], words[_ROW] = source, target, row
            interpreter.run(at, program, room, column)
            source, target = target, source
        self._program.count_down(len(rows) // self._rows * size)
        for name, values in zip(self._moving, clouds[len(rows) // self._rows % 2], strict=False):
            system[name][:] = values[:size]


def _blind(steps: dict[str, Node], given: Sequence[str]) -> list[str]:
    """The entries that follow from one another and from what is `given`, and so from no reading."""
    reads = {name: symbols(node) for name, node in steps.items() if name != POINT_LOGLIK}
    while seeing := [name for name, read in reads.items() if read - {*reads, *given}]:
        reads = {name: read for name, read in reads.items() if name not in seeing}
    return list(reads)
