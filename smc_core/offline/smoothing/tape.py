"""Memory that keeps every step, and compiled programs that run along it in either direction.

Each step has `numbers`, which its particles share, and `columns`. A program reads and writes
them by name, and those of the steps on either side as `earlier(name)` and `later(name)`.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike

from smc_core.errors import WorkLimitError
from smc_core.graph.assembler import Place
from smc_core.graph.nodes import Node
from smc_core.graph.program import Array, Program, aligned
from smc_core.kernels import interpreter
from smc_core.kernels.opcodes import Frame, Region

MAX_BYTES = 2**30


def earlier(name: str) -> str:
    return f"{name}<"


def later(name: str) -> str:
    return f"{name}>"


def require_memory(steps: float, particles: int, numbers: int, columns: int) -> None:
    size = steps * (8 * (numbers + Frame.SIZE + 16) + columns * interpreter.column_bytes(particles))
    if size > MAX_BYTES:
        raise WorkLimitError(
            f"keeping {particles:,} particles at each of {steps:,.0f} steps would take "
            f"{size / 2**30:.1f} GiB, and the limit is {MAX_BYTES / 2**30:g}; use fewer particles, "
            "fewer readings, or a longer `step`"
        )


class Tape:
    def __init__(
        self,
        length: int,
        numbers: Sequence[str],
        columns: Sequence[str],
        particles: int,
        tables: Array,
    ) -> None:
        require_memory(length, particles, len(numbers), len(columns))
        self._column, self._tables = interpreter.column_bytes(particles), tables
        # A step of zeros lies beyond each end.
        rows = np.zeros((length + 2, len(numbers)))
        blocks = aligned((length + 2) * len(columns) * self._column)
        blocks = blocks.reshape(length + 2, len(columns), self._column // 8)
        #: The numbers, with the shape (step, name).
        self.numbers = rows[1:-1]
        self._views = {name: rows[1:-1, i] for i, name in enumerate(numbers)}
        self._views |= {name: blocks[1:-1, i, :particles] for i, name in enumerate(columns)}
        self._reads: dict[str, Place] = {}
        self._writes: dict[str, Place] = {}
        for names, read, write in (
            (numbers, Frame.ROW, Frame.OUT),
            (columns, Region.SOURCE, Region.TARGET),
        ):
            for i, name in enumerate(names):
                for shift, known_as in enumerate((earlier(name), name, later(name)), -1):
                    self._reads[known_as] = (read, i + shift * len(names))
                    self._writes[known_as] = (write, i + shift * len(names))
        steps = np.arange(1, length + 1)
        self._frames = frames = np.zeros((length, Frame.SIZE), np.int64)
        frames[:, Frame.PARTICLES], frames[:, Frame.STEP] = particles, steps
        frames[:, Frame.ROW] = frames[:, Frame.OUT] = rows.ctypes.data + steps * rows.strides[0]
        frames[:, Frame.SOURCE] = blocks.ctypes.data + steps * blocks.strides[0]
        frames[:, Frame.TARGET] = frames[:, Frame.SOURCE]
        self._scratch, self._scratch_at = aligned(0), 0

    def __getitem__(self, name: str) -> Array:
        """To read or write in place: (step,) for a number, and (step, particle) for a column."""
        return self._views[name]

    def compile(self, outputs: Mapping[str, Node]) -> Program:
        """A program that writes each of `outputs` to the place of that name, at one step.

        No output may be a place that the same program reads.
        """
        places = [(self._writes[name], node) for name, node in outputs.items()]
        program = Program(places, self._reads, self._tables)
        frame = self._frames[0].copy()
        frame[Frame.LIMIT] = 0
        needed = interpreter.run(frame.ctypes.data, program.address, 0, self._column)
        if needed > self._scratch.nbytes:
            self._scratch = aligned(needed)
            self._scratch_at = self._scratch.ctypes.data
            self._frames[:, Frame.LIMIT] = self._scratch_at + needed
        return program

    def sweep(
        self, programs: Sequence[Program], choices: ArrayLike, backward: bool = False
    ) -> Callable[[int], None]:
        """A function of a seed, which runs `programs[choices[i]]` at each step i."""
        order = slice(None, None, -1 if backward else 1)
        frames = self._frames.ctypes.data + np.arange(len(self._frames)) * self._frames.strides[0]
        addresses = np.array([program.address for program in programs])[np.asarray(choices)]
        calls, seeds = (
            (frames[order].tolist(), addresses[order].tolist()),
            self._frames[:, Frame.SEED],
        )

        def run(seed: int, _alive: Sequence[Program] = programs) -> None:
            seeds[:] = seed
            deque(map(interpreter.run, *calls, repeat(self._scratch_at), repeat(self._column)), 0)

        return run


class Formulas:
    """Functions of a few numbers, cheap to call, which may sum over columns that stay in place."""

    def __init__(
        self,
        inputs: Sequence[str],
        most_outputs: int,
        tables: Array,
        columns: Sequence[str] = (),
        size: int = 1,
    ) -> None:
        self._outputs = [f".out{i}" for i in range(most_outputs)]
        self.tape = Tape(1, [*self._outputs, *inputs], columns, size, tables)

    def compile(self, outputs: Sequence[Node]) -> Callable[[ArrayLike], Array]:
        """A function from a vector of the inputs' values to a vector of the `outputs`."""
        program = self.tape.compile(dict(zip(self._outputs[: len(outputs)], outputs, strict=True)))
        run, row = self.tape.sweep([program], [0]), self.tape.numbers[0]
        given = row[len(self._outputs) :]
        found: Array = row[: len(outputs)]

        def call(values: ArrayLike) -> Array:
            given[:] = values
            run(0)
            return found.copy()

        return call
