"""A compiled program as text, one line for each instruction. docs/internals.md has the notation.

It decodes the very words that the interpreter runs, by the tables in `kernels/opcodes.py`. An
operation that has no spelling here is printed as `name(operands)`, so a new one needs nothing
unless its last word is something other than an operand.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache

from smc_core.graph import noise
from smc_core.graph.assembler import Place
from smc_core.graph.nodes import SPECIAL
from smc_core.graph.program import Program
from smc_core.kernels.lanewise import special_function
from smc_core.kernels.opcodes import SCHEMES, WIDTH, Call, Frame, Op, Region
from smc_core.kernels.vectors import LANES

#: A place's name, by (kind, index). `Region` and `Frame` share no value that names a place.
Names = Mapping[Place, str]

_PREFIXES = {Region.SCALAR: "%s", Region.PARTIAL: "%p", Region.REGISTER: "%r", Region.SPILL: "%c"}
_SPELLINGS = {
    Op.ADD: "{0} + {1}",
    Op.SUB: "{0} - {1}",
    Op.MUL: "{0} * {1}",
    Op.DIV: "{0} / {1}",
    Op.FMA: "{0} * {1} + {2}",
    Op.FNMA: "{2} - {0} * {1}",
    Op.ADD_SQUARE: "{0} * {0} * {1} + {2}",
    Op.LESS: "{0} < {1}",
    Op.LESS_EQUAL: "{0} <= {1}",
    Op.EQUAL: "{0} == {1}",
    Op.WHERE_LESS: "where({0} < {1}, {2}, {3})",
    Op.COPY: "{0}",
    Op.DOT: "sum({0} * {1}), sum({0})",
    Op.GATHER: "{0}[{1}]",
}


def disassemble(program: Program, names: Names) -> list[str]:
    """The lines of each section that has any, under a heading that says how it runs."""
    reader, lines = _Reader(program, names), []
    for section, words in enumerate(program.sections):
        if words:
            lines.append("each:" if section % 2 else "once:")
            lines += [f"  {line}" for line in reader.lines(words)]
    return lines


@cache
def _special_names(arity: int) -> dict[int, str]:
    """SciPy's special functions of this many arguments, by their addresses."""
    found = {}
    for name in SPECIAL:
        with suppress(ImportError):  # It takes another number of arguments.
            found[special_function(name, arity)] = name
    return found


def _product(*factors: str) -> str:
    return " * ".join(factor for factor in factors if factor != "1") or "1"


class _Reader:
    """Reads a program's instructions in order, and remembers which scalars hold a named input."""

    def __init__(self, program: Program, names: Names) -> None:
        self._program, self._names = program, names
        self._held: dict[int, str] = {}
        #: The label of each draw, by its number.
        self._labels = {number: site.partition(" ")[2] for site, number in program.sites.items()}
        self._calls = {words.ctypes.data: (routine, words) for routine, words in program._calls}

    def lines(self, words: list[int]) -> Iterator[str]:
        for at in range(0, len(words), WIDTH):
            code, out, *operands, last = words[at : at + WIDTH]
            op = Op(code)
            if op is Op.READ:
                self._held[out] = self._in_frame(last)
                yield f"read {self._held[out]}"
            elif op is Op.WRITE:
                yield f"{self._in_frame(last)} = {self._operand(operands[0])}"
            elif op is Op.ROUTINE:
                yield self._routine(last)
            else:
                # The assembler pads with 0, which is the place of no value.
                formula = self._formula(op, [self._operand(x) for x in operands if x], last)
                self._held.pop(out, None)
                yield f"{self._operand(out)} = {formula}"

    def _in_frame(self, word: int) -> str:
        return self._names[Frame(word & 63), word >> 6]

    def _operand(self, word: int) -> str:
        region, index = Region(word & 7), word >> 3
        if region is Region.CONSTANT:
            return repr(float(self._program._constants[LANES * index])).removesuffix(".0")
        if region in _PREFIXES:
            return self._held.get(word) or f"{_PREFIXES[region]}{index}"
        return self._names[region, index]

    def _formula(self, op: Op, args: list[str], last: int) -> str:
        name = op.name.lower()
        if name in noise.OPERATIONS or op is Op.ANCESTORS:
            if op is Op.NORMAL:
                args = [_product(args[0], args[2]), args[1]]
            elif op is Op.ANCESTORS:
                args[1] = repr(SCHEMES[int(args[1])])
            return f"{name}({', '.join(args)})  # {self._labels[last]}".rstrip("# ")
        match op:
            case Op.CALL1 | Op.CALL2 | Op.CALL3:
                return f"{_special_names(len(args))[last]}({', '.join(args)})"
            case Op.EXP:
                return _product(args[2], f"exp({_product(*args[:2])})")
            case Op.CELL:
                return f"cell({args[0]})"
            case Op.JOIN_SUM:
                return f"join({args[0]}[{last}])"
            case Op.JOIN_RATIO:
                return f"join({args[0]}[{last}]) / join({args[0]}[0])"
        args += [self._operand(last)] if last else []
        return _SPELLINGS[op].format(*args) if op in _SPELLINGS else f"{name}({', '.join(args)})"

    def _routine(self, address: int) -> str:
        routine, call = self._calls[address]
        words = call.tolist()
        args = ", ".join(map(self._operand, [words[Call.WIDE_IN], *words[Call.SIZE :]]))
        results = [words[Call.RESULTS] + (i << 3) for i in range(routine.results)]
        outs = [words[Call.WIDE_OUT]] * (words[Call.WIDE_OUT] >= 0) + results
        shown = [self._operand(out) for out in outs]
        if len(results) > 3:
            shown[-len(results) :] = [f"{shown[-len(results)]} to {shown[-1]}"]
        return f"{', '.join(shown)} = {routine.function.__name__}({args})"
