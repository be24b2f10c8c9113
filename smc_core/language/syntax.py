"""What the parser produces: statements and expression trees, with no meaning attached yet."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from smc_core.language.tokens import Token


class Term(NamedTuple):
    """An expression. `kind` is one of:

    - `number`, `name`: the token itself
    - `call`: the token names a function or distribution, applied to `args`
    - `index`: the token names an array, `args[0]` picks a cell, and `operators[0]` is the `[`
    - `prefix`: the token is an operator on `args[0]`
    - `chain`: `args` joined left to right by `operators`, so that a long sum is not deep
    """

    kind: str
    token: Token
    args: tuple[Term, ...] = ()
    operators: tuple[Token, ...] = ()

    def names(self) -> Iterator[Token]:
        """The names that are read as values: not a table's, nor a state's inside `prev`."""
        if self.kind == "name":
            yield self.token
        skipped = self.kind == "call" and self.token.text in ("lookup", "prev")
        for arg in self.args[skipped:]:
            yield from arg.names()


class Statement(NamedTuple):
    """`keyword name ~ body`, `keyword name = body`, or just `keyword name`."""

    keyword: str
    name: Token
    random: bool = False
    body: Term | None = None
    #: In `memory m[size]` and `update m[i]`, what stands in the brackets.
    subscript: Term | None = None
