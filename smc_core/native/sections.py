"""Write a section as an LLVM function that takes the arguments of `run_instructions`.

It finds everything through the frame and holds no address, so it serves any program that has the
same instructions, whatever its constants.
"""

import math
from collections.abc import Callable, Sequence

from smc_core.kernels.interpreter import REGISTER_BYTES
from smc_core.kernels.opcodes import WIDTH, Frame, Op, Region
from smc_core.kernels.vectors import LANES, VECTOR_BYTES
from smc_core.native.chains import SUMS, Chain, Instruction
from smc_core.native.formulas import FORMULAS, compare, compute, fma
from smc_core.native.writer import Writer

#: The other regions' strides depend on the number of particles.
_STRIDES: dict[int, int] = {
    Region.CONSTANT: VECTOR_BYTES,
    Region.SCALAR: VECTOR_BYTES,
    Region.REGISTER: REGISTER_BYTES,
}


def _larger(w: Writer, x: str, so_far: str) -> str:
    return w.select(compare(w, "ogt", x, so_far), x, so_far)


class Section(Writer):
    """Its loops over a tile take `tile_width` of each vector's `LANES` at a time."""

    def __init__(self, chains: Sequence[Chain], on_tiles: bool, tile_width: int) -> None:
        super().__init__()
        self._tile_width = tile_width
        self._cursors = [self._word(Frame.CURSOR + region, "ptr") for region in Region]
        self._strides = [self._word(Frame.STRIDE + region) for region in Region]
        for chain in chains:
            if chain.is_interpreted:
                self._interpret(chain.start, chain.stop)
            elif on_tiles:
                self._on_tile(chain)
            else:
                self._once(chain)

    def text(self, name: str) -> str:
        arguments = "ptr %frame, i64 %start, i64 %end, i64 %first, i64 %count"
        head = f"define i64 @{name}({arguments}) nounwind {{"
        return "\n".join([head, *self.lines, "ret i64 0", "}"])

    def _word(self, place: int, kind: str = "i64") -> str:
        return self.value(f"load {kind}, ptr {self.moved('%frame', 8 * place)}, align 8")

    def _address(self, operand: int, shift: str = "") -> str:
        region, index = operand & 7, operand >> 3
        start = self.moved(self._cursors[region], shift or 0)
        stride = _STRIDES.get(region) or self._strides[region]
        return self.moved(start, self.integer("mul", stride, index))

    def _interpret(self, start: int, stop: int) -> None:
        first, end = (self.integer("add", "%start", 8 * WIDTH * place) for place in (start, stop))
        arguments = f"ptr %frame, i64 {first}, i64 {end}, i64 %first, i64 %count"
        self.value(f"call i64 {self._word(Frame.INSTRUCTIONS, 'ptr')}({arguments})")

    def _reader(self, values: dict[int, str], shift: str = "") -> Callable[[int], str]:
        """What loads an operand, unless it is among `values`. Columns are read `shift` bytes in."""

        def read(operand: int) -> str:
            if operand not in values:
                varies = operand & 7 >= Region.REGISTER
                values[operand] = self.load(self._address(operand, shift * varies))
            return values[operand]

        return read

    def _once(self, chain: Chain) -> None:
        """Compute on single numbers, and leave whole vectors for the instructions that follow."""
        values: dict[int, str] = {}
        self.width, read = 1, self._reader(values)
        for each in chain.instructions:
            if each.op in FORMULAS:
                values[each.out] = compute(self, each.op, each.operands, read)
            elif each.op in (Op.READ, Op.WRITE):
                place = self.moved(self._word(each.extra & 63, "ptr"), 8 * (each.extra >> 6))
                if each.op == Op.READ:
                    values[each.out] = self.load(place)
                else:
                    self.store(place, read(each.a))
            elif each.op == Op.RECALL:
                values[each.out] = self._recall(*map(read, each.operands))
            elif each.op == Op.COUNT:
                values[each.out] = self.spread(self._word(Frame.PARTICLES))
            elif each.op == Op.JOIN_RATIO:
                above, below = self._join(each, each.extra), self._join(each, 0)
                values[each.out] = self.binary("fdiv", above, below)
            else:
                values[each.out] = self._join(each, each.extra)
        written = {each.out for each in chain.instructions if each.op != Op.WRITE}
        for operand in sorted(written - chain.private):
            self.width = 1
            self.store(self._address(operand), self.lanes(values[operand], [0] * LANES))

    def _recall(self, index: str, offset: str, size: str) -> str:
        """As `instructions.recall`."""
        cells, value = self._word(Frame.ARRAYS, "ptr"), [zero := self.constant(0)]
        within = compare(self, "oge", index, zero), compare(self, "olt", index, size)
        is_inside = self.value(f"bitcast {self.mask} {self.both(*within)} to i1")
        exists = self.value(f"icmp ne ptr {cells}, null")
        with self.when(self.value(f"and i1 {is_inside}, {exists}"), value):
            cell = self.integer("add", self.whole(offset), self.whole(index))
            value[0] = self.load(self.moved(cells, self.integer("mul", cell, 8)))
        return value[0]

    def _join(self, join: Instruction, share: int) -> str:
        """As `reductions.join_sum` and `join_largest`: tile by tile, then by halves of a vector."""
        is_sum = join.op != Op.JOIN_LARGEST

        def combine(a: str, b: str) -> str:
            return self.binary("fadd", a, b) if is_sum else _larger(self, a, b)

        self.width, total = LANES, [self.constant(0 if is_sum else -math.inf)]
        with self.loop(self._strides[Region.PARTIAL], VECTOR_BYTES, total) as at:
            total[0] = combine(self.load(self._address(join.a + (share << 3), at)), total[0])
        while (whole := self.width) > 1:
            low, self.width = self.lanes(total[0], range(whole // 2)), whole
            total[0] = combine(low, self.lanes(total[0], range(whole // 2, whole)))
        return total[0]

    def _on_tile(self, chain: Chain) -> None:
        """Sums keep the order of `reductions.reduce_tile`, which starts with the last vector."""
        self.width, moments = self._tile_width, chain.only(Op.MOMENTS)
        if len(chain.instructions) == 1 and chain.instructions[0].op in SUMS:
            # There is no other work to hide each addition's wait, and there are registers to spare.
            self.width = LANES
        empty = {
            each.out + (share << 3): self.constant(-math.inf if each.op == Op.LARGEST else 0)
            for each in chain.instructions
            for share in range(SUMS.get(each.op, 0))
        }
        before_last = self.integer("and", self.integer("sub", "%count", 1), -LANES)
        last = self.integer("mul", before_last, 8)
        stop = self.integer("add", last, VECTOR_BYTES)
        if not empty:
            with self.loop(stop, 8 * self.width, []) as at:
                self._body(chain, at, {})
            return
        with self.loop(VECTOR_BYTES, 8 * self.width, []) as part:
            totals = list(empty.values())
            with self.loop(stop, VECTOR_BYTES, totals) as turn:
                is_first = self.integer("icmp eq", turn, 0)
                at = self.integer("sub", *((last, turn) if moments else (turn, VECTOR_BYTES)))
                if not moments:
                    at = self.value(f"select i1 {is_first}, i64 {last}, i64 {at}")
                at, sums = self.integer("add", at, part), dict(zip(empty, totals, strict=True))
                self._body(chain, at, sums)
                totals[:] = sums.values()
                with self.when(is_first, totals, is_rare=True):
                    real = self._real_lanes(at)
                    pairs = list(zip(totals, empty.values(), strict=True))
                    totals[:] = [self.select(real, total, none) for total, none in pairs]
            for operand, total in zip(empty, totals, strict=True):
                self.store(self._address(operand, part), total)
        for place, each in enumerate(moments, chain.stop - len(moments)):
            with self.when(self._has_nan(each.out + (1 << 3)), [], is_rare=True):
                self._interpret(place, place + 1)

    def _real_lanes(self, at: str) -> str:
        """Which lanes are particles, of those that start `at` bytes into the tile."""
        left = self.spread(self.integer("sub", "%count", self.integer("lshr", at, 3)))
        numbers = ", ".join(f"double {lane}.0" for lane in range(self.width))
        return compare(self, "olt", f"<{numbers}>", left)

    def _has_nan(self, operand: int) -> str:
        self.width = LANES
        vector = self.load(self._address(operand))
        bits = self.value(f"bitcast {self.mask} {compare(self, 'uno', vector, vector)} to i{LANES}")
        return self.value(f"icmp ne i{LANES} {bits}, 0")

    def _body(self, chain: Chain, at: str, sums: dict[int, str]) -> None:
        """The chain on the particles `at` bytes into the tile. It adds their terms to `sums`."""
        values: dict[int, str] = {}
        read, last_writers = self._reader(values, at), {e.out: e for e in chain.instructions}
        for each in chain.instructions:
            out, second, third = (each.out + (share << 3) for share in range(3))
            if each.op in FORMULAS:
                values[out] = compute(self, each.op, each.operands, read)
                if last_writers[out] is each and out not in chain.private:
                    self.store(self._address(out, at), values[out])
            elif each.op == Op.LARGEST:
                sums[out] = _larger(self, read(each.a), sums[out])
            elif each.op == Op.DOT:
                sums[out] = fma(self, read(each.a), read(each.b), sums[out])
                sums[second] = self.binary("fadd", sums[second], read(each.a))
            else:
                weight, x = read(each.a), self.binary("fsub", read(each.b), read(each.c))
                term = self.binary("fmul", weight, x)
                sums[out] = self.binary("fadd", sums[out], weight)
                sums[second] = self.binary("fadd", sums[second], term)
                sums[third] = fma(self, term, x, sums[third])
