"""Particle Gibbs' draw of the parameters given a path: conjugate, or else Metropolis."""

import math

import numpy as np

from smc_core.distributions import Distribution
from smc_core.graph.program import Array
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.closed_forms import Form, find_forms
from smc_core.offline.smoothing.complete import CompleteData
from smc_core.samplers.proposals import acceptance_chance

_WALKS = 2


def _is_conjugate(form: Form, prior: Distribution) -> bool:
    if form.kind == "coefficients":
        return prior.name in ("normal", "half_normal", "uniform")
    if form.kind == "probability":
        return prior.name in ("beta", "uniform")
    return (prior.name, form.exponent) in (("gamma", 1), ("exponential", 1), ("inv_gamma", -1))


class Conditionals:
    """The path is the one that `complete` holds."""

    def __init__(self, problem: Problem, complete: CompleteData, chains: int) -> None:
        self._complete, self._space = complete, complete.space
        self._priors, self._generator = problem.model.params, problem.generator
        names = self._space.names
        self._forms = [
            (form, complete.compile(form.summands), [names.index(name) for name in form.names])
            for form in find_forms(problem.model, complete.densities)
            if all(_is_conjugate(form, self._priors[name]) for name in form.names)
        ]
        drawn = {name for form, _, _ in self._forms for name in form.names}
        self.kinds = {name: "conjugate" if name in drawn else "metropolis" for name in names}
        # A draw that ignores a prior's bounds is often refused, so a walk backs it up.
        bounded = [self._priors[name].name in ("uniform", "half_normal") for name in names]
        self._walkers = [i for i, name in enumerate(names) if name not in drawn or bounded[i]]
        self._scales = np.tile(self._space.spread(self._generator), (chains, 1))
        self.accepted, self.tried = np.zeros(chains), np.zeros(chains)

    def update(self, chain: int, point: Array, tuning: bool) -> None:
        """Move `point` (d,) in place, leaving p(parameters | path, readings) invariant: a draw for
        each conjugate form, then Metropolis steps along the other coordinates.
        """
        for form, sums, places in self._forms:
            values = self._space.values(point)
            values[places] = self._draw(form, sums(point), values[places])
            if np.isfinite(values).all():
                point[places] = self._space.point(values)[places]
        if self._walkers:
            self._walk(chain, point, tuning)

    def _draw(self, form: Form, sums: Array, current: Array) -> Array:
        """A draw from the form's conditional posterior. NaN means no move: the draw was outside the
        prior's bounds, or there was none.
        """
        priors = [self._priors[name] for name in form.names]
        arguments = [[arg.value for arg in prior.args] for prior in priors]
        if not np.isfinite(sums).all():
            return current * np.nan
        if form.kind == "scale":
            shape, rate = [1, *arguments[0]][-2:]
            rate += sums[1] * current[0] ** -form.exponent
            return np.array([(self._generator.gamma(shape + sums[0]) / rate) ** form.exponent])
        if form.kind == "probability":
            counts = arguments[0] if priors[0].name == "beta" else (1, 1)
            drawn = np.array([self._generator.beta(*(sums + counts))])
        else:
            drawn = self._coefficients(priors, sums, current)
        for value, prior, given in zip(drawn, priors, arguments, strict=True):
            low, high = {"uniform": given, "half_normal": (0, np.inf)}.get(
                prior.name, (-np.inf, np.inf)
            )
            if not low < value < high:
                return current * np.nan
        return drawn

    def _coefficients(self, priors: list[Distribution], sums: Array, current: Array) -> Array:
        size = len(current)
        weights = np.array([0 if p.name == "uniform" else p.args[-1].value ** -2 for p in priors])
        means = np.array([p.args[0].value if p.name == "normal" else 0 for p in priors])
        try:
            factor = np.linalg.cholesky(sums[size:].reshape(size, size) + np.diag(weights))
        except np.linalg.LinAlgError:
            return current * np.nan
        pull = np.linalg.solve(factor, sums[:size] + weights * (means - current))
        return current + np.linalg.solve(factor.T, pull + self._generator.standard_normal(size))

    def _walk(self, chain: int, point: Array, tuning: bool) -> None:
        def target(at: Array) -> float:
            return self._space.log_prior(at) + float(self._complete.log_density(at)[0])

        current, scales = target(point), self._scales[chain]
        for index in self._walkers * _WALKS:
            candidate = point.copy()
            candidate[index] += scales[index] * self._generator.standard_normal()
            odds = acceptance_chance((proposed := target(candidate)) - current)
            if self._generator.random() < odds:
                point[:], current = candidate, proposed
            if tuning:
                scales[index] *= math.exp(0.2 * (odds - 0.44))
            self.accepted[chain] += odds
            self.tried[chain] += 1
