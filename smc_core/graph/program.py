"""A graph compiled for the interpreter, and a way to run one on NumPy arrays."""

import ctypes
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smc_core.graph.assembler import Assembly, Place
from smc_core.graph.collective import INDEX, gather
from smc_core.graph.nodes import Node, too_large
from smc_core.graph.routines import is_wide
from smc_core.graph.schedule import Schedule
from smc_core.kernels import interpreter
from smc_core.kernels.cache import entry_address
from smc_core.kernels.instructions import run_instructions
from smc_core.kernels.opcodes import Frame, Header, Region
from smc_core.kernels.vectors import LANES
from smc_core.native.machine_code import MachineCode, compile_later

Array = NDArray[np.float64]

MAX_INSTRUCTIONS = 200_000
#: Building a program makes nodes that are fused or never used.
MAX_NODES = 2 * MAX_INSTRUCTIONS
#: A program becomes machine code after it has taken so many particles through. By then it has run
#: for about a quarter of the time that LLVM needs. A longer program would take LLVM seconds.
HOT_AFTER, _MOST_COMPILED = 2_500_000, 2500
NO_TABLES: Array = np.zeros(0)


def address_of(array: NDArray[Any]) -> int:
    """Of a writable, contiguous array, or 0 if it is empty. `ctypes.data` takes thrice as long."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def aligned(size: int) -> Array:
    """`size` bytes of zeros that start on a cache line."""
    memory = np.zeros(size // 8 + 8)
    skip = -address_of(memory) % 64 // 8
    return memory[skip : skip + size // 8]


class Program:
    """Computes each node of `outputs` into its place, from the symbols placed by `inputs`.

    `shared_bytes` is the room before a cloud's first column. Given another program's `sites`, it
    repeats that one's random draws.
    """

    def __init__(
        self,
        outputs: Sequence[tuple[Place, Node]],
        inputs: Mapping[str, Place],
        tables: Array = NO_TABLES,
        shared_bytes: int = 0,
        sites: Mapping[str, int] | None = None,
    ) -> None:
        columns = {name for name, (region, _) in inputs.items() if region is Region.SOURCE}
        roots = [gather(node, INDEX) if is_wide(node) else node for _, node in outputs]
        schedule = Schedule(roots, columns)
        if len(schedule.values) > MAX_INSTRUCTIONS:
            raise too_large()
        #: The number of each random draw, which chooses its stream of random bits.
        self.sites = dict(sites or {})
        places = [place for place, _ in outputs]
        assembly = Assembly(schedule, inputs, places, tables.size, self.sites)
        #: The operations of the instructions that run for each particle.
        self.per_particle = [value.op for value in schedule.values if value.section % 2]
        self.length = len(schedule.values)
        self._calls = assembly.calls
        #: Rough nanoseconds that its routines take for each copy of the wide entry.
        self.routine_cost = sum(routine.cost for routine, _ in self._calls)
        self._tables = np.ascontiguousarray(tables, dtype=np.float64)
        self._constants = aligned(8 * LANES * len(assembly.constants))
        self._constants[:] = np.repeat(assembly.constants, LANES)
        self._code = np.array([word for part in assembly.sections for word in part], np.int64)
        ends = np.cumsum([0, *map(len, assembly.sections)])
        header = {
            Header.SECTIONS: len(assembly.sections),
            Header.SCALARS: assembly.sizes[Region.SCALAR],
            Header.REGISTERS: assembly.sizes[Region.REGISTER],
            Header.PARTIALS: assembly.sizes[Region.PARTIAL],
            Header.SPILLS: assembly.sizes[Region.SPILL],
            Header.CONSTANTS: self._constants.ctypes.data,
            Header.TABLES: self._tables.ctypes.data,
            Header.SHARED: shared_bytes,
            Header.INSTRUCTIONS: entry_address(run_instructions, 5),
            Header.NATIVE: 0,
            Header.COUNTDOWN: 0,
        }
        fields = [header[field] for field in sorted(header)]
        self.header = np.array([*fields, *(self._code.ctypes.data + 8 * ends)], np.int64)
        self.address: int = self.header.ctypes.data
        self.machine_code: MachineCode | None = None

    @property
    def sections(self) -> list[list[int]]:
        """The words of each section's instructions."""
        ends = (self.header[Header.SIZE :] - self._code.ctypes.data) // 8
        return [self._code[start:end].tolist() for start, end in pairwise(ends)]

    def start_countdown(self) -> None:
        """Have it compiled to machine code, once it has run for long enough."""
        self.header[Header.COUNTDOWN] = HOT_AFTER if self.length <= _MOST_COMPILED else 0

    def count_down(self, particles: int) -> None:
        """Count a run on so many particles, as the engine's loop does for its own runs."""
        if left := int(self.header[Header.COUNTDOWN]):
            self.header[Header.COUNTDOWN] = max(left - particles, 0)
            if left <= particles:
                compile_later(self.sections, self.use)

    def use(self, code: MachineCode) -> None:
        """Run as machine code from the next call on. Other threads may be running it meanwhile."""
        if self.machine_code is None:
            self.machine_code, self.header[Header.NATIVE] = code, code.address


class Function:
    """`outputs` as a function of named columns and of numbers that all particles share.

    It is compiled once, and may be called from several threads.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        columns: Sequence[str] = (),
        shared: Sequence[str] = (),
        tables: Array = NO_TABLES,
    ) -> None:
        self._columns, self._shared, self._outputs = tuple(columns), tuple(shared), len(outputs)
        inputs: dict[str, Place] = {name: (Region.SOURCE, i) for i, name in enumerate(columns)}
        inputs |= {name: (Frame.ROW, i) for i, name in enumerate(shared)}
        places = [((Region.TARGET, i), node) for i, node in enumerate(outputs)]
        self._program = Program(places, inputs, tables)

    def __call__(
        self, values: Mapping[str, ArrayLike], size: int, seed: int = 0, step: int = 0
    ) -> Array:
        """One row of `size` numbers for each output. The draws depend on `seed` and `step`."""
        if size < 1:
            return np.empty((self._outputs, 0))
        column = interpreter.column_bytes(size)
        source = np.zeros((len(self._columns), column // 8))
        for position, name in enumerate(self._columns):
            source[position, :size] = values[name]
        row = np.array([values[name] for name in self._shared], np.float64)
        target = np.empty((self._outputs, column // 8))
        frame = np.zeros(Frame.SIZE, np.int64)
        frame[Frame.PARTICLES], frame[Frame.SEED], frame[Frame.STEP] = size, seed % 2**63, step
        frame[Frame.ROW], frame[Frame.SOURCE] = row.ctypes.data, source.ctypes.data
        frame[Frame.TARGET] = target.ctypes.data
        scratch = aligned(interpreter.run(frame.ctypes.data, self._program.address, 0, column))
        frame[Frame.LIMIT] = scratch.ctypes.data + scratch.nbytes
        interpreter.run(frame.ctypes.data, self._program.address, scratch.ctypes.data, column)
        return target[:, :size]


def evaluate(
    outputs: Sequence[Node],
    columns: Mapping[str, ArrayLike],
    size: int | None = None,
    seed: int = 0,
    tables: Array = NO_TABLES,
) -> list[Array]:
    """Compile `outputs` and run them once. `size` defaults to the columns' length."""
    if size is None:
        size = max((np.size(column) for column in columns.values()), default=1)
    return list(Function(outputs, list(columns), tables=tables)(columns, size, seed))
