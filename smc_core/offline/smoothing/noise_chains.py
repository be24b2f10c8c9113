"""Smoothing by MCMC in the space of the noises, for a transition that has no density.

A path is a function of standard normal innovations e, through `NoiseProposal`. Many chains start
from filters' paths, and each step proposes all of a chain's e at once:

    e' = sqrt(1 - b^2) e + b normal(0, 1),    accepted with probability min(1, w(e') / w(e)),

where w = p(noises, readings) / q(noises), for the proposal's density q. This is the preconditioned
Crank-Nicolson step. It leaves the exact smoothing distribution invariant: a poor q only slows it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from smc_core.distributions.terms import LOG_ROOT_TWO_PI
from smc_core.graph import noise
from smc_core.graph.functions import sqrt, square, total
from smc_core.graph.nodes import ZERO, Node, substitute, symbol
from smc_core.graph.program import Array
from smc_core.language.model import previous
from smc_core.methods.interface import Phase
from smc_core.offline.problem import AnalysisError
from smc_core.offline.smoothing.backward import Paths
from smc_core.offline.smoothing.densities import Densities
from smc_core.offline.smoothing.noise_proposal import NoiseProposal, circular_states
from smc_core.offline.smoothing.noises import NoiseStep, noise_of
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.summaries import evaluated
from smc_core.offline.smoothing.tape import earlier

_LOG_WEIGHT, _STEP = ".log_weight", ".step"
#: A path's mean is then within about 0.02 sd; the fewest, within 0.07 sd.
_MOST_CHAINS, _FEWEST_CHAINS = 2000, 200
#: The first window of iterations, the most iterations, and roughly the most seconds of them.
_FIRST_WINDOW, _MOST_ITERATIONS, _MOST_WORK = 8, 4096, 120
#: From this many iterations on, chains that could not converge within those limits are stopped.
_PATIENCE = 256
_ACCEPTANCE = 0.3
#: What a window may leave of a quantity's past, beside the noise of so many chains.
_FORGOTTEN = 0.15


@dataclass(frozen=True)
class Mixing:
    """How the chains did in their last window of iterations."""

    converged: bool
    iterations: int
    acceptance: float
    #: At the worst state or noise: the correlation between the window's two ends, or the change of
    #: the mean in sds, or that of the log sd.
    correlation: float


def _white(name: str) -> str:
    return f"{name}.white"


def _tried(name: str) -> str:
    return f"{name}.tried"


class NoiseChains:
    """The chains are the tape's particles. `wanted` is the fewest that will do."""

    def __init__(self, steps: Steps, values: Array, wanted: int = 0) -> None:
        self._steps, self._model, self._problem = steps, steps.model, steps.problem
        self._phases = [NoiseStep(self._model, phase, steps.present) for phase in Phase]
        self._noises = max((step.noises for step in self._phases), key=len)
        self._proposal, self._values = NoiseProposal(self._model, self._phases), values
        columns = [*self._model.states, _LOG_WEIGHT, _STEP, *self._noises]
        columns += [*map(_white, self._noises), *map(_tried, self._noises)]
        affordable = int(np.clip(3e7 // (len(steps) * len(columns)), _FEWEST_CHAINS, _MOST_CHAINS))
        self.count = max(affordable, wanted)
        self._tape = tape = steps.tape(self._proposal.numbers, columns, self.count)
        tape.numbers[:, : len(values)] = values
        trials = [tape.compile(self._trial(phase)) for phase in Phase]
        averages = [tape.compile(self._proposal.averages(phase)) for phase in Phase]
        whitenings = [tape.compile(self._whitening(phase)) for phase in Phase]
        self._try, self._average, self._whiten = (
            tape.sweep(programs, steps.phases) for programs in (trials, averages, whitenings)
        )
        each = 2 * len(columns) + 0.5 * trials[Phase.MOVE].length
        self._cost = 1e-9 * len(steps) * (1500 + self.count * each)
        self._log_determinant, self._step = 0.0, 1.0
        self._log_weights: Array = np.empty(0)
        #: For each angle, the path from which it is measured when the chains are compared.
        self._bearings: dict[str, Array] = {}

    def _trial(self, phase: Phase) -> dict[str, Node]:
        step, size = self._phases[phase], symbol(_STEP)
        white = [
            sqrt(1 - square(size)) * symbol(_white(name)) + size * noise.normal(name)
            for name in step.noises
        ]
        drawn = dict(zip(step.noises, self._proposal.coloured(phase, white), strict=True))
        gain = step.log_density + total(0.5 * square(each) + LOG_ROOT_TWO_PI for each in white)
        outputs = step.states | {_LOG_WEIGHT: symbol(earlier(_LOG_WEIGHT)) + gain}
        outputs = {name: substitute(node, drawn) for name, node in outputs.items()}
        return outputs | drawn | dict(zip(map(_tried, step.noises), white, strict=True))

    def _whitening(self, phase: Phase) -> dict[str, Node]:
        names = map(_white, self._phases[phase].noises)
        # A program needs an output, and a step may have no noise.
        return dict(zip(names, self._proposal.whitened(phase), strict=True)) | {_STEP: ZERO}

    def start(self, paths: Paths) -> None:
        """Put the chains on `paths`, which has (step, chain) for each variable of `Densities`."""
        steps, tape, terms = self._steps, self._tape, Densities(self._model).terms
        for name in self._model.states:
            tape[name][:-1] = paths[name]
        for phase in (Phase.FIRST, Phase.MOVE):
            at = np.flatnonzero(steps.phases[:-1] == phase)
            known = {name: column[at, None] for name, column in steps.known.items()}
            known |= dict(zip(self._model.params, self._values, strict=True))
            known |= {name: path[at] for name, path in paths.items()}
            known |= {previous(name): paths[name][at - 1] for name in self._model.states}
            own = [noise_of(term.law, term.value) for term in terms if term.phase == phase]
            graphs = dict(zip(self._noises, own, strict=False))
            shape, tables = (len(at), self.count), self._model.table_data
            for name, z in evaluated(graphs, known, shape, tables).items() if own else ():
                idle = ~np.isfinite(z)
                z[idle] = self._problem.generator.standard_normal(idle.sum())
                tape[name][at] = z

    def _weigh(self, sizes: Array | float) -> Array:
        """Put on the tape each chain's path after a step of the size b. Returns its log w."""
        self._tape[_STEP][:] = sizes
        self._try(self._problem.new_seed())
        # The last step only closes the series.
        logs = self._tape[_LOG_WEIGHT][-2] + self._log_determinant
        return np.where(logs < np.inf, logs, -np.inf)

    def _refit(self) -> None:
        """Fit the proposal to the paths on the tape, and find their innovations under it."""
        self._average(self._problem.new_seed())
        try:
            self._log_determinant = self._proposal.fit(self._tape, self._steps.phases[:-1].tolist())
        except np.linalg.LinAlgError:
            raise AnalysisError("the readings fix the noises too exactly to move them") from None
        self._whiten(0)
        self._log_weights = self._weigh(0)
        if not np.isfinite(self._log_weights).all():
            raise AnalysisError("the density of the noises is not finite on the filter's paths")

    def _iterate(self) -> float:
        """One step of every chain. Returns the share accepted, and tunes the steps' size to it."""
        rng = self._problem.generator
        # A spread of sizes frees a chain that is where the usual size is too long.
        tried = self._weigh(np.minimum(self._step * np.exp(rng.uniform(-1.5, 1, self.count)), 1))
        accepted = -rng.standard_exponential(self.count) < tried - self._log_weights
        self._log_weights = np.where(accepted, tried, self._log_weights)
        for name in self._noises:
            np.copyto(self._tape[_white(name)], self._tape[_tried(name)], where=accepted)
        self._step = min(self._step * math.exp(2 * (accepted.mean() - _ACCEPTANCE)), 2)
        return float(accepted.mean())

    def run(self) -> Mixing:
        """Iterate in windows, each as long as all before it, until one forgets where it began."""
        most = np.clip(_MOST_WORK / self._cost, 8 * _FIRST_WINDOW, _MOST_ITERATIONS)
        done, before = 0, self._watched()
        while True:
            window, accepted = max(done, _FIRST_WINDOW), 0.0
            between_fits = max(_FIRST_WINDOW, window // 8)
            for _ in range(window // between_fits):
                self._refit()
                for _ in range(between_fits):
                    accepted, done = accepted + self._iterate(), done + 1
                    self._problem.progress(0.4 + 0.5 * math.log(done) / math.log(most))
                self._weigh(0)
            after = self._watched()
            pairs = enumerate(zip(before, after, strict=True))
            left = max(_remembered(*pair, must_vary=j < len(self._noises)) for j, pair in pairs)
            converged = left < _FORGOTTEN + 4 / math.sqrt(self.count)
            # The correlation falls geometrically at best.
            hopeless = done >= _PATIENCE and left ** (most / window) > 0.5
            if converged or hopeless or 2 * done > most:
                return Mixing(converged, done, accepted / window, left)
            before = after

    def _watched(self) -> list[Array]:
        """Each noise and then each state, as (some of the steps, chain)."""
        phases, angles = self._steps.phases[:-1], circular_states(self._model)
        counts = np.array([len(step.noises) for step in self._phases])[phases]
        # Neighbouring steps say much the same, so about 200 stand for a long series.
        chosen = (np.arange(len(phases)) % (1 + len(phases) // 200) == 0) | (phases == Phase.FIRST)
        watched = [self._tape[n][:-1][chosen & (counts > j)] for j, n in enumerate(self._noises)]
        for name in self._model.states:
            path = self._tape[name][:-1][chosen]
            if name in angles:
                path = np.angle(np.exp(1j * (path - self._bearings.setdefault(name, path[:, :1]))))
            watched.append(path)
        return watched

    def paths(self) -> Paths:
        """Each state, (step, chain), where the chains are."""
        self._weigh(0)
        return {name: self._tape[name][:-1].copy() for name in self._model.states}

    def loglik(self) -> tuple[float, float]:
        """log p(readings) and its standard error, by bridge sampling (Meng and Wong 1996).

        With w at the chains and w' at as many draws from q, the estimate Z solves
        mean(Z / (Z + w)) = mean(w' / (Z + w')).
        """
        held, fresh = self._log_weights, self._weigh(1)
        low, high = held.min() - 50, max(held.max(), fresh.max()) + 50
        for _ in range(100):
            middle = (low + high) / 2
            sides = expit(middle - held), expit(fresh - middle)
            low, high = (middle, high) if sides[0].mean() < sides[1].mean() else (low, middle)
        with np.errstate(all="ignore"):
            variance = sum(each.var() / each.mean() ** 2 for each in sides) / self.count
        return float(middle), math.sqrt(variance) if variance >= 0 else math.inf


def _remembered(before: Array, after: Array, must_vary: bool) -> float:
    """How much of `before` is left in `after`, both (step, chain), at the worst step: see `Mixing`.

    A quantity that all the chains share is stuck if it `must_vary`, and is otherwise a constant.
    """
    sds = before.std(axis=1), after.std(axis=1)
    varies = sds[1] > 1e-12 * np.abs(after[:, 0])
    with np.errstate(all="ignore"):
        shift = (after.mean(axis=1) - before.mean(axis=1)) / sds[1]
        centred = [each - each.mean(axis=1, keepdims=True) for each in (before, after)]
        correlation = (centred[0] * centred[1]).mean(axis=1) / (sds[0] * sds[1])
        worst = np.max([correlation, np.abs(shift), np.abs(np.log(sds[1] / sds[0]))], axis=0)
    return float(np.where(varies, np.fmin(worst, 1), must_vary).max(initial=0))
