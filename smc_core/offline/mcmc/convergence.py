"""Whether chains agree: rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.graph.program import Array
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.summaries import summary

MAX_R_HAT = 1.01


@dataclass(frozen=True)
class ChainDiagnostics:
    r_hat: float
    #: The smaller of the bulk's and the tails'.
    ess: float

    @classmethod
    def of(cls, draws: Array) -> "ChainDiagnostics":
        """The larger of the rank-normalised and the folded split R-hat, and the smaller of the bulk
        and the tail ESS.

        `draws` has the shape (chain, draw). A constant counts as converged. Chains that each stay
        at a value of their own have no R-hat, and are one draw each.
        """
        # ArviZ takes a second to import, which a service that only checks options need not pay.
        from arviz_stats.base import array_stats

        if (draws == draws[0, 0]).all():
            return cls(1.0, float(draws.size))
        if unmoved(draws).all():
            return cls(math.inf, float(len(draws)))
        with np.errstate(all="ignore"):
            r_hats = [float(array_stats.rhat(draws, method=way)) for way in ("z_scale", "folded")]
            bulk = float(array_stats.ess(draws, method="bulk"))
            tail = float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))
        # With two values, the folded draws and the tails may never vary.
        r_hat = max(r_hats) if not math.isnan(r_hats[0]) else math.inf
        return cls(r_hat, min(bulk, tail))


def unmoved(draws: Array) -> NDArray[np.bool_]:
    """Whether each chain of `draws`, (chain, draw), has one value throughout."""
    return np.asarray((draws == draws[:, :1]).all(axis=1))


def worst(quantities: Mapping[str, ChainDiagnostics]) -> ChainDiagnostics:
    found = quantities.values()
    return ChainDiagnostics(max(each.r_hat for each in found), min(each.ess for each in found))


def posterior(problem: Problem, draws: Array) -> dict[str, Any]:
    quantiles = np.quantile(draws, problem.config.quantiles, method="inverted_cdf").tolist()
    return summary(problem, [float(draws.mean()), float(draws.std(ddof=1)), *quantiles])
