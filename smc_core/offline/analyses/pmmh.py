"""`pmmh`: particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

Metropolis-Hastings with the filter's unbiased estimate in place of the likelihood, which leaves
the posterior exact. It only simulates the transition, so it applies to any model. Warm-up fits the
proposal, and picks particles for an sd of about 1 in the log-likelihood (Doucet et al. 2015).
"""

import math

import numpy as np
from scipy.special import erfc

from smc_core.graph.program import Array
from smc_core.offline.filter_runs import FilterRuns
from smc_core.offline.kind import Kind
from smc_core.offline.mcmc.chains import ChainOptions, run_chains
from smc_core.offline.parameter_space import ParameterSpace, require_parameters
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.offline.smoothing.smoother import smooth_over
from smc_core.samplers.proposals import ChainProposal, acceptance_chance, fitted_factor

_SWEEPS = 50


class MarginalChains:
    def __init__(self, problem: Problem, options: ChainOptions) -> None:
        self.filter_runs, self._space = (
            FilterRuns(problem, roams=True, only_likelihood=True),
            ParameterSpace(problem.model),
        )
        self.names, self._generator = self._space.names, problem.generator
        self._tunes = options.particles is None
        self.filter_runs.use(options.particles or self.filter_runs.particles)
        self._points = self.filter_runs.survey(self._space, options.chains)
        self._tune_particles(self._points[0])
        self._proposals = []
        for done, point in enumerate(self._points, 1):
            self._proposals.append(ChainProposal(np.diag(self._climb(point))))
            problem.progress(0.05 * done / options.chains)
        self._targets = [self._target(point) for point in self._points]
        self._history: list[Array] = []
        self.accepted = np.zeros(options.chains)

    @property
    def cost(self) -> float:
        return self.filter_runs.cost + 3e-5

    def _target(self, point: Array) -> float:
        prior = self._space.log_prior(point)
        return (
            prior + self.filter_runs.loglik(self._space.values(point)) if prior > -np.inf else prior
        )

    def _tune_particles(self, point: Array) -> None:
        values = self._space.values(point)
        self.noise = (
            self.filter_runs.tune(values) if self._tunes else self.filter_runs.noise(values)
        )
        #: The share of moves that the noise lets through, however short they are.
        self._ceiling = float(erfc(min(self.noise, 2.5) / 2))

    def _climb(self, point: Array) -> Array:
        """Move `point` a coordinate at a time, which finds each one's scale, however far off."""
        scales = self._space.spread(self._generator)
        for sweep in range(_SWEEPS):
            # A new estimate each time, so that a lucky one cannot hold the chain.
            current = self._target(point)
            for index, axis in enumerate(np.eye(len(point))):
                candidate = point + axis * scales[index] * self._generator.standard_normal()
                target = self._target(candidate)
                odds = acceptance_chance(target - current)
                scales[index] *= math.exp((odds - 0.44 * self._ceiling) * 30 / (10 + sweep))
                if self._generator.random() < odds:
                    point[:], current = candidate, target
            self.filter_runs.problem.progress(0)
        return np.asarray(np.maximum(scales / 2.4, 0.3 * self._space.whole))

    def step(self, tuning: bool) -> Array:
        """One iteration of every chain. Returns the parameters' values, (chain, parameter).

        A candidate y replaces x with probability min(1, p(y) L(y) q(x | y) / (p(x) L(x) q(y | x))),
        for the prior p, the proposal q and the filter's estimate L, which is kept from when x was
        accepted. While `tuning`, it only walks, and adapts the walk's scale.
        """
        for chain, (point, proposal) in enumerate(zip(self._points, self._proposals, strict=True)):
            if tuning:
                candidate, correction = proposal.walk(point, self._generator), 0.0
            else:
                candidate, correction = proposal.draw(point, self._generator)
            target = self._target(candidate)
            odds = acceptance_chance(target - self._targets[chain] + correction)
            if self._generator.random() < odds:
                point[:], self._targets[chain] = candidate, target
                self.accepted[chain] += 1
            if tuning:
                proposal.scale *= math.exp(0.05 * (odds - 0.3 * self._ceiling))
        self._history.append(self._points.copy())
        return np.array([self._space.values(point) for point in self._points])

    def retune(self) -> None:
        """Fit the proposal to the last three quarters of the draws since the last call, choose the
        number of particles again, and estimate each chain's likelihood afresh.
        """
        history = np.array(self._history[len(self._history) // 4 :])
        means, count = history.mean(axis=0), len(self._points)
        # Each chain is centred by itself, so that one that lags does not widen the walk.
        within = (history - means).reshape(-1, len(self.names))
        widest = max(self._proposals, key=lambda each: np.linalg.slogdet(each.factor)[1])
        factor = fitted_factor(within, widest.factor)
        centre = means[np.argmax(self._targets)] if count < 3 else np.median(means, axis=0)
        self._proposals = [ChainProposal(factor, centre) for _ in range(count)]
        self._tune_particles(means[np.argmax(self._targets)])
        self._targets = [self._target(point) for point in self._points]
        self._history, self.accepted = [], np.zeros(count)


def _run(problem: Problem, options: ChainOptions) -> Result:
    chains = MarginalChains(problem, options)
    filter_runs = chains.filter_runs
    advice = "or check the priors: ones far from the readings' scale can give several modes"
    advice = advice if chains.noise < 2 else "and more `particles`"
    result = run_chains(problem, chains, options, advice, "use more `particles`, or 'smc2'")
    result.diagnostics |= {
        "acceptance": chains.accepted / result.diagnostics["iterations"],
        "filter": filter_runs.name,
        "particles": filter_runs.particles,
        "loglik_sd": chains.noise,
    }
    if chains.noise > 2.5:
        problem.warnings["noisy_likelihood"] = (
            f"with {filter_runs.particles:,} particles the log-likelihood has an sd of "
            f"{chains.noise:.3g} between runs, so the chains stick. Use more particles, or 'pgas'"
        )
    if problem.model.states:
        smooth_over(filter_runs, result, options.paths)
    return result


KIND = Kind(
    "The parameters' posterior, by particle marginal Metropolis-Hastings.",
    ChainOptions,
    lambda problem, _: require_parameters(problem),
    _run,
)
