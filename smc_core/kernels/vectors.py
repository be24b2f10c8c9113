"""SIMD vectors and raw pointers for Numba.

Kernels are written on explicit vectors of `LANES` numbers, so they do not depend on what an
optimiser chooses to vectorise, and a sum is taken in the same order on every processor. LLVM
splits a vector into the registers that the processor has. Operators work lane by lane, and a
plain number stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 16
VECTOR_BYTES = 8 * LANES

#: In annotations: a vector, or a pointer, that exists only inside compiled code.
Vector = Any
Pointer = Any

_DOUBLE, _WORD, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, lane: Any) -> None:
        self.lane = lane
        super().__init__(f"{lane}x{LANES}")


FLOATS, WORDS, MASK = VectorType(types.float64), VectorType(types.uint64), VectorType(types.boolean)
_LLVM = {
    FLOATS: ir.VectorType(_DOUBLE, LANES),
    WORDS: ir.VectorType(_WORD, LANES),
    MASK: ir.VectorType(ir.IntType(1), LANES),
}
extending.register_model(VectorType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _LLVM[kind])
)


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if given == wanted or not isinstance(wanted, VectorType):
        return context.cast(builder, value, given, wanted)
    empty = ir.Constant(_LLVM[wanted], ir.Undefined)
    lane = context.cast(builder, value, given, wanted.lane)
    first = builder.insert_element(empty, lane, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def primitive(result: Any, *wanted: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `emit(builder, *values)`, which writes LLVM instructions, callable from kernels."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
            converted = [
                _convert(context, builder, value, kind, target)
                for (value, kind), target in zip(given, wanted, strict=True)
            ]
            answer = emit(builder, *converted)
            return context.get_dummy_value() if result is types.none else answer

        def infer(_context: Any, *given: Any) -> Any:
            return result(types.StarArgTuple.from_types(given)), generate

        return cast(Callable[..., Any], extending.intrinsic(infer))

    return define


def _operator(function: Any, kind: Any, result: Any, emit: Callable[..., Any]) -> None:
    def fits(given: Any) -> bool:
        return bool(given == kind) or isinstance(given, types.Number)

    def infer(a: Any, b: Any) -> Any:
        return result if kind in (a, b) and fits(a) and fits(b) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(values, signature.args, strict=True)
        a, b = (_convert(context, builder, value, source, kind) for value, source in given)
        return emit(builder, a, b)

    extending.type_callable(function)(lambda _context: infer)
    for pair in ((kind, kind), (kind, types.Number), (types.Number, kind)):
        extending.lower_builtin(function, *pair)(generate)


def _comparison(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, sign, a, b)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _operator(getattr(operator, _name), FLOATS, FLOATS, getattr(ir.IRBuilder, _emit))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _operator(getattr(operator, _name), FLOATS, MASK, _comparison(_sign))
for _name in ("add", "sub", "mul", "and_", "or_", "xor"):
    _operator(getattr(operator, _name), WORDS, WORDS, getattr(ir.IRBuilder, _name))
_operator(operator.lshift, WORDS, WORDS, ir.IRBuilder.shl)
_operator(operator.rshift, WORDS, WORDS, ir.IRBuilder.lshr)
_operator(operator.and_, MASK, MASK, ir.IRBuilder.and_)
_operator(operator.or_, MASK, MASK, ir.IRBuilder.or_)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_LLVM[FLOATS], [_LLVM[FLOATS]] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, values)

    return emit


def _at(builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, kind.as_pointer())


def _lanes_set(builder: Any, mask: Any) -> Any:
    return builder.bitcast(mask, ir.IntType(LANES))


def polynomial(*coefficients: float) -> Callable[..., Any]:
    """The polynomial with these coefficients, lowest power first."""
    return primitive(FLOATS, FLOATS)(partial(write_polynomial, coefficients=coefficients))


def write_polynomial(builder: Any, x: Any, coefficients: tuple[float, ...]) -> Any:
    """Even and odd powers are summed apart, which halves the chain that each step waits on."""
    fused = _llvm("fmuladd")

    def horner(x: Any, terms: tuple[float, ...]) -> Any:
        value, *rest = (ir.Constant(_LLVM[FLOATS], [term] * LANES) for term in reversed(terms))
        for term in rest:
            value = fused(builder, value, x, term)
        return value

    square = builder.fmul(x, x)
    odd, even = (horner(square, coefficients[start::2]) for start in (1, 0))
    return fused(builder, odd, x, even)


def _across_lanes(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Combine the lanes into one number, folding the vector in halves."""

    def emit(builder: Any, vector: Any) -> Any:
        width = LANES
        while width > 1:
            width //= 2
            kind = ir.VectorType(_INDEX, width)
            halves = (ir.Constant(kind, list(range(start, start + width))) for start in (0, width))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, h) for h in halves))
        return builder.extract_element(vector, _INDEX(0))

    return primitive(types.float64, FLOATS)(emit)


lane_sum = _across_lanes(ir.IRBuilder.fadd)
lane_largest = _across_lanes(lambda at, a, b: at.select(at.fcmp_ordered(">", a, b), a, b))

_ADDRESS = types.int64
fma = primitive(FLOATS, FLOATS, FLOATS, FLOATS)(_llvm("fmuladd"))
sqrt = primitive(FLOATS, FLOATS)(_llvm("sqrt"))
floor = primitive(FLOATS, FLOATS)(_llvm("floor"))
absolute = primitive(FLOATS, FLOATS)(_llvm("fabs"))
select = primitive(FLOATS, MASK, FLOATS, FLOATS)(ir.IRBuilder.select)
splat = primitive(FLOATS, FLOATS)(lambda _builder, value: value)
splat_word = primitive(WORDS, WORDS)(lambda _builder, value: value)
to_bits = primitive(WORDS, FLOATS)(lambda builder, value: builder.bitcast(value, _LLVM[WORDS]))
from_bits = primitive(FLOATS, WORDS)(lambda builder, value: builder.bitcast(value, _LLVM[FLOATS]))
lane_numbers = primitive(FLOATS)(lambda _builder: ir.Constant(_LLVM[FLOATS], list(range(LANES))))
lane_words = primitive(WORDS)(lambda _builder: ir.Constant(_LLVM[WORDS], list(range(LANES))))
lane = primitive(types.float64, FLOATS, types.int32)(ir.IRBuilder.extract_element)
any_lane = primitive(types.boolean, MASK)(
    lambda builder, mask: cgutils.is_not_null(builder, _lanes_set(builder, mask))
)
load = primitive(FLOATS, _ADDRESS)(
    lambda builder, address: builder.load(_at(builder, address, _LLVM[FLOATS]), align=8)
)
store = primitive(types.none, _ADDRESS, FLOATS)(
    lambda builder, address, value: builder.store(value, _at(builder, address, value.type), align=8)
)


@primitive(FLOATS, _ADDRESS, WORDS)
def gather(builder: Any, address: Any, indices: Any) -> Any:
    """The numbers at these indices from an address."""
    table, result = _at(builder, address, _DOUBLE), ir.Constant(_LLVM[FLOATS], ir.Undefined)
    for position in map(_INDEX, range(LANES)):
        cell = builder.gep(table, [builder.extract_element(indices, position)])
        result = builder.insert_element(result, builder.load(cell), position)
    return result


def _call_entry(builder: Any, address: Any, *values: Any) -> Any:
    kind = ir.FunctionType(_WORD, [_WORD] * len(values))
    return builder.call(_at(builder, address, kind), values)


#: Call the kernel at a `cache.entry_address` with so many integers.
call_with_2, call_with_4, call_with_5 = (
    primitive(types.int64, *[types.int64] * (1 + arity))(_call_entry) for arity in (2, 4, 5)
)
#: Where a pointer points.
address_of = primitive(types.int64, types.CPointer(types.int64))(
    lambda builder, pointer: builder.ptrtoint(pointer, _WORD)
)


def stack_room(size: int) -> Callable[..., Any]:
    """A function that gives the address of `size` bytes on its caller's stack."""

    def emit(builder: Any) -> Any:
        room = cgutils.alloca_once(builder, _DOUBLE, size // 8)
        room.align = 64
        return builder.ptrtoint(room, _WORD)

    return primitive(types.int64)(emit)


#: The numbers at an address, to be indexed one at a time.
floats = primitive(types.CPointer(types.float64), _ADDRESS)(
    lambda builder, address: _at(builder, address, _DOUBLE)
)
words = primitive(types.CPointer(types.int64), _ADDRESS)(
    lambda builder, address: _at(builder, address, _WORD)
)
octets = primitive(types.CPointer(types.uint8), _ADDRESS)(
    lambda builder, address: _at(builder, address, ir.IntType(8))
)
#: A literal as a plain value: Numba would compile the callee anew for each literal passed.
word = primitive(types.int64, types.int64)(lambda _builder, value: value)
truth = primitive(types.boolean, types.boolean)(lambda _builder, value: value)
