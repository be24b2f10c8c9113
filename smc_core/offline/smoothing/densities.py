"""The density of a path, statement by statement.

A state that is a formula has no density of its own. But where the formula can be solved for a
random `let`, as in `state x = prev(x) + noise`, the state takes that let's place.
"""

from dataclasses import dataclass

from smc_core.distributions import Distribution, log_density, support
from smc_core.distributions.transforms import is_continuous
from smc_core.errors import ConfigError
from smc_core.graph.functions import log, total
from smc_core.graph.nodes import ZERO, Node, ordered, substitute, symbol, symbols
from smc_core.graph.structure import NotLinearError, slopes
from smc_core.language.model import Law, Model, previous
from smc_core.methods.analysis.noiseless import is_noiseless
from smc_core.methods.analysis.singular_draws import singular_draws
from smc_core.methods.interface import Phase
from smc_core.offline.problem import AnalysisError


@dataclass(frozen=True)
class Term:
    name: str
    #: None for an observation.
    phase: Phase | None
    law: Distribution
    value: Node

    @property
    def log_density(self) -> Node:
        return log_density(self.law, self.value)


class NoiselessReadingError(AnalysisError, ConfigError):
    """It refuses an analysis that needs paths, and only warns in one that can do without them."""

    code = "method_not_applicable"


def require_noisy_readings(model: Model) -> None:
    for channel in (name for name, law in model.observations.items() if is_noiseless(law)):
        raise NoiselessReadingError(
            f"'{channel}' has an sd of 0, so a path of the states has no density. Use "
            "'likelihood' or 'pmmh'; or, if nothing is sampled, 'score' or 'smooth'",
            pointer="/kind",
        )


class Densities:
    def __init__(self, model: Model) -> None:
        self._model = model
        #: The log of the factor by which solving for lets scales the transition's density.
        self.log_jacobian = ZERO
        self._solved: dict[str, Node] = {}
        formulas = {name: law for name, law in model.transition.items() if isinstance(law, Node)}
        unsolved = [name for name, formula in formulas.items() if not self._solve(name, formula)]
        left = {name: self._replace(formulas[name]) for name in unsolved}
        #: What a path holds at each step.
        self.variables = [name for name in model.transition if name not in self._solved]
        #: The states that are formulas of the past, so that the transition has no density.
        past = {previous(name) for name in model.states}
        self.pinned = [name for name, formula in left.items() if symbols(formula) & past]
        singular = {name: total(x.args) for name, x in singular_draws(model.transition).items()}
        self.pinned += singular
        singular |= {f"init {n}": total(x.args) for n, x in singular_draws(model.init).items()}
        #: The parameters that a path determines, and the formula through which it does.
        formulas = left | {
            f"init {n}": law for n, law in model.init.items() if isinstance(law, Node)
        }
        self.rigid = {
            param: name
            for name, formula in (formulas | singular).items()
            for param in sorted(symbols(formula) & model.params.keys())
        }
        statements = ((Phase.FIRST, model.init), (Phase.MOVE, model.transition))
        self.terms = [
            Term(name, phase, law.map(self._replace), self._replace(symbol(name)))
            for phase, laws in (*statements, (None, model.observations))
            for name, law in laws.items()
            if isinstance(law, Distribution)
        ]

    @property
    def transition(self) -> Node:
        """The log density of a step's variables given `prev`, if none is pinned."""
        moves = (term.log_density for term in self.terms if term.phase == Phase.MOVE)
        return total(moves) + self.log_jacobian

    def _replace(self, node: Node) -> Node:
        return substitute(node, self._solved)

    def _solve(self, state: str, formula: Node) -> bool:
        model, formula = self._model, self._replace(formula)
        lets = symbols(formula) & model.transition.keys() - set(model.states)
        for name in sorted(lets, key=list(model.transition).index, reverse=True):
            law = model.transition[name]
            try:
                slope = slopes(formula, [name]).get(name)
            except NotLinearError:
                continue
            # A slope that reads anything else might be zero at some steps.
            if slope is None or not symbols(slope) <= {"dt", *model.params}:
                continue
            if isinstance(law, Distribution) and is_continuous(law):
                self.log_jacobian -= log(abs(slope))
            elif not (abs(slope.value) == 1 and self._counts(state)):
                continue
            solution = {name: (symbol(state) - substitute(formula, {name: ZERO})) / slope}
            self._solved = {n: substitute(s, solution) for n, s in self._solved.items()} | solution
            return True
        return False

    def _counts(self, state: str) -> bool:
        """Whether `state` is always a whole number, so that differences of it are exact."""
        model = self._model
        original = model.transition[state]
        assert isinstance(original, Node)
        return _is_whole(model.init[state]) and all(
            node.op in ("add", "sub", "mul")
            or node.label == previous(state)
            or _is_whole(model.transition.get(node.label, node))
            for node in ordered([original])
        )


def _is_whole(law: Law) -> bool:
    if isinstance(law, Distribution):
        return support(law).integer
    return law.is_constant and law.value.is_integer()
