"""A cloud of particles, and the calls into the compiled loop that advance it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from smc_core.engine.estimator import NoParticleLeftError, Record
from smc_core.engine.genealogy import Genealogy
from smc_core.engine.programs import Programs
from smc_core.engine.shapes import shape_of
from smc_core.engine.workspace import SECOND_HOMES, THREAD_POOL, WORKSPACE, brief_block
from smc_core.errors import SnapshotError
from smc_core.graph.program import Array, address_of, aligned
from smc_core.kernels.brief import step_briefly
from smc_core.kernels.cache import without_dispatch
from smc_core.kernels.stepping import (
    NEEDS_PROGRAM,
    NO_PARTICLE_LEFT,
    PROGRAM_IS_HOT,
    STEPS,
    Job,
    Role,
    advance,
)
from smc_core.methods.feynman_kac import LOGLIK, Key
from smc_core.methods.interface import WEIGHT, common
from smc_core.methods.memories import ARRAYS, reported
from smc_core.readings.row import Row

#: From this many particles on, a step is long enough to be worth waking other threads for.
SHARED_FROM = 30_000
#: A system that has taken so many single steps is likely to take many more.
_BUSY_AFTER = 16
#: A single step that is expected to take less than this keeps the GIL.
_BRIEF_SECONDS = 30e-6

_CLOUD, _HOMES = Job.CLOUD.value, [Job.CLOUD.value, Job.OTHER_HOME.value]
_BRIEF_BLOCK = Job.BRIEF_BLOCK.value
_SEED, _ARRAYS, _LINEAGE = Job.SEED.value, Job.ARRAYS.value, Job.LINEAGE.value
_ROW_AT, _THREAD_POOL, _LEFT = 8 * Job.SIZE, Job.THREAD_POOL.value, Job.LEFT.value


class ParticleSystem:
    """An `Estimator`. Its memory is taken at once, but filled only when first needed."""

    def __init__(self, programs: Programs, particles: int, seed: int) -> None:
        self.programs, self.particles, self.seed = programs, particles, seed
        self.record: Mapping[Key, int] = programs.record
        self._shape = shape = shape_of(programs, particles)
        self._home = home = aligned(shape.cloud_bytes)
        self._home_address, home[STEPS] = address_of(home), -1
        #: The cloud's second home, if it has one; and the single steps to go before asking for it.
        self._other, self._steps_to_busy = home, _BUSY_AFTER
        self._arrays = np.zeros(shape.array_cells)
        self._genealogy = Genealogy(particles) if shape.is_traced else None
        # One buffer holds the job, then a row and a record, so that `step` fills it in one call.
        self._numbers = shape.job[:]
        self._job = job = np.frombuffer(self._numbers, np.int64)
        self._address, self._own_record = self._numbers.buffer_info()[0], shape.record
        job[_CLOUD], job[_SEED], job[_ARRAYS] = self._home_address, seed, address_of(self._arrays)
        job[_LINEAGE] = address_of(self._genealogy.memory) if self._genealogy else 0
        self._pack = partial(shape.pack, self._numbers, _ROW_AT)
        self._step: Callable[[int], int] = step_briefly
        self._words, self._single_threaded = job.data, particles < SHARED_FROM
        if not self._single_threaded:
            programs.require(Role.KEEP)
        lineage = self._genealogy.memory.nbytes if self._genealogy else 0
        self.cost = shape.cost
        self.nbytes = home.nbytes + self._arrays.nbytes + job.nbytes + lineage

    @property
    def steps(self) -> int:
        return max(int(self._current[STEPS]), 0)

    def step(self, row: Row) -> Record:
        if self._steps_to_busy:
            self._count_step()
        self._pack(*row)
        step = self._step  # called as a method, it would be looked for in the class first
        if step(self._address):
            self._finish()
        return self._numbers[self._own_record]

    def _count_step(self) -> None:
        """A system that takes single steps gets what makes them cheaper, the dearer part later."""
        is_first = self._steps_to_busy == _BUSY_AFTER
        if is_first and self._single_threaded and self.cost < _BRIEF_SECONDS:
            self._words[_BRIEF_BLOCK] = brief_block()
        self._steps_to_busy -= 1
        if self._steps_to_busy:
            return
        self._step = without_dispatch(step_briefly, 1)
        if self.particles > 1 and (other := SECOND_HOMES.take(self._home.nbytes)) is not None:
            self._other, self._job[Job.OTHER_HOME] = other, other.ctypes.data

    @property
    def _current(self) -> Array:
        """The home that holds the cloud now."""
        return self._home if self._words[_CLOUD] == self._home_address else self._other

    @property
    def _cloud(self) -> Array:
        """The cloud, brought to its first home, of which the columns are views."""
        if self._current is not self._home:
            self._home[:] = self._other
            self._job[_HOMES] = self._home_address, self._other.ctypes.data
        return self._home

    def advance(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, np.float64).reshape(-1, len(self.programs.method.row))
        records = np.empty((len(rows), len(self.record)))
        self._job[Job.ROWS : Job.SIZE] = rows.ctypes.data, records.ctypes.data, len(rows)
        self._finish()
        return records

    @contextmanager
    def running(self, programs: Programs) -> Iterator[None]:
        """Within it, `advance` runs other programs, which must keep the same entries."""
        own = self.programs
        try:
            self._point_at(programs)
            yield
        finally:
            self._point_at(own)

    def _point_at(self, programs: Programs) -> None:
        self.programs, self.record = programs, programs.record
        self.cost = programs.cost(self.particles)
        self._job[Job.PROGRAMS], self._job[Job.RECORD_WIDTH] = (
            programs.table.ctypes.data,
            len(self.record),
        )
        if not self._single_threaded:
            programs.require(Role.KEEP)

    def forecast(self, rows: Array) -> Array:
        return self.copy().advance(rows)

    def _finish(self) -> None:
        """Run the loop to its end, giving it the programs and the memory that it stops for."""
        count = self._words[_LEFT]
        try:
            while status := self._run():
                if status == NO_PARTICLE_LEFT:
                    raise NoParticleLeftError(count - self._words[_LEFT])
                if status > 0:
                    WORKSPACE.grow(status)
                elif status == PROGRAM_IS_HOT:
                    self.programs.compile_hot()
                else:
                    self.programs.require(NEEDS_PROGRAM - status)
        finally:
            WORKSPACE.release()

    def _run(self) -> int:
        if self._single_threaded:
            return advance(self._address, WORKSPACE.address)
        self._words[_THREAD_POOL] = board = THREAD_POOL.acquire()
        try:
            return advance(self._address, WORKSPACE.address)
        finally:
            if board:
                THREAD_POOL.release()

    def __getitem__(self, name: str) -> Array:
        """A column, a shared number as an array of one, or the wide entry as (copies, size); to be
        read or written in place, until the next step.
        """
        if self._current[STEPS] < 0:
            self.programs.require(Role.START)
            self.advance(np.empty(0))
        cloud, position = self._cloud, self.programs.places[name]
        if name.startswith("@"):
            return cloud[position : position + 1]
        start = (self.programs.shared_bytes + self._shape.column_bytes * position) // 8
        if name == self.programs.wide:
            copies, numbers = self._shape.wide
            return cloud[start : start + copies * numbers].reshape(copies, numbers)
        return cloud[start : start + self.particles]

    def entry(self, name: str) -> str:
        """`name`; or, for a parameter that has no column, the number that takes its place."""
        return name if name in self.programs.method.start else common(name)

    def copy(self) -> Self:
        twin = type(self)(self.programs, self.particles, self.seed)
        twin._home[:], twin._arrays[:] = self._current, self._arrays
        if twin._genealogy and self._genealogy:
            twin._genealogy.memory[:] = self._genealogy.memory
        return twin

    def ancestors(self) -> NDArray[np.intp] | None:
        """Each particle's place in the cloud before the latest row. One particle has no others."""
        if self._genealogy:
            return self._genealogy.ancestors(self.steps)
        return np.arange(self.particles) if self.particles > 1 else None

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """Weights that sum to one, and a value of each state and parameter, all of shape (N,).

        What a particle holds as a law is drawn, with a seed fixed by the step. N is the number of
        particles, or `wanted` if there is only one.
        """
        method = self.programs.method
        size = self.particles if self.particles > 1 else wanted

        def spread(name: str) -> Array:
            entry = self[self.entry(name)]
            return entry if name == self.programs.wide else np.resize(entry, size)

        weights = spread(WEIGHT)
        reports = {}
        generator = np.random.default_rng([self.seed, int(self._cloud[STEPS])])
        for name in method.model.normal_reports:
            mean, sd = (self[entry] for entry in reported(name))
            reports[name] = mean + np.nan_to_num(sd) * generator.standard_normal(size)
        states = method.mover.draw_states(spread, generator) | reports
        params = {name: spread(name) for name in (*method.model.params, *method.hyperparameters)}
        return weights / weights.sum(), states, params

    def rewind(self, seed: int) -> None:
        """Go back to before the first row, with other random numbers."""
        self._cloud[STEPS], self._job[Job.SEED], self.seed = -1, seed, seed
        if self._genealogy:
            self._genealogy.rewind()

    def restart(self) -> None:
        self[LOGLIK][:] = 0
        if self._genealogy:
            self._genealogy.restart()

    def save(self) -> dict[str, Array]:
        names = self.programs.method.start if self._cloud[STEPS] > 0 else ()
        saved = {name: self[name].copy() for name in names}
        if saved and self._genealogy:
            saved |= self._genealogy.save(self.steps)
        return saved | {ARRAYS: self._arrays.copy()} if saved and self._arrays.size else saved

    def load(self, saved: Mapping[str, Array]) -> None:
        if not saved:
            return
        method = self.programs.method
        # Otherwise the first entry that is written starts the cloud, and those it lacks with it.
        lacking = method.optional - saved.keys()
        if not lacking:
            self._cloud[STEPS] = 0
        for name in (name for name in method.start if name not in lacking):
            if name not in saved or saved[name].shape != self[name].shape:
                raise SnapshotError(f"the snapshot lacks '{name}' for {self.particles} particles")
            self[name][:] = saved[name]
        if self._genealogy:
            self._genealogy.load(saved)
        if saved and self._arrays.size:
            if np.shape(saved.get(ARRAYS, ())) != self._arrays.shape:
                raise SnapshotError("the snapshot lacks the arrays of the model's memories")
            self._arrays[:] = saved[ARRAYS]
