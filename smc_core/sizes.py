"""The memory and the output that a filter's calls will take, known before any of it is spent."""

import json

from smc_core.engine.estimator import Estimator
from smc_core.engine.particle_system import SHARED_FROM
from smc_core.engine.programs import Programs
from smc_core.engine.recipes import Recipe
from smc_core.engine.workspace import MOST_OWN
from smc_core.kernels.grid import layout as grid
from smc_core.kernels.interpreter import REGISTER_BYTES, column_bytes
from smc_core.kernels.opcodes import WORK_COLUMNS
from smc_core.kernels.thread_pool import MOST_THREADS
from smc_core.kernels.vectors import LANES
from smc_core.layout import Layout
from smc_core.merging import MOST_CHECKPOINTS
from smc_core.methods.learners.ibis import IBIS_TRANSITIONS
from smc_core.readings.row import CHANNELS

#: Copies of a cloud: its own, and two that a snapshot is made through. A batch or a forecast takes
#: one. Replay has as many again, for the points that are to take over.
COPIES = 3
#: The most nodes of a point's grid under replay, and the columns that its summaries work in.
_USUAL_NODES, _CELL_COLUMNS = 144, 16
#: A step's scratch is taken with this margin, so that it seldom has to grow again.
_MARGIN = 1.125
#: A merging filter has the checkpoints that a call starts from beside those that it makes, and a
#: snapshot holds three of them twice.
_CHECKPOINT_COPIES = 2 * MOST_CHECKPOINTS
#: Kept readings, tables of draws and Python's own objects, however few the particles are.
_FIXED_BYTES = 2**22
#: A batch's records are computed about this many bytes at a time.
CHUNK_BYTES = 2**20
#: A Python float and its place in a list; and a reading's objects. Measured with tracemalloc.
_FLOAT_BYTES, _READING_BYTES, _FIELD_BYTES = 32, 800, 96
#: The longest JSON of a double, and of an estimate's keys and values that are not in its groups.
_WIDEST, _ENVELOPE_BYTES = -1.2345678901234567e-300, 512


def peak_bytes(estimator: Estimator, recipe: Recipe, layout: Layout) -> int:
    config, particles, compiled = layout.config, estimator.particles, recipe.compiled
    if isinstance(compiled, Programs):
        cloud = estimator.nbytes
        # Three spare clouds, each with two columns for resampling.
        scratch = 3 * cloud + (compiled.spills + WORK_COLUMNS + 6) * column_bytes(particles)
        threads = MOST_THREADS if particles >= SHARED_FROM else 1
        scratch += compiled.scalar_bytes + threads * compiled.registers * REGISTER_BYTES
        # While a thread's scratch grows, it still has the smaller block.
        scratch += min(scratch, MOST_OWN)
    else:
        cells = particles * _USUAL_NODES if recipe.plan.replays else LANES * grid.MAX_NODES
        cloud = estimator.nbytes + 16 * cells
        scratch = grid.SIZE + 8 * cells * (_CELL_COLUMNS + len(recipe.model.params))
    size = COPIES * cloud * (1 + recipe.plan.replays) + scratch
    if recipe.plan.learning == "ibis":
        kept, fields = min(config.history, IBIS_TRANSITIONS), len(recipe.programs.method.row)
        size += 6 * 8 * kept * fields + 8 * 16 * estimator.particles * len(recipe.model.params)
    if config.late == "merge":
        size += _CHECKPOINT_COPIES * cloud
    return int(_MARGIN * size) + _FIXED_BYTES


def batch_bytes(layout: Layout, fields: int, count: int, keep: int | None) -> int:
    """A merging filter makes every estimate before it drops any."""
    width = layout.width
    kept = count if keep is None or layout.config.late == "merge" else min(keep, count)
    chunk = min(count * 8 * width, max(CHUNK_BYTES, 8 * width)) * (1 + _FLOAT_BYTES // 8)
    readings = count * (_READING_BYTES + _FIELD_BYTES * fields)
    return readings + kept * (8 + _FLOAT_BYTES) * width + 2 * chunk


def estimate_bytes(layout: Layout) -> int:
    alarms = len(json.dumps({"alarms": list(names)})) if (names := layout.config.alarms) else 0
    return _json_bytes(layout, ("state", "params", "smoothed")) + alarms


def forecast_bytes(layout: Layout, steps: int) -> int:
    return steps * _json_bytes(layout, ("state",))


def _json_bytes(layout: Layout, groups: tuple[str, ...]) -> int:
    """With every number at its longest."""
    record = [_WIDEST] * layout.width
    parts = [layout.summaries(group, record) for group in groups]
    parts.append(layout.observed(record, [_WIDEST] * (CHANNELS + len(layout.channels))))
    return _ENVELOPE_BYTES + len(json.dumps(parts, separators=(",", ":")))
