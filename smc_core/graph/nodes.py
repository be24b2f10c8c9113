"""The expression graph: immutable nodes, shared when equal, with constants folded.

A node stands for one number a particle. Equal expressions are the same object, so `is`
compares them and common subexpressions are computed once.
"""

from __future__ import annotations

import gc
import math
import operator
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from itertools import filterfalse
from typing import Any

import numpy as np
import scipy

from smc_core.errors import ConfigError
from smc_core.kernels.lanewise import log_tail_ratio


class Node:
    """An operation on `args`. `label` is a symbol's name or a random draw's identity."""

    __slots__ = ("__weakref__", "args", "label", "op", "value")

    def __init__(self, op: str, args: tuple[Node, ...], label: str, value: float) -> None:
        self.op = op
        self.args = args
        self.label = label
        self.value = value

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def __repr__(self) -> str:
        return repr(self.value) if self.is_constant else f"<{self.op} {self.label}>"

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value; use where()")

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return apply("div", other, self)

    def __mod__(self, other: Operand) -> Node:
        return apply("mod", self, other)

    def __pow__(self, other: Operand) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("mul", -1.0, self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Node:
        return apply("less", self, other)

    def __le__(self, other: Operand) -> Node:
        return apply("less_equal", self, other)

    def __gt__(self, other: Operand) -> Node:
        return apply("less", other, self)

    def __ge__(self, other: Operand) -> Node:
        return apply("less_equal", other, self)


class Combination(Node):
    """The `add` node of c_1 v_1 + ... + c_n v_n, summed from the left, for constants c.

    Its `args`, and the 2 n nodes under them, are made when they are first read. A model that runs
    on matrices never reads them, and a dense matrix product would take most of its time to build.
    """

    __slots__ = ("coefficients", "operands")

    def __init__(self, coefficients: tuple[float, ...], operands: tuple[Node, ...]) -> None:
        self.op, self.label, self.value = "add", "", math.nan
        self.coefficients, self.operands = coefficients, operands

    def __getattr__(self, name: str) -> tuple[Node, ...]:
        if name != "args":
            raise AttributeError(name)
        # These nodes were counted when the text was read.
        with at_most(sys.maxsize):
            *others, last = map(operator.mul, self.coefficients, self.operands)
            self.args = reduce(operator.add, others), last
        return self.args


Operand = Node | float


class _Entry(weakref.ref[Node]):
    """A node in the table. A `WeakValueDictionary` would take a third of the time to make one."""

    __slots__ = ("key",)
    key: Hashable


_shared: dict[Hashable, _Entry] = {}
_sharing = threading.RLock()


def _forget(entry: _Entry, table: dict[Any, _Entry] = _shared, lock: Any = _sharing) -> None:
    """The defaults outlive the module's names when the interpreter exits."""
    with lock:
        if table.get(entry.key) is entry:
            del table[entry.key]


_allowance: ContextVar[list[int] | None] = ContextVar("allowance", default=None)


@contextmanager
def building() -> Iterator[None]:
    """Pause the cycle collector. Nodes make no cycles, and its passes over them take as long as
    making them. Of threads that overlap, the one that paused it starts it again.
    """
    with _sharing:
        was_running = gc.isenabled()
        gc.disable()
    try:
        yield
    finally:
        if was_running:
            with _sharing:
                gc.enable()


@contextmanager
def at_most(count: int) -> Iterator[None]:
    """Refuse to make more than `count` new nodes, so that a rewrite cannot run away."""
    token = _allowance.set([count])
    try:
        yield
    finally:
        _allowance.reset(token)


def too_large() -> ConfigError:
    return ConfigError(
        "this model and method need a larger program than the limit; use fewer states or "
        "parameters, a shorter lag or block, fewer moves, or the bootstrap filter",
        code="model_too_large",
    )


def _found(key: Hashable) -> Node | None:
    return None if (entry := _shared.get(key)) is None else entry()


def _count_new(count: int) -> None:
    if left := _allowance.get():
        left[0] -= count
        if left[0] < 0:
            raise too_large()


def _entered(key: Hashable, new: Node) -> Node:
    """`new`, unless another thread has just made the same."""
    _count_new(1)
    entry = _Entry(new, _forget)
    entry.key = key
    with _sharing:
        if (node := _shared.setdefault(key, entry)()) is None:
            _shared[key], node = entry, new
    return node


def make(op: str, args: tuple[Node, ...] = (), label: str = "") -> Node:
    """The one node with this operation, arguments and label, unsimplified."""
    # Keyed by identity, so that the table keeps no node alive.
    node = _found(key := (op, label, *map(id, args)))
    return _entered(key, Node(op, args, label, math.nan)) if node is None else node


def combination(coefficients: tuple[float, ...], operands: tuple[Node, ...]) -> Node:
    """The one `Combination` of these. No coefficient is 0, and the last two operands vary."""
    node = _found(key := (coefficients, *map(id, operands)))
    return _entered(key, Combination(coefficients, operands)) if node is None else node


def constant(value: float) -> Node:
    value = float(value) + 0.0
    node = _found(key := value if value == value else "nan")
    return _entered(key, Node("constant", (), value.hex(), value)) if node is None else node


def constants(values: list[float]) -> list[Node]:
    """`constant` for each, but a quarter quicker: a matrix may have 100,000 entries."""
    nodes, made = [], 0
    with _sharing:
        for value in values:
            if value in _shared or value == 0 or value != value:
                nodes.append(constant(value))
                continue
            nodes.append(node := Node("constant", (), value.hex(), value))
            entry = _shared[value] = _Entry(node, _forget)
            entry.key, made = value, made + 1
    _count_new(made)
    return nodes


def symbol(name: str) -> Node:
    """A value that is bound later, by `substitute` or when a program is compiled."""
    return make("symbol", (), name)


def as_node(operand: Operand) -> Node:
    return operand if isinstance(operand, Node) else constant(operand)


ZERO, ONE = constant(0), constant(1)

#: Functions that the interpreter calls in `scipy.special`, one particle at a time.
SPECIAL = (
    "betainc", "betaincc", "betaln", "gammainc", "gammaincc", "gammaln", "i0e", "i1e",
    "log_ndtr", "ndtri", "ndtri_exp", "psi", "stdtr", "erf",
)  # fmt: skip


class _Special:
    """A function of `scipy.special`, which is slow to import, and so is left until it is used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *args: Any) -> Any:
        return getattr(scipy.special, self._name)(*args)

    @property
    def nin(self) -> int:
        return int(getattr(scipy.special, self._name).nin)


#: Every operation that is a pure function of its arguments, and how constants fold under it.
FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "ratio": np.divide,
    "mod": np.mod,
    "pow": np.power,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "logistic": _Special("expit"),
    "ndtr": _Special("ndtr"),
    "atan": np.arctan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "log_tail_ratio": log_tail_ratio,
    "where": lambda condition, a, b: a if condition != 0 else b,
    "guard": lambda value, witness: value if math.isfinite(witness) else math.nan,
    "nonnegative": lambda value: value if value >= 0 else math.nan,
    **{
        name: getattr(np, name)
        for name in (
            "abs", "cos", "exp", "expm1", "floor", "hypot", "log", "log1p", "sin", "sqrt", "tan",
            "tanh", "sinh", "cosh", "log10", "log2",
        )
    },
    **{name: _Special(name) for name in SPECIAL},
}  # fmt: skip


def apply(op: str, *operands: Operand) -> Node:
    """A pure operation, folded or simplified where that is exact. `0 * x` counts as 0."""
    args = tuple([each if isinstance(each, Node) else constant(each) for each in operands])
    if args[0].op == "constant" and args[-1].op == "constant" and all(a.is_constant for a in args):
        with np.errstate(all="ignore"):
            return constant(FOLDS[op](*(arg.value for arg in args)))
    if op in ("add", "mul") and args[1].op == "constant":
        args = args[::-1]
    simpler = _simplify(op, args)
    return make(op, args) if simpler is None else simpler


def _simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    match op:
        case "add" if a is ZERO:
            return b
        case "sub" if b is ZERO:
            return a
        case "sub" if a is ZERO:
            return -b
        case "sub" if a is b:
            return ZERO
        case "mul" if a is ZERO or a is ONE:
            return ZERO if a is ZERO else b
        case "mul" if a.value == -1 and b.op == "mul" and b.args[0].is_constant:
            return -b.args[0].value * b.args[1]
        case "div" | "ratio" if a is ZERO:
            return ZERO
        case "div" | "ratio" if b.is_constant and abs(math.frexp(b.value)[0]) == 0.5:
            return a * (1 / b.value) if math.isfinite(1 / b.value) else None
        case "pow" if b.is_constant:
            return _small_power(a, b.value)
        case "where" if a.is_constant:
            return args[1] if a.value != 0 else b
        case "where" if args[1] is b:
            return b
        case "guard" if b.is_constant and math.isfinite(b.value):
            return a
        case "nonnegative" | "abs" if _is_nonnegative(a):
            return a
    return None


def _small_power(base: Node, exponent: float) -> Node | None:
    match exponent:
        case 0:
            return ONE
        case 0.5:
            return apply("sqrt", base)
        case 1 | 2 | 3 | 4:
            return base * base ** (exponent - 1)
        case -0.5 | -1 | -2:
            return 1 / base**-exponent
    return None


def _is_nonnegative(node: Node, depth: int = 4) -> bool:
    """Whether `node` is plainly at least zero, or NaN."""
    if node.op in ("mul", "div", "ratio", "add") and depth:
        a, b = node.args
        square = node.op == "mul" and a is b
        return square or (_is_nonnegative(a, depth - 1) and _is_nonnegative(b, depth - 1))
    return node.value >= 0 or node.op in ("abs", "exp", "hypot", "logistic", "nonnegative", "sqrt")


def operands(node: Node) -> tuple[Node, ...]:
    """`node.args`; but of a `Combination`, what it combines, so that it is not written out."""
    return node.operands if type(node) is Combination else node.args


def ordered(roots: Iterable[Node], in_brief: bool = False) -> list[Node]:
    """Every node under `roots`, each after its arguments; or `in_brief`, after its `operands`."""
    order: list[Node] = []
    seen: set[Node] = set()
    # A None on the stack says that the node under it has had all its arguments.
    stack: list[Any] = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if node is None:
            order.append(stack.pop())
        elif node not in seen:
            seen.add(node)
            if in_brief and type(node) is Combination:
                stack += (node, None, *filterfalse(seen.__contains__, node.operands[::-1]))
            elif node.args:
                stack += (node, None, *node.args[::-1])
            else:
                order.append(node)
    return order


def symbols(*roots: Node) -> set[str]:
    """The names of the symbols that `roots` read."""
    return {node.label for node in ordered(roots, in_brief=True) if node.op == "symbol"}


def rebuild(node: Node, args: tuple[Node, ...]) -> Node:
    """`node`'s operation on other arguments."""
    if args == node.args:
        return node
    return apply(node.op, *args) if node.op in FOLDS else make(node.op, args, node.label)


def rewrite(roots: Sequence[Node], bindings: Mapping[str, Node], noise: str = "") -> list[Node]:
    """`roots` with each symbol that `bindings` names replaced.

    `noise` is added to the label of every random draw, which makes the draws new ones.
    """
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        args = tuple([new[arg] for arg in node.args])
        if node.op == "symbol":
            new[node] = bindings.get(node.label, node)
        elif noise and node.label and not node.is_constant:
            new[node] = make(node.op, args, node.label + noise)
        else:
            new[node] = rebuild(node, args)
    return [new[root] for root in roots]


def substitute(root: Node, bindings: Mapping[str, Node]) -> Node:
    """`root` with each symbol that `bindings` names replaced."""
    return rewrite([root], bindings)[0]
