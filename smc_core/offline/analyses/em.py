"""`em`: maximum likelihood by expectation-maximisation.

The E-step is exact for a linear-Gaussian model, and otherwise a mean over paths sampled backward.
The M-step takes each group of parameters in turn (Meng and Rubin 1993): to its maximum where that
has a closed form, and otherwise by one guarded Newton step (Lange 1995).

EM's steps can be tiny while it is still far off, so the score decides when it has converged.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from smc_core.graph.program import Array
from smc_core.offline.applicability import require_free_parameters
from smc_core.offline.filter_runs import FilterRuns
from smc_core.offline.kind import Count, Kind, Particles, PathOptions
from smc_core.offline.newton import Newton, check_maximum
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.closed_forms import Form, find_forms
from smc_core.offline.smoothing.complete import CompleteData, Sums
from smc_core.offline.smoothing.densities import Densities
from smc_core.offline.smoothing.exact import ExactSmoother


class EmOptions(PathOptions):
    particles: Particles = None
    iterations: Count = Field(default=3000, ge=1, le=100_000, description="The most EM steps.")


class Maximiser:
    def __init__(self, problem: Problem, complete: CompleteData) -> None:
        self._complete, self._space = complete, complete.space
        forms = find_forms(problem.model, complete.densities)
        self._forms = [(form, complete.compile(form.summands)) for form in forms]
        closed = {name for form in forms for name in form.names}
        self._others = tuple(name for name in self._space.names if name not in closed)
        self.kinds = {n: "closed_form" if n in closed else "numerical" for n in self._space.names}
        self._derivatives: dict[tuple[str, ...], Sums] = {}

    def step(self, point: Array) -> Array:
        """One M-step from `point` (d,): raise Q, the mean complete-data log density of the loaded
        paths.

        Each group with a closed form goes to its maximum given the others. A group whose maximum is
        outside the support takes a Newton step, as do the remaining parameters together.
        """
        for form, sums in self._forms:
            values, places = self._space.values(point), self._places(form.names)
            with np.errstate(all="ignore"):
                values[places] = _maximum(form, sums(point), values[places])
                moved = self._space.point(values)
                inside = np.allclose(self._space.values(moved), values, rtol=1e-6, atol=0)
            point = (
                moved
                if inside and np.abs(moved[self._space.warped]).max(initial=0) < 700
                else self._newton(point, form.names)
            )
        return self._newton(point, self._others) if self._others else point

    def _places(self, names: Sequence[str]) -> list[int]:
        return [self._space.names.index(name) for name in names]

    def _newton(self, point: Array, names: tuple[str, ...]) -> Array:
        complete, places, size = self._complete, self._places(names), len(names)
        if names not in self._derivatives:
            coordinates = [self._space.coordinates[place] for place in places]
            self._derivatives[names] = complete.compile(complete.derivatives(coordinates, True))
        sums = self._derivatives[names](point)
        if not np.isfinite(sums).all():
            return point
        information = -sums[size:].reshape(size, size)
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-30))
        curvatures, axes = np.linalg.eigh(information * scale * scale[:, None])
        step = np.zeros(len(point))
        slope = (scale * sums[:size]) @ axes
        step[places] = scale * (axes @ (slope / np.maximum(np.abs(curvatures), 1e-9)))
        step /= max(1, np.abs(step[self._space.warped]).max(initial=0))
        current = complete.log_density(point)[0]
        for _ in range(12):
            if complete.log_density(point + step)[0] >= current:
                return point + step
            step /= 3
        return point


def _maximum(form: Form, sums: Array, values: Array) -> Array:
    """NaN where there is none."""
    if form.kind == "scale":
        return np.asarray(values * (sums[0] / sums[1]) ** (1 / form.exponent))
    if form.kind == "probability":
        return sums[:1] / float(sums.sum())
    size = len(values)
    try:
        return values + np.linalg.solve(sums[size:].reshape(size, size), sums[:size])
    except np.linalg.LinAlgError:
        return values * np.nan


def _check(problem: Problem, options: EmOptions) -> None:
    check_maximum(problem)
    if (runs := FilterRuns(problem)).exact:
        runs.require_graph()
        require_free_parameters(problem, "'score' or 'pmmh'")


def _run(problem: Problem, options: EmOptions) -> Result:
    newton = Newton(problem, options.particles)
    space, trace = newton.space, [newton.start]
    if newton.exact:
        expect = ExactSmoother(newton.steps, FilterRuns(problem).mover, pairs=True)
        complete = CompleteData(newton.steps, Densities(problem.model), space, expect.count)
        paths = expect.points
    else:
        complete, paths = newton.complete, newton.sampler.paths
    # A sampled check costs as much as hundreds of steps, so it is made seldom.
    maximiser, length = Maximiser(problem, complete), 20 if newton.exact else 160
    while True:
        length = min(length, options.iterations + 1 - len(trace))
        for _ in range(length):
            complete.load(paths(space.values(trace[-1])))
            trace.append(maximiser.step(trace[-1]))
            problem.progress(0.9 * len(trace) / (len(trace) + 200))
        # A mean over the latest steps has less of their noise.
        point = trace[-1] if newton.exact else np.mean(trace[-(length // 2 or 1) :], axis=0)
        newton_step = newton.examine(point, 1e-4 if newton.exact else 0.1)
        if newton_step.at_peak or len(trace) > options.iterations:
            break
        length = min(2 * length, 320)
    result = newton.conclude(point, newton_step, trace, options.paths)
    result.diagnostics["m_step"] = maximiser.kinds
    return result


KIND = Kind("Maximum likelihood by EM, with standard errors.", EmOptions, _check, _run)
