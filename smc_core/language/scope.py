"""Gives each of a text's names its shape and meaning, and translates statements among them."""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions.law import Distribution
from smc_core.errors import ModelError
from smc_core.graph.nodes import ZERO, Node, constant, substitute, symbol, symbols
from smc_core.language.access import check_reads
from smc_core.language.arrays import cells, values
from smc_core.language.arrays.values import Shape
from smc_core.language.budget import MAX_VARIABLES
from smc_core.language.declarations import STATES, Declarations
from smc_core.language.definitions import definitions, names_read
from smc_core.language.expressions import Meaning, Translator, located
from smc_core.language.laws import Laws, fitted, laws_of
from smc_core.language.model import Law, previous, remembered
from smc_core.language.ordering import dependency_order
from smc_core.language.syntax import Statement, Term
from smc_core.language.tokens import Token

_CHOICES = ("categorical", "bernoulli")


class Scope:
    """Fixed parameters, and every `let` and `report` that is not random, stand for their values.

    Any other name stands for a symbol, or an array of them.
    """

    def __init__(
        self,
        statements: Declarations,
        tables: Mapping[str, NDArray[np.float64]],
        given: Mapping[str, float],
    ) -> None:
        self._statements, states = statements, statements.of(*STATES)
        defined = definitions(statements.of("def"))
        self.translator = Translator(states, tables, cells.spans(statements), defined)
        self.translator.is_within = self._is_within
        self.names = self.translator.names
        self.names |= {name: Meaning(constant(value)) for name, value in given.items()}
        self.shapes: dict[str, Shape] = {}
        #: What each (keyword, name) reads.
        self.reads: dict[tuple[str, str], frozenset[str]] = {}
        #: Each choice that is used as an index, where, and the size of the axis.
        self.indices: list[tuple[str, Token, int]] = []
        self._laws: dict[tuple[str, str], Laws] = {}
        self._variables = 0
        self._kinds = {"t": "t", "dt": "dt", **{previous(name): "prev" for name in states}}
        for name, statement in statements.declared.items():
            self._kinds[name] = "state" if name in states else statement.keyword
            if name not in self.translator.arrays:
                # Until its turn, a name can be read only by a statement that is then refused.
                self.names[name] = Meaning(ZERO, frozenset({name}))
        named = (name for name in statements.declared if name not in self.translator.arrays)
        needs = {name: self._needs(name) for name in named}
        places = {name: self._shaping(name).name for name in needs}
        for name in statements.of("total"):
            if name in needs[name] and self._shaping(name).keyword == "total":
                raise places[name].error(
                    f"'{name}' may not read itself: a total adds up its terms by itself, and "
                    "starts again after each observation. Write only the term; for a sum that "
                    f"goes on, write 'init {name} = 0; state {name} = prev({name}) + ...'"
                )
        for name in dependency_order(needs, places):
            self._define(name)

    def laws(self, statement: Statement) -> Laws:
        """The statement's law for each element, once it is known to read only what it may."""
        key = statement.keyword, statement.name.text
        if key not in self._laws:
            is_own_name = statement.keyword == "report" and statement.random
            size = None if is_own_name else self.shapes.get(key[1])
            if statement.subscript and statement.keyword != "update":
                written = self._size(statement)
                if size is not None and written != size:
                    raise statement.subscript[0].token.error(
                        f"'{key[1]}' has shape {size} elsewhere, and shape {written} here"
                    )
                size = written
            self._laws[key] = self.translated(statement, size)
        return self._laws[key]

    def translated(self, statement: Statement, size: Shape | None) -> Laws:
        laws = laws_of(self.translator, statement, size)
        self._note_reads(statement)
        return laws

    def _note_reads(self, statement: Statement) -> None:
        reads, self.translator.reads = self.translator.reads, {}
        key = statement.keyword, statement.name.text
        self.reads[key] = self.reads.get(key, frozenset()).union(reads)
        check_reads(statement, reads, self._kinds)

    def _size(self, statement: Statement) -> Shape:
        size = self.translator.size(statement.subscript)
        self.translator.reads = {}
        return size

    def _shaping(self, name: str) -> Statement:
        """The statement that gives `name` its shape: a state's `init`, unless it has a size."""
        own, start = self._statements.declared[name], self._statements.of("init").get(name)
        return own if own.subscript or not start else start

    def _needs(self, name: str) -> set[str]:
        """The names that must have their meanings before `name` can get its own."""
        statement = self._shaping(name)
        by_size = statement.subscript and not _stands_for_values(statement)
        terms = statement.subscript if by_size else statement.terms()
        read = names_read(terms, self.translator.definitions)
        if statement.keyword not in ("init", "param", "input", "memory"):
            read |= {each[len("prev(") : -1] for each in read if each.startswith("prev(")}
        return read

    def _define(self, name: str) -> None:
        statement = self._shaping(name)
        if _stands_for_values(statement):
            self._define_by_values(statement)
            return
        if statement.subscript or not statement.body:
            size = self._size(statement)
        else:
            size = () if statement.keyword == "factor" else self.laws(statement).shape
        self.shapes[name] = size
        self._count(statement, math.prod(size))
        label = remembered if statement.keyword == "memory" else str
        self.names[name] = Meaning(values.symbols_for(name, size, label), frozenset({name}))

    def _define_by_values(self, statement: Statement) -> None:
        keyword, name = statement.keyword, statement.name.text
        assert statement.body
        if statement.random or statement.elements or statement.replaced:
            laws = self._laws[keyword, name] = self._parameter(statement)
            nodes = (symbol(n) if isinstance(x, Distribution) else x for n, x in laws.each.items())
            value = values.as_value(values.packed(nodes, laws.shape))
            unknown = sum(isinstance(law, Distribution) for law in laws.each.values())
            self._count(statement, unknown)
            reads = frozenset({name}) if unknown else self.reads[keyword, name]
        else:
            size = self._size(statement) if statement.subscript else None
            value = self.translator.value(statement.body)
            with located(statement.body.token):
                size = fitted(name, values.shape(value), size)
            value = values.as_value(values.spread(value, size))
            self._note_reads(statement)
            if keyword == "report":
                self._count(statement, math.prod(size))
                with located(statement.name):
                    self.translator.budget.read([[node] for node in values.flat(value)])
            reads = self.reads[keyword, name]
        self.shapes[name], self.names[name] = values.shape(value), Meaning(value, reads)

    def _parameter(self, statement: Statement) -> Laws:
        """A parameter's prior or value for each element, after the config's `params`."""
        size = self._size(statement) if statement.subscript else None
        laws = self.translated(statement, size)
        if size is None and not laws.shape and statement.replaced:
            with suppress(ModelError):  # What was replaced need not be valid.
                size = laws_of(self.translator, statement.replaced, None).shape
            self.translator.reads = {}
            laws = self.translated(statement, size)
        each, name = dict(laws.each), statement.name.text
        replaced: dict[str, Token] = {}
        for element in statement.elements:
            indices = ",".join(index.token.text for index in element.subscript)
            if (label := f"{name}[{indices}]") not in each:
                what = f"has shape {laws.shape}" if laws.shape else "is a number"
                raise element.name.error(f"there is no '{label}': '{name}' {what}")
            each[label] = self.translated(element, ()).each[name]
            replaced[label] = element.name
        _check_leading(laws, replaced)
        # An element that is fixed, or follows from earlier ones, has no symbol.
        known: dict[str, Node] = {}
        for label, law in each.items() if laws.conditions else ():
            each[label] = law = _given(law, known)
            known |= {label: law} if isinstance(law, Node) else {}
        return laws._replace(each=each)

    def _count(self, statement: Statement, variables: int) -> None:
        self._variables += variables
        if self._variables > MAX_VARIABLES:
            raise statement.name.error(
                f"a model has at most {MAX_VARIABLES:,} variables, counting each element; with "
                f"'{statement.name.text}' it has {self._variables:,}"
            )

    def _is_within(self, token: Token, index: Node, size: int) -> bool:
        """Trust a variable that is only ever drawn as a choice. `indices` is checked later."""
        if index.op != "symbol":
            return False
        label = index.label.removeprefix("prev(").removesuffix(")")
        name = label.partition("[")[0]
        own, start = self._statements.declared.get(name), self._statements.of("init").get(name)
        if not own or own.keyword not in ("state", "let") or not _is_choice(own.body):
            return False
        if start and not _is_choice(start.body) and start.body and start.body.kind != "number":
            return False
        self.indices.append((label, token, size))
        return True


def _check_leading(laws: Laws, replaced: Mapping[str, Token]) -> None:
    """A joint prior is a chain, so replacing an element informs only those after it."""
    for label, token in replaced.items():
        law = laws.each[label]
        read = symbols(law) if isinstance(law, Node) else symbols(*law.nodes())
        for earlier in laws.conditions.get(label, ()):
            if earlier in read and earlier not in replaced:
                raise token.error(
                    f"'{label}' depends on '{earlier}' in their joint prior, which would not "
                    f"allow for its new value; set '{earlier}' too, or the whole of '{token.text}'"
                )


def _is_choice(term: Term | None) -> bool:
    return term is not None and term.kind == "call" and term.token.text in _CHOICES


def _stands_for_values(statement: Statement) -> bool:
    keyword = statement.keyword
    return keyword == "param" or (keyword in ("let", "report") and not statement.random)


def _given(law: Law, known: Mapping[str, Node]) -> Law:
    if not known:
        return law
    if isinstance(law, Node):
        return substitute(law, known)
    return law.map(lambda node: substitute(node, known))
