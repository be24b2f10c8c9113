"""Signs that what is learned beside sampled states rests on too few independent draws.

Each particle carries the number of the first draw that it descends from. Resampling keeps the
order, so a family is a run of neighbours. Only families are independent of each other. With W_f a
family's share of the weight, the cloud is worth about

    A = 1 / sum_f W_f^2

independent draws, its effective number of ancestors, and a median's Monte Carlo error is about
1.25 / sqrt(A) posterior sds however many particles there are. The signs are scaled so that 1 is
their limit, and an estimate warns `parameters_collapsed` above it:

    thinning:  max(`FEWEST_ANCESTORS` / A, max_f W_f / `LARGEST_FAMILY`), at its worst so far
    jitter:    the sum over resamplings of Liu-West's 1 - a^2, over `MOST_JITTER`

Unlike those of `collapse.py`, thinning is taken at every reading, and sees that a particle which
wins once tends to win again. docs/learning.md has the evidence for the limits.
"""

import math
from functools import reduce

from smc_core.distributions import support
from smc_core.graph import collective
from smc_core.graph.collective import INDEX
from smc_core.graph.functions import log, maximum, square, where
from smc_core.graph.nodes import ONE, ZERO, Node
from smc_core.methods.analysis.drawn_starts import drawn_starts
from smc_core.methods.interface import (
    FEW_ANCESTORS,
    FEW_STARTS,
    MUCH_JITTER,
    STEPS,
    WEIGHT,
    Belief,
    Cloud,
    Learner,
    Move,
    Phase,
    Present,
)
from smc_core.methods.learners.collapse import MERGED
from smc_core.methods.learners.liu_west import shrinkage_at
from smc_core.methods.learners.method import Assembly
from smc_core.methods.summaries import summarise

#: A median's error is then about 0.09 sds. The margin is for weights with a heavy tail, whose
#: sample flatters A, and for a stream's many readings, any of which could be the unlucky one.
FEWEST_ANCESTORS = 200
#: Half of what lies beyond one end of a 90% interval. A larger family places that end by itself.
LARGEST_FAMILY = 0.025
#: About the share of a parameter's variance that is jitter, which no reading ever weighed together
#: with the particle's states. The bias that it causes does not fall with more particles.
MOST_JITTER = 0.1

_ANCESTOR, _WORST, _EARLIER, _NUMBERED = ".ancestor", "@.thinning", "@.thinned", "@.numbered"
_START, _WORST_START, _JITTER = ".start", "@.start_thinning", "@.jitter"


def thinning(weights: Node, ancestors: Node) -> Node:
    """The sign at one reading. With R_i a family's weight up to particle i,

    sum_f W_f^2 = sum_i w_i (2 R_i - w_i),    max_f W_f = max_i R_i.
    """
    running, whole = collective.running_total(weights, ancestors), collective.dot(weights)
    squares = 2 * collective.dot(weights, running) - collective.dot(weights, weights)
    largest = collective.largest(running)
    return maximum(FEWEST_ANCESTORS * squares / whole**2, largest / whole / LARGEST_FAMILY)


class _Check(Learner):
    """Learns nothing, and changes no estimate."""

    needs_particles = False
    optional = True

    def __init__(self, assembly: Assembly) -> None:
        super().__init__(())
        self._priors, self._config = assembly.model.params, assembly.config


class ParameterAncestry(_Check):
    """The thinning of the parameters' first draws, and so of Storvik's sums along their paths.

    With `forgetting`, what was lost long ago no longer matters. The particles are then numbered
    again after each memory's length of readings, and the last two such spans count.
    """

    def start(self, cloud: Cloud) -> Cloud:
        return {_ANCESTOR: INDEX, _WORST: ZERO, _EARLIER: ZERO, _NUMBERED: ZERO}

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        return {_WORST: maximum(after[_WORST], thinning(after[WEIGHT], after[_ANCESTOR]))}

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        if self._config.forgetting == 1:
            return {}
        due = (before[STEPS] - before[_NUMBERED]) * (1 - self._config.forgetting) >= 1
        anew = {_ANCESTOR: INDEX, _WORST: ZERO, _EARLIER: before[_WORST], _NUMBERED: before[STEPS]}
        return {name: where(due, node, after[name]) for name, node in anew.items()}

    def signs(self, cloud: Cloud) -> dict[str, Node]:
        # Merging understates 1 / A, but is all that a snapshot with no ancestors says of its past.
        worst = reduce(maximum, [cloud[_WORST], cloud[_EARLIER], FEWEST_ANCESTORS * cloud[MERGED]])
        return {FEW_ANCESTORS: worst * self._stretch(cloud)}

    def _stretch(self, cloud: Cloud) -> Node:
        """How many times more ancestors a posterior needs if it spans orders of magnitude.

        The upper end of a lognormal's interval has a relative error in proportion to s / sqrt(A),
        where s^2 = log(1 + sd^2 / mean^2) is the variance of its logarithm. This is the largest
        2 s^2 of a parameter's distance from its lower bound, and at least 1.
        """
        stretch = ONE
        for name, prior in self._priors.items():
            if (low := support(prior).low) > -math.inf:
                mean, sd = summarise(cloud[WEIGHT], Belief(cloud[name]), (), False)
                log_variance = where(sd > 0, log(1 + square(sd / (mean - low))), 0)
                stretch = maximum(stretch, 2 * log_variance)
        return stretch


class JitterTally(_Check):
    """Adds up the jitter that Liu-West has mixed in. It fades with `forgetting`."""

    def start(self, cloud: Cloud) -> Cloud:
        return {_JITTER: ZERO}

    def diffuse(self, cloud: Cloud) -> Cloud:
        return {_JITTER: cloud[_JITTER] * self._config.forgetting}

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        shrinkage = shrinkage_at(before[STEPS], False, self._config.discount)
        return {_JITTER: before[_JITTER] + 1 - shrinkage**2}

    def signs(self, cloud: Cloud) -> dict[str, Node]:
        return {MUCH_JITTER: cloud[_JITTER] / MOST_JITTER}


class StartAncestry(_Check):
    """The thinning of noiseless states' random starts, since they were last drawn."""

    def start(self, cloud: Cloud) -> Cloud:
        return {_START: INDEX, _WORST_START: ZERO}

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        if phase == Phase.FIRST:
            return {_START: INDEX, _WORST_START: thinning(after[WEIGHT], INDEX)}
        return {_WORST_START: maximum(after[_WORST_START], thinning(after[WEIGHT], after[_START]))}

    def signs(self, cloud: Cloud) -> dict[str, Node]:
        return {FEW_STARTS: cloud[_WORST_START]}


def checks(assembly: Assembly, degrades: bool, jitters: bool) -> list[Learner]:
    """The checks that a plan needs, to run after `collapse.CollapseCheck`.

    `degrades` says that it has that check, and `jitters` that Liu-West is among its learners. A
    learner that was asked for by name has only that check, and if it is `storvik` or `liu_west`,
    the starts are not watched either.
    """
    model, learning = assembly.model, assembly.config.learning
    found: list[Learner] = []
    if not assembly.analysis.random:
        return found
    if degrades and learning == "auto":
        found += [ParameterAncestry(assembly), *[JitterTally(assembly)] * jitters]
    named = bool(model.params) and learning in ("storvik", "liu_west")
    if not named and drawn_starts(model, assembly.mover.loading_columns()):
        found.append(StartAncestry(assembly))
    return found
