"""Expression trees into nodes and arrays of them, with names resolved and constants checked."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.errors import ModelError
from smc_core.graph import functions
from smc_core.graph.nodes import Node, constant, symbol
from smc_core.language import near_misses
from smc_core.language.arrays import indexing, values
from smc_core.language.arrays.broadcast import is_elementwise
from smc_core.language.arrays.functions import ARRAY_FUNCTIONS, EXTREMES, matrix_product
from smc_core.language.arrays.interpolation import Table, interp
from smc_core.language.arrays.values import Shape, Value
from smc_core.language.budget import Budget, ExpressionError
from smc_core.language.definitions import Definition
from smc_core.language.model import Span, previous
from smc_core.language.operations import DISTRIBUTIONS, FUNCTION_NAMES, FUNCTIONS, INFIX, PREFIX
from smc_core.language.parser import MAX_NESTING
from smc_core.language.syntax import Term
from smc_core.language.tokens import Token
from smc_core.language.wording import shape_of, shown, suggestion

#: About how many operations an interpolation takes for each index.
_LOOKUP_OPERATIONS = 20
_CONDITIONS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")
NOT_A_MASK = (
    "an array of conditions is not a mask, since shapes are fixed; write where(condition, x, 0)"
)


class Meaning(NamedTuple):
    """What a name stands for, and the names that its text reads, even those that fold away."""

    value: Value
    reads: frozenset[str] = frozenset()

    @staticmethod
    def of_symbol(name: str) -> "Meaning":
        return Meaning(symbol(name), frozenset({name}))


@contextmanager
def located(token: Token) -> Iterator[None]:
    """Give a fault in an operation the place of `token`."""
    try:
        yield
    except ExpressionError as fault:
        raise token.error(str(fault)) from None


class Translator:
    """Translates the expressions of one model. The caller fills `names`."""

    def __init__(
        self,
        states: Collection[str],
        tables: Mapping[str, NDArray[np.float64]],
        arrays: Mapping[str, Span],
        definitions: Mapping[str, Definition],
    ) -> None:
        self.arrays, self.definitions, self.budget = arrays, definitions, Budget()
        self.names = {
            "t": Meaning.of_symbol("t"),
            "dt": Meaning.of_symbol("dt"),
            "pi": Meaning(constant(math.pi)),
            "inf": Meaning(constant(math.inf)),
        }
        #: Each name read since this was last emptied, and the token that first led to it.
        self.reads: dict[str, Token] = {}
        #: Whether the run-time index at a token is sure to be one of 0, ..., n - 1.
        self.is_within: Callable[[Token, Node, int], bool] = lambda *_: False
        #: Where an index `looks_masked`, although it is not written as a condition.
        self.masks: list[Token] = []
        self._states = states
        self._tables: dict[str, Table] = {}
        offset = 0
        for name, cells in tables.items():
            self._tables[name] = Table(cells, offset)
            offset += cells.size
        #: A `def`'s arguments, and the variables of comprehensions.
        self._locals: dict[str, Value] = {}
        self._depth = 0
        self._previous_symbols = cache(partial(values.symbols_for, label=previous))

    def value(self, term: Term, used: bool = True) -> Value:
        """What `term` stands for. In a branch that is never `used`, a constant may be NaN."""
        token = term.token
        if term.kind == "name":
            return self._name(token)
        self._depth += 1
        try:
            if self._depth > 2 * MAX_NESTING:
                raise ExpressionError(
                    f"with its defs expanded, the expression is nested more than "
                    f"{2 * MAX_NESTING} deep; name its parts with 'let'"
                )
            if term.kind == "call":
                self.budget.write(len(term.args))
                return self._call(term, used)
            found = (self._chain if term.kind == "chain" else self._other)(term, used)
            if isinstance(found, Node) or not _are_conditions(term):
                return found
            return found.view(values.Conditions)
        except ExpressionError as fault:
            raise token.error(str(fault)) from None
        finally:
            self._depth -= 1

    def size(self, terms: Sequence[Term]) -> Shape:
        """The shape that a statement's `x[n]` or `F[n, m]` gives."""
        sizes = []
        for term in terms:
            with located(term.token):
                sizes.append(values.whole(self.value(term), "a size", 1))
                self.budget.allocate(tuple(sizes))
        return tuple(sizes)

    def _other(self, term: Term, used: bool) -> Value:
        token, budget = term.token, self.budget
        budget.spend(budget.expanding)
        match term.kind:
            case "number":
                return _finite(constant(float(token.text)), token, used, ())
            case "prefix":
                budget.write(1)
                return self._applied(
                    PREFIX[token.text], token, used, self.value(term.args[0], used)
                )
            case "index":
                budget.write(1)
                return self._indexed(term, used)
            case "list":
                return values.stacked(budget, [self.value(arg, used) for arg in term.args])
            case "for":
                return self._comprehension(term, used)
            case "data":
                budget.allocate(term.data.shape)
                return values.of_numbers(term.data)
        raise ExpressionError("a slice stands only in an index, as in x[1:3]")

    def _applied(self, build: Callable[..., Node], token: Token, used: bool, *args: Value) -> Value:
        return _finite(values.elementwise(self.budget, build, *args), token, used, args)

    def _chain(self, term: Term, used: bool) -> Value:
        left = self.value(term.args[0], used)
        for sign, arg in zip(term.operators, term.args[1:], strict=True):
            right = self.value(arg, used)
            try:
                if used and sign.text in ("/", "%") and 0 in [n.value for n in values.flat(right)]:
                    raise ExpressionError("this divides by zero")
                self.budget.write(1)
                if sign.text == "@":
                    left = _finite(matrix_product(self.budget, left, right), sign, used, ())
                else:
                    left = self._applied(INFIX[sign.text], sign, used, left, right)
            except ExpressionError as fault:
                raise sign.error(str(fault)) from None
        return left

    def _name(self, token: Token) -> Value:
        name = token.text
        if name in self._locals:
            return self._locals[name]
        if name in self.arrays:
            raise token.error(f"'{name}' is an array; read one cell of it, as in {name}[0]")
        if name not in self.names:
            advice = suggestion(name, [*self._locals, *self.names])
            if name in self._tables:
                advice = f"; read the table with lookup({name}, i) or interp(x, xs, ys)"
            elif name in self.definitions or (not advice and name in FUNCTION_NAMES):
                advice = f"; call the function as {name}(...)"
            advice = advice or "; declare it with param, input, state or let"
            raise token.error(f"unknown name '{name}'{advice}")
        meaning = self.names[name]
        for read in meaning.reads.difference(self.reads):
            self.reads[read] = token
        return meaning.value

    def _call(self, term: Term, used: bool) -> Value:
        token, name = term.token, term.token.text
        if name in self.definitions:
            return self._expanded(term, used)
        if name == "prev":
            return self._previous(term, used)
        if name == "lookup":
            return self._lookup(term, used)
        if name == "interp":
            check_count(term, ("x", "xs", "ys"))
            xs, ys = (self._table(arg) or self.value(arg, used) for arg in term.args[1:])
            return interp(self.budget, self.value(term.args[0], used), xs, ys)
        if whole := ARRAY_FUNCTIONS.get(name):
            check_count(term, whole.arguments, whole.variadic, whole.optional)
            args = [self.value(arg, used) for arg in term.args]
            return _finite(whole.build(self.budget, *args), token, used, args)
        if name not in FUNCTIONS:
            raise self._unknown_function(token)
        function = FUNCTIONS[name]
        is_extreme = name in EXTREMES and len(term.args) == 1
        if is_extreme and not isinstance(array := self.value(term.args[0], used), Node):
            return EXTREMES[name](self.budget, array)
        check_count(term, function.arguments, function.variadic)
        if name != "where":
            args = [self.value(arg, used) for arg in term.args]
            return self._applied(function.build, token, used, *args)
        condition = self.value(term.args[0], used)
        known = [node.value for node in values.flat(condition)]
        a = self.value(term.args[1], used and 0 not in known)
        b = self.value(term.args[2], used and not any(abs(each) > 0 for each in known))
        chosen = values.elementwise(self.budget, function.build, condition, a, b)
        return _finite(chosen, token, used, (a, b))

    def _unknown_function(self, token: Token) -> Exception:
        name = token.text
        if name in DISTRIBUTIONS:
            return token.error(
                f"{name}(...) is a distribution, which stands alone after '~'; "
                f"to compute with a draw, name it: let noise ~ {name}(...)"
            )
        advice = near_misses.for_function(name, [*self.definitions, *FUNCTION_NAMES])
        if name in self.names:
            is_array = values.shape(self.names[name].value)
            advice = f"; to multiply, write {name} * (...)"
            advice = f"; for an element, write {name}[...]" if is_array else advice
        return token.error(f"unknown function '{name}'{advice}")

    def _expanded(self, call: Term, used: bool) -> Value:
        definition, budget = self.definitions[call.token.text], self.budget
        check_count(call, definition.parameters)
        budget.expect(definition.size // 2)
        args = [self.value(arg, used) for arg in call.args]
        outer = self._locals, budget.expanding
        self._locals, budget.expanding = dict(zip(definition.parameters, args, strict=True)), True
        try:
            budget.spend(1)
            return self.value(definition.body, used)
        finally:
            self._locals, budget.expanding = outer

    def _comprehension(self, term: Term, used: bool) -> Value:
        (body, source), budget = term.args, self.budget
        if isinstance(items := self.value(source, used), Node):
            raise source.token.error("'for' goes through an array or range(n); found a number")
        budget.spend(len(items))
        outer = scope, repeats, _ = self._locals, budget.repeats, budget.expanding
        results: list[Value] = []
        try:
            for done, item in enumerate(items):
                self._locals = scope | {term.operators[0].text: item}
                budget.repeats, budget.expanding = repeats * (len(items) - done), True
                before = budget.spent
                results.append(self.value(body, used))
                budget.repeats -= repeats
                each = budget.spent - before
                if not done and (whole := self._at_once(term, items, results[0], used)) is not None:
                    budget.spent = min(budget.spent, before + each * len(items))
                    return whole
                budget.expect(0 if done else each)
        finally:
            self._locals, budget.repeats, budget.expanding = outer
        return values.stacked(budget, results)

    def _at_once(self, term: Term, items: values.Objects, first: Value, used: bool) -> Value | None:
        """A comprehension's array, with its variable bound to all the `items`, if that means the
        same. That is several times less work. None otherwise, or to have a fault found in turn.
        """
        body, variable, budget = term.args[0], term.operators[0].text, self.budget
        # What `where` may leave unchecked depends on each item's condition.
        applicable = {*FUNCTIONS, "prev"} - {"where", *self.definitions}
        if items.ndim > 1 or len(items) < 2 or not isinstance(first, Node):
            return None
        if not is_elementwise(body, variable, applicable):
            return None
        kept = self._locals, budget.repeats, budget.spent, len(self.masks)
        self._locals = self._locals | {variable: items}
        budget.repeats //= len(items) - 1
        try:
            return values.spread(self.value(body, used), items.shape).copy().view(np.ndarray)
        except ModelError:
            self._locals, budget.repeats, budget.spent, _ = kept
            return None
        finally:
            del self.masks[kept[-1] :]

    def _indexed(self, term: Term, used: bool) -> Value:
        base, name = term.args[0], term.token.text
        if base.kind == "name" and name in self.arrays and name not in self._locals:
            if len(term.args) > 2:
                raise term.args[2].token.error("an array of cells takes one index")
            self.reads.setdefault(name, term.token)
            index, (offset, size) = self.value(term.args[1], used), self.arrays[name]
            return values.elementwise(
                self.budget, lambda at: functions.recall(at, offset, size), index
            )
        return self._picked(self.value(base, used), term, used)

    def _picked(self, array: Value, term: Term, used: bool) -> Value:
        bracket = term.operators[0]
        if isinstance(array, Node):
            raise bracket.error(
                "this is a number, not an array; write prev(x) for a previous value, or "
                "'init x[3] ~ ...' for a state with elements"
            )
        return self.picked(array, term.args[1:], bracket, used)

    def picked(
        self, array: values.Objects, indices: Sequence[Term], token: Token, used: bool = True
    ) -> Value:
        """`array[indices]`, with a fault reported at `token`."""
        with located(token):
            given = [self._index(each, used) for each in indices]
            self.masks += [token] * (used and indexing.looks_masked(array, given))
            return indexing.picked(self.budget, array, given, used, partial(self.is_within, token))

    def _index(self, term: Term, used: bool) -> indexing.Index:
        if term.kind != "slice":
            index = self.value(term, used)
            if values.shape(index) and (_is_condition(term) or _are_comparisons(index)):
                raise ExpressionError(NOT_A_MASK)
            return index
        parts = [
            None if part.kind == "omitted" else values.whole(self.value(part), "a slice's bound")
            for part in term.args
        ]
        if parts[2:] == [0]:
            raise ExpressionError("a slice's step must not be 0")
        return slice(*parts)

    def _previous(self, term: Term, used: bool) -> Value:
        inner = term.args[0] if len(term.args) == 1 else term
        if inner.kind == "index":
            whole = self._previous(term._replace(args=inner.args[:1]), used)
            return self._picked(whole, inner, used)
        if inner.kind != "name":
            raise term.token.error("prev takes the name of one state, as in prev(x)")
        state = inner.token.text
        if state in self._locals:
            raise inner.token.error(
                f"prev takes a state by its own name, and '{state}' is a local one; "
                "pass prev(...) in from outside"
            )
        if state not in self._states:
            advice = suggestion(state, self._states, "states")
            raise inner.token.error(f"prev takes a state, and '{state}' is not one{advice}")
        self.reads.setdefault(previous(state), term.token)
        return self._previous_symbols(state, values.shape(self.names[state].value))

    def _table(self, term: Term) -> Table | None:
        name = term.token.text
        is_free = term.kind == "name" and name not in self.names and name not in self._locals
        return self._tables.get(name) if is_free else None

    def _lookup(self, term: Term, used: bool) -> Value:
        if not term.args or term.args[0].kind != "name":
            raise term.token.error("lookup takes a table's name first, as in lookup(table, i)")
        token = term.args[0].token
        table = self._tables.get(token.text)
        if table is None:
            advice = suggestion(token.text, self._tables) or "; send it in the config's 'tables'"
            if token.text in self.names and (size := values.shape(self.names[token.text].value)):
                advice = f"; it is an array of {shape_of(size)}, so write {token.text}[i] or interp"
            raise token.error(f"unknown table '{token.text}'{advice}")
        check_count(term, (token.text, "i", "j")[: table.cells.ndim + 1])
        indices = [self.value(arg, used) for arg in term.args[1:]]
        each = _LOOKUP_OPERATIONS * table.cells.ndim
        with located(token):
            self.budget.write(each)
            self.budget.spend(
                each * (math.prod(values.common_shape(map(values.shape, indices))) - 1)
            )
        return self._applied(lambda *at: functions.lookup(*table, at), term.token, used, *indices)


def check_count(
    call: Term, arguments: tuple[str, ...], variadic: bool = False, optional: int = 0
) -> None:
    found, most = len(call.args), len(arguments)
    if found < most - optional or (found > most and not variadic):
        signature = f"{call.token.text}({', '.join(arguments)}{', ...' if variadic else ''})"
        count = f"{'at least ' if variadic else ''}{most} argument{'s' if most != 1 else ''}"
        least = f"{most - optional} to " if optional else ""
        raise call.token.error(f"{signature} takes {least}{count}, found {found}")


def _finite(value: Value, token: Token, used: bool, operands: Sequence[Value]) -> Value:
    """`value`, unless a constant in it is NaN, or infinite although no operand's is."""
    for node in values.flat(value) if used else ():
        if node.op == "constant" and not math.isfinite(node.value):
            if math.isinf(node.value) and any(
                math.isinf(each.value) for operand in operands for each in values.flat(operand)
            ):
                operands = [node]
                continue
            fault = "is not a number" if math.isnan(node.value) else f"overflows to {node.value}"
            raise token.error(f"the constant that {shown(token.text)} gives here {fault}")
    return value


def _is_condition(term: Term) -> bool:
    signs = term.operators if term.kind == "chain" else (term.token,) * (term.kind == "prefix")
    return any(sign.text in _CONDITIONS for sign in signs)


def _are_conditions(term: Term) -> bool:
    if term.kind not in ("list", "for"):
        return _is_condition(term)
    return all(map(_are_conditions, term.args[: 1 if term.kind == "for" else None]))


def _are_comparisons(array: Value) -> bool:
    return all(node.op in ("less", "less_equal", "equal") for node in values.flat(array))
