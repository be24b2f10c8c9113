"""Give each scheduled value a place in memory, and write out the instructions."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from smc_core.graph import noise
from smc_core.graph.nodes import ONE, SPECIAL
from smc_core.graph.routines import Routine, routine_of
from smc_core.graph.schedule import Schedule, Value
from smc_core.kernels.cache import routine_address
from smc_core.kernels.lanewise import special_function
from smc_core.kernels.opcodes import Call, Frame, Op, Region
from smc_core.kernels.vectors import LANES
from smc_core.native.chains import SUMS

#: Where a result goes or a symbol comes from: a column, or a number in one of the frame's rows.
Place = tuple[Region | Frame, int]
#: How many sums each of these leaves for a tile.
_SHARES = {Op(op).name.lower(): count for op, count in SUMS.items()}
#: The place of a wide entry that a routine writes and nothing keeps. It is in no region.
_NOWHERE = -1


def _operand(region: int, index: int) -> int:
    return index << 3 | region


class Assembly:
    """`sections` holds each section's words, and `sizes` how many places each region needs."""

    def __init__(
        self,
        schedule: Schedule,
        inputs: Mapping[str, Place],
        outputs: Sequence[Place],
        cells: int,
        sites: dict[str, int],
    ) -> None:
        self.constants = [0.0]
        self.sizes: Counter[Region] = Counter()
        last = max((value.section for value in schedule.values), default=0)
        self.sections: list[list[int]] = [[] for _ in range(max(last + 1, 2))]
        self._inputs, self._cells = inputs, cells
        self._places: dict[Value, int] = {}
        #: Places whose value has had its last reader. Using them again keeps a step in the cache.
        self._free: dict[int, list[int]] = {Region.SCALAR: [], Region.REGISTER: []}
        self._sites = sites
        #: Each routine that is called, with the words of its `Call`.
        self.calls: list[tuple[Routine, NDArray[np.int64]]] = []
        self._results: dict[Value, int] = {}
        self._outputs: dict[Value, list[Place]] = {}
        for value, place in zip(schedule.results, outputs, strict=True):
            self._outputs.setdefault(value, []).append(place)
        unread = {value: len(value.readers) for value in schedule.values}
        for value in sorted(schedule.values, key=lambda value: value.section):
            self._emit(value)
            for arg in value.args:
                unread[arg] -= 1
                if not unread[arg]:
                    self._release(arg)
            if not value.readers:
                self._release(value)

    def _release(self, value: Value) -> None:
        place = self._places[value]
        # A shared value is copied into a column only in the section after its own.
        is_copied = any(region is Region.TARGET for region, _ in self._outputs.get(value, ()))
        if place & 7 in self._free and not is_copied:
            self._free[place & 7].append(place)

    def _reuse(self, region: Region) -> int:
        return self._free[region].pop() if self._free[region] else self._take(region)

    def _take(self, region: Region, count: int = 1) -> int:
        self.sizes[region] += count
        return _operand(region, self.sizes[region] - count)

    def _allocate(self, value: Value) -> int:
        if value.op == "constant":
            self.constants.append(value.node.value)
            return _operand(Region.CONSTANT, len(self.constants) - 1)
        if value.op == "column":
            return _operand(*self._inputs[value.node.label])
        if value.op in _SHARES:
            return self._take(Region.PARTIAL, _SHARES[value.op])
        if value.op == "result":
            return self._results[value.args[0]] + _operand(0, int(value.node.label))
        if not value.varies:
            return self._reuse(Region.SCALAR)
        for region, index in self._outputs.get(value, ()):
            if region is Region.TARGET:
                return _operand(region, index)
        if value.op == "routine":
            return _NOWHERE
        if value.whole:
            return self._take(Region.SPILL)
        return self._reuse(Region.REGISTER)

    def _write(self, section: int, op: Op, out: int, args: list[int], extra: int = 0) -> None:
        while len(self.sections) <= section:
            self.sections.append([])
        self.sections[section] += [op, out, *args, *[0] * (3 - len(args)), extra]

    def _call(self, value: Value, out: int, args: list[int]) -> int:
        """The address of the words that describe a routine's call."""
        routine = routine_of(value.node)
        if _NOWHERE in args or args[0] & 7 not in (Region.SOURCE, Region.TARGET):
            raise ValueError(f"{value.node!r} reads a wide entry that the cloud does not keep")
        self._results[value] = self._take(
            Region.SCALAR if routine.is_shared else Region.SPILL, routine.results
        )
        words = {
            Call.FUNCTION: routine_address(routine.function),
            Call.SETTINGS: routine.settings.ctypes.data,
            Call.RESULTS: self._results[value],
            Call.SCRATCH: self._take(Region.SCALAR, routine.scratch // LANES + 1),
            Call.WIDE_IN: args[0],
            Call.WIDE_OUT: out,
        }
        call = np.array([*(words[word] for word in sorted(words)), *args[1:]], np.int64)
        self.calls.append((routine, call))
        return int(call.ctypes.data)

    def _emit(self, value: Value) -> None:
        out = self._places[value] = self._allocate(value)
        op, section, args = value.op, value.section, [self._places[arg] for arg in value.args]
        if op == "symbol":
            row, index = self._inputs[value.node.label]
            self._write(section, Op.READ, out, [], index << 6 | row)
        elif op in SPECIAL:
            call = Op[f"CALL{len(args)}"]
            self._write(section, call, out, args, special_function(op, len(args)))
        elif op in noise.OPERATIONS or op == "ancestors":
            site = self._sites.setdefault(f"{op} {value.node.label}", len(self._sites))
            self._write(section, Op[op.upper()], out, args, site)
        elif op == "join_ratio":
            self._write(section, Op.JOIN_RATIO, out, args, 1 if value.node.op == "mean" else 2)
        elif op == "join_sum":
            self._write(section, Op.JOIN_SUM, out, args, int(value.node.args[1] is ONE))
        elif op == "cell":
            self._write(section, Op.CELL, out, args, self._cells)
        elif op == "routine":
            self._write(section, Op.ROUTINE, 0, [], self._call(value, out, args))
        elif op not in ("constant", "column", "result"):
            self._write(section, Op[op.upper()], out, args[:3], *args[3:])
        for region, index in self._outputs.get(value, ()):
            if region is not Region.TARGET:
                if value.varies:
                    raise ValueError(f"{value.node!r} differs between particles: it needs a column")
                self._write(section, Op.WRITE, 0, [out], index << 6 | region)
            elif out != _operand(region, index):
                self._write(max(section, 0) | 1, Op.COPY, _operand(region, index), [out])
