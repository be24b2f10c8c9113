"""Maps between a continuous prior's support and the whole real line.

| Support | Map to the line |
| --- | --- |
| above a bound, or below one | the logarithm |
| `beta`, or any other between two bounds | the logit |
| `uniform`, or `von_mises` within pi of its mean | the probit: a uniform becomes N(0, 1) |

A finite number always maps to a finite one, and `from_real` never gives an end of the support.
A discrete distribution raises ValueError.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from smc_core.distributions import is_circular, support, unmodified
from smc_core.distributions.law import Distribution
from smc_core.distributions.terms import HUGE, LOG_ROOT_TWO_PI, TINY
from smc_core.graph.functions import (
    clip,
    equal,
    exp,
    log,
    logistic,
    maximum,
    minimum,
    ratio,
    softplus,
    square,
    where,
    wrap,
)
from smc_core.graph.nodes import ONE, ZERO, Node, apply, constant

_LOG_HUGE = math.log(HUGE)
#: The largest logit whose probability is below 1.
_LOGIT_LIMIT = 36.0


class _Line:
    #: The z below and above which `from_real` is constant, because floats go no further.
    ends: ClassVar[tuple[float, ...]] = ()

    def to_real(self, x: Node) -> Node:
        return x

    def from_real(self, z: Node) -> Node:
        return z

    def log_jacobian(self, z: Node) -> Node:
        return ZERO


@dataclass
class _Logarithm(_Line):
    ends = (-_LOG_HUGE, _LOG_HUGE)
    low: Node

    def to_real(self, x: Node) -> Node:
        return clip(log(x - self.low), -_LOG_HUGE, _LOG_HUGE)

    def from_real(self, z: Node) -> Node:
        excess = exp(clip(z, -_LOG_HUGE, _LOG_HUGE))
        return excess if self.low is ZERO else self.low + maximum(excess, _margin(self.low))

    def log_jacobian(self, z: Node) -> Node:
        # z, but decreasing beyond the clip in `from_real`, so that a density of z stays proper.
        return minimum(z, 2 * _LOG_HUGE - z)


class _Mirrored(_Logarithm):
    """For values below the bound -`low`: z = -log(-low - x), which rises with x."""

    def to_real(self, x: Node) -> Node:
        return -super().to_real(-x)

    def from_real(self, z: Node) -> Node:
        return -super().from_real(-z)

    def log_jacobian(self, z: Node) -> Node:
        return super().log_jacobian(-z)


@dataclass
class _Logit(_Line):
    ends = (-_LOG_HUGE, _LOGIT_LIMIT)
    low: Node
    high: Node

    def to_real(self, x: Node) -> Node:
        return clip(log(x - self.low) - log(self.high - x), -_LOG_HUGE, _LOGIT_LIMIT + 1)

    def from_real(self, z: Node) -> Node:
        share = logistic(clip(z, -_LOG_HUGE, _LOGIT_LIMIT))
        if self.low is ZERO and self.high is ONE:
            return share
        return _between(self.low, self.high, share)

    def log_jacobian(self, z: Node) -> Node:
        return log(self.high - self.low) - softplus(z) - softplus(-z)


@dataclass
class _Probit(_Line):
    low: Node
    high: Node

    def to_real(self, x: Node) -> Node:
        below, above = x - self.low, self.high - x
        nearer = ratio(minimum(below, above), self.high - self.low)
        z = apply("ndtri", where(equal(nearer, 0), 2.0**-53, nearer))
        return where(below <= above, z, -z)

    def from_real(self, z: Node) -> Node:
        return _between(self.low, self.high, apply("ndtr", z))

    def log_jacobian(self, z: Node) -> Node:
        return log(self.high - self.low) - LOG_ROOT_TWO_PI - 0.5 * square(z)


class _Arc(_Probit):
    """One turn of the circle, on which a periodic density is proper."""

    def to_real(self, x: Node) -> Node:
        centre = (self.low + self.high) / 2
        return super().to_real(clip(centre + wrap(x - centre), self.low, self.high))


def _margin(bound: Node) -> Node:
    """The least step from `bound` that rounding does not undo."""
    return abs(bound) * 2.0**-52 + TINY


def _between(low: Node, high: Node, share: Node) -> Node:
    return clip(low + (high - low) * share, low + _margin(low), high - _margin(high))


def _scale(dist: Distribution) -> _Line:
    if dist.name == "uniform":
        return _Probit(*dist.args)
    if dist.name == "scaled_beta":
        return _Logit(ZERO, dist.args[2])
    if is_circular(dist):
        centre = ZERO if dist.parts else dist.args[0]
        return _Arc(centre - math.pi, centre + math.pi)
    if not is_continuous(dist):
        raise ValueError(f"a discrete {dist.name} cannot be mapped to the real line")
    low, high = _bounds(dist)
    if low.value == -math.inf:
        return _Line() if high.value == math.inf else _Mirrored(-high)
    return _Logarithm(low) if high.value == math.inf else _Logit(low, high)


def _bounds(dist: Distribution) -> tuple[Node, Node]:
    """The ends of a continuous support. Those of `truncated` may depend on other unknowns."""
    nested = unmodified(dist)
    if nested is None:
        values = support(dist)
        return constant(values.low), constant(values.high)
    _, base, (low, high) = nested
    inner_low, inner_high = base.args if base.name == "uniform" else _bounds(base)
    return maximum(low, inner_low), minimum(high, inner_high)


def is_continuous(dist: Distribution) -> bool:
    """Whether no single value has a probability of its own."""
    if nested := unmodified(dist):
        kind, base, args = nested
        is_open = kind == "censored" and all(math.isinf(bound.value) for bound in args)
        return (kind == "truncated" or is_open) and is_continuous(base)
    return all(map(is_continuous, dist.parts)) if dist.parts else not support(dist).integer


def to_real(dist: Distribution, x: Node) -> Node:
    return _scale(dist).to_real(x)


def from_real(dist: Distribution, z: Node) -> Node:
    return _scale(dist).from_real(z)


def ends(dist: Distribution) -> tuple[float, ...]:
    """The z, one negative and one positive, beyond which `from_real` is constant; or none."""
    return _scale(dist).ends


def log_jacobian(dist: Distribution, z: Node) -> Node:
    """log |d from_real / dz|: what turns the log density of x into that of z."""
    return _scale(dist).log_jacobian(z)
