"""A config's `params`, applied by rewriting the `param` statements that they name."""

import math
from collections.abc import Mapping
from numbers import Real

from smc_core.errors import ConfigError
from smc_core.language.parser import parse_expression
from smc_core.language.syntax import Statement, Term
from smc_core.language.tokens import Token
from smc_core.language.wording import pointer, shown, suggestion


def override(statements: list[Statement], params: Mapping[str, float | str]) -> list[Statement]:
    """The statements, with each `param` that `params` names replaced.

    A number fixes the parameter, and a text such as "uniform(0, 1)" becomes its prior. Any other
    value, or a name that is not a parameter, raises `ConfigError`.
    """
    declared = [statement.name.text for statement in statements if statement.keyword == "param"]
    for name in params:
        if name not in declared:
            advice = suggestion(name, declared, "parameters")
            raise ConfigError(
                f"the model has no parameter {shown(name)}{advice}", pointer=pointer("params", name)
            )
    return [
        _rewritten(statement, params[statement.name.text])
        if statement.keyword == "param" and statement.name.text in params
        else statement
        for statement in statements
    ]


def is_given(name: str, statements: list[Statement]) -> bool:
    """Whether the text reads `name` and does not declare it."""
    terms = [term for each in statements for term in (each.body, each.subscript) if term]
    reads = any(token.text == name for term in terms for token in term.names())
    return reads and all(each.name.text != name for each in statements)


def checked_cadence(value: object) -> float:
    if isinstance(value, int | float) and (value == 0 or 1e-12 <= value <= 1e15):
        return float(value)
    raise ConfigError(
        "'cadence' is the usual time between readings, from 1e-12 to 1e15, or 0 for none; "
        f"found {shown(value)}",
        pointer=pointer("params", "cadence"),
    )


def _rewritten(statement: Statement, value: object) -> Statement:
    name = statement.name.text
    where = pointer("params", name)
    if isinstance(value, str):
        prior = parse_expression(value, where)
        if prior.kind == "call":
            return statement._replace(random=True, body=prior)
    elif isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = Term("number", Token("number", repr(float(value)), 1, 1, where))
        return statement._replace(random=False, body=number)
    raise ConfigError(
        f"'{name}' takes a finite number, which fixes it, or a prior such as \"uniform(0, 1)\"; "
        f"found {shown(value)}",
        pointer=where,
    )
