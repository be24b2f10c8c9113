"""A text's `def`s: functions that are expanded where they are called."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from smc_core.language.budget import MAX_EXPANDED
from smc_core.language.declarations import check_not_reserved
from smc_core.language.ordering import dependency_order
from smc_core.language.syntax import Statement, Term


class Definition(NamedTuple):
    parameters: tuple[str, ...]
    body: Term
    #: The model's names that a call reads, through other `def`s too.
    names: frozenset[str]
    #: How many terms a call expands to, with each comprehension's body counted once.
    size: int


def definitions(statements: Mapping[str, Statement]) -> dict[str, Definition]:
    """Raises `ModelError` for recursion, and for a `def` that no model could afford to call."""
    calls = {name: each.body.calls() for name, each in statements.items() if each.body}
    places = {name: each.name for name, each in statements.items()}
    found: dict[str, Definition] = {}
    for name in dependency_order(calls, places, "; a def may not be recursive"):
        statement = statements[name]
        assert statement.body
        if name == "lookup":
            raise statement.name.error("lookup(...) cannot be defined anew; choose another name")
        parameters: list[str] = []
        for token in statement.parameters:
            if token.text not in ("t", "dt"):
                check_not_reserved(token)
            if token.text in parameters:
                raise token.error(f"'{name}' has two arguments named '{token.text}'")
            parameters.append(token.text)
        size = sum(
            1 + (found[term.token.text].size if _is_call(term, found) else 0)
            for term in statement.body.walk()
        )
        if size > MAX_EXPANDED:
            raise statement.name.error(
                f"the model is too large: '{name}' expands to over {MAX_EXPANDED:,} operations"
            )
        names = statement.body.names().difference(parameters) | _through(calls[name], found)
        found[name] = Definition(tuple(parameters), statement.body, frozenset(names), size)
    return found


def names_read(terms: Iterable[Term], defined: Mapping[str, Definition]) -> set[str]:
    """The names that `terms` read, themselves or in the `def`s that they call."""
    found: set[str] = set()
    for term in terms:
        found |= term.names() | (_through(term.calls(), defined) if defined else set())
    return found


def _is_call(term: Term, defined: Mapping[str, Definition]) -> bool:
    return term.kind == "call" and term.token.text in defined


def _through(calls: set[str], defined: Mapping[str, Definition]) -> set[str]:
    return set[str]().union(*(defined[name].names for name in calls if name in defined))
