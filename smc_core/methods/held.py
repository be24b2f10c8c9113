"""Parameters that are held at given values, which all particles share as "@name"."""

from smc_core.graph.nodes import ZERO
from smc_core.methods.parts import Belief, Cloud, Learner, common


class Held(Learner):
    """The values are written into the cloud, so one set of programs serves them all."""

    needs_particles = False

    def start(self, cloud: Cloud) -> Cloud:
        return {common(name): ZERO for name in self.names}

    def belief(self, cloud: Cloud, name: str) -> Belief:
        return Belief(cloud[common(name)])
