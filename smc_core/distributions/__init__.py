"""The distributions of the model language, as expression graphs.

An argument that is invalid for a particle gives it a NaN draw, and a log density of NaN or -inf.
"""

from smc_core.distributions.bounded import Beta, Uniform
from smc_core.distributions.choices import Categorical, Mixture
from smc_core.distributions.circular import CircularT
from smc_core.distributions.conditional import When
from smc_core.distributions.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from smc_core.distributions.family import Family
from smc_core.distributions.law import Distribution
from smc_core.distributions.positive import Exponential, Gamma, HalfNormal, InverseGamma, LogNormal
from smc_core.distributions.real import Laplace, Normal, StudentT, VonMises
from smc_core.distributions.supports import Support
from smc_core.graph.nodes import Node

__all__ = [
    "FAMILIES",
    "Distribution",
    "Family",
    "Support",
    "constant_problem",
    "draw",
    "is_circular",
    "log_density",
    "moments",
    "support",
    "tails",
]

FAMILIES: dict[str, type[Family]] = {
    "normal": Normal,
    "student_t": StudentT,
    "laplace": Laplace,
    "von_mises": VonMises,
    "circular_t": CircularT,
    "uniform": Uniform,
    "beta": Beta,
    "lognormal": LogNormal,
    "half_normal": HalfNormal,
    "gamma": Gamma,
    "inv_gamma": InverseGamma,
    "exponential": Exponential,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "poisson": Poisson,
    "neg_binomial": NegativeBinomial,
    "categorical": Categorical,
    "mixture": Mixture,
}


def _family(dist: Distribution) -> Family:
    if dist.name == "mixture":
        parts = [_family(part) for part in dist.parts]
        return Mixture(*dist.args, parts=parts, circular=is_circular(dist))
    if dist.name == "when":
        return When(dist.args[0], _family(dist.parts[0]))
    return FAMILIES[dist.name](*dist.args)


def constant_problem(dist: Distribution) -> tuple[int, str] | None:
    """The index of a constant argument that is invalid, and what is wrong with it.

    A fault inside a mixture's part has the index of that part's weight.
    """
    for index, part in enumerate(dist.parts):
        if problem := constant_problem(part):
            return index, problem[1]
    return _family(dist).constant_problem(dist.name)


def support(dist: Distribution) -> Support:
    """The widest support that the constant arguments allow."""
    return _family(dist).support()


def is_circular(dist: Distribution) -> bool:
    """Whether `dist` is a von Mises distribution, or a mixture of nothing else."""
    return all(map(is_circular, dist.parts)) if dist.parts else dist.name == "von_mises"


def draw(dist: Distribution, label: str) -> Node:
    """One draw a particle, from noise labelled `label` or `label/...`.

    A scale, a Poisson rate or a number of trials that is zero gives a point mass.
    """
    return _family(dist).draw(label)


def log_density(dist: Distribution, x: Node) -> Node:
    """The log density or log probability at `x`: -inf outside the support."""
    return _family(dist).log_density(x)


def moments(dist: Distribution) -> tuple[Node, Node]:
    """The mean and variance, NaN or infinite where there is none.

    On the circle they are the mean direction and -2 log R, for a mean resultant length R.
    """
    return _family(dist).moments()


def tails(dist: Distribution, x: Node) -> tuple[Node, Node]:
    """P(X <= x) and P(X >= x), each accurate when tiny. The circle is cut opposite the mean."""
    return _family(dist).tails(x)
