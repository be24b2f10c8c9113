"""The Rauch-Tung-Striebel smoother in square-root form, for models in which nothing is sampled.

Going back, a step conditions the filter's law of the earlier states on the later ones. It uses
the filter's own Gram-Schmidt steps, so a singular transition needs no special care.
"""

import math
from collections.abc import Mapping

import numpy as np

from smc_core.graph import noise
from smc_core.graph.functions import total
from smc_core.graph.matrices import reciprocal
from smc_core.graph.nodes import ONE, ZERO, Node, symbol
from smc_core.graph.program import Array
from smc_core.language.model import previous
from smc_core.methods.filters.delayed_sampling import Walk
from smc_core.methods.filters.kalman import Gaussian, split_off
from smc_core.methods.filters.state_mover import StateMover, root
from smc_core.methods.interface import Cloud, Phase
from smc_core.offline.smoothing.backward import Paths
from smc_core.offline.smoothing.steps import Steps
from smc_core.offline.smoothing.tape import earlier

#: A state whose sd falls by this factor, given those before it, is a formula of them.
_SINGULAR = 1e-10

Joint = dict[str, Gaussian]


class ExactSmoother:
    """With `pairs`, it also keeps each step's joint law of `prev`, the lets and the states."""

    def __init__(
        self, steps: Steps, mover: StateMover, paths: int = 0, pairs: bool = False
    ) -> None:
        self._steps, self._model, self._mover = steps, steps.model, mover
        steps.problem.note_use("paths", "kalman" if mover.bases else "bootstrap")
        self._entries, states = list(mover.start()), self._model.states
        self._before = {name: symbol(earlier(f"{name}.filtered")) for name in self._entries}
        self._before |= {name: symbol(name) for name in self._model.params}
        joints = [self._behind(phase, self._smoothed()) for phase in Phase]
        extras = [self._pairs(joint) if pairs else {} for joint in joints]
        self._sources = max(1, *(len(_sources(joint)) for joint in joints))
        #: How many `points` there are at each step.
        self.count = 2 * self._sources
        self._extras = list(dict.fromkeys(name for each in extras for name in each))
        self._variables = list(joints[Phase.MOVE])
        numbers = [*self._entries, *(f"{name}.filtered" for name in self._entries), *self._extras]
        columns = [f"{name}.path" for name in states] if paths else []
        self._tape = tape = steps.tape(numbers, columns, paths or 1)
        forward, backward = [], []
        for phase, joint, extra in zip(Phase, joints, extras, strict=True):
            cloud = mover.move(self._before, phase, steps.present).cloud
            forward.append(tape.compile({f"{n}.filtered": cloud[n] for n in self._entries}))
            drawn = self._drawn(phase) if paths else {}
            backward.append(tape.compile(extra | drawn | self._triangular(joint)))
        self._forward = tape.sweep(forward, steps.phases)
        self._backward = tape.sweep(backward, steps.phases, backward=True)

    def smooth(self, values: Array) -> dict[str, Array]:
        """The entries of the Kalman filter's cloud at each step, given all the readings."""
        self._tape.numbers[:, : len(values)] = values
        self._forward(0)
        self._backward(self._steps.problem.new_seed())
        return {name: self._tape[name][:-1] for name in self._entries}

    def paths(self, values: Array) -> Paths:
        self.smooth(values)
        return {name: self._tape[f"{name}.path"][:-1] for name in self._model.states}

    def points(self, values: Array) -> Paths:
        """Sigma points of each step's smoothed law of `prev`, the lets and the states: (step, 2k)
        for each.

        They are m + sqrt(k) a and m - sqrt(k) a, for the mean m and each of the k columns a of the
        covariance's root. So their mean of any quadratic is exact.
        """
        self.smooth(values)
        points = {}
        for name in self._variables:
            offsets = np.zeros((len(self._steps) - 1, self._sources))
            for source in range(self._sources):
                if f"{name}.on{source}" in self._extras:
                    offsets[:, source] = self._tape[f"{name}.on{source}"][:-1]
            offsets *= math.sqrt(self._sources)
            points[name] = self._tape[f"{name}.mean"][:-1, None] + np.hstack([offsets, -offsets])
        return points

    def _smoothed(self) -> Joint:
        bases = self._mover.bases
        return {
            name: Gaussian(
                symbol(name), {f"{b} smoothed": symbol(root(name, b)) for b in bases.get(name, ())}
            )
            for name in self._model.states
        }

    def _behind(self, phase: Phase, after: Joint) -> Joint:
        """`after`, the law of a step's states, extended to its lets and to `prev`."""
        if phase == Phase.SAME:
            return after | {previous(name): each for name, each in after.items()}
        walk = self._mover.load(Walk(True, {}), self._before, Phase.MOVE)
        for name, law in self._model.transition.items() if phase == Phase.MOVE else ():
            walk.define(name, law)
        sizes = {name: walk.normals[name].sd for name in after if name in walk.normals}
        # What the later states add is kept apart from what is still unexplained.
        added = {name: Gaussian(ZERO, {}) for name in walk.normals}
        for name, size in sizes.items():
            target = walk.normals.pop(name)
            active = target.sd > _SINGULAR * size
            surprise = Gaussian(after[name].mean - target.mean - added[name].mean, {})
            surprise.loadings |= after[name].loadings
            surprise.add(-ONE, added[name].loadings)
            shares = split_off(target, walk.normals.values(), active)
            for other, share in zip(walk.normals, shares, strict=True):
                if share is not ZERO:
                    gain = share * reciprocal(target.sd)
                    added[other].mean += gain * surprise.mean
                    added[other].add(gain, surprise.loadings)
        names = [*map(previous, after), *self._model.transition]
        joint = {name: Gaussian(walk.points[name], {}) for name in names if name in walk.points}
        for name, rest in walk.normals.items():
            joint[name] = Gaussian(
                rest.mean + added[name].mean, rest.loadings | added[name].loadings
            )
        return joint | after

    def _triangular(self, joint: Joint) -> Cloud:
        walk = Walk(True, {})
        for name in self._model.states:
            past = joint[previous(name)]
            if name in self._mover.bases:
                walk.normals[name] = Gaussian(past.mean, dict(past.loadings))
            else:
                walk.points[name] = past.mean
        return {earlier(name): node for name, node in self._mover.close(walk).cloud.items()}

    def _drawn(self, phase: Phase) -> dict[str, Node]:
        states = self._model.states
        joint = self._behind(phase, {name: Gaussian(symbol(f"{name}.path"), {}) for name in states})
        return {
            earlier(f"{name}.path"): past.mean
            + total(weight * noise.normal(source) for source, weight in past.loadings.items())
            for name in states
            for past in [joint[previous(name)]]
        }

    @staticmethod
    def _pairs(joint: Joint) -> dict[str, Node]:
        outputs = {f"{name}.mean": each.mean for name, each in joint.items()}
        for position, source in enumerate(_sources(joint)):
            for name, each in joint.items():
                if source in each.loadings:
                    outputs[f"{name}.on{position}"] = each.loadings[source]
        return outputs


def _sources(joint: Mapping[str, Gaussian]) -> list[str]:
    return list(dict.fromkeys(source for each in joint.values() for source in each.loadings))
