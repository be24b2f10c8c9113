"""`observe event ~ change_points(...)`: a whole model in one statement, with its own sampler."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Node, constant
from smc_core.language.model import Model
from smc_core.language.syntax import Statement

#: Each argument, and the range in which the sampler's arithmetic holds. The last may be left out.
ARGUMENTS = {
    "change_rate": (1e-30, 1e30),
    "steadiness": (0.1, 1e6),
    "first_shape": (0.01, 1e6),
    "first_mean": (1e-30, 1e30),
    "jump_variance": (0, 1e30),
}


def observes_events(statement: Statement) -> bool:
    body = statement.body
    called = body is not None and body.kind == "call" and body.token.text == "change_points"
    return called and statement.keyword == "observe"


def check_alone(statement: Statement, statements: Sequence[Statement]) -> None:
    for other in statements:
        if other is not statement and (other.random or other.keyword not in ("param", "let")):
            raise other.name.error(
                f"beside change_points(...) a model has only fixed numbers, and "
                f"'{other.name.text}' is not one"
            )


def events_model(statement: Statement, args: Sequence[Node], constants: dict[str, float]) -> Model:
    """The model of `observe NAME ~ change_points(*args)`: one channel, of 0 or 1, and no state.

    Raises `ModelError` unless each argument is a constant within its range in `ARGUMENTS`.
    """
    body = statement.body
    assert body
    *required, optional = ARGUMENTS
    if len(args) not in (len(required), len(ARGUMENTS)):
        raise body.token.error(
            f"change_points({', '.join(required)}) takes 4 arguments, or 5 with {optional}; "
            f"found {len(args)}"
        )
    for term, node, (name, (low, high)) in zip(body.args, args, ARGUMENTS.items(), strict=False):
        if not low <= node.value <= high:
            found = f", not {node.value:g}" if node.is_constant else ""
            raise term.token.error(f"{name} must be a constant from {low:g} to {high:g}{found}")
    # The channel's law only says which values a reading may have: 1 for an event, 0 for none.
    channel = {statement.name.text: Distribution("bernoulli", (constant(0.5),))}
    empty = Model({}, constants, {}, (), {}, {}, channel, {}, {}, frozenset(), np.empty(0))
    return replace(empty, change_points=tuple(node.value for node in args))
