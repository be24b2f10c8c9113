"""Further functions of the model language, with NumPy's and SciPy's meanings."""

import math
from collections.abc import Callable
from functools import partial

from smc_core.graph.functions import clip, equal, floor, square, where
from smc_core.graph.nodes import Node, apply


def sign(x: Node) -> Node:
    """-1, 0 or 1; NaN for NaN. The clip shows the range to interval arithmetic."""
    return clip(where(equal(x, x), (x > 0) - (x < 0), x), -1, 1)


def ceil(x: Node) -> Node:
    return 0 - floor(-x)


def round_half_even(x: Node) -> Node:
    """The nearest whole number, and of two the even one. No step of it is rounded."""
    below = floor(x)
    is_odd = 2 * floor(below / 2) < below
    return below + where(is_odd, x - below >= 0.5, x - below > 0.5)


def sinc(x: Node) -> Node:
    """sin(pi x) / (pi x). Near zero it is the series, whose derivatives keep their digits."""
    angle = math.pi * x
    s = square(angle)
    series = 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72)))
    return where(s < 0.004, series, apply("sin", angle) / angle)


#: Each function, and the names of its arguments.
ELEMENTARY: dict[str, tuple[Callable[..., Node], tuple[str, ...]]] = {
    **{
        name: (partial(apply, name), ("x",))
        for name in ("atan", "asin", "acos", "sinh", "cosh", "log10", "log2", "erf")
    },
    "sign": (sign, ("x",)),
    "round": (round_half_even, ("x",)),
    "ceil": (ceil, ("x",)),
    "clip": (clip, ("x", "low", "high")),
    "pow": (partial(apply, "pow"), ("x", "y")),
    "lgamma": (partial(apply, "gammaln"), ("x",)),
    "sinc": (sinc, ("x",)),
    "normal_cdf": (partial(apply, "ndtr"), ("x",)),
}
