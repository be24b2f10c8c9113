"""How a cloud and its job are laid out: the same for all systems of one method and size."""

import struct
from array import array
from weakref import WeakKeyDictionary

import numpy as np

from smc_core.engine.programs import Programs
from smc_core.errors import ConfigError
from smc_core.graph.routines import wide_shape
from smc_core.kernels.interpreter import column_bytes
from smc_core.kernels.stepping import Job
from smc_core.kernels.vectors import VECTOR_BYTES
from smc_core.methods.memories import stored

#: The largest cloud. A step needs three more of the same size.
MAX_BYTES = 2**32


class Shape:
    def __init__(self, programs: Programs, particles: int) -> None:
        method, self.particles = programs.method, particles
        self.column_bytes = column = column_bytes(particles)
        size = programs.shared_bytes + column * len(programs.columns)
        #: The wide entry's copies, and the numbers in each.
        self.wide = copies, numbers = wide_shape(programs.wide, particles) or (0, 0)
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
        self.cloud_bytes = -(-whole // VECTOR_BYTES) * VECTOR_BYTES
        self.is_traced = method.keeps_lineage and particles > 1
        arrays, width = method.model.arrays, len(method.row)
        self.record_width, self.cost = len(programs.record), programs.cost(particles)
        self.array_cells = sum(span.size for span in arrays.values())
        words = {
            Job.CLOUD_BYTES: self.cloud_bytes,
            Job.COLUMN_BYTES: column,
            Job.PARTICLES: particles,
            Job.PROGRAMS: programs.table.ctypes.data,
            Job.AUXILIARY: method.auxiliary,
            Job.CHANNELS: len(method.model.observations),
            Job.ROW_WIDTH: width,
            Job.RECORD_WIDTH: self.record_width,
            Job.ARRAY_CELLS: self.array_cells,
            Job.STORES: len(arrays),
            Job.STORES_AT: min((programs.shared.index(stored(n)[0]) for n in arrays), default=0),
            Job.CHOICE_AT: size,
            Job.SPARE_BYTES: self.cloud_bytes + 2 * column * self.is_traced,
        }
        #: A job that lacks only a system's seed and addresses, with room for a row and a record.
        #: A slice of an `array` is a copy that makes no floats until they are read.
        self.job = array("d", bytes(8 * (Job.SIZE + width + self.record_width)))
        np.frombuffer(self.job, np.int64)[list(words)] = list(words.values())
        self.record = slice(Job.SIZE + width, None)
        self.pack = struct.Struct(f"{width}d").pack_into


_latest: WeakKeyDictionary[Programs, Shape] = WeakKeyDictionary()


def shape_of(programs: Programs, particles: int) -> Shape:
    """The latest is kept: a template's streams, and a system's copies, are all of one size."""
    shape = _latest.get(programs)
    if not shape or (shape.particles, shape.record_width) != (particles, len(programs.record)):
        shape = _latest[programs] = Shape(programs, particles)
    return shape
