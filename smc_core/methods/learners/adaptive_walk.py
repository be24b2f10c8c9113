"""Parameters that drift, by steps whose variance is learned too.

On the scale where it is unbounded, each parameter u is a random walk with an unknown variance v:

    u_t = u_{t-1} + sqrt(v) e_t,    v ~ inv_gamma(`SHAPE`, (1 - discount) * u's prior variance)

The prior is conjugate to the steps. So a particle keeps the sum of their squares, and draws v anew
from its posterior before each step (Storvik 2002).
"""

from smc_core.graph import noise
from smc_core.graph.functions import sqrt, square
from smc_core.graph.nodes import ONE, ZERO, Node
from smc_core.methods.cloud_moments import Priors, bounded, moments, unbounded
from smc_core.methods.interface import Cloud, Learner
from smc_core.methods.learners.method import LearningMethod, jitter_obstacle
from smc_core.methods.learners.random_walk import DISCOUNT

#: The prior is worth two steps. Its 90% interval runs from a third of its scale to twenty times it.
SHAPE = 1.0
_STEPS = "@.walk_steps"


def step_sd(parameter: str) -> str:
    """The column of sqrt(v), and its name in estimates."""
    return f"step_sd({parameter})"


def _scale(parameter: str) -> str:
    return f"@{parameter}.walk_scale"


def _squares(parameter: str) -> str:
    return f"{parameter}.walk_squares"


class AdaptiveWalk(Learner):
    def __init__(
        self, priors: Priors, names: tuple[str, ...], discount: float, forgetting: float
    ) -> None:
        super().__init__(names)
        self._priors, self._discount, self._forgetting = priors, discount, forgetting
        self.hyperparameters = tuple(map(step_sd, names))

    def start(self, cloud: Cloud) -> Cloud:
        _, covariance = moments(ONE, unbounded(self._priors, cloud, self.names))
        entries = {_STEPS: ZERO}
        for name, row in zip(self.names, covariance, strict=True):
            entries |= {_scale(name): (1 - self._discount) * row[-1], _squares(name): ZERO}
            entries[step_sd(name)] = _drawn_sd(entries, name)
        return entries

    def diffuse(self, cloud: Cloud) -> Cloud:
        """Draw v and then the step d, and add it to the sums: n <- f n + 1 and S <- f S + d^2,
        where f is `forgetting`."""
        changed, point = {_STEPS: self._forgetting * cloud[_STEPS] + 1}, []
        for name, value in zip(self.names, unbounded(self._priors, cloud, self.names), strict=True):
            sd = changed[step_sd(name)] = _drawn_sd(cloud, name)
            step = sd * noise.normal(f"{name} walk")
            changed[_squares(name)] = self._forgetting * cloud[_squares(name)] + square(step)
            point.append(value + step)
        return changed | bounded(self._priors, cloud, self.names, point)


def _drawn_sd(cloud: Cloud, name: str) -> Node:
    """sqrt(v), for v ~ inv_gamma(`SHAPE` + n / 2, scale + S / 2) after n steps with squares S."""
    scale = cloud[_scale(name)] + cloud[_squares(name)] / 2
    return sqrt(scale / noise.gamma(f"{name} walk variance", SHAPE + cloud[_STEPS] / 2))


METHOD = LearningMethod(
    reason="A random walk lets {} drift, and the size of its steps is learned.",
    build=lambda assembly, names: AdaptiveWalk(
        assembly.model.params,
        names,
        assembly.config.discount or DISCOUNT,
        assembly.config.forgetting,
    ),
    obstacle=jitter_obstacle,
    forgets=True,
    uses_discount=True,
    allows_block=True,
    takes_draws=True,
)
