"""What follows `~` or `=` in a statement, as a law for each element of its name."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smc_core.distributions import FAMILIES, MODIFIERS, constant_problem, modified
from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Node, symbol
from smc_core.language import near_misses
from smc_core.language.arrays import values
from smc_core.language.arrays.joint import JOINT, Vector
from smc_core.language.arrays.values import Objects, Shape, Value
from smc_core.language.budget import MAX_VARIABLES, ExpressionError
from smc_core.language.expressions import Translator, check_count, located
from smc_core.language.model import Law
from smc_core.language.operations import DISTRIBUTIONS, FUNCTION_NAMES
from smc_core.language.syntax import Statement, Term
from smc_core.language.wording import shape_of

_OF_ONE_NUMBER = {
    "factor": "but a factor is one number; write factor sum(...)",
    "update": "but one number is expected; a vector memory starts as one, such as zeros(3)",
}


class Laws(NamedTuple):
    shape: Shape
    #: By the elements' names, in row order.
    each: dict[str, Law]
    #: In a joint distribution, the earlier elements on which each is conditional.
    conditions: dict[str, tuple[str, ...]]


def laws_of(translator: Translator, statement: Statement, size: Shape | None) -> Laws:
    """`size` is the name's shape, if that is known from elsewhere than the statement's body."""
    body, name = statement.body, statement.name.text
    assert body
    reader = _Reader(translator, statement, size)
    laws = reader.distribution(body) if statement.random else translator.value(body)
    with located(body.token):
        if size == () and values.shape(laws) and statement.keyword in _OF_ONE_NUMBER:
            raise ExpressionError(
                f"this gives {shape_of(values.shape(laws))}, {_OF_ONE_NUMBER[statement.keyword]}"
            )
        size = fitted(name, values.shape(laws), size)
        _check_few(size)
        each = values.spread(laws, size).ravel().tolist()
        translator.budget.read([[law] if isinstance(law, Node) else law.nodes() for law in each])
    return Laws(
        size, dict(zip(values.element_names(name, size), each, strict=True)), reader.earlier
    )


def fitted(name: str, found: Shape, size: Shape | None) -> Shape:
    """The shape of `name`, whose right side has the shape `found`."""
    if size is None:
        if 0 in found:
            raise ExpressionError(f"'{name}' would be empty, with shape {found}")
        return found
    aligned = zip(found[::-1], size[::-1], strict=False)
    if len(found) > len(size) or any(own not in (1, wanted) for own, wanted in aligned):
        advice = f"; give its size where it starts, as in '{name}{list(found)}'" * (not size)
        raise ExpressionError(
            f"'{name}' {'has' if size else 'is'} {shape_of(size)}, but this gives "
            f"{shape_of(found)}{advice}"
        )
    return size


class _Reader:
    """Reads one statement's distribution, as an array of them. Its shape may be ()."""

    def __init__(self, translator: Translator, statement: Statement, size: Shape | None) -> None:
        self._translator, self._budget, self._size = translator, translator.budget, size
        self._name, self._keyword = statement.name.text, statement.keyword
        self.earlier: dict[str, tuple[str, ...]] = {}

    def distribution(self, term: Term, inside: str = "") -> Objects:
        """The call `term`, with its constant arguments checked. It stands `inside` another."""
        token, name = term.token, term.token.text
        is_function = name in FUNCTION_NAMES or name in self._translator.definitions
        if term.kind != "call" or (is_function and name not in DISTRIBUTIONS):
            raise token.error(
                "expected one distribution, such as normal(0, 1); "
                "arithmetic goes inside its arguments, and a fixed value follows '='"
            )
        if name not in DISTRIBUTIONS:
            advice = near_misses.for_distribution(name, DISTRIBUTIONS)
            raise token.error(f"unknown distribution '{name}'{advice}")
        with located(token):
            self._budget.write(len(term.args))
            if name in JOINT:
                return self._joint(term, inside)
            if name in MODIFIERS:
                return self._modified(term)
            if name == "when":
                return self._when(term, inside)
            if name == "mixture":
                return self._mixture(term)
            return self._family(term, inside)

    def _values(self, terms: Sequence[Term]) -> list[Value]:
        return [self._translator.value(term) for term in terms]

    def _each(self, build: Callable[..., Law], args: Sequence[Value]) -> Objects:
        _check_few(values.common_shape(map(values.shape, args)))
        return values.each_of(self._budget, build, args)

    def _family(self, term: Term, inside: str) -> Objects:
        name, places = term.token.text, term.args
        check_count(term, FAMILIES[name].arguments or ("p0",), variadic=name == "categorical")
        args = self._values(places)
        if name == "categorical" and len(args) == 1 and not isinstance(p := args[0], Node):
            if not p.size:
                raise ExpressionError("categorical's probabilities are an empty array")
            args, places = list(np.moveaxis(p, -1, 0)), places * p.shape[-1]
        may_be_certain = name == "normal" and not inside and self._keyword in ("report", "observe")

        def build(*nodes: Node) -> Distribution:
            law = Distribution(name, nodes)
            return law if may_be_certain and nodes[1].value == 0 else _checked(law, places)

        return self._each(build, args)

    def _mixture(self, term: Term) -> Objects:
        if not term.args or len(term.args) % 2:
            raise ExpressionError("mixture takes pairs: mixture(w1, DIST1, w2, DIST2, ...)")
        weights = self._values(term.args[::2])
        parts = [self.distribution(each, "mixture") for each in term.args[1::2]]

        def build(*own: Any) -> Distribution:
            law = Distribution("mixture", own[: len(parts)], own[len(parts) :])
            return _checked(law, term.args[::2])

        return self._each(build, [*weights, *parts])

    def _when(self, term: Term, inside: str) -> Objects:
        if inside or self._keyword != "observe":
            raise ExpressionError("when(...) stands only at the start of an observe's distribution")
        check_count(term, ("condition", "DIST"))

        def build(condition: Node, law: Distribution) -> Distribution:
            if law.name == "when":
                condition, law = condition * law.args[0], law.parts[0]
            return Distribution("when", (condition,), (law,))

        condition = self._translator.value(term.args[0])
        laws = self.distribution(term.args[1], "when")
        if self.earlier and values.shape(condition):
            raise ExpressionError("the condition of a vector's distribution must be one number")
        return self._each(build, [condition, laws])

    def _modified(self, term: Term) -> Objects:
        name = term.token.text
        check_count(term, ("DIST", *MODIFIERS[name]))
        args = [self.distribution(term.args[0], name), *self._values(term.args[1:])]
        return self._each(lambda *own: _checked(modified(name, *own), term.args), args)

    def _joint(self, term: Term, inside: str) -> Objects:
        """The last axis is the vector's. Along any before it, the vectors are independent."""
        name, joint = term.token.text, JOINT[term.token.text]
        if inside not in ("", "when"):
            advice = "; draw 'let k ~ categorical(...)', and index its arguments by k"
            raise ExpressionError(
                f"{inside}(...) takes distributions of one number, and {name} is of a vector"
                + advice * (inside == "mixture")
            )
        check_count(term, joint.arguments)
        args = [values.as_array(each) for each in self._values(term.args)]
        if name == "mvnormal" and not args[0].ndim and args[1].ndim:
            args[0] = values.spread(args[0], args[1].shape[-1:])
        size = fitted(self._name, self._joint_shape(term, args), self._size)
        _check_few(size)
        if size[-1] != args[joint.ranks.index(1)].shape[-1]:
            raise ExpressionError(f"'{self._name}' has shape {size}, but this gives shape (1,)")
        names = values.packed(values.element_names(self._name, size), size)
        laws: list[Law] = []
        for at in np.ndindex(size[:-1]):
            own = [
                values.as_value(values.spread(arg, size[:-1] + size[-1:] * rank)[at])
                for arg, rank in zip(args, joint.ranks, strict=True)
            ]
            row = names[at].tolist()
            vector = Vector([symbol(each) for each in row], self._keyword == "observe")
            laws += joint.chain(self._budget, vector, *own)
            self.earlier |= {each: tuple(row[:j]) for j, each in enumerate(row)}
        return values.packed(laws, size)

    def _joint_shape(self, term: Term, args: Sequence[Objects]) -> Shape:
        name, joint = term.token.text, JOINT[term.token.text]
        vector = joint.ranks.index(1)
        length = args[vector].shape[-1:]
        for arg, rank, label, place in zip(
            args, joint.ranks, joint.arguments, term.args, strict=True
        ):
            if rank and (not length or not arg.size or arg.shape[-rank:] != length * rank):
                kind = "a vector" if rank == 1 else "a square matrix"
                if rank == 2 and args[vector].ndim:
                    kind += f" to suit its {joint.arguments[vector]}, of shape {args[vector].shape}"
                raise place.token.error(
                    f"{name}'s {label} must be {kind}; found {shape_of(arg.shape)}"
                )
        batches = (
            arg.shape[: arg.ndim - rank] for arg, rank in zip(args, joint.ranks, strict=True)
        )
        return values.common_shape(batches) + length


def _checked(law: Distribution, places: Sequence[Term]) -> Distribution:
    if problem := constant_problem(law):
        raise places[problem[0]].token.error(problem[1])
    return law


def _check_few(size: Shape) -> None:
    if math.prod(size) > MAX_VARIABLES:
        raise ExpressionError(
            f"a model has at most {MAX_VARIABLES:,} variables, counting each element; this has "
            f"shape {size}"
        )
