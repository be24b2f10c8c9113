"""Weighted parameter points, each with a grid filter; or one grid filter with known parameters.

The kernels check each step's range and resolution as they go. Errors can still build up unseen, as
when a run of readings pulls the state into a tail that was cut off earlier. So the first sixteen
points are filtered twice, the second time deeper and finer, and the two are compared.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from smc_core.engine.estimator import NoParticleLeftError, Record, steps_through
from smc_core.engine.grid_programs import TOTALS, Blocks, Cells, GridPrograms
from smc_core.errors import SnapshotError
from smc_core.graph.program import Array
from smc_core.kernels.grid.layout import (
    MAX_NODES,
    TOTAL_COUNT,
    TOTAL_INCREMENT,
    TOTAL_LOGLIK,
    TOTAL_NARROWING,
    TOTAL_SURPRISE,
)
from smc_core.kernels.stepping import IMPOSSIBLE
from smc_core.kernels.vectors import LANES
from smc_core.methods.feynman_kac import LOGLIK, Key
from smc_core.methods.filters.tail_cutoff import least_density
from smc_core.methods.interface import STEPS
from smc_core.readings.row import TRANSITIONS, Row, channel_fields, steps_of
from smc_core.samplers.weighted_sample import Indices, log_sum, possible, smoothed_quantiles

#: By effort: how far below its peak, in nats, a density is kept; and the mesh's spacing, as a
#: share of the usual. The usual effort is 0, and -1 is for haste. The last only checks.
_LEVELS = {
    -1: (17.0, 1.25),
    0: (20.0, 1.0),
    1: (40.0, 0.9),
    2: (90.0, 0.8),
    3: (180.0, 0.65),
    4: (200.0, 0.45),
    5: (250.0, 0.38),
}
MOST_EFFORT = max(_LEVELS) - 1
#: That of a filter with known parameters, if its transition is normal and if it is not.
_EFFORT_IF_BANDED, _EFFORT_IF_DENSE = 4, 1
#: About how many times as much each level costs as the one before.
_DEARER = 1.4
#: The most nodes of a point under replay, which bounds a stream's memory.
_NODES = 144
#: A reading that lies s nats down the prediction can raise a tail by as much. An ordinary one lies
#: less than the first number down. Not knowing what will come, a filter goes deeper by the second
#: times the running sum of the excess, up to the third.
_ORDINARY, _CAUTION, _MOST_CAUTION = 2.0, 3.0, 100.0
#: That sum is taken over this many rows, by which time it has usually returned to 0.
_RECENT = 50
#: No grid goes deeper than this.
_MOST_EXTRA = 300.0
#: A replay goes deeper by this many times what the surprises to come say.
_MARGIN = 2.0
#: The twin costs about as much as this many blocks.
_TWIN = 2
#: New points are expected to cost at most this many times the model's usual operations.
_MOST_OVER_USUAL = 1.3
#: A block that is added in haste counts its cost after each stretch of this many rows.
_STRETCH = 64
#: How much the two filters' log likelihoods may differ: between points, which would distort the
#: posterior, and on average, which would shift `loglik`. With known parameters, at one reading.
_UNEVEN, _BIASED, _STEP_ERROR = 0.1, 0.3, 0.01
#: Rough seconds for one of the kernels' operations.
_OPERATION_SECONDS = 1.2e-8
#: Rough seconds of the Python around a step.
_FIXED_SECONDS = 1e-4
_GOLDEN = (math.sqrt(5) - 1) / 2


class GridPoints:
    """An `Estimator` and replay's `Points`. `values` is (parameters, points), in the model's order.

    With `known`, the sixteen points are one filter. Their meshes are shifted by a sixteenth of a
    cell each, so that their errors cancel.
    """

    def __init__(
        self, programs: GridPrograms, values: Array, seed: int, effort: int = 0, known: bool = False
    ) -> None:
        self._programs, self._seed, self._known = programs, seed, known
        self.record: Mapping[Key, int] = programs.record
        self.effort = effort
        size = values.shape[1]
        self.particles = 1 if known else size
        dither = (np.arange(size) + 0.5) / size if known else np.arange(size) * _GOLDEN % 1
        inputs = np.vstack([dither, values]).reshape(-1, size // LANES, LANES).transpose(1, 0, 2)
        levels = [effort] * len(inputs) + [effort + 1]
        most = [MAX_NODES if known else _NODES] * len(inputs)
        settings = [_LEVELS[level] for level in levels]
        totals = np.zeros((len(levels), TOTAL_COUNT, LANES))
        totals[:, TOTAL_NARROWING] = 1
        self._blocks = Blocks(
            np.concatenate([inputs, inputs[:1]]).copy(),
            np.column_stack([settings, [*most, min(2 * most[0], MAX_NODES)]]),
            Cells(np.zeros((0, 2, LANES)), np.zeros(len(levels), np.int64)),
            totals,
            False,
        )
        #: A point's log weight is this plus its log likelihood.
        self._log_ratios = np.zeros((size // LANES, LANES))
        self.steps, self._loglik = 0, 0.0
        #: The recent excess of surprise.
        self._alarm = 0.0
        #: The operations so far and the steps of a block that took them, after a guess at one.
        self._spent = programs.operations * _DEARER**effort, 1.0

    @classmethod
    def alone(cls, programs: GridPrograms, seed: int) -> Self:
        """One filter, which can afford more effort. `hold` or `load` gives it any parameters."""
        effort = _EFFORT_IF_BANDED if programs.is_banded else _EFFORT_IF_DENSE
        return cls(programs, np.ones((len(programs.model.params), LANES)), seed, effort, known=True)

    def hold(self, values: Array) -> None:
        """Before any row, set the parameters. It counts as a step, so that they are not taken for
        those of a new filter."""
        inputs = self._blocks.inputs.copy()
        inputs[:, 1:] = values[:, None]
        self._blocks, self.steps = replace(self._blocks, inputs=inputs), 1

    @property
    def cost(self) -> float:
        """A step lays its own mesh, which the rows of a replay are mostly spared."""
        usual = 0 if self._known else self._usual_seconds
        return _FIXED_SECONDS + (len(self._log_ratios) + _TWIN) * max(self._block_seconds, usual)

    @property
    def replay_cost(self) -> float:
        return (len(self._log_ratios) + _TWIN) * self._block_seconds

    def replay_seconds(self, rows: Array, count: int | None = None) -> float:
        return self.replay_cost * self._usual_steps(self._deepened(rows)[:count])

    def seconds_of_others(self, rows: Array, size: int, effort: int) -> float:
        """Rough seconds for `size` new points of this `effort` to replay `rows`.

        One far point can make these many times as dear as is usual, so that is not counted.
        """
        each = min(self._block_seconds, _MOST_OVER_USUAL * self._usual_seconds)
        each *= (size // LANES + _TWIN) * _DEARER ** (effort - self.effort)
        return each * self._usual_steps(self._deepened(rows))

    def steps_of(self, rows: Array) -> Array:
        return np.ones(len(rows)) if self._programs.graphs.leaps else steps_of(rows)

    def _usual_steps(self, taken: Array) -> float:
        """How many steps at the usual depth these rows are worth. The nodes grow as the depth's
        square root, and each source's band nearly so."""
        return float(self.steps_of(taken) @ (1 + taken[:, -1] / _LEVELS[self.effort][0]) ** 0.75)

    @property
    def _block_seconds(self) -> float:
        """What a step of one block has cost, at the usual depth."""
        return _OPERATION_SECONDS * self._spent[0] / self._spent[1]

    @property
    def _usual_seconds(self) -> float:
        """What it costs in most models of this kind."""
        return _OPERATION_SECONDS * self._programs.operations * _DEARER**self.effort

    def _spend(self, operations: int, transitions: float) -> None:
        steps = transitions * (len(self._log_ratios) + _TWIN)
        self._spent = self._spent[0] + operations, self._spent[1] + steps

    @property
    def nbytes(self) -> int:
        blocks = self._blocks
        return blocks.cells.table.nbytes + blocks.inputs.nbytes + blocks.totals.nbytes

    @property
    def logliks(self) -> Array:
        return self._blocks.totals[:-1, TOTAL_LOGLIK].flatten()

    def begin(
        self, logliks: Array, states: Mapping[str, Array], nearest: Indices, offsets: Array
    ) -> None:
        """Each point starts from the grid of its nearest."""
        blocks, totals = self._blocks, self._blocks.totals.copy()
        totals[:, TOTAL_LOGLIK] = np.concatenate([logliks, logliks[:LANES]]).reshape(-1, LANES)
        if states:
            table, lanes = states["cells"], np.concatenate([nearest, nearest[:LANES]])
            tables = [table[:, :, each] for each in lanes.reshape(-1, LANES)]
            cells = Cells(np.concatenate(tables).copy(), np.full(len(tables), len(table)))
            blocks = replace(blocks, cells=cells, moved=bool(states["moved"][0]))
        self._blocks = replace(blocks, totals=totals)

    def states(self, log_weights: Array) -> tuple[Indices, dict[str, Array]]:
        """The grids of the heaviest block, which stand for all: a filter soon forgets its start."""
        cells, by_block = self._blocks.cells, log_weights.reshape(-1, LANES)
        block = int(np.argmax([log_sum(each) for each in by_block]))
        first = int(cells.counts[:block].sum())
        table = cells.table[first : first + cells.counts[block]].copy()
        moved = np.array([float(self._blocks.moved)])
        lanes = np.flatnonzero(by_block[block] > by_block[block].max() - 20)
        return LANES * block + lanes, {"cells": table[:, :, lanes], "moved": moved}

    def _deepened(self, rows: Array) -> Array:
        """`rows` with each one's extra depth. A replay knows what is coming, so it goes only as
        deep as that needs:

            extra_n = max(0, s_n - _ORDINARY + extra_(n+1)),

        where a row's further field, if it has one, is its surprise s. It does not know how a run of
        surprises that is still going on will end, so there it is as cautious as a live step.
        """
        excess = self._excess(rows)
        from_end = np.cumsum(excess[::-1])
        extra = (from_end - np.minimum(np.minimum.accumulate(from_end), 0))[::-1]
        depths = np.minimum(_MARGIN * extra, _MOST_EXTRA)
        alarm = self._alarm if len(rows) <= _RECENT else 0.0
        run: list[float] = []
        for each in excess[-_RECENT:].tolist():
            run = [*run, _CAUTION * alarm] if alarm else []
            alarm = _raised(alarm, each)
        depths[len(rows) - len(run) :] = np.maximum(depths[len(rows) - len(run) :], run)
        return np.column_stack([rows[:, : len(self._programs.row)], depths])

    def _excess(self, rows: Array) -> Array:
        has_surprise = rows.shape[1] > len(self._programs.row)
        return rows[:, -1] - _ORDINARY if has_surprise else np.zeros(len(rows))

    def replay(self, rows: Array, count: int) -> float:
        taken = self._deepened(rows)[:count]
        for excess in self._excess(rows[max(count - _RECENT, 0) : count]).tolist():
            self._alarm = _raised(self._alarm, excess)
        self._blocks, _, operations = self._programs.advance(self._blocks, taken, predicts=False)
        self._spend(operations, self._usual_steps(taken))
        return operations * _OPERATION_SECONDS

    def first(self, count: int) -> Self:
        """The first `count` points, in whole blocks, and the twin."""
        few = self.copy()
        few._blocks = self._blocks.chosen([*range(count // LANES), -1])
        few._log_ratios = self._log_ratios[: count // LANES]
        return few

    def extend(self, whole: Self, rows: Array, count: int, seconds: float) -> None:
        """These are the `first` of `whole`, and have replayed `count` rows. Add the next of its
        blocks while they can do the same within `seconds`."""
        taken = whole._deepened(rows)[:count]
        each = self._block_seconds * self._usual_steps(taken)
        while (held := len(self._log_ratios)) < len(whole._log_ratios) and seconds >= each:
            block = whole._blocks.chosen([held])
            for start in range(0, count, _STRETCH):
                if seconds < -each / 2:  # One of its points is far dearer than the rest.
                    return
                stretch = taken[start : start + _STRETCH]
                block, _, operations = self._programs.advance(block, stretch, predicts=False)
                seconds -= operations * _OPERATION_SECONDS
            self._blocks = self._blocks.joined(block).chosen([*range(held), -1, -2])
            self._log_ratios = whole._log_ratios[: held + 1]

    def weigh(self, log_ratios: Array, steps: int) -> None:
        self._log_ratios, self.steps = log_ratios.reshape(-1, LANES), steps

    def set_loglik(self, loglik: float) -> None:
        self._loglik = loglik

    def step(self, row: Row) -> Record:
        """Apply one row. A reading that no point explains is treated as missing."""
        given = np.array([[*row, _CAUTION * self._alarm]])
        channels = channel_fields(len(self._programs.model.observations))
        fading = self._programs.forgetting ** max(row[TRANSITIONS], 0)
        with np.errstate(all="ignore"):
            before = self._log_ratios + fading * self._blocks.totals[:-1, TOTAL_LOGLIK]
            before = _normalised(before)[0]
            believed, taken = 1.0, given
            while True:
                blocks, predicted, work = self._programs.advance(self._blocks, taken, predicts=True)
                after, weights, increment = _normalised(
                    before + blocks.totals[:-1, TOTAL_INCREMENT]
                )
                if increment >= (least_density(row[channels]) if believed else IMPOSSIBLE):
                    break
                if not believed:
                    raise NoParticleLeftError
                believed, taken = 0.0, given.copy()
                taken[:, channels] = np.nan
            ess = 1.0 if self._known else 1 / float(np.vdot(weights, weights))
            # Later readings may bring back points that count for little now, so they have a say.
            flatter = np.sqrt(np.sqrt(weights))
            surprise = float(np.vdot(flatter, blocks.totals[:-1, TOTAL_SURPRISE]) / flatter.sum())
            surprise = min(surprise, _MOST_EXTRA)
            is_inexact = self._is_inexact(blocks, after[0])
        is_read = any(value == value for value in row[channels])
        added = increment if believed and (is_read or increment < -1e-9) else 0.0
        loglik, record = self._loglik + added, np.zeros(len(self.record))
        record[: len(TOTALS)] = believed, increment, added, loglik, ess, is_inexact, surprise
        self._programs.summarise(predicted, True, blocks, before, given, record)
        self._programs.summarise(blocks.cells, False, blocks, after, given, record)
        self._add_quantiles(weights.ravel(), record)
        if self._known and (places := self._programs.quantile_places):
            # A quantile falls on a node, so it is taken among many more.
            finer = record.copy()
            self._programs.summarise(
                blocks.cells.first_refined(), False, blocks, after, given, finer
            )
            record[places] = finer[places]
        self._spend(work, self._usual_steps(given))
        alarm = _raised(self._alarm, surprise - _ORDINARY)
        self._blocks, self._loglik, self._alarm, self.steps = blocks, loglik, alarm, self.steps + 1
        numbers: list[float] = record.tolist()
        return numbers

    def _add_quantiles(self, weights: Array, record: Array) -> None:
        """Those of the parameters, which follow their mean and sd in the record."""
        model, levels = self._programs.model, self._programs.levels
        for index, name in enumerate(model.params if levels else (), 1):
            if name not in model.angles:
                at, values = self.record["params", name, 2], self._blocks.inputs[:-1, index].ravel()
                record[at : at + len(levels)] = smoothed_quantiles(weights, values, levels)

    def _is_inexact(self, blocks: Blocks, log_weights: Array) -> bool:
        """Whether the first block, which has these weights, is too far from its twin."""
        if self._known:
            usual, finer = (log_sum(possible(each)) for each in blocks.totals[:, TOTAL_INCREMENT])
            return not abs(usual - finer) <= _STEP_ERROR
        gaps = blocks.totals[-1, TOTAL_LOGLIK] - blocks.totals[0, TOTAL_LOGLIK]
        if gaps @ gaps < _UNEVEN**2:
            return False
        # The square root of the weights lets several of the sixteen count.
        weights = np.exp((log_weights - log_weights.max()) / 2)
        gaps, weights = gaps[weights > 1e-3], weights[weights > 1e-3]
        if not len(gaps):
            return False
        mean = weights @ gaps / weights.sum()
        spread = np.sqrt(weights @ np.square(gaps - mean) / weights.sum())
        return not (spread <= _UNEVEN and abs(mean) <= _BIASED)

    def advance(self, rows: Array) -> Array:
        return steps_through(self, rows)

    def forecast(self, rows: Array) -> Array:
        return self.copy().advance(rows)

    def copy(self) -> Self:
        return copy.copy(self)

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """One draw of the states for each point, or `wanted` draws if the parameters are known."""
        blocks, model = self._blocks, self._programs.model
        size = self._log_ratios.size
        points = np.arange(wanted if self._known else size) % size
        block, lane = np.divmod(points, LANES)
        values = {name: blocks.inputs[block, 1 + i, lane] for i, name in enumerate(model.params)}
        with np.errstate(all="ignore"):
            weights = _normalised(self._log_ratios.ravel() + self.logliks)[1][points]
        nodes, rng = np.zeros(len(points)), np.random.default_rng([self._seed, self.steps])
        tables = np.split(blocks.cells.table, np.cumsum(blocks.cells.counts)[:-1])
        for point in range(min(size, len(points))) if len(blocks.cells.table) else ():
            places, log_masses = tables[point // LANES][:, :, point % LANES].T
            chosen, masses = nodes[point::size], np.cumsum(np.exp(log_masses))
            chosen[:] = places[np.searchsorted(masses[:-1], masses[-1] * rng.random(len(chosen)))]
        return (
            weights / weights.sum(),
            self._programs.states_at(blocks.moved, nodes, values),
            values,
        )

    def restart(self) -> None:
        self._loglik = 0.0

    def save(self) -> dict[str, Array]:
        blocks = self._blocks
        return {
            STEPS: np.array([float(self.steps)]),
            LOGLIK: np.array([self._loglik]),
            "@grid": np.array([self.effort, blocks.moved, self._alarm, *self._spent]),
            ".inputs": blocks.inputs,
            ".settings": blocks.settings,
            ".cells": blocks.cells.table,
            ".counts": blocks.cells.counts.astype(float),
            ".totals": blocks.totals,
            ".log_ratios": self._log_ratios,
        }

    def load(self, saved: Mapping[str, Array]) -> None:
        """Take what `save` gave. The kernels trust the shapes, so they are checked here."""
        if lacking := self.save().keys() - saved.keys():
            raise SnapshotError(f"the snapshot lacks '{min(lacking)}' for its grids")
        inputs, settings, table, totals = (
            np.array(saved[name]) for name in (".inputs", ".settings", ".cells", ".totals")
        )
        counts = saved[".counts"].astype(np.int64)
        size, own = len(counts), self._blocks
        shapes = [(inputs, own.inputs), (settings, own.settings), (totals, own.totals)]
        if (
            any(given.shape != (size, *usual.shape[1:]) for given, usual in shapes)
            or saved[".log_ratios"].shape != (size - 1, LANES)
            or table.shape != (counts.sum(), 2, LANES)
            or not ((counts >= 0) & (counts <= MAX_NODES)).all()
            or not ((settings[:, 2] >= _NODES) & (settings[:, 2] <= MAX_NODES)).all()
        ):
            raise SnapshotError("the snapshot's grids do not match their sizes")
        effort, moved, self._alarm, operations, steps = saved["@grid"].tolist()
        self._spent = operations, steps
        self._blocks = Blocks(inputs, settings, Cells(table, counts), totals, bool(moved))
        self.effort, self._log_ratios = int(effort), np.array(saved[".log_ratios"])
        self.steps, self._loglik = int(saved[STEPS][0]), float(saved[LOGLIK][0])


def _raised(alarm: float, excess: float) -> float:
    return min(max(alarm + excess, 0.0), _MOST_CAUTION / _CAUTION)


def _normalised(log_weights: Array) -> tuple[Array, Array, float]:
    """The logs of the weights that sum to one, those weights, and the log of their former sum."""
    log_weights = np.fmax(log_weights, -np.inf)  # NaN counts as no weight
    peak = float(log_weights.max())
    weights = np.exp(log_weights - peak)
    whole = float(weights.sum())
    log_whole = peak + math.log(whole)
    return log_weights - log_whole, weights / whole, log_whole
