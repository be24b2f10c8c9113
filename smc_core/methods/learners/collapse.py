"""Signs that a learner's reported spread can no longer be trusted.

Each sign is scaled so that 1 is its limit, and the largest is the cloud's doubt. They are looked
at whenever the cloud is resampled. The limits were set against exact posteriors of real and
simulated series; docs/learning.md has the table.
"""

from functools import reduce

from smc_core.distributions import support
from smc_core.graph import collective
from smc_core.graph.collective import COUNT, INDEX
from smc_core.graph.functions import equal, maximum, minimum, sqrt, where
from smc_core.graph.nodes import ONE, ZERO, Node
from smc_core.methods.cloud_moments import Priors, unbounded
from smc_core.methods.interface import DOUBT, STEPS, WEIGHT, Cloud, Learner, effective_sample_size

#: The chance, summed over resamplings, that two particles merge: where they carry sampled paths,
#: and where the likelihood is exact, so that even one survivor can start a new cloud.
MERGING_SAMPLED, MERGING_EXACT = 0.08, 2.0
#: Fewer distinct draws than this cannot describe a posterior.
_FOUNDERS = 20
#: Earlier posteriors that are remembered, each from twice as many readings as the one before.
_MARKS = 10
_STRAIN = 4


class CollapseCheck(Learner):
    """It learns nothing: it watches the learners of `jittered` and `drawn_once` parameters."""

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
        # A posterior that forgets is meant to travel.
        self._jittered = jittered if forgetting == 1 else ()

    def start(self, cloud: Cloud) -> Cloud:
        kept: Cloud = {DOUBT: ZERO, "@merged": ZERO, "@marked": ZERO}
        if self._drawn_once:
            kept[".founder"] = INDEX
        for name, (_, sd) in self._posteriors(cloud).items():
            # On a logarithmic scale a likelihood changes shape over a distance of about 1.
            free = support(self._priors[name]).low == -float("inf")
            kept[f"@{name}.unit"] = sd if free else minimum(sd, 1)
        return kept | self.adopt(cloud)

    def adopt(self, cloud: Cloud) -> Cloud:
        """Set every remembered posterior to the present one, so that no travel is counted."""
        return {
            f"@{name}.{what}{mark}": number
            for name, numbers in self._posteriors(cloud).items()
            for mark in range(_MARKS)
            for what, number in zip(("mean", "sd"), numbers, strict=True)
        }

    def diffuse(self, cloud: Cloud) -> Cloud:
        return {"@merged": cloud["@merged"] * self._forgetting}

    def _posteriors(self, cloud: Cloud) -> dict[str, tuple[Node, Node]]:
        weights, found = cloud[WEIGHT], {}
        point = unbounded(self._priors, cloud, self._jittered)
        for name, value in zip(self._jittered, point, strict=True):
            mean = collective.mean(weights, value)
            found[name] = mean, sqrt(collective.variance(weights, value, mean))
        return found

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        merged = before["@merged"] + 1 / effective_sample_size(before[WEIGHT]) - 1 / COUNT
        signs = [merged / self._limit]
        if self._drawn_once:
            # Resampling keeps the order, so a founder's descendants stand together.
            same = equal(after[".founder"], collective.gather(after[".founder"], INDEX - 1))
            signs.append(_FOUNDERS / collective.dot(ONE - same))
        due = before[STEPS] >= 2 * before["@marked"]
        kept = {"@merged": merged, "@marked": where(due, before[STEPS], before["@marked"])}
        for name, (mean, sd) in self._posteriors(before).items():
            newer = mean, sd
            for mark in range(_MARKS):
                keys = f"@{name}.mean{mark}", f"@{name}.sd{mark}"
                then, sd_then = older = before[keys[0]], before[keys[1]]
                # Jitter kept that posterior's middle but not its tails, which is where we are now.
                # The error, in today's sds, grows with the square of the distance travelled.
                travel = abs(mean - then)
                strain = travel / sd_then * minimum(sd / sd_then, 1)
                signs.append(strain * maximum(travel / before[f"@{name}.unit"], 1 / 3) / _STRAIN)
                kept |= {k: where(due, a, b) for k, a, b in zip(keys, newer, older, strict=True)}
                newer = older
        doubt = reduce(maximum, signs)
        # A spread of zero makes a sign NaN, and is the worst of them.
        return kept | {DOUBT: where(equal(doubt, doubt), doubt, 2)}
