"""A linear-Gaussian model's likelihood and smoother, by the matrix kernels over the whole series.

No program for a step is compiled, so it is ready in milliseconds at any number of states.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from smc_core.graph.nodes import Node, as_node, symbol, symbols
from smc_core.graph.program import Array, aligned
from smc_core.kernels.matrices.layout import System
from smc_core.kernels.matrices.series import Run, backward, forward
from smc_core.language.model import previous
from smc_core.methods.analysis.linear_system import OFFSET, Form, LinearSystem, affine_parts
from smc_core.methods.filters import bootstrap
from smc_core.methods.filters.matrix_kalman import known_part
from smc_core.methods.filters.matrix_settings import MatrixSettings
from smc_core.methods.interface import Phase
from smc_core.offline.smoothing.backward import Paths
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.summaries import evaluated
from smc_core.offline.smoothing.tape import Tape, earlier, require_memory

#: The smoother keeps this many numbers of filters (64 MiB). A longer series is taken in segments,
#: each filtered again from its start.
_SEGMENT_NUMBERS = 2**23


class LinearSeries:
    """The filter over `steps`, at `values`: the unknown parameters in the model's order."""

    def __init__(self, steps: Steps, system: LinearSystem, smooths: bool = False) -> None:
        self.steps, self.system, self.length = steps, system, len(steps) - 1
        self._settings = settings = MatrixSettings(system, int(smooths), keeps_sources=smooths)
        self._follow_known_states()
        series = self._compute_coefficients(settings.equations.coefficients)
        series += [steps.known[name] for name in steps.model.observations]
        #: Each step's log density, as far as the latest run went.
        self.terms = np.zeros(self.length)
        self._kept = aligned(8 * settings.size)
        memory = {
            Run.SETTINGS: settings.words,
            Run.KEPT: self._kept,
            Run.VALUES: settings.equations.values,
            Run.PHASES: np.ascontiguousarray(steps.phases, np.int64),
            Run.SERIES: np.array([(x.ctypes.data, x.strides[0]) for x in series], np.int64),
            Run.GIVEN: np.zeros(len(series)),
            Run.PREDICTED: np.zeros(len(system.channels)),
            Run.WORK: aligned(8 * settings.work),
        }
        self._run = np.array([memory[word].ctypes.data for word in sorted(memory)], np.int64)
        self._address, self._terms_at = self._run.ctypes.data, self.terms.ctypes.data
        self._alive = memory, series

    def _follow_known_states(self) -> None:
        """Set up the recursion of the states that no noise reaches."""
        names, steps = self.system.known, self.steps
        #: What is known at each step, once the parameters are.
        self.known = dict(steps.known)
        if not names:
            return
        model = known_part(steps.model, self.system)
        self._known_tape = tape = steps.tape([*names, *map(previous, names)], (), 1)
        before = {previous(name): symbol(earlier(name)) for name in names}
        unmoved = {name: symbol(earlier(name)) for name in names}
        programs = [tape.compile(unmoved | bootstrap.move(model, before, phase)) for phase in Phase]
        self._sweep_known = tape.sweep(programs, steps.phases)
        self.known |= {name: tape[name] for name in (*names, *before)}

    def _compute_coefficients(self, nodes: list[Node]) -> list[Array]:
        """Set up their program, and return each one's value at every step."""
        model = self.steps.model
        outputs = {f".coefficient{i}": node for i, node in enumerate(nodes)}
        self._read = sorted(symbols(*nodes) & self.known.keys())
        varying = [n for n, x in outputs.items() if self._read and symbols(x) & self.known.keys()]
        numbers = [*model.params, *(name for name in outputs if name not in varying)]
        size = len(self.steps) if varying else 1
        tape = Tape(1, numbers, [*self._read, *varying], size, model.table_data)
        self._compute, self._tape = tape.sweep([tape.compile(outputs)], [0]), tape
        self._parameters = tape.numbers[0, : len(model.params)]
        self._load_known()
        return [
            tape[name][0] if name in varying else np.broadcast_to(tape[name], len(self.steps))
            for name in outputs
        ]

    def _load_known(self) -> None:
        for name in self._read:
            self._tape[name][0] = self.known[name]

    def _set(self, values: Array) -> None:
        if self.system.known:
            self._known_tape.numbers[:, : len(values)] = values
            self._sweep_known(0)
            self._load_known()
        self._parameters[:] = values
        self._compute(0)

    def loglik(self, values: Array) -> float:
        """-inf if a reading is impossible, or the model invalid."""
        self._set(values)
        return forward(self._address, 0, self.length, self._terms_at, 0)


class MatrixSmoother(LinearSeries):
    """It draws `paths` whole paths. See `kernels/matrices/series.py` for the method."""

    def __init__(self, steps: Steps, system: LinearSystem, paths: int = 0) -> None:
        super().__init__(steps, system, smooths=True)
        steps.problem.note_use("paths", "kalman")
        self._count, size = paths, self._settings.size
        length = min(max(_SEGMENT_NUMBERS // size, 1), self.length)
        require_memory(self.length / length, 1, size, 0)
        require_memory(self.length, max(paths, 1), 0, len(system.states) * bool(paths))
        self._records = aligned(8 * size * length).reshape(length, size)

    def _segments(self, values: Array) -> Iterator[tuple[slice, Array, Array]]:
        """From the last to the first: its steps, their means (step, 2n) and factors (step, 2n, .).

        The first n rows are the states', and the rest are the earlier step's sources.
        """
        self._set(values)
        records, words = self._records, self._settings.words
        rows, stride = words[System.FACTOR_ROWS], self._settings.stride
        firsts, starts = range(0, self.length, len(records)), []
        for first in firsts:
            starts.append(self._kept.copy())
            if first != firsts[-1]:
                self._forward(first, first + len(records), 0)
        for first, start in zip(reversed(firsts), reversed(starts), strict=True):
            self._kept[:], stop = start, min(first + len(records), self.length)
            self._forward(first, stop, records.ctypes.data)
            means = records[: stop - first, words[System.MEANS] :][:, :rows]
            factors = records[: stop - first, words[System.FACTOR] :][:, : rows * stride]
            yield slice(first, stop), means, factors.reshape(-1, rows, stride)

    def _forward(self, first: int, stop: int, records: int) -> None:
        self.steps.problem.progress(0)
        self.terms[first:stop] = np.nan
        if forward(self._address, first, stop, self._terms_at, records) == -np.inf:
            failed = first + np.isnan(self.terms[first:stop]).argmax()
            raise self.steps.problem.failure(int(self.steps.reading[failed]))

    def paths(self, values: Array) -> Paths:
        """Draws of each state given all the readings, (step, path)."""
        n, normal = len(self.system.states), self.steps.problem.generator.standard_normal
        drawn, sources = np.empty((n, self.length, self._count)), normal((n, self._count))
        for span, means, factors in self._segments(values):
            for i in reversed(range(len(means))):
                links = factors[i, n:, n : 2 * n]
                moved = means[i, :, None] + factors[i, :, :n] @ sources
                drawn[:, span.start + i] = moved[:n]
                sources = moved[n:] + links @ normal((links.shape[1], self._count))
                if self.steps.phases[span.start + i] == Phase.FIRST:
                    sources = normal((n, self._count))
        shape = drawn.shape[1:]
        known = {x: np.broadcast_to(self.known[x][:-1, None], shape) for x in self.system.known}
        return dict(zip(self.system.states, drawn, strict=True)) | known

    def moments(self, values: Array, reports: Mapping[str, Form]) -> dict[str, tuple[Array, Array]]:
        """The mean and sd at each reading, given all of them, of the states and of `reports`."""
        steps, states, n = self.steps, self.system.states, len(self.system.states)
        later = aligned(8 * (n + 1) * self._settings.stride).reshape(n + 1, -1)
        later[1:, :n] = np.eye(n)
        centres, sds = np.empty((2, n + len(reports), len(steps.ends)))
        for span, means, factors in self._segments(values):
            records = self._records.ctypes.data
            backward(self._address, span.start, span.stop, records, later.ctypes.data)
            readings = slice(*np.searchsorted(steps.ends, (span.start, span.stop)))
            own = steps.ends[readings] - span.start
            mean, root = means[own, :n], factors[own, :n, :n]
            centres[:n, readings] = mean.T
            sds[:n, readings] = np.sqrt(np.einsum("tij,tij->it", root, root))
            for i, form in enumerate(reports.values() if len(own) else (), n):
                weights = self._weights(form, values, readings)
                centres[i, readings] = (weights[:, :n] * mean).sum(axis=1) + weights[:, OFFSET]
                sds[i, readings] = np.linalg.norm(weights[:, None, :n] @ root, axis=(1, 2))
        found = {x: (centres[i], sds[i]) for i, x in enumerate((*states, *reports))}
        return found | {x: (self.known[x][steps.ends], 0 * sds[0]) for x in self.system.known}

    def _weights(self, form: Form, values: Array, readings: slice) -> Array:
        """A report's coefficient of each state, and then its offset: (reading, n + 1)."""
        steps, count = self.steps, readings.stop - readings.start
        known = steps.at_readings | {x: self.known[x][steps.ends] for x in self.system.known}
        given = {name: column[readings] for name, column in known.items()}
        given |= dict(zip(steps.model.params, values, strict=True))
        graphs = {str(key): as_node(entry) for key, entry in form.items()}
        weights = np.zeros((count, len(self.system.states) + 1))
        for key, column in evaluated(graphs, given, (1, count), steps.model.table_data).items():
            weights[:, int(key)] = column[0]
        return weights


def affine_reports(reports: Mapping[str, Node], system: LinearSystem) -> dict[str, Form]:
    """The reports whose smoothed laws are normal. The others are summarised from paths."""
    found = {}
    for name, report in reports.items():
        parts = affine_parts(report, system.states) or {report: {OFFSET: report}}
        if report in parts:
            found[name] = parts[report]
    return found
