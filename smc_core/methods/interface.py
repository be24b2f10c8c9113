"""What a method is made of: one `Mover` for the states, and `Learner`s for the parameters.

Both are pure functions from graphs to graphs, run when a program is compiled. A `Cloud` maps
each name that is kept between readings to the node that gives its value. A name that starts
with "@" is one number for all particles; any other is a column. Snapshots store them by name.
The reading itself is in the symbols `t`, `dt`, and the model's channels and inputs.

Shapes: a `Node` stands for one number for each of the N particles, shape (N,), or for one that they
share. A vector is a list of nodes and a matrix a list of rows; a symmetric or lower triangular one
may keep only its lower triangle. The operations of `graph.collective` reduce over the particles.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smc_core.distributions import Distribution
from smc_core.graph import collective
from smc_core.graph.functions import exp, square, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, apply
from smc_core.graph.program import Array
from smc_core.kernels.stepping import Phase
from smc_core.language.model import Model

__all__ = [
    "Belief",
    "Cloud",
    "Learner",
    "Move",
    "Mover",
    "MoverAround",
    "Outcome",
    "Phase",
    "Prediction",
    "Present",
    "common",
]

Cloud = dict[str, Node]
#: For each channel, 1 if it was read and 0 if it is missing.
Present = Mapping[str, Node]
#: A particle's law for a channel: a mixture, as (probability, distribution).
Prediction = list[tuple[Node, Distribution]]

#: Readings so far; the particles' weights, the largest of which is 1; and their logarithms, to
#: within a constant.
STEPS, WEIGHT, LOG_WEIGHT = "@steps", ".weight", ".log_weight"
#: Log weights are kept as they come; less this, their exponentials sum to one.
LOG_TOTAL = "@log_total"
#: In place of a row's first field, programs see 1 if the reading is believed and else 0.
BELIEVED = ".believed"
#: Above 1 when the learned parameters' spread cannot be trusted: see `learners/collapse.py`.
COLLAPSE_SCORE = "@doubt"
#: The record's further signs of that, each with a limit of 1: see `learners/ancestry.py`.
FEW_ANCESTORS, MUCH_JITTER, FEW_STARTS = "few_ancestors", "much_jitter", "few_starts"
#: And those that `estimators/replay/` sets.
FEW_POINTS, FAR_TRAVEL, OTHER_MODES = "few_points", "far_travel", "other_modes"
#: 1 while a point estimate is plainly short of the maximum.
NOT_CONVERGED = "@.unsettled"


@dataclass(frozen=True)
class Belief:
    """A quantity's law given one particle: normal or a point, unless it is given another shape."""

    mean: Node
    variance: Node = ZERO
    #: A factor on the particle's weight, for this quantity alone.
    emphasis: Node = ONE
    #: For a discrete law, each (probability, value).
    atoms: tuple[tuple[Node, Node], ...] = ()
    #: For a lognormal law, the mean and variance of the logarithm.
    logarithm: tuple[Node, Node] | None = None
    #: Whether it is normal, in numbers that all particles share, so that it needs no averaging.
    is_shared: bool = False

    @staticmethod
    def discrete(chances: Sequence[Node], values: Sequence[Node]) -> "Belief":
        """The law with these probabilities. A value that has none may be NaN or infinite."""
        joined: dict[Node, Node] = {}
        for chance, value in zip(chances, values, strict=True):
            joined[value] = joined.get(value, ZERO) + chance
        if len(joined) == 1:
            return Belief(values[0])
        atoms = tuple(
            (p, x if abs(x.value) < np.inf else where(p > 0, x, 0)) for x, p in joined.items()
        )
        mean = total(p * x for p, x in atoms)
        return Belief(mean, total(p * square(x - mean) for p, x in atoms), atoms=atoms)

    def exponential(self) -> "Belief":
        """exp(x) for a normal(m, v) x, with mean exp(m + v / 2), variance mean^2 (e^v - 1)."""
        mean = exp(self.mean + self.variance / 2)
        variance = square(mean) * apply("expm1", self.variance)
        return Belief(mean, variance, self.emphasis, logarithm=(self.mean, self.variance))


class Outcome(NamedTuple):
    """One of the discrete outcomes that a move sums over."""

    #: Its log probability before the reading, and its log weight: NaN if it is invalid.
    log_chance: Node
    log_weight: Node
    #: As in `Move`.
    values: dict[str, Node]


@dataclass
class Move:
    """One step of every particle: where it went, and its incremental weight."""

    #: The entries of the cloud that change.
    cloud: Cloud
    #: The log of the incremental weight; NaN or -inf for a particle that is invalid.
    log_weight: Node
    #: The model's symbols that were sampled or known: states, `prev(x)`, lets and parameters.
    values: dict[str, Node] = field(default_factory=dict)
    #: Given if an outcome can be invalid while `log_weight`, their sum, is not.
    outcomes: Sequence[Outcome] = ()


class Mover(ABC):
    """Takes the states from one reading to the next. The engine knows no more of a filter.

    The first four methods are required. The defaults of the rest suit a mover that keeps one
    sampled value of each state, in a column of the state's name, and has no lag.
    """

    model: Model
    #: Set when all particles are the same, so that reports can use them as a lattice.
    identical = False
    #: Whether `predict` gives an element of a joint channel its law before the others are read.
    predicts_marginals = False

    @abstractmethod
    def start(self) -> Cloud:
        """The entries that it keeps, before any reading."""

    @abstractmethod
    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        """Take each particle to the reading, and weigh it."""

    @abstractmethod
    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        """Each channel's law before the reading is seen."""

    @abstractmethod
    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        """The states and reports."""

    def log_predictive(self, cloud: Cloud, present: Present) -> tuple[Node, bool]:
        """log p(y_t | x_{t-1}) or a guess at it, with no random draw, and whether it is exact.

        The auxiliary filter makes its first-stage weights of it. A constant favours no particle.
        """
        return ZERO, False

    def shift_lags(self, cloud: Cloud) -> Cloud:
        """After a reading, the entries that move each carried past state one place back."""
        return {}

    def smoothed(self, cloud: Cloud) -> dict[str, Belief]:
        """The states as they were `lag` readings ago, given all readings so far."""
        return {}

    def loading_columns(self) -> dict[str, list[str]]:
        """For each state kept as a normal law, the columns of its row of the covariance's factor.

        Its mean is in the column of its own name. Learners move or differentiate both.
        """
        return {}

    def draw_states(
        self, column: Callable[[str], Array], generator: np.random.Generator
    ) -> dict[str, Array]:
        """One value of each state for each particle, drawn if the particle holds a law for it.

        This alone works on numbers, not graphs: `column(name)` is a copy of an entry, shape (N,).
        """
        return {name: column(name) for name in self.model.states}


class MoverAround(Mover):
    """Another mover as it is, for a subclass to change one thing about."""

    def __init__(self, inner: Mover) -> None:
        self.model, self.inner = inner.model, inner
        self.predicts_marginals = inner.predicts_marginals

    def start(self) -> Cloud:
        return self.inner.start()

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        return self.inner.move(cloud, phase, present)

    def predict(self, cloud: Cloud, phase: Phase) -> dict[str, Prediction]:
        return self.inner.predict(cloud, phase)

    def beliefs(self, cloud: Cloud) -> dict[str, Belief]:
        self.inner.identical = self.identical
        return self.inner.beliefs(cloud)

    def log_predictive(self, cloud: Cloud, present: Present) -> tuple[Node, bool]:
        return self.inner.log_predictive(cloud, present)

    def shift_lags(self, cloud: Cloud) -> Cloud:
        return self.inner.shift_lags(cloud)

    def smoothed(self, cloud: Cloud) -> dict[str, Belief]:
        return self.inner.smoothed(cloud)

    def loading_columns(self) -> dict[str, list[str]]:
        return self.inner.loading_columns()

    def draw_states(
        self, column: Callable[[str], Array], generator: np.random.Generator
    ) -> dict[str, Array]:
        return self.inner.draw_states(column, generator)


class Learner:
    """Hooks into a step, in the order in which they run. Each returns the entries it changes.

    By itself it is `direct` learning: parameters are drawn once, and only ever reweighted.
    """

    #: Whether the particles differ in these parameters.
    needs_particles = True
    #: Whether its entries are sums along a particle's path. An adoption sums those again over the
    #: readings, and starts any other learner's entries anew.
    keeps_path_statistics = False
    #: Whether a snapshot may lack its entries, being older than it. They then start anew.
    optional = False
    #: Columns of its own that estimates show beside the parameters.
    hyperparameters: tuple[str, ...] = ()

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def start(self, cloud: Cloud) -> Cloud:
        """`cloud` holds a draw of every parameter from its prior, under its own name."""
        return {}

    def diffuse(self, cloud: Cloud) -> Cloud:
        """Forget or drift: called before each transition."""
        return {}

    def propose(self, cloud: Cloud, present: Present, scales: bool) -> Move | None:
        """Redraw the parameters in view of the reading, with the weight that corrects for it.

        Without `scales`, only coefficients are redrawn.
        """
        return None

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        """Update from a move. At a reading `after` has the new weights; within a gap, the old."""
        return {}

    def belief(self, cloud: Cloud, name: str) -> Belief:
        return Belief(cloud[name])

    def signs(self, cloud: Cloud) -> dict[str, Node]:
        """Numbers for a reading's record, by which its estimate decides whether to warn."""
        return {}

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        """Make duplicated particles distinct again: `after` is `before` resampled."""
        return {}

    def adopt(self, cloud: Cloud) -> Cloud:
        """The shared numbers to set when posterior draws, in `cloud`, replace the parameters."""
        return {}


def common(parameter: str) -> str:
    """The entry that takes the place of a parameter's column when all particles share its value."""
    return f"@param({parameter})"


def effective_sample_size(weights: Node) -> Node:
    """ESS = (sum_i w_i)^2 / sum_i w_i^2, for weights w of any scale."""
    return collective.dot(weights) ** 2 / collective.dot(weights, weights)
