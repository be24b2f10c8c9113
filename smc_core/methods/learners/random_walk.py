"""Parameters that drift: each takes a normal step at every transition (Kitagawa 1998).

On the scale where it is unbounded, a step's variance is `1 - discount` times the prior's.
"""

from smc_core.graph import noise
from smc_core.graph.functions import sqrt
from smc_core.graph.nodes import ONE
from smc_core.methods.cloud_moments import Priors, bounded, moments, unbounded
from smc_core.methods.interface import Cloud, Learner
from smc_core.methods.learners.method import LearningMethod, jitter_obstacle

DISCOUNT = 0.999


class ParameterDrift(Learner):
    def __init__(self, priors: Priors, names: tuple[str, ...], discount: float) -> None:
        super().__init__(names)
        self._priors, self._discount = priors, discount

    def start(self, cloud: Cloud) -> Cloud:
        _, covariance = moments(ONE, unbounded(self._priors, cloud, self.names))
        return {
            f"@{name}.step_sd": sqrt((1 - self._discount) * row[-1])
            for name, row in zip(self.names, covariance, strict=True)
        }

    def diffuse(self, cloud: Cloud) -> Cloud:
        """u <- u + sqrt((1 - discount) v) e: v is u's prior variance, and e ~ normal(0, 1)."""
        point = unbounded(self._priors, cloud, self.names)
        stepped = [
            value + cloud[f"@{name}.step_sd"] * noise.normal(f"{name} walk")
            for name, value in zip(self.names, point, strict=True)
        ]
        return bounded(self._priors, cloud, self.names, stepped)


METHOD = LearningMethod(
    reason="A random walk lets {} drift.",
    build=lambda assembly, names: ParameterDrift(
        assembly.model.params, names, assembly.config.discount or DISCOUNT
    ),
    obstacle=jitter_obstacle,
    uses_discount=True,
    allows_block=True,
    takes_draws=True,
)
