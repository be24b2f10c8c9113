"""Laplace's approximation of a reading: its log density as a quadratic in the states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from smc_core.graph import collective
from smc_core.graph.derivatives import gradient
from smc_core.graph.functions import log, maximum, minimum, sqrt, total, where
from smc_core.graph.matrices import Matrix, cholesky, inner, reciprocal, solve_lower, solve_upper
from smc_core.graph.nodes import ZERO, Node, rewrite, substitute
from smc_core.methods.cloud_moments import moments
from smc_core.methods.interface import Cloud

_ITERATIONS = 4
_LENGTHS = (1, 1 / 4, 1 / 16, 1 / 128, 1 / 2048)


@dataclass
class Quadratic:
    """The function `slope @ x - x @ curvature @ x / 2`."""

    slope: list[Node]
    curvature: Matrix

    def __add__(self, other: Quadratic) -> Quadratic:
        rows = zip([self.slope, *self.curvature], [other.slope, *other.curvature], strict=True)
        slope, *curvature = ([a + b for a, b in zip(*pair, strict=True)] for pair in rows)
        return Quadratic(slope, curvature)

    def through(self, matrix: Matrix) -> Quadratic:
        """As a function of y, where x = matrix @ y."""
        columns = list(zip(*matrix, strict=True))
        bent = [[inner(row, column) for row in self.curvature] for column in columns]
        return Quadratic([inner(self.slope, column) for column in columns], _gram(columns, bent))

    def shifted(self, offset: Sequence[Node]) -> Quadratic:
        """As a function of y, where x = y + offset, up to a constant."""
        pairs = zip(self.slope, self.curvature, strict=True)
        return Quadratic([each - inner(row, offset) for each, row in pairs], self.curvature)

    def less(self, rows: Matrix, target: Sequence[Node]) -> Quadratic:
        """Without the term -|rows.T @ x - target|^2 / 2."""
        curvature = [[-each for each in row] for row in _gram(rows, rows)]
        return self + Quadratic([-inner(row, target) for row in rows], curvature)

    def noise_factor(self) -> Matrix:
        """The Cholesky factor of the precision, when x is standard normal beforehand."""
        return cholesky([[*row[:i], row[i] + 1] for i, row in enumerate(self.curvature)])


def _gram(left: Sequence[Sequence[Node]], right: Sequence[Sequence[Node]]) -> Matrix:
    """All inner products, for vectors that are known to give a symmetric matrix."""
    indices = range(len(left))
    return [[inner(left[max(i, j)], right[min(i, j)]) for j in indices] for i in indices]


class LaplaceApproximation:
    """A reading's log density l(x), as a function of the D states x.

    `log_density` reads the symbols `states`, and others that each call binds as well.
    """

    def __init__(self, states: Sequence[str], log_density: Node) -> None:
        self._states, self._log_density = states, log_density
        slope = gradient(log_density, states)
        curvature = _concave([gradient(-each, states[: i + 1]) for i, each in enumerate(slope)])
        numbers = [*slope, *(each for row in curvature for each in row)]
        usable = abs(total(numbers)) < float("inf")
        self._numbers = [where(usable, each, ZERO) for each in numbers]

    def at(self, values: Cloud) -> Node:
        return substitute(self._log_density, values)

    def expansion(self, values: Cloud) -> Quadratic:
        """l(x0 + d) - l(x0) to second order in d, around the states x0 in `values`.

        The slope (D,) is l' and the curvature (D, D) is -l'', made positive semi-definite. Both are
        zero where either is not finite.
        """
        numbers, size = rewrite(self._numbers, values), len(self._states)
        slope, *curvature = (numbers[i : i + size] for i in range(0, len(numbers), size))
        return Quadratic(slope, curvature)

    def mode(self, values: Cloud, draws: list[Node], weights: Node, fit: Node) -> list[Node]:
        """The x, shape (D,), that maximises l(x) - (x - m)' C^-1 (x - m) / 2, approximately.

        m and C are the mean and covariance of the `draws` under `weights`. A few damped Newton
        steps start from the draws' mean once they are reweighted by their log densities `fit`.
        """
        centre, covariance = moments(weights, draws)
        root = cholesky(covariance)
        square = [[*row, *[ZERO] * (len(root) - len(row))] for row in root]

        def placed(point: list[Node]) -> Cloud:
            states = [mean + inner(row, point) for mean, row in zip(centre, root, strict=True)]
            return dict(zip(self._states, states, strict=True))

        def height(point: list[Node]) -> Node:
            return self.at(values | placed(point)) - 0.5 * inner(point, point)

        logs = log(weights) + fit
        informed = collective.scaled_weight(logs, collective.largest(logs))
        start = [collective.mean(informed, x, mean) for x, mean in zip(draws, centre, strict=True)]
        best = solve_lower(root, start)
        highest = height(best)
        for _ in range(_ITERATIONS):
            point, local = best, self.expansion(values | placed(best)).through(square)
            factor = local.noise_factor()
            slope = [each - own for each, own in zip(local.slope, point, strict=True)]
            step = solve_upper(factor, solve_lower(factor, slope))
            for length in _LENGTHS:
                offer = [own + length * each for own, each in zip(point, step, strict=True)]
                offered = height(offer)
                better = offered > highest
                best = [where(better, new, old) for new, old in zip(offer, best, strict=True)]
                highest = where(better, offered, highest)
        return list(placed(best).values())


def _concave(lower: Matrix) -> Matrix:
    """The same curvature if it is positive semi-definite; else one that is, with no more on
    its diagonal."""
    if len(lower) == 1:
        return [[maximum(lower[0][0], 0)]]
    rows = []
    for row, given in zip(cholesky(lower), lower, strict=True):
        scale = sqrt(minimum(maximum(given[-1], 0) * reciprocal(inner(row, row)), 1))
        rows.append([scale * each for each in row])
    return _gram(rows, rows)
