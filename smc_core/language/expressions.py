"""Expression trees into nodes and distributions, with names resolved and constants checked."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions import FAMILIES, constant_problem
from smc_core.distributions.law import Distribution
from smc_core.graph import functions
from smc_core.graph.nodes import Node, constant, symbol
from smc_core.language.model import Span, previous
from smc_core.language.operations import FUNCTIONS, INFIX, PREFIX
from smc_core.language.syntax import Term
from smc_core.language.tokens import Token
from smc_core.language.wording import shown, suggestion

MAX_OPERATIONS = 20_000
#: About how many operations an interpolation takes for each index.
_LOOKUP_OPERATIONS = 20

_OTHER_SPELLINGS = {
    "gaussian": "normal",
    "n": "normal",
    "t": "student_t",
    "ln": "log",
    "sigmoid": "logistic",
    "expit": "logistic",
    "if": "where",
    "ifelse": "where",
}


class Meaning(NamedTuple):
    """What a name stands for, and the symbols that its text reads, even those that fold away."""

    node: Node
    reads: frozenset[str] = frozenset()

    @staticmethod
    def of_symbol(name: str) -> "Meaning":
        return Meaning(symbol(name), frozenset({name}))


class Translator:
    """Translates the expressions of one model. The caller fills `names`."""

    def __init__(
        self,
        states: Collection[str],
        tables: Mapping[str, NDArray[np.float64]],
        arrays: Mapping[str, Span],
    ) -> None:
        self.arrays = arrays
        self.names = {
            "t": Meaning.of_symbol("t"),
            "dt": Meaning.of_symbol("dt"),
            "pi": Meaning(constant(math.pi)),
        }
        #: Each symbol read since this was last emptied, and the token that first led to it.
        self.reads: dict[str, Token] = {}
        self._states = states
        self._tables = tables
        self._offsets: dict[str, int] = {}
        offset = 0
        for name, table in tables.items():
            self._offsets[name] = offset
            offset += table.size
        self._operations = 0

    def distribution(
        self, term: Term, observed: bool = False, may_be_certain: bool = False
    ) -> Distribution:
        """The distribution that the call `term` names, with its constant arguments checked.

        `observed` says that it is the whole of an `observe`, the only place for `when(...)`.
        `may_be_certain` lets a normal distribution have an sd of 0, as a report's may.
        """
        token, name = term.token, term.token.text
        if term.kind != "call" or name in FUNCTIONS or name in ("prev", "lookup"):
            raise token.error(
                "expected one distribution, such as normal(0, 1); "
                "arithmetic goes inside its arguments, and a fixed value follows '='"
            )
        if name not in FAMILIES and name != "when":
            advice = suggestion(_OTHER_SPELLINGS.get(name.lower(), name), FAMILIES, "distributions")
            raise token.error(f"unknown distribution '{name}'{advice}")
        args, parts = term.args, term.args[:0]
        if name == "mixture":
            if not args or len(args) % 2:
                raise token.error("mixture takes pairs: mixture(w1, DIST1, w2, DIST2, ...)")
            args, parts = args[::2], args[1::2]
        elif name == "when":
            if not observed:
                raise token.error("when(...) stands only at the start of an observe's distribution")
            _check_count(term, ("condition", "DIST"))
            args, parts = args[:1], args[1:]
        elif name == "categorical":
            _check_count(term, ("p0",), variadic=True)
        else:
            _check_count(term, FAMILIES[name].arguments)
        self._spend(token, len(term.args))
        law = Distribution(name, tuple(map(self.value, args)), tuple(map(self.distribution, parts)))
        is_certain = may_be_certain and name == "normal" and law.args[1].value == 0
        if not is_certain and (problem := constant_problem(law)):
            raise args[problem[0]].token.error(problem[1])
        return law

    def value(self, term: Term, used: bool = True) -> Node:
        """The node for `term`. In a branch that is never `used`, a constant need not be finite."""
        token = term.token
        if term.kind == "name":
            return self._name(token)
        if term.kind == "chain":
            node = self.value(term.args[0], used)
            for operator, arg in zip(term.operators, term.args[1:], strict=True):
                right = self.value(arg, used)
                if used and operator.text in ("/", "%") and right.value == 0:
                    raise operator.error("this divides by zero")
                self._spend(operator, 1)
                node = _finite(INFIX[operator.text](node, right), operator, used)
            return node
        self._spend(token, len(term.args))
        if term.kind == "number":
            node = constant(float(token.text))
        elif term.kind == "index":
            node = self._cell(term, used)
        elif term.kind == "prefix":
            node = PREFIX[token.text](self.value(term.args[0], used))
        else:
            node = self._call(term, used)
        return _finite(node, token, used)

    def _name(self, token: Token) -> Node:
        name = token.text
        if name not in self.names:
            advice = suggestion(name, self.names)
            if name in self._tables:
                advice = f"; read the table with lookup({name}, i)"
            elif name in self.arrays:
                raise token.error(f"'{name}' is an array; read one cell of it, as in {name}[0]")
            elif not advice and (name in FUNCTIONS or name == "prev"):
                advice = f"; call the function as {name}(...)"
            advice = advice or "; declare it with param, input, state or let"
            raise token.error(f"unknown name '{name}'{advice}")
        meaning = self.names[name]
        for read in meaning.reads.difference(self.reads):
            self.reads[read] = token
        return meaning.node

    def _call(self, term: Term, used: bool) -> Node:
        token, name = term.token, term.token.text
        if name == "prev":
            return self._previous(term)
        if name == "lookup":
            return self._lookup(term, used)
        if name in FAMILIES or name == "when":
            raise token.error(
                f"{name}(...) is a distribution, which stands alone after '~'; "
                f"to compute with a draw, name it: let noise ~ {name}(...)"
            )
        if name not in FUNCTIONS:
            known = [*FUNCTIONS, "lookup", "prev"]
            advice = suggestion(_OTHER_SPELLINGS.get(name.lower(), name), known, "functions")
            if name in self.names:
                advice = f"; to multiply, write {name} * (...)"
            raise token.error(f"unknown function '{name}'{advice}")
        function = FUNCTIONS[name]
        _check_count(term, function.arguments, function.variadic)
        if name == "where":
            condition = self.value(term.args[0], used)
            never, always = condition.value == 0, abs(condition.value) > 0
            a = self.value(term.args[1], used and not never)
            return function.build(condition, a, self.value(term.args[2], used and not always))
        return function.build(*[self.value(arg, used) for arg in term.args])

    def _cell(self, term: Term, used: bool) -> Node:
        name = term.token.text
        if name not in self.arrays:
            raise term.operators[0].error(
                f"'{name}' is not an array of memories; write prev(x) for a previous value, or "
                "lookup(table, i) for a table's cell"
            )
        self.reads.setdefault(name, term.token)
        return functions.recall(self.value(term.args[0], used), *self.arrays[name])

    def _previous(self, term: Term) -> Node:
        if len(term.args) != 1 or term.args[0].kind != "name":
            raise term.token.error("prev takes the name of one state, as in prev(x)")
        state = term.args[0].token
        if state.text not in self._states:
            advice = suggestion(state.text, self._states, "states")
            raise state.error(f"prev takes a state, and '{state.text}' is not one{advice}")
        self.reads.setdefault(previous(state.text), term.token)
        return symbol(previous(state.text))

    def _lookup(self, term: Term, used: bool) -> Node:
        if not term.args or term.args[0].kind != "name":
            raise term.token.error("lookup takes a table's name first, as in lookup(table, i)")
        token = term.args[0].token
        table = self._tables.get(token.text)
        if table is None:
            advice = suggestion(token.text, self._tables) or "; send it in the config's 'tables'"
            raise token.error(f"unknown table '{token.text}'{advice}")
        _check_count(term, (token.text, "i", "j")[: table.ndim + 1])
        self._spend(token, _LOOKUP_OPERATIONS * table.ndim)
        indices = [self.value(arg, used) for arg in term.args[1:]]
        return functions.lookup(table, self._offsets[token.text], indices)

    def _spend(self, token: Token, operations: int) -> None:
        self._operations += operations
        if self._operations > MAX_OPERATIONS:
            raise token.error(f"the model is too large: it has over {MAX_OPERATIONS:,} operations")


def _check_count(call: Term, arguments: tuple[str, ...], variadic: bool = False) -> None:
    found, wanted = len(call.args), len(arguments)
    if found < wanted or (found > wanted and not variadic):
        signature = f"{call.token.text}({', '.join(arguments)}{', ...' if variadic else ''})"
        count = f"{'at least ' if variadic else ''}{wanted} argument{'s' if wanted > 1 else ''}"
        raise call.token.error(f"{signature} takes {count}, found {found}")


def _finite(node: Node, token: Token, used: bool) -> Node:
    if used and node.is_constant and not math.isfinite(node.value):
        fault = "is not a number" if math.isnan(node.value) else f"overflows to {node.value}"
        raise token.error(f"the constant that {shown(token.text)} gives here {fault}")
    return node
