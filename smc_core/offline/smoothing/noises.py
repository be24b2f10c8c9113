"""A step of the model as a function of its noises: x_t = f(x_(t-1), z_t).

Each random statement has one coordinate z on the real line. A normal, lognormal or uniform
variable is a formula of a standard normal z, and any other is `from_real` of its z. The noises
have a density even where the states have none.
"""

from smc_core.distributions import Distribution, draw, log_density
from smc_core.distributions.terms import LOG_ROOT_TWO_PI
from smc_core.distributions.transforms import from_real, is_continuous, log_jacobian, to_real
from smc_core.graph.derivatives import gradient
from smc_core.graph.functions import exp, guard, log, nonnegative, square, total, where
from smc_core.graph.nodes import ZERO, Node, substitute, symbol
from smc_core.language.model import Model, previous
from smc_core.methods.filters.bootstrap import statements
from smc_core.methods.interface import Phase, Present
from smc_core.offline.smoothing.tape import earlier

_STANDARD = ("normal", "lognormal", "uniform")


def noise_name(index: int) -> str:
    return f".noise{index}"


def has_noise(model: Model) -> bool:
    laws = (*model.init.values(), *model.transition.values())
    return any(isinstance(law, Distribution) for law in laws)


def discrete_noises(model: Model) -> list[str]:
    """The random statements that have no coordinate on the real line."""
    laws = (*model.init.items(), *model.transition.items())
    found = (n for n, law in laws if isinstance(law, Distribution) and not is_continuous(law))
    return list(dict.fromkeys(found))


def noise_of(law: Distribution, x: Node) -> Node:
    """The coordinate at which `law` gives `x`. It is not finite if a normal's sd is zero."""
    if law.name in ("normal", "lognormal"):
        return ((x if law.name == "normal" else log(x)) - law.args[0]) / law.args[1]
    return to_real(law, x)


def _value_at(law: Distribution, z: Node) -> Node:
    if law.name in ("normal", "lognormal"):
        normal = law.args[0] + nonnegative(law.args[1]) * z
        return normal if law.name == "normal" else exp(normal)
    return from_real(law, z)


class NoiseStep:
    """One phase's graphs, of the n states at the step before and of its k `noises`."""

    def __init__(self, model: Model, phase: Phase, present: Present) -> None:
        values = {previous(name): symbol(earlier(name)) for name in model.states}
        if phase == Phase.SAME:
            values |= {name: symbol(earlier(name)) for name in model.states}
        self.noises: list[str] = []
        self._laws: list[Distribution] = []
        for name, law in statements(model, phase).items():
            if isinstance(law, Node):
                values[name] = substitute(law, values)
                continue
            self.noises.append(noise_name(len(self.noises)))
            self._laws.append(law.map(lambda node: substitute(node, values)))
            values[name] = _value_at(self._laws[-1], symbol(self.noises[-1]))
        self.states = {name: values[name] for name in model.states}
        self._present = present
        self._channels = {
            name: law.map(lambda node: substitute(node, values))
            for name, law in model.observations.items()
        }
        #: u = (x_(t-1), z_t), by which the derivatives are taken.
        self.arguments = [*map(earlier, model.states), *self.noises]
        priors = map(self._log_prior, self.noises, self._laws)
        readings = (
            where(present[name], log_density(law, symbol(name)), 0)
            for name, law in self._channels.items()
        )
        #: log p(z_t | x_(t-1)) + log p(y_t | x_t).
        self.log_density = guard(total([*priors, *readings]), total(self.states.values()))

    @staticmethod
    def _log_prior(name: str, law: Distribution) -> Node:
        z = symbol(name)
        if law.name in _STANDARD:
            return -0.5 * square(z) - LOG_ROOT_TWO_PI
        return log_density(law, from_real(law, z)) + log_jacobian(law, z)

    def information(self) -> list[list[Node]]:
        """Vectors s, of n + k entries, for which the mean of sum s s' is the Fisher information
        about u of the step's noises and reading.

        A normal(m, sd) gives grad m / sd and sqrt(2) grad sd / sd. Any other law gives the gradient
        of its log density at a fresh draw from it.
        """
        vectors = []
        for name, law in zip(self.noises, self._laws, strict=True):
            if law.name in _STANDARD:
                vectors.append(gradient(symbol(name), self.arguments))
            else:
                fresh = to_real(law, draw(law, name))
                vectors.append(self._score(self._log_prior(name, law), name, fresh))
        for name, law in self._channels.items():
            if law.name in ("normal", "lognormal"):
                mean, sd = law.args
                own = [
                    [factor * slope / sd for slope in gradient(argument, self.arguments)]
                    for factor, argument in ((1, mean), (2**0.5, sd))
                ]
            else:
                own = [self._score(log_density(law, symbol(name)), name, draw(law, name))]
            present = self._present[name]
            vectors += [[s if s is ZERO else where(present, s, 0) for s in each] for each in own]
        return vectors

    def _score(self, density: Node, name: str, value: Node) -> list[Node]:
        return [substitute(slope, {name: value}) for slope in gradient(density, self.arguments)]
