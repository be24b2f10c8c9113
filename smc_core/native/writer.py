"""Write one LLVM function as text. `llvmlite.ir` takes ten times as long, and holds the GIL."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count


class Writer:
    """Values are their names in the text. Vectors have `width` doubles."""

    def __init__(self) -> None:
        self.width = 1
        self.lines = ["entry:"]
        #: The declarations of the intrinsics that were called.
        self.declarations: set[str] = set()
        self._block, self._numbers = "entry", count()

    @property
    def vector(self) -> str:
        return f"<{self.width} x double>"

    @property
    def mask(self) -> str:
        return f"<{self.width} x i1>"

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def integer(self, op: str, a: str | int, b: str | int) -> str:
        return self.value(f"{op} i64 {a}, {b}")

    def moved(self, pointer: str, size: str | int) -> str:
        return self.value(f"getelementptr i8, ptr {pointer}, i64 {size}")

    def constant(self, number: float) -> str:
        return f"splat (double 0x{struct.pack('>d', number).hex()})"

    def binary(self, op: str, a: str, b: str) -> str:
        return self.value(f"{op} {self.vector} {a}, {b}")

    def select(self, truths: str, a: str, b: str) -> str:
        return self.value(f"select {self.mask} {truths}, {self.vector} {a}, {self.vector} {b}")

    def both(self, truths: str, others: str) -> str:
        return self.value(f"and {self.mask} {truths}, {others}")

    def intrinsic(self, name: str, *values: str) -> str:
        head = f"{self.vector} @llvm.{name}.v{self.width}f64"
        self.declarations.add(f"declare {head}({', '.join([self.vector] * len(values))})")
        return self.value(f"call {head}({', '.join(f'{self.vector} {v}' for v in values)})")

    def lanes(self, vector: str, positions: range | list[int]) -> str:
        """The vector of these lanes, whose number becomes the width."""
        given, self.width = f"{self.vector} {vector}", len(positions)
        chosen = ", ".join(f"i32 {position}" for position in positions)
        return self.value(f"shufflevector {given}, {given}, <{self.width} x i32> <{chosen}>")

    def spread(self, integer: str) -> str:
        """An integer, as a double in every lane."""
        number = self.value(f"sitofp i64 {integer} to double")
        first = self.value(f"insertelement {self.vector} poison, double {number}, i32 0")
        return self.lanes(first, [0] * self.width)

    def whole(self, vector: str) -> str:
        """The first lane as an integer, rounded towards zero."""
        number = self.value(f"extractelement {self.vector} {vector}, i32 0")
        return self.value(f"fptosi double {number} to i64")

    def load(self, pointer: str) -> str:
        return self.value(f"load {self.vector}, ptr {pointer}, align 8")

    def store(self, pointer: str, vector: str) -> None:
        self.lines.append(f"store {self.vector} {vector}, ptr {pointer}, align 8")

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _enter(self, block: str, branch: str = "") -> None:
        self.lines += [branch or f"br label %{block}", f"{block}:"]
        self._block = block

    def _either(self, values: tuple[str, str], blocks: tuple[str, str], kind: str = "") -> str:
        ways = (f"[{value}, %{block}]" for value, block in zip(values, blocks, strict=True))
        return f"phi {kind or self.vector} {', '.join(ways)}"

    @contextmanager
    def loop(self, stop: str | int, step: int, carried: list[str]) -> Iterator[str]:
        """Run the body for each of `range(0, stop, step)`, which must not be empty.

        The body replaces the vectors in `carried`, for its next turn and for what follows it.
        """
        before, firsts, body, after = self._block, carried.copy(), self._label(), self._label()
        self._enter(body)
        # What the first lines choose between is known only at the end.
        top, turn = len(self.lines), self.value("")
        carried[:] = [self.value("") for _ in firsts]
        yield turn
        following, ways = self.integer("add", turn, step), (before, self._block)
        self.lines[top] += self._either(("0", following), ways, "i64")
        for line, pair in enumerate(zip(firsts, carried, strict=True), top + 1):
            self.lines[line] += self._either(pair, ways)
        goes_on = self.integer("icmp slt", following, stop)
        self._enter(after, f"br i1 {goes_on}, label %{body}, label %{after}")

    @contextmanager
    def when(self, condition: str, carried: list[str], is_rare: bool = False) -> Iterator[None]:
        """Run the body only if `condition` holds. It may replace the vectors in `carried`."""
        before, usual, body, after = self._block, carried.copy(), self._label(), self._label()
        weights = ', !prof !{!"branch_weights", i32 1, i32 100}' if is_rare else ""
        self._enter(body, f"br i1 {condition}, label %{body}, label %{after}{weights}")
        yield
        ways = before, self._block
        self._enter(after)
        pairs = list(zip(usual, carried, strict=True))
        carried[:] = [self.value(self._either(pair, ways)) for pair in pairs]
