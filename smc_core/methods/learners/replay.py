"""`replay`: importance sampling over parameter points, each with its own noise-free filter.

The engine's part is small: it reweights the points, and keeps each one's log likelihood.
`estimators/replay/` draws new points when too few count, and runs them over the kept readings.
"""

from smc_core.config import Config
from smc_core.distributions.transforms import is_continuous
from smc_core.graph import collective
from smc_core.graph.functions import log
from smc_core.graph.nodes import ZERO, Node
from smc_core.language.model import Model
from smc_core.methods.interface import (
    FAR_TRAVEL,
    FEW_POINTS,
    LOG_TOTAL,
    LOG_WEIGHT,
    OTHER_MODES,
    WEIGHT,
    Cloud,
    Learner,
    Move,
    Phase,
    Present,
)
from smc_core.methods.learners.ibis import FEWEST_PARTICLES
from smc_core.methods.learners.method import LearningMethod

#: Each point's log likelihood. With forgetting, a reading k transitions ago counts forgetting^k.
POINT_LOGLIK = ".loglik"
#: The usual and the most points at the default of 1,000 particles, for up to so many unknowns. A
#: proposal is fitted with about d^2 / 2 coefficients, and fits the less well the larger d is.
_POINTS = {
    2: (256, 256),
    3: (256, 512),
    6: (512, 512),
    10: (512, 1024),
    14: (1024, 1024),
    24: (2048, 2048),
}
MOST_UNKNOWNS = max(_POINTS)
#: The most by which `particles` scales them, down and up.
_LEAST_SCALE, _MOST_SCALE = 0.25, 100


def point_counts(unknowns: int, particles: int = 1000) -> tuple[int, int]:
    """The usual and the most points that the config's `particles` stand for: multiples of 16."""
    usual, most = next(counts for limit, counts in _POINTS.items() if unknowns <= limit)
    scale = min(max(particles / 1000, _LEAST_SCALE), _MOST_SCALE)
    return 16 * round(usual * scale / 16), 16 * round(most * scale / 16)


def obstacle(model: Model, config: Config) -> str:
    """Why replay cannot learn the model's parameters even with a noise-free filter, or ""."""
    for name, prior in model.params.items():
        if not is_continuous(prior):
            return f"'{name}' is discrete, and points are drawn from a continuous proposal"
    if len(model.params) > MOST_UNKNOWNS:
        return f"it learns at most {MOST_UNKNOWNS} unknowns, and there are {len(model.params)}"
    if config.particles < FEWEST_PARTICLES:
        return f"it needs at least {FEWEST_PARTICLES} particles"
    return ""


class PointLikelihood(Learner):
    """Keeps L, each point's log likelihood. Its log weight is L plus a constant of its own."""

    def __init__(self, names: tuple[str, ...], forgetting: float) -> None:
        super().__init__(names)
        self._forgetting = forgetting

    def start(self, cloud: Cloud) -> Cloud:
        return {POINT_LOGLIK: ZERO}

    def diffuse(self, cloud: Cloud) -> Cloud:
        """L becomes forgetting * L, and the weights follow."""
        if self._forgetting == 1:
            return {}
        log_weights = cloud[LOG_WEIGHT] - (1 - self._forgetting) * cloud[POINT_LOGLIK]
        peak = collective.largest(log_weights)
        weights = collective.scaled_weight(log_weights, peak)
        return {
            POINT_LOGLIK: self._forgetting * cloud[POINT_LOGLIK],
            LOG_WEIGHT: log_weights,
            LOG_TOTAL: peak + log(collective.dot(weights)),
            WEIGHT: weights,
        }

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        return {POINT_LOGLIK: before[POINT_LOGLIK] + move.log_weight}

    def signs(self, cloud: Cloud) -> dict[str, Node]:
        """Places in the record, which the estimator fills."""
        return dict.fromkeys((FEW_POINTS, FAR_TRAVEL, OTHER_MODES), ZERO)


METHOD = LearningMethod(
    reason="Replay learns {}, because the filter has no noise: weighted points are renewed by "
    "running the kept readings again, so no error builds up.",
    build=lambda assembly, names: PointLikelihood(names, assembly.config.forgetting),
    forgets=True,
    takes_draws=True,
    own_resampling=True,
)
