"""Small matrices of nodes. A zero pivot gives zeros, never NaN."""

from collections.abc import Sequence

from smc_core.graph.functions import maximum, sqrt, total, where
from smc_core.graph.nodes import ZERO, Node

Matrix = list[list[Node]]


def inner(a: Sequence[Node], b: Sequence[Node]) -> Node:
    """The sum of products, as far as the shorter goes."""
    return total(x * y for x, y in zip(a, b, strict=False))


def reciprocal(x: Node) -> Node:
    """1 / x, or 0 where x is not positive."""
    return where(x > 0, 1 / x, 0)


def cholesky(lower: Matrix) -> Matrix:
    """L such that L L^T = C, from C's lower triangle. Row i of each has i + 1 entries.

    A pivot of at most 1e-12 of its diagonal entry of C counts as zero.
    """
    factor: Matrix = []
    for entries in lower:
        row = solve_lower(factor, entries[:-1])
        rest = entries[-1] - inner(row, row)
        factor.append([*row, where(rest > 1e-12 * entries[-1], sqrt(maximum(rest, 0)), 0)])
    return factor


def solve_lower(factor: Matrix, right: Sequence[Node]) -> list[Node]:
    """x such that L x = `right`, for the lower triangular `factor` L."""
    solution: list[Node] = []
    for row, value in zip(factor, right, strict=True):
        solution.append((value - inner(row, solution)) * reciprocal(row[-1]))
    return solution


def solve_upper(factor: Matrix, right: Sequence[Node]) -> list[Node]:
    """x such that L^T x = `right`, for the lower triangular `factor` L."""
    solution = list(right)
    for i in reversed(range(len(factor))):
        later = total(factor[j][i] * solution[j] for j in range(i + 1, len(factor)))
        solution[i] = (right[i] - later) * reciprocal(factor[i][i])
    return solution


def rotate_in(upper: Matrix, row: Sequence[Node]) -> Matrix:
    """Upper triangular R with R^T R = U^T U + r r^T, for U `upper` and r `row` (Givens rotations).

    Row i of `upper` starts at its diagonal.
    """
    rotated: Matrix = []
    for old in upper:
        if row[0] is ZERO:
            rotated.append(old)
            row = row[1:]
            continue
        length = sqrt(old[0] * old[0] + row[0] * row[0])
        scale = reciprocal(length)
        cosine, sine = where(length > 0, old[0] * scale, 1), row[0] * scale
        pairs = list(zip(old[1:], row[1:], strict=True))
        rotated.append([length, *(cosine * a + sine * b for a, b in pairs)])
        row = [cosine * b - sine * a for a, b in pairs]
    return rotated
