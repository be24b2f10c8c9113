"""Smooth with whichever method the model allows, and write the answer into a result."""

import numpy as np

from smc_core.errors import WorkLimitError
from smc_core.graph.functions import sqrt
from smc_core.graph.nodes import symbol
from smc_core.graph.noise import is_random
from smc_core.graph.program import Array
from smc_core.methods.analysis.linear_system import LinearSystem
from smc_core.offline.filter_runs import FilterRuns
from smc_core.offline.problem import AnalysisError, Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing import summaries
from smc_core.offline.smoothing.backward import BackwardSampler, Paths, plenty
from smc_core.offline.smoothing.exact import ExactSmoother
from smc_core.offline.smoothing.linear_series import MatrixSmoother, affine_reports
from smc_core.offline.smoothing.noises import discrete_noises
from smc_core.offline.smoothing.steps import Steps

#: Paths that pass through fewer particles than this cannot describe a distribution.
_FEW = 10


def smoothing_particles(problem: Problem) -> int:
    """Later readings can put a state where few of the filter's particles were, so take many."""
    return plenty(problem, 2e7, 50_000)


def put_paths(problem: Problem, result: Result, paths: Paths, wanted: int = 0) -> None:
    """Summarise `paths` at the readings, and keep up to `wanted` of them."""
    result.estimates = summaries.estimates(problem, summaries.of_paths(problem, paths))
    keep_paths(result, paths, wanted)


def keep_paths(result: Result, paths: Paths, wanted: int) -> None:
    """Put up to `wanted` of `paths`, evenly spaced, into `result`."""
    for name, values in paths.items() if wanted else ():
        count = values.shape[1]
        result.paths[name] = values.T[np.arange(min(wanted, count)) * count // min(wanted, count)]


def smooth_exactly(filter_runs: FilterRuns, result: Result, values: Array, wanted: int = 0) -> None:
    """Write the Rauch-Tung-Striebel smoother's estimates at the parameters `values` into `result`,
    with `wanted` whole paths.
    """
    problem, model = filter_runs.problem, filter_runs.model
    steps = Steps(problem)
    if filter_runs.system:
        smooth_in_matrices(steps, filter_runs.system, result, values, wanted)
        return
    cloud = {name: symbol(name) for name in (*filter_runs.mover.start(), *model.params)}
    beliefs = filter_runs.mover.beliefs(cloud)
    # A report that is not affine in the states is summarised from paths.
    normal = {name: belief for name, belief in beliefs.items() if not is_random(belief.mean)}
    count = max(wanted, affordable_paths(steps, 4000) if len(normal) < len(beliefs) else 0)
    smoother = ExactSmoother(steps, filter_runs.mover, count)
    known = {name: column[steps.ends] for name, column in smoother.smooth(values).items()}
    known |= steps.at_readings | dict(zip(model.params, values, strict=True))
    shape = (1, len(steps.ends))
    means, sds = (
        summaries.evaluated(graphs, known, shape, model.table_data)
        for graphs in (
            {name: belief.mean for name, belief in normal.items()},
            {name: sqrt(belief.variance) for name, belief in normal.items()},
        )
    )
    paths = summaries.at_readings(steps, smoother.paths(values), values) if count else {}
    found = summaries.of_paths(problem, {n: paths[n] for n in beliefs if n not in normal})
    found |= {
        name: summaries.of_normal(problem, name, means[name][0], sds[name][0]) for name in normal
    }
    result.estimates = summaries.estimates(problem, {name: found[name] for name in beliefs})
    keep_paths(result, paths, wanted)


def smooth_in_matrices(
    steps: Steps, system: LinearSystem, result: Result, values: Array, wanted: int = 0
) -> None:
    """`smooth_exactly`, on the model's matrices."""
    problem, model = steps.problem, steps.model
    affine = affine_reports(model.reports, system)
    others = [name for name in model.reports if name not in affine]
    count = max(wanted, affordable_paths(steps, 4000) if others else 0)
    smoother = MatrixSmoother(steps, system, count)
    paths = summaries.at_readings(steps, smoother.paths(values), values) if count else {}
    found = summaries.of_paths(problem, {name: paths[name] for name in others})
    for name, (mean, sd) in smoother.moments(values, affine).items():
        found[name] = summaries.of_normal(problem, name, mean, sd)
    names = (*model.states, *model.reports)
    result.estimates = summaries.estimates(problem, {name: found[name] for name in names})
    keep_paths(result, paths, wanted)


def smooth_by_sampling(
    sampler: BackwardSampler, result: Result, values: Array, wanted: int = 0
) -> float:
    """Write the summaries of backward-sampled paths at the parameters `values` into `result`, with
    `wanted` whole paths.

    Returns the least effective number of particles that the paths pass through at any reading.
    """
    steps, problem = sampler.steps, sampler.steps.problem
    paths = summaries.at_readings(steps, sampler.paths(values), values)
    problem.progress(0.7)
    put_paths(problem, result, paths, wanted)
    variety = sampler.variety()
    noises = "" if discrete_noises(steps.model) else ", or `smooth` with method 'noises'"
    warn_if_degenerate(problem, variety, f"Use more particles, or 'pgas'{noises}")
    return float(variety.min())


def warn_if_degenerate(problem: Problem, variety: Array, advice: str) -> None:
    """`variety` is the effective number of particles under the paths, at each reading."""
    if variety.min() < _FEW:
        problem.warnings["degenerate"] = (
            f"at {(variety < _FEW).sum():,} readings the paths pass through fewer than {_FEW} "
            f"effective particles, and at t = {problem.times[variety.argmin()]} through "
            f"{variety.min():.1f}, so the states there are unreliable. {advice}"
        )


def smooth_over(filter_runs: FilterRuns, result: Result, wanted: int) -> None:
    """Write estimates of the states that allow for the parameters' uncertainty into `result`.

    p(states | readings) is the mean of p(states | readings, x) over the posterior of x, so paths
    are pooled from 50 to 400 of the result's draws. If that fails, the result has a warning
    instead.
    """
    problem, draws = (
        filter_runs.problem,
        np.column_stack([d.ravel() for d in result.draws.values()]),
    )
    try:
        filter_runs = FilterRuns(problem) if filter_runs.rewritten else filter_runs
        steps = Steps(problem)
        runs = int(np.clip(10 / (4 * filter_runs.cost), 50, 400))
        each = max(1, max(affordable_paths(steps, 4000), wanted + runs) // runs)
        smoother: MatrixSmoother | ExactSmoother | BackwardSampler
        if filter_runs.system:
            smoother = MatrixSmoother(steps, filter_runs.system, each)
        elif filter_runs.exact:
            smoother = ExactSmoother(steps, filter_runs.mover, each)
        else:
            smoother = BackwardSampler(steps, max(filter_runs.particles, each, 500))
        chosen = draws[np.linspace(0, len(draws) - 1, runs).astype(np.intp)]
        parts: list[Paths] = []
        used: list[Array] = []
        for done, values in enumerate(chosen):
            try:
                paths = smoother.paths(values)
            except AnalysisError:
                # A filter that loses every particle under one draw is bad luck; under many, not.
                if done - len(used) > runs // 10:
                    raise
                continue
            parts.append({name: paths[name][:, :each].copy() for name in problem.model.states})
            used.append(values)
            problem.progress(0.9 + 0.1 * done / runs)
    except (WorkLimitError, AnalysisError) as error:
        problem.warnings["not_smoothed"] = f"the result has no `estimates`: {error}"
        return
    pooled = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
    put_paths(
        problem, result, summaries.at_readings(steps, pooled, np.repeat(used, each, 0)), wanted
    )


def affordable_paths(steps: Steps, paths: int) -> int:
    """`paths`, or as many as fit in about 160 MB."""
    names = len(steps.model.states) + len(steps.model.reports)
    return int(np.clip(2e7 // (len(steps) * names), 50, paths))
