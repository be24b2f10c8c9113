"""A covariance matrix: its checks, and its factors L D L' for a chain of conditional normals."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.functions import where
from smc_core.graph.nodes import ONE, ZERO, Node, constant, rewrite, symbol, symbols
from smc_core.graph.pivots import RandomPoint, factors, unless_zero
from smc_core.language.arrays import values
from smc_core.language.arrays.values import Objects
from smc_core.language.budget import MAX_EXPANDED, Budget, ExpressionError

#: A conditional variance up to this share of the marginal one is rounding, and counts as zero.
_SINGULAR = 1e-12
#: How far rounding may take a correlation matrix from symmetry, or an eigenvalue below zero.
_ROUNDING = 1e-8

#: For each element, the weight of each earlier one's error; and its conditional variance.
Conditionals = tuple[list[dict[int, Node]], list[Node]]


def conditionals(budget: Budget, covariance: Objects, seen: Sequence[Node]) -> Conditionals:
    """L's rows without their zeros, and D. Element i is conditioned on only where `seen[i]`.

    A constant matrix that is no covariance raises. One that turns out so at run time gives NaN.
    """
    budget.spend(covariance.size // 4)
    scale, known = _as_multiple(covariance)
    if known is None:
        budget.expect(_fill(covariance))
        _check_symmetric(_at_a_point(covariance), covariance)
        return _eliminated(budget, covariance, seen)
    _check_symmetric(known, covariance)
    _check_positive(known)
    if all(each is ONE for each in seen):
        gains, variances = _factored(known)
        budget.spend(2 * sum(map(len, gains)))
    else:
        gains, variances = _eliminated(budget, values.as_array(values.of_numbers(known)), seen)
    return gains, [variance * scale for variance in variances]


def _as_multiple(matrix: Objects) -> tuple[Node, NDArray[np.float64] | None]:
    """s and constants C such that `matrix` is s C, as in `q * dt * C`; or None for C.

    Then only the variances read s, so a learner finds the conjugacy of the scalar form.
    """
    parts = [_split(node) for node in matrix.ravel().tolist()]
    scales = {scale for number, scale in parts if number != 0} or {ONE}
    numbers = np.array([number for number, _ in parts]).reshape(matrix.shape)
    scale = scales.pop()
    # The sign of s is not known, so a negative C proves nothing.
    if scales or (scale is not ONE and (np.diag(numbers) < 0).any()):
        return ONE, None
    return scale, numbers


def _split(node: Node) -> tuple[float, Node]:
    if node.op == "constant":
        return node.value, ONE
    if node.op == "mul" and node.args[0].is_constant:
        return node.args[0].value, node.args[1]
    return 1.0, node


def _at_a_point(matrix: Objects) -> NDArray[np.float64]:
    """The matrix with an arbitrary number for each symbol: `a * b` and `b * a` are two nodes."""
    nodes = matrix.ravel().tolist()
    names = sorted(symbols(*nodes))
    point = {name: constant(0.1 + 0.8 * (k * math.e % 1)) for k, name in enumerate(names, 1)}
    return np.array([node.value for node in rewrite(nodes, point)]).reshape(matrix.shape)


def _check_symmetric(numbers: NDArray[np.float64], matrix: Objects) -> None:
    for i, node in enumerate(np.diag(matrix)):
        if node.is_constant and not 0 <= node.value < math.inf:
            raise ExpressionError(
                f"the covariance is not positive semidefinite: [{i},{i}] is {node.value:.15g}"
            )
    with np.errstate(all="ignore"):
        sds = np.sqrt(abs(np.diag(numbers)))
        differs = abs(numbers - numbers.T) > _ROUNDING * np.outer(sds, sds)
    for i, j in np.argwhere(differs)[:1]:
        above, below = matrix[i, j], matrix[j, i]
        detail = f"[{i},{j}] and [{j},{i}] differ"
        if above.is_constant and below.is_constant:
            detail = f"[{i},{j}] is {above.value:.15g} and [{j},{i}] is {below.value:.15g}"
        raise ExpressionError(f"the covariance is not symmetric: {detail}")


def _check_positive(numbers: NDArray[np.float64]) -> None:
    sds = np.sqrt(np.diag(numbers))
    with np.errstate(all="ignore"):
        correlations = np.where(numbers == 0, 0, numbers / sds / sds[:, None])
    for i, j in np.argwhere(~(abs(correlations) <= 1 + _ROUNDING))[:1]:
        raise ExpressionError(
            f"the covariance is not positive semidefinite: [{i},{j}] gives a correlation of "
            f"{correlations[i, j]:.6g}"
        )
    if (least := np.linalg.eigvalsh(correlations)[0]) < -_ROUNDING:
        raise ExpressionError(
            "the covariance is not positive semidefinite: its correlation matrix has the "
            f"eigenvalue {least:.3g}"
        )


def _factored(covariance: NDArray[np.float64]) -> Conditionals:
    """`_eliminated`, for constants that are all seen."""
    left, lower = covariance.copy(), np.zeros_like(covariance)
    variances = []
    for i in range(len(left)):
        pivot = left[i, i] if left[i, i] > _SINGULAR * covariance[i, i] else 0.0
        variances.append(constant(pivot))
        if pivot:
            lower[i + 1 :, i] = left[i + 1 :, i] / pivot
            left[i + 1 :, i + 1 :] -= np.outer(lower[i + 1 :, i], left[i + 1 :, i])
    rows = [{i: constant(gain) for i, gain in enumerate(row) if gain} for row in lower.tolist()]
    return rows, variances


def _eliminated(budget: Budget, covariance: Objects, seen: Sequence[Node]) -> Conditionals:
    """For each i in turn: d_i = C_ii, L_ji = C_ji / d_i, and C_jk -= L_ji C_ki for i < k <= j."""
    size = len(covariance)
    budget.spend(_fill(covariance))
    left: list[list[Node]] = covariance.tolist()
    gains: list[dict[int, Node]] = [{} for _ in range(size)]
    variances: list[Node] = []
    point = RandomPoint()

    def is_settled(k: int, i: int) -> bool:
        """Whether element k has noise of its own whenever i has any. `dt` is never zero."""
        is_plain = seen[k] is ONE and variances[k] is covariance[k, k]
        return is_plain and factors(variances[k]) <= factors(covariance[i, i]) | {symbol("dt")}

    for i in range(size):
        pivot, marginal = left[i][i], covariance[i, i]
        if pivot is not marginal:
            if all(is_settled(k, i) for k in gains[i]) and point.vanishes(pivot):
                pivot = ZERO
            else:
                pivot = unless_zero(pivot, pivot, _SINGULAR * marginal, -_ROUNDING * marginal)
        variances.append(pivot)
        inverse = where(seen[i], unless_zero(pivot, 1 / pivot), 0)
        below = [j for j in range(i + 1, size) if left[j][i] is not ZERO and inverse is not ZERO]
        for count, j in enumerate(below, 1):
            gains[j][i] = gain = left[j][i] * inverse
            for k in below[:count]:
                left[j][k] -= gain * left[k][i]
    return gains, variances


def _fill(covariance: Objects) -> int:
    """How many operations `_eliminated` will take, from where the zeros are."""
    filled = np.array([[node is not ZERO for node in row] for row in covariance.tolist()])
    operations = 0
    for i in range(len(filled)):
        if operations > MAX_EXPANDED:
            break
        below = i + 1 + np.flatnonzero(filled[i + 1 :, i])
        filled[np.ix_(below, below)] = True
        operations += len(below) * (len(below) + 4) + 8
    return operations
