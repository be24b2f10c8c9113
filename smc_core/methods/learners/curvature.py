"""The weighted moments of a nearly normal cloud, from the shape of its log weights.

A reading that moves the posterior by several sds leaves few particles that count, and their
moments are noisy. But an exact likelihood is smooth in the parameters, and all the particles
show its slope and curvature. By Stein's identities those are averages over the unweighted
cloud, and they update a normal distribution in closed form.
"""

from collections.abc import Sequence

from smc_core.graph.collective import mean
from smc_core.graph.functions import square, total
from smc_core.graph.matrices import Matrix, cholesky, inner, solve_lower
from smc_core.graph.nodes import ONE, ZERO, Node
from smc_core.methods.cloud_moments import moments, standardised


def fitted_moments(log_weights: Node, point: Sequence[Node]) -> tuple[list[Node], Matrix, Node]:
    """The mean (P,), the covariance's lower triangle (P, P), and the variance that the fit leaves.

    The unweighted `point` has mean c and covariance F F', and z = F^-1 (point - c). The log weights
    are fitted as b'z + z'Hz / 2 plus a constant, with b = E[h z] and H = E[(h - b'z) z z'] for the
    centred log weights h. Then

        mean = c + F (I - H)^-1 b,    covariance = F (I - H)^-1 F'.

    The variance left over is huge if I - H is not positive definite.
    """
    centre, spread = moments(ONE, point)
    factor = cholesky(spread)
    z = standardised(point, centre, factor)
    height = log_weights - mean(ONE, log_weights)
    slope = [mean(ONE, height * each) for each in z]
    bend = height - inner(slope, z)
    curvature = [[mean(ONE, bend * a * b) for b in z[: i + 1]] for i, a in enumerate(z)]
    quadratic = total(
        value * (z[i] * z[j] if i != j else (square(z[i]) - 1) / 2)
        for i, row in enumerate(curvature)
        for j, value in enumerate(row)
    )
    precision = [[(i == j) - v for j, v in enumerate(row)] for i, row in enumerate(curvature)]
    root = cholesky(precision)
    # With precision R R' and the cloud's factor F, the covariance is (F R'^-1)(F R'^-1)'.
    rows = [solve_lower(root, [*row, *[ZERO] * (len(z) - len(row))]) for row in factor]
    pull = solve_lower(root, slope)
    means = [old + inner(row, pull) for old, row in zip(centre, rows, strict=True)]
    covariance = [[inner(a, b) for b in rows[: i + 1]] for i, a in enumerate(rows)]
    singular = total(row[-1] <= 0 for row in root)
    return means, covariance, mean(ONE, square(bend - quadratic)) + 1e300 * singular
