"""`ode`, `total`, and `prev` in a channel, each written as ordinary states."""

import math
from collections.abc import Mapping
from dataclasses import replace

from smc_core.distributions.law import Distribution
from smc_core.graph.functions import equal, guard, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, rewrite, substitute, symbol, symbols
from smc_core.language.model import READING_TIME, Model, hidden, previous

DEFAULT_SUBSTEPS = 4
#: The state that is 1 at a reading, and 0 after a transition that ends short of one.
_AT_READING = hidden("at a reading")


def runge_kutta(derivatives: Mapping[str, Node], substeps: int) -> dict[str, Node]:
    """The states at `t`, from `prev` of them at `t - dt`, by classical steps of h = dt / substeps.

    k1 = f(x, s)                    k2 = f(x + h k1 / 2, s + h / 2)
    k3 = f(x + h k2 / 2, s + h / 2)   k4 = f(x + h k3, s + h)
    x <- x + h (k1 + 2 k2 + 2 k3 + k4) / 6
    """
    names, formulas = list(derivatives), list(derivatives.values())
    t, h = symbol("t"), symbol("dt") / substeps
    x = [symbol(previous(name)) for name in names]

    def slopes(steps_left: float, length: Node, along: list[Node]) -> list[Node]:
        point = {name: at + length * k for name, at, k in zip(names, x, along, strict=True)}
        return rewrite(formulas, point | {"t": t - steps_left * h})

    for left in range(substeps, 0, -1):
        k1 = slopes(left, ZERO, x)
        k2 = slopes(left - 0.5, h / 2, k1)
        k3 = slopes(left - 0.5, h / 2, k2)
        k4 = slopes(left - 1, h, k3)
        stages = zip(x, k1, k2, k3, k4, strict=True)
        x = [at + h / 6 * (a + d + 2 * (b + c)) for at, a, b, c, d in stages]
    return dict(zip(names, x, strict=True))


def summed(name: str, term: Node) -> Node:
    """The transition of `total name = term`, in a model that is given `with_reading_flag`."""
    return where(symbol(previous(_AT_READING)), 0, symbol(previous(name))) + term


def with_reading_flag(model: Model) -> Model:
    return replace(
        model,
        inputs=model.inputs | {READING_TIME: 0.0},
        states=(*model.states, _AT_READING),
        init=model.init | {_AT_READING: ONE},
        transition=model.transition | {_AT_READING: equal(symbol("t"), symbol(READING_TIME))},
    )


def with_copies(model: Model) -> Model:
    """Keep each `prev(x)` that a channel reads in a hidden state, which starts as x itself."""
    read = symbols(*(node for law in model.observations.values() for node in law.nodes()))
    copies = {name: hidden(f"previous {name}") for name in model.states if previous(name) in read}
    kept = {previous(name): symbol(copy) for name, copy in copies.items()}
    return replace(
        model,
        states=(*model.states, *copies.values()),
        init=model.init | {copy: symbol(name) for name, copy in copies.items()},
        transition=model.transition | {c: symbol(previous(name)) for name, c in copies.items()},
        observations={
            name: law.map(lambda node: substitute(node, kept))
            for name, law in model.observations.items()
        },
    )


def safe_when_missing(law: Distribution, channels: tuple[str, ...]) -> Distribution:
    """`law`, with finite slopes in a normal mean even where one of `channels` is missing.

    The Kalman update switches a missing reading off by a factor of 0, which a NaN would survive.
    """
    if law.name != "normal":
        parts = tuple(safe_when_missing(part, channels) for part in law.parts)
        return replace(law, parts=parts)
    readings = [symbol(name) for name in channels]
    filled = {each.label: where(abs(each) < math.inf, each, 1) for each in readings}
    mean = substitute(law.args[0], filled) + guard(ZERO, total(readings))
    return Distribution("normal", (mean, law.args[1]))
