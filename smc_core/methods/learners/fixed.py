"""Parameters that are held at given values."""

from smc_core.graph.nodes import ZERO
from smc_core.methods.interface import Belief, Cloud, Learner, Move, Phase, Present, common
from smc_core.methods.learners.method import LearningMethod


class Fixed(Learner):
    """All particles share the values. They are written into the cloud, so any can be used."""

    needs_particles = False

    def start(self, cloud: Cloud) -> Cloud:
        return {common(name): ZERO for name in self.names}

    def belief(self, cloud: Cloud, name: str) -> Belief:
        return Belief(cloud[common(name)])


class Frozen(Learner):
    """Another learner, which keeps up its statistics but leaves the parameters as they are."""

    def __init__(self, learner: Learner) -> None:
        super().__init__(learner.names)
        self._learner = learner

    def start(self, cloud: Cloud) -> Cloud:
        return self._learner.start(cloud)

    def diffuse(self, cloud: Cloud) -> Cloud:
        return self._rest(self._learner.diffuse(cloud))

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        return self._rest(self._learner.learn(before, after, move, phase, seen))

    def _rest(self, changed: Cloud) -> Cloud:
        return {name: node for name, node in changed.items() if name not in self.names}


METHOD = LearningMethod(
    reason="Fitted values of {} were adopted, and are held: nothing more is learned.",
    # Block sampling keeps each particle's own copy of the parameters.
    build=lambda assembly, names: Fixed(names) if assembly.config.block == 1 else Learner(names),
    allows_block=True,
)
