"""Recursive maximum likelihood: after each reading, a Newton-like step along its score.

The score is the derivative of the reading's log predictive density. With nothing to sample it is
exact, by differentiating the Kalman recursion. Otherwise it is the change in the smoothed sum of
the derivatives of the log densities (Poyiadjis, Doucet and Singh 2011). The sum of the scores'
outer products estimates the information, which scales the step: there is no step size to tune.
"""

from collections.abc import Iterable

from smc_core.distributions import Distribution, draw, log_density
from smc_core.graph import collective
from smc_core.graph.derivatives import tangents
from smc_core.graph.functions import maximum, minimum, ratio, sqrt, square, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, rewrite, substitute, symbol
from smc_core.methods.analysis import differentiability
from smc_core.methods.interface import WEIGHT, Cloud, Move, Mover, Phase, Present, common
from smc_core.methods.learners import paris
from smc_core.methods.learners.method import LearningMethod, Setup
from smc_core.methods.learners.paris import SmoothedSums, densities, finite
from smc_core.methods.learners.point_estimates import (
    MOVES_OBSTACLE,
    READINGS,
    PointLearner,
    any_read,
)

#: Reading k counts as k to this power. At 0 a poor start would never be forgotten; at p the
#: estimate's variance is (p + 1)^2 / (2p + 1) times the maximum-likelihood fit's.
RECENCY = 1.5
#: The longest step, in strides.
_LONGEST = 0.2
#: A score counts towards the information as at most this many of its expected sds. Far from the
#: maximum its square would overstate the curvature by orders of magnitude, and stall the climb.
_CAP = 4
#: A score past twice the cap erases this many readings' share of the information. While such
#: scores are common the estimate is far off, and what was gathered there will not hold.
_SETBACK = 10


class Score(PointLearner):
    """`exact` says that `mover` draws nothing."""

    def __init__(self, mover: Mover, exact: bool, forgetting: float) -> None:
        super().__init__(mover.model, forgetting)
        self._mover = mover
        values = list(self.values([symbol(each) for each in self.coordinates]).values())
        #: For each coordinate, how fast the parameters change along it.
        self._rates = [
            dict(zip(self.names, tangents(values, {each: ONE}), strict=True))
            for each in self.coordinates
        ]
        self._information = [
            [f"@{a}.information.{b}" for b in self.names[: i + 1]] for i, a in enumerate(self.names)
        ]
        self._expected = [f"@{name}.expected_information" for name in self.names]
        loadings = mover.loading_columns()
        self._carried = [*self.model.states]
        self._carried += [column for n in self.model.states for column in loadings.get(n, ())]
        self._sums = None
        if not exact:
            terms = {
                name: [tangents([log_density(law, symbol(name))], each)[0] for each in self._rates]
                for name, law in densities(self.model).items()
            }
            self._sums = SmoothedSums(self.model, [f"{name}.score" for name in self.names], terms)

    def start(self, cloud: Cloud) -> Cloud:
        columns = [_slope(entry, name) for entry in self._carried for name in self.names]
        shared = [*self._expected, *(name for row in self._information for name in row)]
        kept = [*shared, *(self._sums.columns if self._sums else columns)]
        return super().start(cloud) | dict.fromkeys(kept, ZERO)

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        """One step at the n-th reading, for the P parameters theta on their unbounded scales.

            s = d/d theta log p(y_n | y_1, ..., y_{n-1}, theta)               shape (P,)
            J <- min(((n - 1) / n)^RECENCY, forgetting) J + s s'              shape (P, P)
            theta <- theta + J^-1 s

        A very large s is capped in J (`_CAP`) and sets n back (`_SETBACK`). The step is damped as
        in `newton_step`, and is at most `_LONGEST` strides. With no channel read, theta stays.
        """
        read = any_read(seen)
        if self._sums:
            sums = self._sums.advanced(before, move, phase, seen)
            score = [where(read, collective.mean(after[WEIGHT], each), 0) for each in sums]
            centred = [each - mean for each, mean in zip(sums, score, strict=True)]
            changed = dict(zip(self._sums.columns, centred, strict=True))
            expected = self._complete_information(move, phase, seen)
        else:
            changed, score, expected = self._differentiated(before, move, phase, seen)
        score, expected = (
            [finite(collective.mean(after[WEIGHT], each)) for each in numbers]
            for numbers in (score, expected)
        )
        stepped = self._stepped(before, score, expected) | self.convergence_check(before, score)
        return changed | {name: where(read, node, before[name]) for name, node in stepped.items()}

    def _differentiated(
        self, cloud: Cloud, move: Move, phase: Phase, seen: Present
    ) -> tuple[Cloud, list[Node], list[Node]]:
        """The derivatives of the filter's own entries, the score, and the expected information."""
        predictions = self._mover.predict(cloud, phase)
        laws = [(present, predictions[channel][0][1]) for channel, present in seen.items()]
        changed, score, expected = {}, [], []
        for name, own in zip(self.names, self._rates, strict=True):
            rates = {common(parameter): rate for parameter, rate in own.items()}
            rates |= {entry: cloud[_slope(entry, name)] for entry in self._carried}
            roots = [move.log_weight, *(move.cloud[entry] for entry in self._carried)]
            slope, *slopes = tangents(roots, rates)
            for entry, node in zip(self._carried, slopes, strict=True):
                changed[_slope(entry, name)] = finite(node)
            score.append(slope)
            expected.append(_information(laws, rates))
        return changed, score, expected

    def _complete_information(self, move: Move, phase: Phase, seen: Present) -> list[Node]:
        """The step's Fisher information if the states were seen, which bounds the reading's."""
        moved = ONE if phase == Phase.MOVE else ZERO
        laws = [(seen.get(name, moved), law) for name, law in densities(self.model).items()]
        return rewrite([_information(laws, rates) for rates in self._rates], move.values)

    def _stepped(self, cloud: Cloud, score: list[Node], expected: list[Node]) -> Cloud:
        count = cloud[READINGS] + 1
        changed, excess = {}, ONE
        for entry, slope, latest, stride in zip(
            self._expected, score, expected, self.strides, strict=True
        ):
            changed[entry] = cloud[entry] + (latest - cloud[entry]) * maximum(1 / count, 0.05)
            # A rare event is many sds out, but its score is about 1, and must count in full.
            scale = maximum(_CAP * sqrt(maximum(changed[entry], latest)), 1 / stride)
            excess = maximum(excess, abs(slope) / scale)
        changed[READINGS] = maximum(count - _SETBACK * (excess > 2), 1)
        kept = minimum((minimum(changed[READINGS], count - 1) / count) ** RECENCY, self.forgetting)
        capped = [slope / excess for slope in score]
        for row, a in zip(self._information, capped, strict=True):
            changed |= {n: kept * cloud[n] + a * b for n, b in zip(row, capped, strict=False)}
        information = [[changed[entry] for entry in row] for row in self._information]
        # What the cap left out damps this one step, which turns it straight up the slope.
        for i, stride in enumerate(self.strides):
            information[i][i] += abs(score[i] - capped[i]) / (_LONGEST * stride)
        step = self.shortened(self.newton_step(information, score), _LONGEST)
        point = [
            cloud[n] + finite(change) for n, change in zip(self.coordinates, step, strict=True)
        ]
        return changed | self.placed(point)


def _slope(entry: str, parameter: str) -> str:
    return f"{entry}.by.{parameter}"


def _information(laws: Iterable[tuple[Node, Distribution]], rates: Cloud) -> Node:
    """The Fisher information along one direction, of the laws that count (1) and not (0).

    It is exact for a normal law. For any other it is the squared score of one draw.
    """
    parts = []
    for position, (counts, law) in enumerate(laws):
        if law.name == "normal":
            shift, stretch = tangents(law.args, rates)
            part = ratio(square(shift) + 2 * square(stretch), square(law.args[1]))
        else:
            (slope,) = tangents([log_density(law, symbol(".draw"))], rates)
            part = square(substitute(slope, {".draw": draw(law, f"information {position}")}))
        parts.append(where(counts, part, 0))
    return total(parts)


def _obstacle(setup: Setup) -> str:
    if why := differentiability.obstacle(setup.model):
        return f"{why}; use 'auto'"
    return paris.obstacle(setup) if setup.analysis.random else ""


METHOD = LearningMethod(
    reason="Recursive maximum likelihood gives a point estimate of {}, by a step along each "
    "reading's score.",
    build=lambda assembly, names: Score(
        assembly.mover, not assembly.analysis.random, assembly.config.forgetting
    ),
    obstacle=_obstacle,
    # It differentiates a Kalman filter that samples nothing, or else smooths over sampled states.
    allows_integration=lambda analysis: not analysis.random,
    smooths=True,
    forgets=True,
    moves_obstacle=MOVES_OBSTACLE,
)
