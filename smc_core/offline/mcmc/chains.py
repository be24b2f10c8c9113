"""Run Markov chains side by side: warm them up, then draw until they agree."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Protocol

import numpy as np
from pydantic import Field

from smc_core.graph.program import Array
from smc_core.offline.kind import Count, Particles, PathOptions
from smc_core.offline.mcmc.convergence import MAX_R_HAT, ChainDiagnostics, posterior, unmoved, worst
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result

#: With `draws` left open, a chain stops at this many, or after about this many seconds' work.
_MOST_DRAWS, _MOST_WORK = 40_000, 300
#: and is thinned to no more than this many.
_KEPT = 2500
_ENOUGH_ESS = 400


class ChainOptions(PathOptions):
    particles: Particles = None
    chains: Count = Field(default=4, ge=2, le=16, description="Chains, from different starts.")
    warmup: Count = Field(
        default=600, ge=20, le=100_000, description="Iterations of each chain that only tune it."
    )
    draws: Annotated[Count, Field(ge=20, le=100_000)] | None = Field(
        default=None, description="Draws from each chain. By default, until `ess` is reached."
    )
    ess: Count = Field(
        default=1000, ge=100, le=5000, description="The effective sample size to reach."
    )


class Chains(Protocol):
    @property
    def names(self) -> Sequence[str]:
        """What `step` returns: the parameters, then anything else that must converge."""

    @property
    def cost(self) -> float:
        """Rough seconds for one chain's iteration."""

    def step(self, tuning: bool) -> Array:
        """One iteration of every chain. Returns the shape (chain, name)."""

    def retune(self) -> None:
        """Learn from the iterations since the last call, and forget all that they drew."""


class Thinned:
    """Evenly spaced items of a sequence of unknown length."""

    def __init__(self, most: int) -> None:
        self.items: list[Array] = []
        self.seen, self.stride, self._most = 0, 1, most

    def add(self, item: Array) -> None:
        self.seen += 1
        if self.seen % self.stride == 0:
            self.items.append(item)
        if len(self.items) > self._most:
            self.items, self.stride = self.items[1::2], 2 * self.stride


def run_chains(
    problem: Problem, chains: Chains, options: ChainOptions, advice: str, if_stuck: str
) -> Result:
    """Warm `chains` up, then draw `options.draws`, or until R-hat and the ESS are good enough or
    the budget is spent.

    The result has the draws, (chain, draw), with their summaries and diagnostics. `advice` says
    what to try if the chains do not converge, and `if_stuck` if they do not move at all.
    """
    windows = {options.warmup // part for part in (8, 4, 2, 1)}
    for done in range(1, options.warmup + 1):
        chains.step(tuning=True)
        problem.progress(0.05 + 0.1 * done / options.warmup)
        if done in windows:
            chains.retune()
    left = options.draws or int(
        np.clip(_MOST_WORK / options.chains / chains.cost, 500, _MOST_DRAWS)
    )
    kept, goal = Thinned(options.draws or _KEPT), options.draws or 500
    while True:
        count = min(goal - kept.seen, left)
        for _ in range(count):
            kept.add(chains.step(tuning=False))
            problem.progress(0.15 + 0.75 * kept.seen / (goal + (0 if options.draws else 1500)))
        left -= count
        draws = dict(zip(chains.names, np.transpose(kept.items), strict=True))
        agreements = {name: ChainDiagnostics.of(each) for name, each in draws.items()}
        overall = worst(agreements)
        stuck = [n for n, each in draws.items() if unmoved(each).all() and np.ptp(each) > 0]
        if stuck or not left or (overall.r_hat <= MAX_R_HAT and overall.ess >= options.ess):
            break
        goal = round(kept.seen * np.clip(1.1 * options.ess / overall.ess, 1.3, 3))
        if overall.r_hat > 1.2 and left > goal:
            # They have not even met, so all that was more warm-up.
            chains.retune()
            kept = Thinned(_KEPT)
    converged = overall.r_hat <= MAX_R_HAT and overall.ess >= min(options.ess, _ENOUGH_ESS)
    if stuck:
        problem.warnings["not_converged"] = (
            f"the chains cannot move: in {kept.seen:,} draws, none changed {stuck[0]}"
            f"{f' or {len(stuck) - 1} more' if stuck[1:] else ''}. The result shows where they "
            f"began, and is not the posterior. More `draws` will not help; {if_stuck}"
        )
    elif not converged:
        name = max(agreements, key=lambda name: (agreements[name].r_hat, -agreements[name].ess))
        problem.warnings["not_converged"] = (
            f"after {kept.seen:,} draws a chain, R-hat is {overall.r_hat:.3f} for {name} and the "
            f"least effective sample size is {overall.ess:.0f}; wanted are at most {MAX_R_HAT} and "
            f"at least {min(options.ess, _ENOUGH_ESS)}. Ask for more `draws`, {advice}"
        )
    result = Result(draws={name: draws[name] for name in problem.model.params})
    for name, each in result.draws.items():
        result.params[name] = posterior(problem, each) | asdict(agreements[name])
    counts = {"iterations": kept.seen, "thinning": kept.stride, "stuck": stuck}
    result.diagnostics = {"converged": converged, **asdict(overall), **counts}
    return result
