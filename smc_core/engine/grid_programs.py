"""A model's grid filter, compiled: the calls that advance its blocks and summarise their cells."""

import struct
import threading
from collections.abc import Callable
from ctypes import addressof, c_char
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.config import Config
from smc_core.engine.workspace import WORKSPACE
from smc_core.graph.assembler import Place
from smc_core.graph.nodes import Node, symbols
from smc_core.graph.program import Array, Function, Program, aligned
from smc_core.kernels import interpreter
from smc_core.kernels.cache import entry_address
from smc_core.kernels.grid import layout as g
from smc_core.kernels.grid.stepping import advance_grid, spread_cells
from smc_core.kernels.opcodes import Frame, Region
from smc_core.kernels.vectors import LANES
from smc_core.methods.feynman_kac import Key
from smc_core.methods.filters import grid
from smc_core.methods.filters.grid import GridGraphs
from smc_core.methods.interface import BELIEVED, FAR_TRAVEL, FEW_POINTS, OTHER_MODES
from smc_core.readings.row import DT, TRANSITIONS

#: The numbers of a record that are not summaries of cells.
TOTALS = ("believed", "increment", "added", "loglik", "ess", "grid_inaccurate", "surprise")
#: Those that are 0 unless `replay` sets them.
_SIGNS = ("resampled", "collapse_score", FEW_POINTS, FAR_TRAVEL, OTHER_MODES)
_LOSS = ("invalid", "invalid_line")
#: The vector inputs, in the order of `kernels/grid/layout.py`. The dither is the kernels' own.
_VECTORS = (grid.SOURCE, grid.OFFSET, grid.STRETCH, grid.DEPTH, ".dither")


class Cells(NamedTuple):
    """The grids of B blocks, one after another."""

    #: (cells, 2, 16): each lane's node, and the log of its mass.
    table: Array
    #: (B,): how many cells each block has.
    counts: NDArray[np.int64]

    def first_refined(self) -> "Cells":
        """The first block with 64 nodes for each cell, on cubics through its nodes and log masses.

        The masses then sum to about 64.
        """
        table, t = self.table[: self.counts[0]], np.arange(64)[:, None, None, None] / 64
        padded = np.concatenate([2 * table[:1] - table[1:2], table, 2 * table[-1:] - table[-2:-1]])
        a, b, c, d = (padded[start : start + len(table) - 1] for start in range(4))
        bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
        finer = b + t * (c - b) - t * (1 - t) / 6 * bend
        # Beside an edge a cubic rings, and no resolved peak is so far above its nodes.
        finer[:, :, 1] = np.minimum(finer[:, :, 1], np.maximum(b, c)[:, 1] + 0.5)
        return Cells(finer.reshape(-1, 2, LANES), np.array([64 * len(b)]))


@dataclass(frozen=True)
class Blocks:
    """B blocks of 16 filters, between two readings. Its arrays are never written to."""

    #: (B, 1 + parameters, 16): the share of a cell by which a lane's mesh is shifted; its values.
    inputs: Array
    #: (B, 3): the depth, the fineness and the most nodes of each block.
    settings: Array
    cells: Cells
    #: (B, 4, 16): the totals that `kernels/grid/layout.py` names.
    totals: Array
    #: Whether there has been a transition since `init`.
    moved: bool

    def chosen(self, blocks: list[int]) -> "Blocks":
        """Only these blocks, in this order."""
        counts = self.cells.counts
        tables = np.split(self.cells.table, np.cumsum(counts)[:-1])
        cells = Cells(np.concatenate([tables[block] for block in blocks]), counts[blocks])
        return Blocks(
            self.inputs[blocks], self.settings[blocks], cells, self.totals[blocks], self.moved
        )

    def joined(self, more: "Blocks") -> "Blocks":
        """These blocks, and then `more`, which have taken the same rows."""
        inputs, settings, table, totals = (
            np.concatenate(pair)
            for pair in (
                (self.inputs, more.inputs),
                (self.settings, more.settings),
                (self.cells.table, more.cells.table),
                (self.totals, more.totals),
            )
        )
        counts = np.concatenate([self.cells.counts, more.cells.counts])
        return Blocks(inputs, settings, Cells(table, counts), totals, self.moved)


class _Scratch(threading.local):
    """A thread's work area and output buffers. Only the pages that are used take memory."""

    def __init__(self) -> None:
        self._buffers: dict[str, tuple[Array, int]] = {}

    def get(self, name: str, size: int) -> tuple[Array, int]:
        """At least `size` bytes, and their address."""
        if name not in self._buffers or self._buffers[name][0].nbytes < size:
            memory = aligned(size)
            self._buffers[name] = memory, memory.ctypes.data
        return self._buffers[name]


_SCRATCH = _Scratch()
_PACK_JOB = struct.Struct("8q").pack_into


def _address(array: NDArray[Any]) -> int:
    """Where a writable, contiguous array starts. It is several times as quick as `.ctypes`."""
    return addressof(c_char.from_buffer(array.data)) if array.size else 0


class GridPrograms:
    """Shared by every filter of one model and config."""

    def __init__(self, graphs: GridGraphs, config: Config) -> None:
        self.graphs, self.model, self._config = graphs, graphs.model, config
        model, self.forgetting = self.model, config.forgetting
        self.row = (BELIEVED, "t", "dt", *model.observations, *model.inputs)
        self._row_places: dict[str, Place] = {n: (Frame.ROW, i) for i, n in enumerate(self.row)}
        self._compiled: dict[tuple[Node, ...], Program] = {}
        self._stages = np.zeros((len(graphs.stages), g.STAGE_WORDS), np.int64)
        for words, stage in zip(self._stages, graphs.stages, strict=True):
            words[g.READING], words[g.NEEDLES] = (
                self._on_nodes(*stage.likelihoods),
                len(stage.likelihoods) - 1,
            )
            words[g.HEAVY], words[g.PART_COUNT] = stage.has_power_tails, len(stage.parts)
            words[g.ALL_NORMAL] = all(part.log_density is None for part in stage.parts)
            words[g.REPEATS] = self._repeats(stage)
            for at, part in zip(range(g.PARTS, g.STAGE_WORDS, 2), stage.parts, strict=False):
                words[at] = self._on_nodes(part.log_share, part.centre, part.scale, part.reach)
                words[at + 1] = 0 if part.log_density is None else self._on_nodes(part.log_density)
        self._interpreter, frame = entry_address(interpreter.run, 4), np.zeros(Frame.SIZE, np.int64)
        #: The interpreter's scratch, which it names when it is given none.
        self._scratch_bytes = max(
            interpreter.run(frame.ctypes.data, program.address, 0, g.COLUMN_BYTES)
            for program in self._compiled.values()
        )
        #: A guess at the operations of a block's step.
        self.operations = 450 * len(graphs.stages[g.MOVE_STAGE].parts)
        self.is_banded = bool(self._stages[g.MOVE_STAGE, g.ALL_NORMAL])
        self.operations *= 1 if self.is_banded else 10
        self.record: dict[Key, int] = {(name,): at for at, name in enumerate(TOTALS + _SIGNS)}
        self.record |= {(name,): at for at, name in enumerate(_LOSS, len(self.record))}
        #: By `moved`. The two are the same programs where `init` has the transition's scale.
        self._predictions, self._estimates = (
            [self._summary(write, moved) for moved in (False, True)]
            for write in (graphs.predictions, graphs.estimates)
        )
        self.quantile_places = [
            at
            for key, at in self.record.items()
            if len(key) == 3 and key[0] == "state" and key[2] > 1
        ]
        self.levels = config.quantiles
        columns = (grid.NODE, *model.params)
        self._states = [
            Function(list(graphs.states(moved).values()), columns, tables=model.table_data)
            for moved in (False, True)
        ]

    def _repeats(self, stage: grid.Stage) -> int:
        """When a transition is the same at the next row. Power tails need a graded mesh."""
        nodes = [node for part in stage.parts for node in vars(part).values() if node is not None]
        read = symbols(*nodes) & set(self.row)
        return (
            g.NEVER if stage.has_power_tails or read - {"dt"} else g.WITH_DT if read else g.ALWAYS
        )

    def _compile(self, outputs: dict[Place, Node], inputs: dict[str, Place]) -> Program:
        key = tuple(outputs.values())
        if key not in self._compiled:
            places = self._row_places | inputs
            self._compiled[key] = Program(list(outputs.items()), places, self.model.table_data)
        return self._compiled[key]

    def _on_nodes(self, *outputs: Node) -> int:
        """The address of a program that fills a column for each output, from a column of nodes."""
        names = (*_VECTORS, *self.model.params)
        inputs: dict[str, Place] = {name: (Frame.VECTORS, i) for i, name in enumerate(names)}
        inputs[grid.NODE] = (Region.SOURCE, 0)
        return self._compile({(Region.TARGET, i): n for i, n in enumerate(outputs)}, inputs).address

    def _summary(
        self, write: Callable[[bool, Config], dict[tuple[str, str], list[Node]]], moved: bool
    ) -> Program:
        outputs: dict[Place, Node] = {}
        for (group, name), numbers in write(moved, self._config).items():
            for position, number in enumerate(numbers):
                at = self.record.setdefault((group, name, position), len(self.record))
                outputs[Frame.OUT, at] = number
        if write == self.graphs.predictions:
            for name, number in zip(_LOSS, self.graphs.loss(moved), strict=True):
                outputs[Frame.OUT, self.record[name,]] = number
        columns = (grid.NODE, grid.LOG_MASS, grid.LOG_WEIGHT, *self.model.params)
        return self._compile(outputs, {name: (Region.SOURCE, i) for i, name in enumerate(columns)})

    def advance(self, blocks: Blocks, rows: Array, predicts: bool) -> tuple[Blocks, Cells, int]:
        """The blocks after `rows`; if `predicts`, the cells predicted for the last row, which are
        good until this thread's next call; and how many operations it took.

        Each row has one further field: how many nats deeper than usual its tails are kept.
        """
        if self.graphs.leaps:
            rows = rows.copy()
            rows[:, DT], rows[:, TRANSITIONS] = (
                rows[:, TRANSITIONS],
                rows[:, TRANSITIONS].clip(max=1),
            )
        count, inputs = blocks.inputs.shape[:2]
        vectors = g.SIZE + g.V * (len(self.row) // LANES + 1)
        scratch = vectors + g.IN_DITHER + g.V * inputs
        memory, w = _SCRATCH.get("work", scratch + self._scratch_bytes)
        room = 2 * g.V * int(blocks.settings[:, 2].sum())
        (new, new_at), (predicted, predicted_at) = (_SCRATCH.get(n, room) for n in ("new", "old"))
        counts, totals, job = (
            np.zeros((2, count), np.int64),
            blocks.totals.copy(),
            memory.view(np.int64),
        )
        job[Frame.ROW], job[Frame.VECTORS], job[Frame.LIMIT] = (
            w + g.SIZE,
            w + vectors,
            w + memory.nbytes,
        )
        counts_at = _address(counts)
        job[g.STAGES : g.INTERPRETER + 1] = (
            *(_address(self._stages), _address(rows), len(rows), len(self.row)),
            *(len(self.model.observations), w + scratch),
            *(count, _address(blocks.settings), _address(blocks.inputs), inputs),
            *(_address(totals), blocks.moved),
            *(_address(blocks.cells.table), _address(blocks.cells.counts), new_at, counts_at),
            *(predicted_at * predicts, counts_at + 8 * count, self._interpreter),
        )
        memory[g.FORGETTING] = self.forgetting
        operations = advance_grid(w)
        kept, before = (
            buffer[: 2 * LANES * size].reshape(-1, 2, LANES)
            for buffer, size in zip((new, predicted), counts.sum(axis=1).tolist(), strict=True)
        )
        cells = Cells(kept.copy(), counts[0])
        after = Blocks(blocks.inputs, blocks.settings, cells, totals, bool(job[g.MOVED]))
        return after, Cells(before, counts[1]), operations

    def summarise(
        self,
        cells: Cells,
        predicted: bool,
        blocks: Blocks,
        log_weights: Array,
        row: Array,
        out: Array,
    ) -> None:
        """Write the predictions, or else the estimates, into the record `out`.

        `log_weights` is (points / 16, 16). Blocks beyond those are left out.
        """
        program = (self._predictions if predicted else self._estimates)[blocks.moved]
        counts = cells.counts[: len(log_weights)]
        size = int(counts.sum())
        column, inputs = g.V * (size + 3), blocks.inputs.shape[1]
        source, (job, job_at) = (
            _SCRATCH.get("cells", column * (2 + inputs))[1],
            _SCRATCH.get("job", 64),
        )
        _PACK_JOB(
            *(job.data, 0, _address(cells.table), _address(counts), len(counts)),
            *(_address(blocks.inputs), inputs, _address(log_weights), source, column),
        )
        spread_cells(job_at)
        WORKSPACE.run(program, LANES * size, source, column, _address(row), _address(out))

    def states_at(self, moved: bool, nodes: Array, values: dict[str, Array]) -> dict[str, Array]:
        """Each state at `nodes`, for the parameters' `values`. All have the shape (n,)."""
        found = self._states[moved]({grid.NODE: nodes} | values, len(nodes))
        return dict(zip(self.model.states, found, strict=True))
