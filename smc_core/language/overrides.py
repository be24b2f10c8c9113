"""A config's `params`, applied by rewriting the `param` statements that they name."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from smc_core.errors import ConfigError
from smc_core.language.parser import parse_expression
from smc_core.language.syntax import Statement, Term
from smc_core.language.tokens import Token
from smc_core.language.wording import pointer, shown, suggestion

_ELEMENT = re.compile(r"(.+?)\[([0-9]{1,9}(?:, ?[0-9]{1,9})*)\]")
#: A text has arrays only if it has one of these, or a size after a name.
_MAKES_ARRAYS = ("list", "for", "zeros", "ones", "eye", "range", "concat", "cumsum")


def override(statements: list[Statement], params: Mapping[str, Any]) -> list[Statement]:
    """The statements, with each `param` or element that `params` names replaced.

    A number or an array fixes the parameter, and a text such as "uniform(0, 1)" becomes its prior.
    Any other value, or a name that is not a parameter, raises `ConfigError`.
    """
    declared = {each.name.text: each for each in statements if each.keyword == "param"}
    has_arrays = bool(params) and _has_arrays(statements)
    # Sorted, so that a config gives one program whatever became of its keys' order.
    for key in sorted(params, key=str):
        element = _ELEMENT.fullmatch(key) if isinstance(key, str) else None
        name, where = element[1] if element else key, pointer("params", key)
        if name not in declared:
            advice = suggestion(name, declared, "parameters")
            raise ConfigError(f"the model has no parameter {shown(name)}{advice}", pointer=where)
        own = declared[name]
        random, body = _body(key, params[key], where)
        if element:
            place = Token("name", name, 1, 1, where)
            indices = [place._replace(text=str(int(each))) for each in element[2].split(",")]
            new = Statement("param", place, random, body, tuple(Term("number", i) for i in indices))
            declared[name] = own._replace(elements=(*own.elements, new))
        else:
            replaced = own if has_arrays and body.kind != "data" and not own.subscript else None
            declared[name] = own._replace(random=random, body=body, replaced=replaced)
    return [
        declared[each.name.text]._replace(name=each.name) if each.keyword == "param" else each
        for each in statements
    ]


def _has_arrays(statements: list[Statement]) -> bool:
    terms = (term for each in statements for root in each.terms() for term in root.walk())
    kinds = {term.token.text if term.kind == "call" else term.kind for term in terms}
    sized = any(each.subscript for each in statements if each.keyword == "param")
    return sized or not kinds.isdisjoint(_MAKES_ARRAYS)


def is_given(name: str, statements: list[Statement]) -> bool:
    """Whether the text reads `name` and does not declare it."""
    if any(each.name.text == name and each.keyword != "def" for each in statements):
        return False
    return any(
        name in term.names()
        for each in statements
        if all(token.text != name for token in each.parameters)
        for term in each.terms()
    )


def checked_cadence(value: object) -> float:
    if isinstance(value, int | float) and (value == 0 or 1e-12 <= value <= 1e15):
        return float(value)
    raise ConfigError(
        "'cadence' is the usual time between readings, from 1e-12 to 1e15, or 0 for none; "
        f"found {shown(value)}",
        pointer=pointer("params", "cadence"),
    )


def _body(key: str, value: object, where: str) -> tuple[bool, Term]:
    """Whether `value` is a prior, and its term."""
    if isinstance(value, str):
        prior = parse_expression(value, where)
        if prior.kind == "call":
            return True, prior
    elif isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return False, Term("number", Token("number", repr(float(value)), 1, 1, where))
    elif isinstance(value, list | np.ndarray):
        return False, Term("data", Token("sign", "[", 1, 1, where), data=np.array(value, float))
    raise ConfigError(
        f"'{key}' takes a finite number or an array, which fixes it, or a prior such as "
        f'"uniform(0, 1)"; found {shown(value)}',
        pointer=where,
    )
