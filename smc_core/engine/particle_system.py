"""A cloud of particles, and the calls into the compiled loop that advance it."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Self

import numpy as np
from numpy.typing import NDArray

from smc_core.engine.estimator import NoParticleLeftError, Record
from smc_core.engine.genealogy import Genealogy
from smc_core.engine.programs import Programs
from smc_core.engine.workspace import THREAD_POOL, WORKSPACE
from smc_core.errors import ConfigError, SnapshotError
from smc_core.graph.program import Array, aligned
from smc_core.graph.routines import wide_shape
from smc_core.kernels.interpreter import column_bytes
from smc_core.kernels.stepping import NEEDS_PROGRAM, NO_PARTICLE_LEFT, STEPS, Job, Role, advance
from smc_core.kernels.vectors import VECTOR_BYTES
from smc_core.methods.feynman_kac import LOGLIK, Key
from smc_core.methods.interface import WEIGHT, common
from smc_core.methods.memories import ARRAYS, reported, stored
from smc_core.readings.row import Row

#: From this many particles on, a step is long enough to be worth waking other threads for.
SHARED_FROM = 30_000
#: The largest cloud. A step needs three more of the same size.
MAX_BYTES = 2**32

_ROWS_AT, _THREAD_POOL, _LEFT = 8 * Job.ROWS, Job.THREAD_POOL.value, Job.LEFT.value


class ParticleSystem:
    """An `Estimator`. Its memory is taken at once, but filled only when first needed."""

    def __init__(self, programs: Programs, particles: int, seed: int) -> None:
        self.programs, self.particles, self.seed = programs, particles, seed
        self.record: Mapping[Key, int] = programs.record
        width, column = len(programs.method.row), column_bytes(particles)
        size = programs.shared_bytes + column * len(programs.columns)
        copies, numbers = wide_shape(programs.wide, particles) or (0, 0)
        wide_at = programs.shared_bytes + column * programs.places.get(programs.wide, 0)
        whole = wide_at + max(8 * copies * numbers, column) if programs.wide else size
        if whole > MAX_BYTES:
            raise ConfigError(
                f"{particles:,} particles of {len(programs.columns) + numbers:,} numbers each take "
                f"{whole / 2**30:,.1f} GiB, and the limit is {MAX_BYTES >> 30}; use fewer "
                "particles, or a shorter lag or block",
                code="model_too_large",
                pointer="/particles",
            )
        self._cloud = aligned(-(-whole // VECTOR_BYTES) * VECTOR_BYTES)
        self._wide = self._cloud[wide_at // 8 :][: copies * numbers].reshape(copies, numbers)
        self._cloud[STEPS] = -1
        self._columns = self._cloud[programs.shared_bytes // 8 : size // 8]
        self._columns = self._columns.reshape(-1, column // 8)[:, :particles]
        arrays = programs.method.model.arrays
        self._arrays = np.zeros(sum(span.size for span in arrays.values()))
        stores_at = min((programs.shared.index(stored(name)[0]) for name in arrays), default=0)
        traced = programs.method.keeps_lineage and particles > 1
        self._genealogy = Genealogy(particles) if traced else None
        # One buffer holds the job, then a row and a record, so that `step` fills it in one call.
        self._job = job = np.zeros(Job.SIZE + width + len(self.record), np.int64)
        self._address: int = job.ctypes.data
        job[: Job.THREAD_POOL] = (
            *(self._cloud.ctypes.data, self._cloud.nbytes, column, particles, seed),
            *(programs.table.ctypes.data, programs.method.auxiliary),
            *(len(programs.method.model.observations), width, len(self.record)),
            *(self._arrays.ctypes.data, self._arrays.size, len(arrays), stores_at),
            *(self._genealogy.memory.ctypes.data if self._genealogy else 0, size),
            self._cloud.nbytes + 2 * column * traced,
        )
        self._buffer, self._record_at = job.data.cast("B"), 8 * (Job.SIZE + width)
        self._own_row, self._own_record = (
            self._address + 8 * Job.SIZE,
            self._address + self._record_at,
        )
        self._pack = struct.Struct(f"3q{width}d").pack_into
        self._unpack = struct.Struct(f"{len(self.record)}d").unpack_from
        self._words, self._single_threaded = job.data, particles < SHARED_FROM
        if not self._single_threaded:
            programs.require(Role.KEEP)

    @property
    def cost(self) -> float:
        return self.programs.cost(self.particles)

    @property
    def nbytes(self) -> int:
        lineage = self._genealogy.memory.nbytes if self._genealogy else 0
        return self._cloud.nbytes + self._arrays.nbytes + self._job.nbytes + lineage

    @property
    def steps(self) -> int:
        return max(int(self._cloud[STEPS]), 0)

    def step(self, row: Row) -> Record:
        self._pack(self._buffer, _ROWS_AT, self._own_row, self._own_record, 1, *row)
        if not self._single_threaded or advance(self._address, WORKSPACE.address):
            self._finish()
        return self._unpack(self._buffer, self._record_at)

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
        read or written in place.
        """
        if self._cloud[STEPS] < 0:
            self.programs.require(Role.START)
            self.advance(np.empty(0))
        if name.startswith("@"):
            position = self.programs.places[name]
            return self._cloud[position : position + 1]
        if name == self.programs.wide:
            return self._wide
        column: Array = self._columns[self.programs.places[name]]
        return column

    def entry(self, name: str) -> str:
        """`name`; or, for a parameter that has no column, the number that takes its place."""
        return name if name in self.programs.method.start else common(name)

    def copy(self) -> Self:
        twin = type(self)(self.programs, self.particles, self.seed)
        twin._cloud[:], twin._arrays[:] = self._cloud, self._arrays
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
