"""A cloud's `Lineage`, which the compiled loop keeps up to date, as seen from Python."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from smc_core.errors import SnapshotError
from smc_core.graph.program import Array
from smc_core.kernels.lineage import FEWEST_EFFECTIVE, Lineage
from smc_core.kernels.vectors import LANES
from smc_core.methods.planning.learning_methods import LEARNING_METHODS
from smc_core.methods.planning.planner import Plan

#: What a snapshot calls the numbers, and the ancestors.
_NUMBERS, _ANCESTORS = "@lineage", "@lineage.ancestors"
#: A smaller variance is what rounding leaves of none.
_ROUNDING = 1e-12
#: Particles that keep their parameters remember for longer than any family lasts. Past this error
#: the estimate was under half of the truth on long streams, and below it over 0.6 of it.
_MOST_WITH_PARAMETERS = 0.6


def largest_error_told(plan: Plan) -> float:
    """The largest `loglik_error` that one run of this plan can vouch for.

    It cannot measure the noise that point estimates feed back into the model, nor how much of
    their error replay's evenly spread points cancel.
    """
    if plan.replays or plan.learned.keys() & {"score", "online_em"}:
        return 0.0
    degrades = any(LEARNING_METHODS[name].degrades_by for name in plan.learned)
    return _MOST_WITH_PARAMETERS if degrades else math.inf


def loglik_error(variance: float, ess: float, particles: int) -> float:
    """The Monte Carlo sd of a log-likelihood, or NaN if it cannot be told.

    `variance` is that up to the latest resampling. The readings since then have left N `particles`
    with this `ess`, and add log((1 - 1 / N) / (1 - 1 / ess)), as in importance sampling.
    """
    if ess < particles * (1 - _ROUNDING):
        if ess < FEWEST_EFFECTIVE:
            return math.nan
        since = math.log1p((particles - ess) / (particles * (ess - 1)))
        variance = since if variance < 0 else variance + since
    return 0.0 if variance < _ROUNDING else math.sqrt(variance)


class Genealogy:
    def __init__(self, particles: int) -> None:
        self._particles = particles
        #: The kernel writes the ancestors in whole vectors.
        self.memory = np.zeros(Lineage.ANCESTORS + particles + LANES)
        self._numbers = self.memory[: Lineage.ANCESTORS]
        self._ancestors = self.memory[Lineage.ANCESTORS :][:particles]

    def ancestors(self, steps: int) -> NDArray[np.intp]:
        """Each particle's place in the cloud as it was before step number `steps`, the latest."""
        if steps and self._numbers[Lineage.RESAMPLED_AT] == steps:
            return self._ancestors.astype(np.intp)
        return np.arange(self._particles)

    def restart(self) -> None:
        """The log-likelihood starts again from zero, and so does its variance."""
        self._numbers[: Lineage.RESAMPLED_AT] = self._numbers[Lineage.STARTS :] = 0

    def rewind(self) -> None:
        self._numbers[:] = 0

    def save(self, steps: int) -> dict[str, Array]:
        saved = {_NUMBERS: self._numbers.copy()}
        if self._numbers[Lineage.RESAMPLED_AT] == steps:
            saved[_ANCESTORS] = self._ancestors.copy()
        return saved

    def load(self, saved: Mapping[str, Array]) -> None:
        """A snapshot from before these were kept leaves the variance unknown."""
        self.rewind()
        if _NUMBERS not in saved:
            self._numbers[[Lineage.TOLD, Lineage.ENDED]] = np.nan
            return
        numbers, ancestors = saved[_NUMBERS], saved.get(_ANCESTORS, self._ancestors)
        # The kernel trusts the families' bounds.
        if not (
            numbers.shape == self._numbers.shape
            and ancestors.shape == self._ancestors.shape
            and (np.diff(numbers[Lineage.STARTS :], prepend=0, append=self._particles) >= 0).all()
        ):
            raise SnapshotError(f"the snapshot's lineage is not of {self._particles} particles")
        self._numbers[:], self._ancestors[:] = numbers, ancestors
