"""The readings as single steps: a gap of many transitions becomes a step for each."""

from collections.abc import Sequence

import numpy as np

from smc_core.graph.functions import equal
from smc_core.graph.nodes import symbol
from smc_core.graph.program import Array
from smc_core.language.model import remembered
from smc_core.methods import memories
from smc_core.methods.interface import Phase
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.tape import Tape, earlier, require_memory
from smc_core.readings.row import DT, FIRST, SAME_INSTANT, TRANSITIONS, T, channel_fields, steps_of


class Steps:
    """One more step, a restart with nothing read, closes the series."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        rows, channels = problem.rows, list(self.model.observations)
        counts = steps_of(rows).astype(np.intp)
        require_memory(float(counts.sum()), 1, rows.shape[1], 1)
        #: The step of each reading, and the reading that each step leads to.
        self.ends = np.cumsum(counts) - 1
        self.reading = np.append(np.repeat(np.arange(len(rows)), counts), len(rows) - 1)
        table = rows[self.reading]
        left = self.ends[self.reading] - np.arange(len(table))
        table[:, T] -= np.maximum(left, 0) * table[:, DT]
        table[left != 0, channel_fields(len(channels))] = np.nan
        table[-1, TRANSITIONS] = FIRST
        kinds = [table[:, TRANSITIONS] > 0, table[:, TRANSITIONS] == SAME_INSTANT]
        self.phases = np.select(kinds, [Phase.MOVE, Phase.SAME], Phase.FIRST)
        self.present = {name: equal(symbol(name), symbol(name)) for name in channels}
        #: What is known at each step, whatever the parameters and states.
        self.known: dict[str, Array] = dict(
            zip(("t", "dt", *channels, *self.model.inputs), table.T[T:], strict=True)
        )
        #: The same at each reading, with the memories as they are after it.
        self.at_readings = {name: column[self.ends] for name, column in self.known.items()}
        if self.model.memories:
            self._remember()

    def __len__(self) -> int:
        return len(self.phases)

    def tape(self, numbers: Sequence[str], columns: Sequence[str], particles: int) -> Tape:
        """Its numbers start with the unknown parameters, and hold what is known."""
        numbers = [*self.model.params, *self.known, *numbers]
        tape = Tape(len(self), numbers, columns, particles, self.model.table_data)
        for name, column in self.known.items():
            tape[name][:] = column
        return tape

    def _remember(self) -> None:
        names = [remembered(name) for name in self.model.memories]
        tape = self.tape([*names, *(f"{name}.after" for name in names)], (), 1)
        programs = []
        for phase in Phase:
            before = {name: symbol(earlier(f"{name}.after")) for name in names}
            before |= memories.start(self.model) if phase == Phase.FIRST else {}
            after = memories.update(self.model, before, self.present)
            outputs = {name: before[name] for name in names}
            programs.append(
                tape.compile(outputs | {f"{name}.after": after[name] for name in names})
            )
        tape.sweep(programs, self.phases)(0)
        self.known |= {name: tape[name] for name in names}
        self.at_readings |= {name: tape[f"{name}.after"][self.ends] for name in names}
