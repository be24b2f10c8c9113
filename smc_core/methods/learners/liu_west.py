"""Liu and West's (2001) filter: after resampling, shrink the parameters and add matching noise.

It needs nothing of the model. The mean and covariance stay as they were, on a scale where each
parameter is unbounded, but the shape drifts towards a normal's. Two things are added here. The
new cloud is standardised to those moments exactly, so that the noise of resampling does not pile
up. And the means and spreads of integrated states, which are functions of the parameters, follow
them along their regression. Where the likelihood is exact, `curvature.py` steadies the moments.
"""

import math
from collections.abc import Mapping, Sequence

from smc_core.graph import collective, noise
from smc_core.graph.collective import COUNT
from smc_core.graph.functions import equal, exp, log, maximum, sqrt, where
from smc_core.graph.matrices import Matrix, cholesky, inner
from smc_core.graph.nodes import ONE, Node, constant
from smc_core.methods.analysis.conjugacy import find_conjugacy
from smc_core.methods.cloud_moments import Priors, bounded, moments, standardised, unbounded
from smc_core.methods.interface import (
    LOG_WEIGHT,
    STEPS,
    WEIGHT,
    Cloud,
    Learner,
    effective_sample_size,
)
from smc_core.methods.learners.curvature import fitted_moments
from smc_core.methods.learners.method import Assembly, LearningMethod, Names, jitter_obstacle
from smc_core.methods.learners.storvik import sums_of_squares


def falling_discount(steps: Node, exact: bool) -> Node:
    """The default discount after n readings: last + (first - last) * 200 / (200 + n).

    A lower discount jitters more, which does less harm as the posterior comes closer to normal.
    Where states are sampled it stays high, or jitter would break their link with the parameters.
    """
    first, last = (0.95, 0.5) if exact else (0.99, 0.9)
    return last + (first - last) * 200 / (200 + steps)


def shrinkage_at(steps: Node, exact: bool, given: float | None) -> Node:
    """a = (3 delta - 1) / (2 delta), for the `given` discount delta, or else the falling one."""
    discount = falling_discount(steps, exact) if given is None else constant(given)
    return (3 * discount - 1) / (2 * discount)


class LiuWest(Learner):
    """`followers` gives each integrated state's columns of loadings, and `sums` names positive
    statistics of Storvik's, which follow too.

    `exact` says that no state is sampled. With no `discount`, it falls.
    """

    def __init__(
        self,
        priors: Priors,
        names: tuple[str, ...],
        exact: bool,
        discount: float | None,
        forgetting: float,
        followers: Mapping[str, Sequence[str]],
        sums: Sequence[str] = (),
    ) -> None:
        super().__init__(names)
        self._priors, self._discount, self._forgetting = priors, discount, forgetting
        self._exact, self._followers, self._sums = exact, followers, sums

    def start(self, cloud: Cloud) -> Cloud:
        if self._forgetting == 1:
            return {}
        _, covariance = moments(ONE, unbounded(self._priors, cloud, self.names))
        return {
            f"@{name}.prior_variance": row[-1]
            for name, row in zip(self.names, covariance, strict=True)
        }

    def diffuse(self, cloud: Cloud) -> Cloud:
        """Forget: u <- m + (u - m) / sqrt(lambda (1 - k) + k), for each unbounded coordinate u.

        m is its mean, k its variance over the prior's, and lambda is `forgetting`. A normal
        posterior widens so when its likelihood is raised to the power lambda: never past the prior.
        """
        if self._forgetting == 1:
            return {}
        point = unbounded(self._priors, cloud, self.names)
        means, covariance = moments(cloud[WEIGHT], point)
        wider = []
        for name, value, mean, row in zip(self.names, point, means, covariance, strict=True):
            prior = cloud[f"@{name}.prior_variance"]
            known = where(prior > 0, row[-1] / prior, 1)
            wider += [mean + (value - mean) / sqrt(self._forgetting * (1 - known) + known)]
        return bounded(self._priors, cloud, self.names, wider)

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        """Shrink and jitter the P parameters, as a vector u of shape (P,) on the unbounded scale.

        With m and L L' the weighted mean and covariance before resampling, and delta the discount:

            z = L^-1 (u - m),    a = (3 delta - 1) / (2 delta)
            u <- m + L (a z + sqrt(1 - a^2) e),    e ~ normal(0, I)

        If the new weights are equal, the bracket is first standardised over the particles, to
        mean 0 and covariance I exactly. With an exact likelihood and the default discount, the m
        and L of the last line are blended with those of `fitted_moments`.
        """
        old, copied = (unbounded(self._priors, cloud, self.names) for cloud in (before, after))
        means, covariance = moments(before[WEIGHT], old)
        covariance = _unbiased(covariance, moments(ONE, old)[1], before[WEIGHT])
        shrinkage = shrinkage_at(before[STEPS], self._exact, self._discount)
        start = standardised(copied, means, cholesky(covariance))
        jittered = [
            shrinkage * value + sqrt(1 - shrinkage**2) * noise.normal(f"{name} jitter")
            for name, value in zip(self.names, start, strict=True)
        ]
        end = jittered
        # The auxiliary filter leaves weights too uneven to take moments under.
        if after[WEIGHT] is ONE:
            centre, spread = moments(ONE, jittered)
            end = standardised(jittered, centre, cholesky(spread))
        if self._exact and self._discount is None:
            means, covariance = _steadied(before, old, means, covariance)
        new = [m + inner(row, end) for m, row in zip(means, cholesky(covariance), strict=True)]
        moved = bounded(self._priors, after, self.names, new)
        moved |= self._follow(before, after, old, copied, new)
        # Equal weights carry no evidence, so the particles keep the prior's exact shape.
        learned = effective_sample_size(before[WEIGHT]) < COUNT * (1 - 1e-9)
        return {name: where(learned, node, after[name]) for name, node in moved.items()}

    def _follow(
        self, before: Cloud, after: Cloud, old: list[Node], start: list[Node], end: list[Node]
    ) -> Cloud:
        """Move the integrated states with parameters that go from `start` to `end`."""
        middle, extent = moments(ONE, old)
        factor = cholesky(extent)
        place, travel = standardised(old, middle, factor), standardised(end, start, factor)

        def change(value: Node) -> Node:
            offset = value - collective.mean(ONE, value)
            return inner([collective.mean(ONE, offset * each) for each in place], travel)

        def stretch(size: Node) -> Node:
            # A particle whose size is zero has no logarithm to regress; NaN leaves it out.
            growth = change(where(size > 0, log(size), math.nan))
            return where(equal(growth, growth), exp(growth), 1)

        moved: Cloud = {}
        for state, roots in self._followers.items():
            loadings = [before[name] for name in roots]
            widening = sqrt(stretch(inner(loadings, loadings)))
            moved[state] = after[state] + change(before[state])
            moved |= {name: after[name] * widening for name in roots}
        for name in self._sums:
            moved[name] = after[name] * stretch(before[name])
        return moved


def _steadied(
    cloud: Cloud, point: list[Node], means: list[Node], covariance: Matrix
) -> tuple[list[Node], Matrix]:
    """Blend in the fitted moments: more as readings add up, and less the worse the fit is."""
    fitted, spread, misfit = fitted_moments(cloud[LOG_WEIGHT], point)
    trust = cloud[STEPS] / (cloud[STEPS] + 200) / (1 + 10 * misfit)

    def blend(own: Sequence[Node], other: Sequence[Node]) -> list[Node]:
        return [where(misfit < 1, a + trust * (b - a), a) for a, b in zip(own, other, strict=True)]

    return blend(means, fitted), list(map(blend, covariance, spread))


def _unbiased(weighted: Matrix, plain: Matrix, weights: Node) -> Matrix:
    """Undo the shrinking that uneven weights cause, even when one particle has them all."""
    size = effective_sample_size(weights)
    factor = (1 - 1 / COUNT) / maximum(1 - 1 / size, 0.5)
    return [
        [factor * a + 0.25 * b / size**2 for a, b in zip(*rows, strict=True)]
        for rows in zip(weighted, plain, strict=True)
    ]


def _build(assembly: Assembly, names: Names) -> LiuWest:
    model, config = assembly.model, assembly.config
    return LiuWest(
        model.params,
        names,
        not assembly.analysis.random,
        config.discount,
        config.forgetting,
        assembly.mover.loading_columns(),
        sums_of_squares(find_conjugacy(model, assembly.learned.get("storvik", ()))),
    )


METHOD = LearningMethod(
    reason="Liu-West learns {}, by shrinking and jittering the particles after resampling.",
    build=_build,
    obstacle=jitter_obstacle,
    forgets=True,
    uses_discount=True,
    allows_block=True,
    takes_draws=True,
    degrades_by="jitter",
)
