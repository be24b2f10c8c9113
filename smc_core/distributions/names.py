"""The families by name, and the names of those that are made by nesting."""

from collections.abc import Iterator
from itertools import islice

from smc_core.distributions.bounded import Beta, Uniform
from smc_core.distributions.choices import Categorical, Mixture
from smc_core.distributions.circular import CircularT
from smc_core.distributions.counts import (
    Bernoulli,
    BetaBinomial,
    Binomial,
    NegativeBinomial,
    Poisson,
)
from smc_core.distributions.family import Family
from smc_core.distributions.law import Distribution
from smc_core.distributions.modifiers import MODIFIER_CLASSES
from smc_core.distributions.positive import (
    Exponential,
    Gamma,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Weibull,
)
from smc_core.distributions.real import Cauchy, Laplace, Normal, StudentT, VonMises
from smc_core.graph.nodes import Node

FAMILIES: dict[str, type[Family]] = {
    "normal": Normal,
    "student_t": StudentT,
    "laplace": Laplace,
    "cauchy": Cauchy,
    "von_mises": VonMises,
    "circular_t": CircularT,
    "uniform": Uniform,
    "beta": Beta,
    "lognormal": LogNormal,
    "half_normal": HalfNormal,
    "gamma": Gamma,
    "inv_gamma": InverseGamma,
    "exponential": Exponential,
    "weibull": Weibull,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "beta_binomial": BetaBinomial,
    "poisson": Poisson,
    "neg_binomial": NegativeBinomial,
    "categorical": Categorical,
    "mixture": Mixture,
}
#: The distributions that take another one first, and the names of their further arguments.
MODIFIERS = {name: modifier.arguments for name, modifier in MODIFIER_CLASSES.items()}
_ANY_NUMBER = ("categorical", "mixture", "when")


def modified(kind: str, base: Distribution, *args: Node) -> Distribution:
    """`censored`, `truncated` or `rounded` around `base`, as one more family with no `parts`.

    Its `args` are its own and then all of the base's, so a method that knows nothing of it still
    sees every node that it reads. Its name spells the nesting out: "truncated normal".
    """
    return Distribution(f"{kind} {_spelled(base)}", (*args, *base.nodes()))


def unmodified(dist: Distribution) -> tuple[str, Distribution, tuple[Node, ...]] | None:
    """What `modified` was given, if it made `dist`."""
    kind, *words = dist.name.split()
    if not words:
        return None
    own = len(MODIFIERS[kind])
    return kind, _read(iter(words), iter(dist.args[own:])), dist.args[:own]


def _spelled(dist: Distribution) -> str:
    """The names in prefix order. Where the number of arguments is free, it follows a slash."""
    name = dist.name if dist.name not in _ANY_NUMBER else f"{dist.name}/{len(dist.args)}"
    return " ".join([name, *map(_spelled, dist.parts)])


def _read(words: Iterator[str], nodes: Iterator[Node]) -> Distribution:
    name, _, count = next(words).partition("/")
    args = tuple(islice(nodes, int(count or len(MODIFIERS.get(name) or FAMILIES[name].arguments))))
    if name in MODIFIERS:
        return modified(name, _read(words, nodes), *args)
    parts = tuple(_read(words, nodes) for _ in args) if name in ("mixture", "when") else ()
    return Distribution(name, args, parts)
