"""Smoothing where the transition has fewer noises than states, so that backward sampling cannot
change a path's past.

In order of preference: the filter's lines of descent, if many survive the whole series; MCMC in
the space of the noises; and a fixed lag.
"""

from dataclasses import asdict

import numpy as np

from smc_core.errors import ConfigError, WorkLimitError
from smc_core.graph.nodes import at_most
from smc_core.graph.program import MAX_NODES, Array
from smc_core.offline.problem import AnalysisError
from smc_core.offline.result import Result
from smc_core.offline.smoothing.ancestry import ENOUGH_LINES, Lines, lines_of_descent
from smc_core.offline.smoothing.backward import BackwardSampler, Paths
from smc_core.offline.smoothing.noise_chains import NoiseChains
from smc_core.offline.smoothing.noises import discrete_noises, has_noise
from smc_core.offline.smoothing.smoother import keep_paths, put_paths, warn_if_degenerate
from smc_core.offline.smoothing.summaries import at_readings

#: With this many effective lines at every reading, chains would add little.
_PLENTY_OF_LINES = 1000
#: The chains start from independent filters, so that a mode which only some find shows as a failure
#: to mix. A filter whose log-likelihood is this far below the best has lost the state.
_FILTERS, _LOST = 8, 10
#: The largest standard error at which the chains' log-likelihood replaces the filter's.
_USABLE_ERROR = 0.2


def smooth_singular(sampler: BackwardSampler, result: Result, values: Array, wanted: int) -> None:
    """Write estimates and `wanted` paths into `result`, by the best method that applies."""
    model, problem = sampler.steps.model, sampler.steps.problem
    sampler.filter(values)
    least = lines_of_descent(sampler, 0).variety.min()
    why = ""
    if discrete := discrete_noises(model):
        why = f"'{discrete[0]}' is discrete, so MCMC cannot move the noises"
    elif least < _PLENTY_OF_LINES and has_noise(model):
        try:
            smooth_by_noises(sampler, result, values, wanted)
        except (AnalysisError, ConfigError, WorkLimitError) as failure:
            why = f"MCMC failed: {failure}"
        else:
            # Chains do not cross between modes, which lines of descent need not do.
            if result.diagnostics["converged"] or least < ENOUGH_LINES:
                return
            del problem.warnings["not_converged"]
    smooth_by_ancestry(sampler, result, values, wanted, why)


def smooth_by_noises(sampler: BackwardSampler, result: Result, values: Array, wanted: int) -> None:
    steps, problem = sampler.steps, sampler.steps.problem
    with at_most(MAX_NODES):
        chains = NoiseChains(steps, values, wanted)
    chains.start(_first_paths(sampler, values, chains.count))
    mixing = chains.run()
    put_paths(problem, result, at_readings(steps, chains.paths(), values), wanted)
    result.diagnostics = {"method": "noises", "chains": chains.count, **asdict(mixing)}
    if not mixing.converged:
        problem.warnings["not_converged"] = (
            f"after {mixing.iterations:,} steps in the space of the noises, the chains have not "
            f"forgotten the filters' paths that they began on (correlation "
            f"{mixing.correlation:.2f}), so the sds may be too small. The posterior may have "
            "several modes or hard edges. Use more particles, or compare with method 'fixed_lag'"
        )
    elif (estimate := chains.loglik())[1] < _USABLE_ERROR:
        result.loglik, result.diagnostics["loglik_error"] = estimate
        problem.note_use("likelihood", None)


def _first_paths(sampler: BackwardSampler, values: Array, count: int) -> Paths:
    """`count` paths, in equal shares from the filters that have not lost the state."""
    runs, share = [], -(-count // _FILTERS)
    for _ in range(_FILTERS):
        loglik, paths = sampler.filter(values), sampler.sample()
        runs.append((loglik, {name: path[:, :share].copy() for name, path in paths.items()}))
        sampler.steps.problem.progress(0)
    best = max(loglik for loglik, _ in runs)
    kept = [paths for loglik, paths in runs if loglik > best - _LOST]
    pooled = {name: np.hstack([paths[name] for paths in kept]) for name in kept[0]}
    return {name: path.take(range(count), axis=1, mode="wrap") for name, path in pooled.items()}


def smooth_by_ancestry(
    sampler: BackwardSampler, result: Result, values: Array, wanted: int, why: str = ""
) -> None:
    """`why` is the reason that nothing better ran, for the warning if a lag is needed."""
    steps, problem = sampler.steps, sampler.steps.problem
    sampler.filter(values)
    enough = min(ENOUGH_LINES, sampler.ancestors.shape[1] / 10)
    lines = lines_of_descent(sampler, enough if has_noise(steps.model) else 0)
    put_paths(problem, result, at_readings(steps, lines.states, values))
    if wanted:
        keep_paths(result, at_readings(steps, sampler.sample(), values), wanted)
    warn_if_degenerate(problem, lines.variety, "Use more particles")
    result.diagnostics = {"method": "ancestry", "least_ess": float(lines.variety.min())}
    if np.isfinite(lines.lags).any():
        result.diagnostics |= {"method": "fixed_lag", "least_lag": int(lines.lags.min())}
        problem.warnings["fixed_lag"] = _lag_warning(lines, problem.times, why)


def _lag_warning(lines: Lines, times: list[object], why: str) -> str:
    lagged = np.flatnonzero(np.isfinite(lines.lags))
    return (
        f"the filter's paths merge, so {len(lagged):,} states up to t = {times[lagged[-1]]} are "
        f"given only the next {lines.lags.min():,.0f} to {lines.lags[lagged].max():,.0f} readings, "
        f"and not all. {why + '. ' if why else ''}More particles lengthen the lag"
    )
