"""Online EM (Cappe 2011): keep fading sums of smoothed sufficient statistics, and maximise.

The statistics are found in the model's graph. The maximum moves little from one reading to the
next, so one guarded Newton step follows it. The filter runs at that maximum; what is reported is
its running average, which is far less noisy (Polyak and Juditsky 1992).
"""

from smc_core.graph import collective
from smc_core.graph.derivatives import gradient
from smc_core.graph.functions import equal, maximum, minimum, total, where
from smc_core.graph.matrices import inner
from smc_core.graph.nodes import ZERO, Node, rewrite, symbol
from smc_core.language.model import Model
from smc_core.methods.analysis import differentiability
from smc_core.methods.interface import NOT_CONVERGED, WEIGHT, Belief, Cloud, Move, Phase, Present
from smc_core.methods.learners import paris
from smc_core.methods.learners.method import LearningMethod, Setup
from smc_core.methods.learners.paris import SmoothedSums, densities, finite
from smc_core.methods.learners.point_estimates import (
    MOVES_OBSTACLE,
    READINGS,
    PointLearner,
    any_read,
)
from smc_core.methods.learners.sufficient_statistics import (
    MAX_STATISTICS,
    NotSeparableError,
    statistics,
)

#: At reading n the sums fade by n to the minus this. It must exceed 1/2, and EM is slow enough
#: that any more than that keeps a poor start for tens of thousands of readings.
FADING = 0.52
#: Readings that are only summed: a maximum of fewer can put a variance at zero for good.
BURN_IN = 20
#: In the reported average, reading k counts as about k to this power.
RECENCY = 3
#: The estimate is withheld once its objective's terms exceed their sum's scale by this much.
_MOST_CANCELLATION = 1e12
_SOUND = "@.sound"


def _statistics_obstacle(model: Model) -> str | None:
    """Why the model has no sufficient statistics to smooth, if it has none."""
    functions: set[Node] = set()
    for name, law in densities(model).items():
        try:
            functions.update(statistics(law, symbol(name), model.params))
        except NotSeparableError:
            return f"no fixed set of sums holds what '{name}' says about its parameters"
    return f"it needs over {MAX_STATISTICS} sums" if len(functions) > MAX_STATISTICS else None


class OnlineEM(PointLearner):
    def __init__(self, model: Model, forgetting: float) -> None:
        super().__init__(model, forgetting)
        found = {
            name: statistics(law, symbol(name), model.params)
            for name, law in densities(model).items()
        }
        functions = list(dict.fromkeys(function for each in found.values() for function in each))
        terms = {name: [each.get(f, ZERO) for f in functions] for name, each in found.items()}
        self._sums = SmoothedSums(model, [f".statistic{k}" for k in range(len(functions))], terms)
        #: What multiplies each statistic, as a function of the coordinates.
        self._functions = rewrite(functions, self.values([symbol(n) for n in self.coordinates]))
        self._averages = [f"@{name}.average" for name in self.names]

    def start(self, cloud: Cloud) -> Cloud:
        averages = dict(zip(self._averages, self.first, strict=True))
        sums = dict.fromkeys([_SOUND, *self._sums.columns], ZERO)
        return super().start(cloud) | averages | sums

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        """One step of EM at reading n, for a log density sum_k f_k(theta) s_k(states, reading).

            E:  S_k = the weighted mean over particles of their smoothed sums of s_k
            M:  theta takes the best of a few Newton steps up sum_k f_k(theta) S_k
            each particle's sums are multiplied by 1 - max(n^-FADING, 1 - forgetting)
            average += max((RECENCY + 1) / (n + RECENCY), 1 - forgetting) (theta - average)

        theta, shape (P,), is on the unbounded scale. Up to reading `BURN_IN` the sums only grow.
        With no channel read they advance, and nothing else changes.
        """
        read, count = any_read(seen), before[READINGS] + 1
        sums = self._sums.advanced(before, move, phase, seen)
        means = [collective.mean(after[WEIGHT], each) for each in sums]
        point = self._maximum([before[name] for name in self.coordinates], means, count > BURN_IN)
        fade = where(count > BURN_IN, maximum(count**-FADING, 1 - self.forgetting), 0)
        share = maximum((RECENCY + 1) / (count + RECENCY), 1 - self.forgetting)
        size = total(abs(f * mean) for f, mean in zip(self._functions, means, strict=True))
        stepped = self.placed(point) | {READINGS: count}
        stepped[_SOUND] = where(size * fade < _MOST_CANCELLATION, 0, float("nan"))
        stepped |= self.convergence_check(before, self._score(before, means))
        stepped[NOT_CONVERGED] = where(equal(stepped[_SOUND], 0), stepped[NOT_CONVERGED], 1)
        for name, value in zip(self._averages, point, strict=True):
            stepped[name] = before[name] + minimum(share, 1) * (value - before[name])
        kept = 1 - where(read, fade, 0)
        changed = {name: kept * each for name, each in zip(self._sums.columns, sums, strict=True)}
        return changed | {name: where(read, node, before[name]) for name, node in stepped.items()}

    def _score(self, before: Cloud, means: list[Node]) -> list[Node]:
        """The reading's score, by Fisher's identity, from what it added to the statistics."""
        names = [f".added{k}" for k in range(len(means))]
        old = [collective.mean(before[WEIGHT], before[column]) for column in self._sums.columns]
        slope = gradient(inner(self._functions, [symbol(n) for n in names]), self.coordinates)
        return rewrite(slope, {n: a - b for n, a, b in zip(names, means, old, strict=True)})

    def _maximum(self, point: list[Node], means: list[Node], moves: Node) -> list[Node]:
        """The best of some steps from `point`: Newton's, and for where the objective is not
        concave, one along each coordinate's own curvature."""
        names = [f".mean{k}" for k in range(len(means))]
        objective = inner(self._functions, [symbol(name) for name in names])
        slope = gradient(objective, self.coordinates)
        curvature = [gradient(-each, self.coordinates[: i + 1]) for i, each in enumerate(slope)]
        diagonal = [[*[ZERO] * i, abs(row[-1])] for i, row in enumerate(curvature)]
        best, height = point, objective
        for matrix in (curvature, diagonal):
            step = self.shortened(self.newton_step(matrix, slope), 1)
            for length in (1, 0.3, 0.05):
                offer = [a + length * finite(b) for a, b in zip(point, step, strict=True)]
                (offered,) = rewrite([objective], dict(zip(self.coordinates, offer, strict=True)))
                better = moves * (offered > height)
                best = [where(better, new, old) for new, old in zip(offer, best, strict=True)]
                height = where(better, offered, height)
        return rewrite(best, dict(zip(names, means, strict=True)))

    def belief(self, cloud: Cloud, name: str) -> Belief:
        average = self.values([cloud[each] for each in self._averages])[name]
        return Belief(average + cloud[_SOUND], super().belief(cloud, name).variance)


def _obstacle(setup: Setup) -> str:
    if why := differentiability.obstacle(setup.model):
        return f"{why}; use 'auto'"
    if why := paris.obstacle(setup):
        return why
    why = _statistics_obstacle(setup.model)
    return f"{why}; 'score' needs none" if why else ""


METHOD = LearningMethod(
    reason="Online EM gives a point estimate of {}, from smoothed sufficient statistics.",
    build=lambda assembly, names: OnlineEM(assembly.model, assembly.config.forgetting),
    obstacle=_obstacle,
    allows_integration=lambda analysis: False,
    smooths=True,
    forgets=True,
    moves_obstacle=MOVES_OBSTACLE,
)
