"""Liu and West's (2001) filter: after resampling, shrink the parameters and add matching noise.

It needs nothing of the model. The mean and covariance stay as they were, on a scale where each
parameter is unbounded, but the shape drifts towards a normal's. Two things are added here. The
new cloud is standardised to those moments exactly, so that the noise of resampling does not pile
up. And the means and spreads of integrated states, which are functions of the parameters, follow
them along their regression.
"""

from collections.abc import Mapping, Sequence

from smc_core.graph import collective, noise
from smc_core.graph.collective import COUNT
from smc_core.graph.functions import exp, log, maximum, sqrt, where
from smc_core.graph.matrices import Matrix, cholesky, inner, solve_lower
from smc_core.graph.nodes import ONE, Node, constant
from smc_core.methods.cloud_moments import Priors, bounded, moments, unbounded
from smc_core.methods.parts import STEPS, WEIGHT, Cloud, Learner, effective_sample_size

#: The default where states are sampled: resampling is then frequent, and each move must be small.
DISCOUNT = 0.99


def falling_discount(steps: Node) -> Node:
    """The default where the likelihood is exact.

    Resampling is then rare and the posterior ever closer to normal, so the moves can be bold.
    """
    return 0.5 + 0.45 * 200 / (200 + steps)


class LiuWest(Learner):
    """`followers` gives each integrated state's columns of loadings. `discount` None falls."""

    def __init__(
        self,
        priors: Priors,
        names: tuple[str, ...],
        discount: float | None,
        forgetting: float,
        followers: Mapping[str, Sequence[str]],
    ) -> None:
        super().__init__(names)
        self._priors, self._discount, self._forgetting = priors, discount, forgetting
        self._followers = followers

    def start(self, cloud: Cloud) -> Cloud:
        if self._forgetting == 1:
            return {}
        _, covariance = moments(ONE, unbounded(self._priors, cloud, self.names))
        return {
            f"@{name}.prior_variance": row[-1]
            for name, row in zip(self.names, covariance, strict=True)
        }

    def diffuse(self, cloud: Cloud) -> Cloud:
        """Forget: widen as the likelihood raised to a power would, so never past the prior."""
        if self._forgetting == 1:
            return {}
        point = unbounded(self._priors, cloud, self.names)
        means, covariance = moments(cloud[WEIGHT], point)
        wider = []
        for name, value, mean, row in zip(self.names, point, means, covariance, strict=True):
            known = row[-1] / cloud[f"@{name}.prior_variance"]
            wider += [mean + (value - mean) / sqrt(self._forgetting * (1 - known) + known)]
        return bounded(self._priors, cloud, self.names, wider)

    def renew(self, before: Cloud, after: Cloud) -> Cloud:
        weights, old = before[WEIGHT], unbounded(self._priors, before, self.names)
        means, covariance = moments(weights, old)
        factor = cholesky(_unbiased(covariance, moments(ONE, old)[1], weights))
        given = self._discount
        discount = falling_discount(before[STEPS]) if given is None else constant(given)
        shrinkage = (3 * discount - 1) / (2 * discount)

        start = _standardised(unbounded(self._priors, after, self.names), means, factor)
        jittered = [
            shrinkage * value + sqrt(1 - shrinkage**2) * noise.normal(f"{name} jitter")
            for name, value in zip(self.names, start, strict=True)
        ]
        centre, spread = moments(after[WEIGHT], jittered)
        end = _standardised(jittered, centre, cholesky(spread))
        point = [mean + inner(row, end) for mean, row in zip(means, factor, strict=True)]
        moved = bounded(self._priors, after, self.names, point)

        place = _standardised(old, means, factor)
        travel = [b - a for a, b in zip(start, end, strict=True)]

        def change(value: Node) -> Node:
            offset = value - collective.mean(weights, value)
            return inner([collective.mean(weights, offset * each) for each in place], travel)

        for state, roots in self._followers.items():
            loadings = [before[name] for name in roots]
            stretch = exp(change(0.5 * log(maximum(inner(loadings, loadings), 1e-300))))
            moved[state] = after[state] + change(before[state])
            moved |= {name: after[name] * stretch for name in roots}
        # Equal weights have taught nothing, so the prior is to keep its exact shape.
        learned = effective_sample_size(weights) < COUNT * (1 - 1e-9)
        return {name: where(learned, node, after[name]) for name, node in moved.items()}


def _standardised(point: Sequence[Node], means: Sequence[Node], factor: Matrix) -> list[Node]:
    return solve_lower(factor, [value - mean for value, mean in zip(point, means, strict=True)])


def _unbiased(weighted: Matrix, plain: Matrix, weights: Node) -> Matrix:
    """Undo the shrinking that uneven weights cause, even when one particle has them all."""
    size = effective_sample_size(weights)
    factor = (1 - 1 / COUNT) / maximum(1 - 1 / size, 0.5)
    return [
        [factor * a + 0.25 * b / size**2 for a, b in zip(*rows, strict=True)]
        for rows in zip(weighted, plain, strict=True)
    ]
