"""A normal approximation of each step's noises, given the states before it and all the readings:

    z_t = m_t + K_t (x_(t-1) - c_t) + S_t e_t,    e_t standard normal.

It is the backward information filter of the model, linearised over a set of paths. The feedback K
steers a path back to the readings, so a change in one e_t does not carry all the later states off.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from smc_core.graph import collective
from smc_core.graph.derivatives import gradient
from smc_core.graph.functions import total, wrap
from smc_core.graph.nodes import ONE, Node, apply, symbol
from smc_core.graph.program import Array
from smc_core.language.model import Model
from smc_core.methods.interface import Phase
from smc_core.offline.smoothing.noises import NoiseStep
from smc_core.offline.smoothing.tape import Tape, earlier


def circular_states(model: Model) -> frozenset[str]:
    """The states that are declared as angles, or whose formula is `wrap(...)`."""
    formulas = {n: law for n, law in model.transition.items() if isinstance(law, Node)}
    wrapped = {n for n, law in formulas.items() if law.op == "sub" and wrap(law.args[0]) is law}
    return (model.angles | wrapped) & frozenset(model.states)


class NoiseProposal:
    """Its coefficients, and the averages that they are fitted to, are `numbers` of a tape."""

    def __init__(self, model: Model, phases: Sequence[NoiseStep]) -> None:
        self._states, self._phases, self._angles = model.states, phases, circular_states(model)
        n, k = len(model.states), max(len(step.noises) for step in phases)
        self._shapes = {"centre": (n,), "mean": (k,), "gain": (k, n), "root": (k, k)}
        self._shapes |= {"jacobian": (n, n + k), "gradient": (n + k,), "fisher": (n + k, n + k)}
        self.numbers = [name for array in self._shapes for name in self._names(array)]

    def _names(self, array: str) -> list[str]:
        return [_entry(array, *index) for index in product(*map(range, self._shapes[array]))]

    def _expected(self, phase: Phase) -> list[Node]:
        """m + K (x - c)."""
        away = []
        for i, name in enumerate(self._states if phase == Phase.MOVE else ()):
            offset = symbol(earlier(name)) - symbol(_entry("centre", i))
            away.append(wrap(offset) if name in self._angles else offset)
        return [
            symbol(_entry("mean", j))
            + total(symbol(_entry("gain", j, i)) * each for i, each in enumerate(away))
            for j in range(len(self._phases[phase].noises))
        ]

    def coloured(self, phase: Phase, white: Sequence[Node]) -> list[Node]:
        """z for the e in `white`. S is upper triangular."""
        return [
            mean + total(symbol(_entry("root", j, i)) * white[i] for i in range(j, len(white)))
            for j, mean in enumerate(self._expected(phase))
        ]

    def whitened(self, phase: Phase) -> list[Node]:
        """e for the z on the tape, by back substitution."""
        noises, means = self._phases[phase].noises, self._expected(phase)
        white: dict[int, Node] = {}
        for j in reversed(range(len(noises))):
            rest = total(symbol(_entry("root", j, i)) * each for i, each in white.items())
            white[j] = (symbol(noises[j]) - means[j] - rest) / symbol(_entry("root", j, j))
        return [white[j] for j in range(len(noises))]

    def averages(self, phase: Phase) -> dict[str, Node]:
        """What `fit` needs, as means over the paths on the tape."""
        step = self._phases[phase]
        found: dict[str, Node] = {}
        size, vectors = len(step.arguments), step.information()
        for i, state in enumerate(step.states.values()):
            slopes = enumerate(gradient(state, step.arguments))
            found |= {_entry("jacobian", i, j): slope for j, slope in slopes}
        slopes = enumerate(gradient(step.log_density, step.arguments))
        found |= {_entry("gradient", i): slope for i, slope in slopes}
        for i, j in combinations_with_replacement(range(size), 2):
            found[_entry("fisher", i, j)] = total(each[i] * each[j] for each in vectors)
        found |= {_entry("mean", j): symbol(name) for j, name in enumerate(step.noises)}
        found = {name: collective.mean(ONE, node) for name, node in found.items()}
        for i, name in enumerate(self._states):
            before = symbol(earlier(name))
            centre = collective.mean(ONE, before)
            if name in self._angles:
                sides = (collective.mean(ONE, apply(op, before)) for op in ("sin", "cos"))
                centre = apply("atan2", *sides)
            found[_entry("centre", i)] = centre
        return found

    def fit(self, tape: Tape, phases: Sequence[int]) -> float:
        """Turn the tape's `averages` into m, K and S. Returns the sum of log det S.

        Let the readings after a step have the log density p'd - d'P d / 2, in the states' offsets d
        from their means. With the step's Jacobian F, Fisher information H and gradient g,

            Q = H + F'P F,    q = g + F'p,
            S S' = Q_zz^-1,    K = -Q_zz^-1 Q_zx,    m = mean(z) + Q_zz^-1 q_z,

        and for the step before, P = Q_xx + Q_xz K and p = q_x + K'q_z.
        """
        jacobian, slope, fisher, mean = (
            np.nan_to_num(self._array(tape, name), posinf=0, neginf=0)
            for name in ("jacobian", "gradient", "fisher", "mean")
        )
        fisher = np.triu(fisher) + np.triu(fisher, 1).transpose(0, 2, 1)
        gain, root, n = self._array(tape, "gain"), self._array(tape, "root"), len(self._states)
        precision, pull, log_determinant = np.zeros((n, n)), np.zeros(n), 0.0
        for t in reversed(range(len(phases))):
            k = len(self._phases[phases[t]].noises)
            slopes = jacobian[t, :, : n + k]
            joint = fisher[t, : n + k, : n + k] + slopes.T @ precision @ slopes
            linear = slope[t, : n + k] + slopes.T @ pull
            precision, pull = joint[:n, :n], linear[:n]
            if k:
                root[t, :k, :k] = factor = np.linalg.inv(np.linalg.cholesky(joint[n:, n:])).T
                cross, own = factor.T @ joint[n:, :n], factor.T @ linear[n:]
                gain[t, :k], mean[t, :k] = -factor @ cross, mean[t, :k] + factor @ own
                precision, pull = precision - cross.T @ cross, pull - cross.T @ own
                log_determinant += np.log(factor.diagonal()).sum()
            precision = (precision + precision.T) / 2
        self._array(tape, "mean")[:] = mean
        return log_determinant

    def _array(self, tape: Tape, array: str) -> Array:
        """One of the arrays at every step, to read or write in place."""
        first, size = self.numbers.index(self._names(array)[0]), len(self._names(array))
        own = tape.numbers[:, -len(self.numbers) :]
        return own[:, first : first + size].reshape(-1, *self._shapes[array])


def _entry(array: str, *index: int) -> str:
    return f".{array}{list(index)}"
