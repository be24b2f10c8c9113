"""The plain arithmetic of `kernels/instructions.py`, as LLVM instructions that round alike."""

import math
from collections.abc import Callable

from smc_core.kernels.opcodes import Op
from smc_core.native.writer import Writer


def fma(w: Writer, a: str, b: str, c: str) -> str:
    return w.intrinsic("fmuladd", a, b, c)


def compare(w: Writer, relation: str, a: str, b: str) -> str:
    return w.binary(f"fcmp {relation}", a, b)


def _truth(relation: str) -> Callable[[Writer, str, str], str]:
    return lambda w, a, b: w.select(compare(w, relation, a, b), w.constant(1), w.constant(0))


def _extreme(relation: str) -> Callable[[Writer, str, str], str]:
    """NaN if either is."""
    return lambda w, a, b: w.select(
        compare(w, "uno", a, a), a, w.select(compare(w, relation, a, b), a, b)
    )


def _is_finite(w: Writer, a: str) -> str:
    return compare(w, "olt", w.intrinsic("fabs", a), w.constant(math.inf))


#: Each takes a writer, and as many operands as the instruction has.
FORMULAS: dict[int, Callable[..., str]] = {
    Op.ADD: lambda w, a, b: w.binary("fadd", a, b),
    Op.SUB: lambda w, a, b: w.binary("fsub", a, b),
    Op.MUL: lambda w, a, b: w.binary("fmul", a, b),
    Op.DIV: lambda w, a, b: w.binary("fdiv", a, b),
    Op.FMA: fma,
    Op.FNMA: lambda w, a, b, c: fma(w, w.binary("fmul", a, w.constant(-1)), b, c),
    Op.ADD_SQUARE: lambda w, a, b, c: fma(w, w.binary("fmul", a, b), a, c),
    Op.LESS: _truth("olt"),
    Op.LESS_EQUAL: _truth("ole"),
    Op.EQUAL: _truth("oeq"),
    Op.MIN: _extreme("olt"),
    Op.MAX: _extreme("ogt"),
    Op.WHERE: lambda w, a, b, c: w.select(compare(w, "une", a, w.constant(0)), b, c),
    Op.WHERE_LESS: lambda w, a, b, c, d: w.select(compare(w, "olt", a, b), c, d),
    Op.FINITE_OR: lambda w, a, b: w.select(_is_finite(w, a), a, b),
    Op.GUARD: lambda w, a, b: w.select(_is_finite(w, b), a, w.constant(math.nan)),
    Op.NONNEGATIVE: lambda w, a: w.select(
        compare(w, "oge", a, w.constant(0)), a, w.constant(math.nan)
    ),
    Op.COPY: lambda _, a: a,
    Op.ABS: lambda w, a: w.intrinsic("fabs", a),
    Op.SQRT: lambda w, a: w.intrinsic("sqrt", a),
    Op.FLOOR: lambda w, a: w.intrinsic("floor", a),
}


def compute(w: Writer, op: int, operands: tuple[int, ...], read: Callable[[int], str]) -> str:
    formula = FORMULAS[op]
    return formula(w, *map(read, operands[: formula.__code__.co_argcount - 1]))
