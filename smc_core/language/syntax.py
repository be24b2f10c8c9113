"""What the parser produces: statements and expression trees, with no meaning attached yet."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from smc_core.language.tokens import Token


class Term(NamedTuple):
    """An expression. `kind` is one of:

    - `number`, `name`: the token itself
    - `call`: the token names a function or distribution, applied to `args`
    - `index`: `args[0]` is an array, the others pick from it, and `operators[0]` is the `[`
    - `slice`: an index `start:stop:step`, of which a part may be of the kind `omitted`
    - `list`: an array of the `args`
    - `for`: an array of `args[0]`, with the name `operators[0]` for each item of `args[1]`
    - `data`: the array of numbers in `data`, which came from a config
    - `prefix`: the token is an operator on `args[0]`
    - `chain`: `args` joined left to right by `operators`, so that a long sum is not deep
    """

    kind: str
    token: Token
    args: tuple[Term, ...] = ()
    operators: tuple[Token, ...] = ()
    data: Any = None

    def walk(self) -> Iterator[Term]:
        """This term and every one inside it."""
        pending = [self]
        while pending:
            yield (term := pending.pop())
            pending += reversed(term.args)

    def names(self) -> set[str]:
        """The names that are read, with `prev(x)` as such. A comprehension's own is left out."""
        if self.kind == "name":
            return {self.token.text}
        if self.kind == "for":
            return (self.args[0].names() - {self.operators[0].text}) | self.args[1].names()
        called = self.token.text if self.kind == "call" and self.args else ""
        found = set[str]().union(*[arg.names() for arg in self.args[called == "lookup" :]])
        if called == "prev":
            state = self.args[0].token.text
            return (found - {state}) | {f"prev({state})"}
        return found

    def calls(self) -> set[str]:
        return {term.token.text for term in self.walk() if term.kind == "call"}


class Statement(NamedTuple):
    """`keyword name ~ body`, `keyword name = body`, or just `keyword name`."""

    keyword: str
    name: Token
    random: bool = False
    body: Term | None = None
    #: What stands in brackets after the name: sizes; or in `update` and `angle`, indices.
    subscript: tuple[Term, ...] = ()
    #: The names of a `def`'s arguments.
    parameters: tuple[Token, ...] = ()
    #: The array's own statement, if a config's `params` replaced it. It gives the shape.
    replaced: Statement | None = None
    #: A config's `params` for single elements, each as the statement `param x[i] = ...`.
    elements: tuple[Statement, ...] = ()

    def terms(self) -> list[Term]:
        """Every expression that it holds."""
        inner = [*self.elements, self.replaced] if self.replaced else self.elements
        own = [*self.subscript, self.body] if self.body else self.subscript
        return [*own, *(term for each in inner for term in each.terms())]
