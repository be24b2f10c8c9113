"""Draw regression coefficients from their normal law, which a prior may cut off at bounds.

The law is given by the rows of an upper triangular factor [T | r]: T b - r is standard normal.
"""

import math
from collections.abc import Sequence

from smc_core.distributions import Distribution, support
from smc_core.graph import noise
from smc_core.graph.functions import clip, exp, log, sqrt, square, total, where
from smc_core.graph.matrices import Matrix, inner
from smc_core.graph.nodes import ONE, ZERO, Node, apply


def prior_factor(priors: Sequence[Distribution]) -> Matrix:
    """[T | r] of P independent priors: T = diag(1 / sd), r = mean / sd, and 0 for a uniform."""
    factor = []
    for i, prior in enumerate(priors):
        mean = prior.args[0] if prior.name == "normal" else ZERO
        scale = ZERO if prior.name == "uniform" else 1 / prior.args[-1]
        factor.append([scale, *[ZERO] * (len(priors) - i - 1), mean * scale])
    return factor


def residuals(factor: Matrix, values: Sequence[Node]) -> list[Node]:
    """r - T b, for the coefficients b in `values`."""
    return [row[-1] - inner(row[:-1], values[i:]) for i, row in enumerate(factor)]


def log_density(factor: Matrix, values: Sequence[Node]) -> Node:
    """log det T - |r - T b|^2 / 2: the log density of unbounded b, up to a constant."""
    misfit = total(map(square, residuals(factor, values)))
    return total(log(row[0]) for row in factor) - 0.5 * misfit


def draw(
    factor: Matrix, priors: Sequence[Distribution], current: Sequence[Node], label: str
) -> list[Node]:
    """b = T^-1 (r + e), with e ~ normal(0, I), shape (P,), if that is within the priors' bounds.

    Otherwise it is one Gibbs sweep of truncated normals from `current`. The chance of falling
    within does not depend on `current`, so the truncated law is left invariant.
    """
    joint: list[Node] = []
    for i, row in reversed(list(enumerate(factor))):
        joint.insert(0, (row[-1] + noise.normal(f"{label} {i}") - inner(row[1:-1], joint)) / row[0])
    bounds = [(support(prior).low, support(prior).high) for prior in priors]
    inside = ONE
    for value, (low, high) in zip(joint, bounds, strict=True):
        if math.isfinite(low):
            inside *= (value > low) * (value < high)
    swept = list(current)
    for j, (low, high) in enumerate(bounds if inside is not ONE else ()):
        column = [row[j - i] for i, row in enumerate(factor[: j + 1])]
        precision = inner(column, column)
        mean = swept[j] + inner(column, residuals(factor, swept)) / precision
        # NaN makes the slow functions return at once for the particles that need no sweep.
        mean = where(inside, math.nan, mean)
        swept[j] = _between(mean, 1 / sqrt(precision), low, high, noise.uniform(f"{label} {j}"))
    return [where(inside, a, b) for a, b in zip(joint, swept, strict=True)]


def _between(mean: Node, sd: Node, low: float, high: float, u: Node) -> Node:
    """A truncated normal by inversion, in logarithms and on the side where the tail is exact."""
    side = where(mean < low, -1, 1)
    ends = [apply("log_ndtr", side * (end - mean) / sd) for end in (low, high)]
    small, large = apply("min", *ends), apply("max", *ends)
    z = apply("ndtri_exp", large + log(u + (1 - u) * exp(small - large)))
    value = clip(mean + side * sd * z, low, high)
    if math.isinf(high - low):
        return value
    return where(sd < 1e5 * (high - low), value, low + (high - low) * u)
