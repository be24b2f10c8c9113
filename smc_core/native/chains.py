"""Cut a program's sections into chains of instructions, each of which is written as one piece."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from smc_core.kernels.opcodes import WIDTH, Op, Region
from smc_core.native.formulas import FORMULAS

#: The sums over particles, and how many vectors each leaves for a tile.
SUMS: dict[int, int] = {Op.DOT: 2, Op.LARGEST: 1, Op.MOMENTS: 3}
_SHARED = {*FORMULAS, Op.READ, Op.WRITE, Op.RECALL, Op.COUNT}
_SHARED |= {Op.JOIN_SUM, Op.JOIN_LARGEST, Op.JOIN_RATIO}
_ON_TILES = {*FORMULAS, *SUMS}
#: Longer chains, or more running sums, no longer fit the registers and gain nothing.
_LONGEST, _MOST_SUMS = 40, 6
#: These have a fourth operand in their last word.
_OF_FOUR = Op.WHERE_LESS, Op.QUANTILE, Op.LOG_TAIL_RATIO


class Instruction(NamedTuple):
    op: int
    out: int
    a: int
    b: int
    c: int
    extra: int

    @property
    def operands(self) -> tuple[int, ...]:
        return self[2:] if self.op in _OF_FOUR else self[2:5]


@dataclass
class Chain:
    """If it has `MOMENTS`, they come last, and it has no other sums: they are taken in the opposite
    order, and must be taken again, from operands that are still there, if a term is NaN."""

    #: The place of its first instruction in its section.
    start: int
    is_interpreted: bool
    instructions: list[Instruction] = field(default_factory=list)
    #: The registers and scalars that it writes and that nothing after it reads.
    private: set[int] = field(default_factory=set)

    @property
    def stop(self) -> int:
        return self.start + len(self.instructions)

    def only(self, op: Op) -> list[Instruction]:
        return [each for each in self.instructions if each.op == op]

    def takes(self, op: int) -> bool:
        """Whether a loop over a tile has room for this instruction."""
        if len(self.instructions) == _LONGEST:
            return False
        sums = [each.op for each in self.instructions if each.op in SUMS]
        if sums and (op == Op.MOMENTS) != (sums[0] == Op.MOMENTS):
            return False
        return sum(SUMS.get(each, 0) for each in (*sums, op)) <= _MOST_SUMS


def _cut(words: Sequence[int], on_tiles: bool) -> list[Chain]:
    chains: list[Chain] = []
    for place in range(len(words) // WIDTH):
        instruction = Instruction(*words[WIDTH * place : WIDTH * (place + 1)])
        is_interpreted = instruction.op not in (_ON_TILES if on_tiles else _SHARED)
        is_alike = chains and chains[-1].is_interpreted == is_interpreted
        if not (is_alike and (is_interpreted or not on_tiles or chains[-1].takes(instruction.op))):
            chains.append(Chain(place, is_interpreted))
        chains[-1].instructions.append(instruction)
    return chains


def chains_of(sections: Sequence[Sequence[int]]) -> list[list[Chain]]:
    """Each section's chains, from the words of its instructions."""
    cut = [_cut(words, n % 2 == 1) for n, words in enumerate(sections)]
    wanted: set[int] = set()
    passing = {Region.REGISTER, Region.SCALAR}
    for chain in (chain for chains in reversed(cut) for chain in reversed(chains)):
        wanted.update(operand for each in chain.only(Op.MOMENTS) for operand in each.operands)
        written = {each.out for each in chain.instructions} - wanted
        chain.private = {place for place in written if place & 7 in passing}
        for each in reversed(chain.instructions):
            wanted.discard(each.out)
            wanted.update(each.operands)
        if chain.only(Op.ROUTINE):  # Its instruction does not say which scalars it reads.
            passing.discard(Region.SCALAR)
    return cut
