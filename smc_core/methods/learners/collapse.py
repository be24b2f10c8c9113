"""Signs that a learner's reported spread can no longer be trusted.

Three signs are computed at each resampling, and scaled so that 1 is their limit. The largest is the
collapse score, and above 1 an estimate warns `parameters_collapsed`. With N particles:

    merging:   sum over resamplings of (1 / ESS - 1 / N), over `MERGING_SAMPLED` or `MERGING_EXACT`
    distinct:  `_FEWEST_DISTINCT` over the number of first draws that still have descendants
    travel:    (d / s0) min(s / s0, 1) max(d / u, `_LEAST_DISTANCE`), over `_TRAVEL_LIMIT`

Travel is taken for each jittered parameter, on its unbounded scale, against each of several earlier
posteriors: d is the distance between the means then and now, s0 and s are the sds then and now, and
u is the prior's sd, at most `_LOG_SCALE_UNIT` for a parameter with a lower bound.

The signs are heuristics. Their limits were not derived, but set against exact posteriors of real
and simulated series; docs/learning.md has the table. They miss much where states are
sampled, so there `learning: auto` adds the stricter signs of `ancestry.py`.
"""

from functools import reduce

from smc_core.distributions import support
from smc_core.graph import collective
from smc_core.graph.collective import COUNT, INDEX
from smc_core.graph.functions import equal, maximum, minimum, sqrt, where
from smc_core.graph.nodes import ONE, ZERO, Node
from smc_core.methods.cloud_moments import Priors, unbounded
from smc_core.methods.interface import (
    COLLAPSE_SCORE,
    STEPS,
    WEIGHT,
    Cloud,
    Learner,
    effective_sample_size,
)

#: The limit on merging where particles carry sampled paths, which nothing makes distinct again.
#: At 0.15 it missed spreads that were too narrow on the pound/dollar returns with 1,000 particles.
MERGING_SAMPLED = 0.08
#: The limit where the likelihood is exact. It is higher because there the jitter can rebuild a
#: cloud from a single survivor.
MERGING_EXACT = 2.0
#: The fewest distinct draws that can describe a posterior. With 20 of equal weight, the error of
#: their mean is already 0.22 sds.
_FEWEST_DISTINCT = 20
#: How many earlier posteriors are remembered, and the least ratio of the readings behind one to
#: those behind the one before. So the oldest had at most 1 / 512 of the newest one's readings.
_CHECKPOINTS, _CHECKPOINT_RATIO = 10, 2
#: On a logarithmic scale a likelihood changes shape over a distance of about this.
_LOG_SCALE_UNIT = 1
#: The limit on travel, and the least that d / u counts as. With the floor, a move of 4 * 3 = 12
#: earlier sds at an unchanged spread warns however wide the prior is.
_TRAVEL_LIMIT, _LEAST_DISTANCE = 4, 1 / 3
#: The score when a spread of zero makes a sign NaN. Any number above 1 would do.
_COLLAPSED = 2
#: The entry that holds the sum behind the merging sign.
MERGED = "@merged"


class CollapseCheck(Learner):
    """Checks the travel of the `jittered`, and counts draws if `drawn_once`."""

    needs_particles = False

    def __init__(
        self,
        priors: Priors,
        jittered: tuple[str, ...],
        drawn_once: bool,
        merging_limit: float,
        forgetting: float,
    ) -> None:
        super().__init__(())
        self._priors, self._drawn_once, self._limit = priors, drawn_once, merging_limit
        self._forgetting = forgetting
        # With forgetting the posterior is meant to move, so travel is no sign of collapse.
        self._jittered = jittered if forgetting == 1 else ()

    def start(self, cloud: Cloud) -> Cloud:
        """Zero the sums, number the first draws, and take u and every checkpoint from the prior."""
        kept: Cloud = {COLLAPSE_SCORE: ZERO, MERGED: ZERO, "@marked": ZERO}
        if self._drawn_once:
            kept[".founder"] = INDEX
        for name, (_, sd) in self._posteriors(cloud).items():
            free = support(self._priors[name]).low == -float("inf")
            kept[f"@{name}.unit"] = sd if free else minimum(sd, _LOG_SCALE_UNIT)
        return kept | self.adopt(cloud)

    def adopt(self, cloud: Cloud) -> Cloud:
        """Set every remembered posterior to the present one, so that no travel is counted."""
        return {
            f"@{name}.{what}{age}": number
            for name, numbers in self._posteriors(cloud).items()
            for age in range(_CHECKPOINTS)
            for what, number in zip(("mean", "sd"), numbers, strict=True)
        }

    def diffuse(self, cloud: Cloud) -> Cloud:
        return {MERGED: cloud[MERGED] * self._forgetting}

    def _posteriors(self, cloud: Cloud) -> dict[str, tuple[Node, Node]]:
        weights, found = cloud[WEIGHT], {}
        point = unbounded(self._priors, cloud, self._jittered)
        for name, value in zip(self._jittered, point, strict=True):
            mean = collective.mean(weights, value)
            found[name] = mean, sqrt(collective.variance(weights, value, mean))
        return found

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        """The collapse score, by the module's formulas, and a new checkpoint if one is due."""
        merged = before[MERGED] + 1 / effective_sample_size(before[WEIGHT]) - 1 / COUNT
        signs = [merged / self._limit]
        if self._drawn_once:
            # Resampling keeps the order, so the copies of a first draw are neighbours.
            same = equal(after[".founder"], collective.gather(after[".founder"], INDEX - 1))
            signs.append(_FEWEST_DISTINCT / collective.dot(ONE - same))
        due = before[STEPS] >= _CHECKPOINT_RATIO * before["@marked"]
        kept = {MERGED: merged, "@marked": where(due, before[STEPS], before["@marked"])}
        for name, (mean, sd) in self._posteriors(before).items():
            newer = mean, sd
            for age in range(_CHECKPOINTS):
                keys = f"@{name}.mean{age}", f"@{name}.sd{age}"
                then, sd_then = older = before[keys[0]], before[keys[1]]
                # Jitter kept that posterior's mean and sd but not its tails, where the mean now is.
                # The error, in today's sds, grows with the square of the distance travelled.
                travel = abs(mean - then)
                in_sds = travel / sd_then * minimum(sd / sd_then, 1)
                signs.append(
                    in_sds
                    * maximum(travel / before[f"@{name}.unit"], _LEAST_DISTANCE)
                    / _TRAVEL_LIMIT
                )
                kept |= {k: where(due, a, b) for k, a, b in zip(keys, newer, older, strict=True)}
                newer = older
        score = reduce(maximum, signs)
        return kept | {COLLAPSE_SCORE: where(equal(score, score), score, _COLLAPSED)}
