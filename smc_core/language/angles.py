"""Texts that are valid but treat an angle wrongly: as a point on a line, or in degrees."""

import math
from collections.abc import Iterator
from itertools import compress

from smc_core.distributions import is_circular
from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Combination, Node, ordered, rebuild, symbols
from smc_core.graph.structure import NotLinearError, slopes
from smc_core.language.model import Model

#: A turn, and room for rounding. A larger angle is probably in degrees.
MOST_RADIANS = 2 * math.pi + 0.1
#: Which argument is the centre, in the distributions on a line that have one.
_CENTRE = {"normal": 0, "laplace": 0, "cauchy": 0, "student_t": 1}


def warnings(model: Model) -> list[str]:
    """What can be said before any reading, as sentences for a plan."""
    found = [*read_on_a_line(model).values(), *_constants_in_degrees(model)]
    return [f"Warning: {each}." for each in found[:5]]


def read_on_a_line(model: Model) -> dict[str, str]:
    """What to say of each channel whose centre is linear in an `angle`, wrapped or not."""
    found = {}
    for channel, law in model.observations.items() if model.angles else ():
        for centre in map(_unwrapped, _centres(law)):
            for angle in sorted(symbols(centre) & model.angles):
                if slope := _slope(centre, angle):
                    found[channel] = (
                        f"'{channel}' reads the angle '{angle}' on a line, so readings on both "
                        f"sides of the cut average to the opposite direction; {_remedy(slope)}. If "
                        "the readings never wrap, leave out `angle`"
                    )
    return found


def _remedy(slope: float) -> str:
    if abs(slope) == 1:
        return "write von_mises(mean, 1 / sd^2) in place of normal(mean, sd)"
    return f"write circular_t(30, mean, sd, {2 * math.pi * abs(slope):.6g}) for normal(mean, sd)"


def cut_at_pi(model: Model) -> list[str]:
    """The channels on a line whose centre is an `atan2` or a `wrap`. They may never cross it."""
    return [name for name, law in model.observations.items() if any(map(_is_cut, _centres(law)))]


def across_the_cut(channel: str) -> str:
    return (
        f"'{channel}' is over pi from its prediction, so it has probably crossed the cut at pi, "
        f"which its distribution takes for a huge error; {_remedy(1)}"
    )


def in_radians(model: Model) -> list[str]:
    return [name for name, law in model.observations.items() if is_circular(law)]


def reading_in_degrees(channel: str, value: float) -> str:
    return (
        f"'{channel}' was {value:.6g}, over a whole turn, but von_mises takes radians; if it is in "
        "degrees, send it times pi / 180, or write circular_t(30, mean, sd, 360)"
    )


def _constants_in_degrees(model: Model) -> Iterator[str]:
    for group in (model.params, model.init, model.transition, model.observations):
        for name, law in group.items():
            is_start = group is model.init and name in model.angles
            if isinstance(law, Node):
                places = [law] if is_start else []
            else:
                places = [each.args[0] for each in _leaves(law) if each.name == "von_mises"]
                places += (law.args if law.name == "uniform" else _centres(law)) if is_start else ()
            for value in [n.value for n in places if MOST_RADIANS < abs(n.value) < math.inf][:1]:
                yield (
                    f"'{name}' is in radians, but is given {value:.6g}, over a whole turn; if that "
                    f"is in degrees, write {value:.6g} * pi / 180"
                )


def _leaves(law: Distribution) -> list[Distribution]:
    return [leaf for part in law.parts for leaf in _leaves(part)] or [law]


def _centres(law: Distribution) -> list[Node]:
    return [each.args[_CENTRE[each.name]] for each in _leaves(law) if each.name in _CENTRE]


def _is_turns(node: Node) -> bool:
    """Whether this is what `wrap` subtracts: 2 pi floor(...)."""
    return node.op == "mul" and node.args[0].value == 2 * math.pi and node.args[1].op == "floor"


def _is_cut(centre: Node) -> bool:
    pending = [centre]
    for _ in range(16):
        if not pending:
            break
        node = pending.pop()
        if node.op == "atan2" or _is_turns(node):
            return True
        if isinstance(node, Combination):
            pending += compress(node.operands, [each == 1 for each in node.coefficients])
        elif node.op in ("add", "sub"):
            pending += node.args
    return False


def _unwrapped(root: Node) -> Node:
    """`root` with each `wrap(x)` and `x % period` as x."""
    new: dict[Node, Node] = {}
    for node in ordered([root]):
        args = tuple(new[arg] for arg in node.args)
        is_wrap = node.op == "mod" or (node.op == "sub" and _is_turns(node.args[1]))
        new[node] = args[0] if is_wrap else rebuild(node, args)
    return new[root]


def _slope(centre: Node, angle: str) -> float:
    """The constant slope of `centre` in `angle`, or 0 if it has none."""
    try:
        slope = slopes(centre, {angle}).get(angle)
    except NotLinearError:
        return 0.0
    return slope.value if slope is not None and slope.is_constant else 0.0
