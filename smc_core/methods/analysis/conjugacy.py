"""Find the parameters whose law given the states has a fixed set of sufficient statistics."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace

from smc_core.distributions import Distribution
from smc_core.graph.functions import log
from smc_core.graph.nodes import ONE, ZERO, Node, substitute, symbol, symbols
from smc_core.graph.structure import NotLinearError, cases, power, slopes
from smc_core.language.model import Model
from smc_core.methods.interface import Phase

ADVICE = (
    "Conjugate are: a coefficient with a normal, half_normal or uniform prior that enters a "
    "normal's mean linearly; a variance with an inv_gamma prior, as in normal(m, sqrt(v)), or a "
    "precision with a gamma prior; a rate with a gamma prior, as in poisson(rate * exposure); and "
    "a probability with a beta prior, as in binomial(n, p)"
)


@dataclass(frozen=True)
class Occurrence:
    """Where evidence comes from: a statement, in the case where `applies` is 1."""

    name: str
    #: None for an observation.
    phase: Phase | None
    applies: Node
    case: int


@dataclass(frozen=True)
class Tally:
    """Evidence that adds to both arguments of a gamma, inverse gamma or beta distribution."""

    site: Occurrence
    param: str
    first: Node
    second: Node


@dataclass(frozen=True)
class Regression:
    """`response` is normal around the `regressors`' sum, with sd `scale * spread^exponent`."""

    site: Occurrence
    regressors: dict[str, Node]
    response: Node
    scale: Node
    spread: str | None
    exponent: float


@dataclass
class Conjugacy:
    names: list[str] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)
    regressions: list[Regression] = field(default_factory=list)
    #: For each other parameter, why it is not conjugate.
    refusals: dict[str, str] = field(default_factory=dict)
    #: The model's symbols that the statistics read.
    reads: set[str] = field(default_factory=set)


class _NotConjugateError(Exception):
    def __init__(self, name: str, reason: str) -> None:
        self.name, self.reason = name, reason


def find_conjugacy(
    model: Model, among: Container[str], integrated: frozenset[str] = frozenset()
) -> Conjugacy:
    """Parameters not `among` those asked for count as known.

    A statement that touches an `integrated` symbol gives no statistics.
    """
    refusals: dict[str, str] = {}
    for name, prior in model.params.items():
        for parent in sorted(symbols(*prior.nodes())):
            refusals[parent] = f"it is in the prior of '{name}'"
            refusals[name] = f"its prior depends on '{parent}'"
        if not any(_fits(prior, role) for role in _PRIORS):
            refusals[name] = f"its prior is {prior.name}"
    while True:
        names = [name for name in model.params if name in among and name not in refusals]
        found = Conjugacy(names, refusals=refusals)
        try:
            for site, law in _sites(model, set(found.names)):
                _read_site(model, found, site, law, integrated)
            _check_single_roles(found)
        except _NotConjugateError as refusal:
            refusals[refusal.name] = refusal.reason
        else:
            return found


_PRIORS = {
    "coefficient": ("normal", "half_normal", "uniform"),
    "variance": ("inv_gamma",),
    "precision": ("gamma", "exponential"),
    "rate": ("gamma", "exponential"),
    "probability": ("beta",),
}


def _fits(prior: Distribution, role: str) -> bool:
    flat = role == "probability" and prior == Distribution("uniform", (ZERO, ONE))
    return flat or prior.name in _PRIORS[role]


def _sites(model: Model, names: set[str]) -> Iterator[tuple[Occurrence, Distribution | Node]]:
    statements = ((Phase.FIRST, model.init), (Phase.MOVE, model.transition))
    for phase, laws in (*statements, (None, model.observations)):
        for name, law in laws.items():
            if isinstance(law, Node):
                yield Occurrence(name, phase, ONE, 0), law
                continue
            for case, (applies, last) in enumerate(cases(law.args[-1], names)):
                part = Distribution(law.name, (*law.args[:-1], last), law.parts)
                yield Occurrence(name, phase, applies, case), part


def _read_site(
    model: Model,
    found: Conjugacy,
    site: Occurrence,
    law: Distribution | Node,
    hidden: frozenset[str],
) -> None:
    reads = symbols(site.applies, *([law] if isinstance(law, Node) else law.nodes())) | {site.name}
    used = [name for name in found.names if name in reads]
    if not used:
        return
    if isinstance(law, Node):
        raise _NotConjugateError(used[0], f"it is in the formula of '{site.name}'")
    if reads & hidden:
        raise _NotConjugateError(used[0], "it governs states that are integrated out")

    def require(name: str, role: str) -> None:
        if not _fits(model.params[name], role):
            prior = model.params[name].name
            raise _NotConjugateError(name, f"it is a {role} of '{site.name}' with a {prior} prior")

    found.reads |= reads
    value, last = symbol(site.name), law.args[-1]
    outer = [name for name in used if name in symbols(last)]
    unfit = f"it enters the {law.name} of '{site.name}' in another way"
    if len(outer) > 1:
        raise _NotConjugateError(outer[-1], f"it shares an argument of '{site.name}' with another")
    rest = substitute(last, dict.fromkeys(outer, ONE))
    exponent = power(last, outer[0]) if outer else 0.0
    if law.name in ("normal", "lognormal"):
        if outer and exponent not in (0.5, -0.5):
            raise _NotConjugateError(outer[0], f"it is not the variance of '{site.name}'")
        try:
            regressors = slopes(law.args[0], used)
        except NotLinearError as obstacle:
            reason = f"the mean of '{site.name}' is not linear in it and the other parameters"
            raise _NotConjugateError(obstacle.names[0], reason) from None
        for name in regressors:
            require(name, "coefficient")
        for name in outer:
            require(name, "variance" if exponent == 0.5 else "precision")
        offset = substitute(law.args[0], dict.fromkeys(regressors, ZERO))
        response = (value if law.name == "normal" else log(value)) - offset
        spread = outer[0] if outer else None
        # With an sd of zero the value is a point, which says nothing.
        site = replace(site, applies=site.applies * (rest > 0))
        found.regressions += [Regression(site, regressors, response, rest, spread, exponent or 0)]
        return
    for name in used:
        if name in symbols(*Distribution(law.name, law.args[:-1], law.parts).nodes()):
            raise _NotConjugateError(name, unfit)
    if law.name in ("poisson", "exponential", "gamma") and exponent == 1:
        require(outer[0], "rate")
        shape = law.args[0] if law.name == "gamma" else ONE
        terms = (value, rest) if law.name == "poisson" else (shape, rest * value)
    elif law.name in ("bernoulli", "binomial") and last is symbol(outer[0]):
        require(outer[0], "probability")
        terms = (value, (law.args[0] if law.name == "binomial" else ONE) - value)
    elif law.name in ("bernoulli", "binomial") and last is (1 - symbol(outer[0])):
        require(outer[0], "probability")
        terms = ((law.args[0] if law.name == "binomial" else ONE) - value, value)
    else:
        raise _NotConjugateError(outer[0], unfit)
    found.tallies.append(Tally(site, outer[0], *terms))


def _check_single_roles(found: Conjugacy) -> None:
    for tally in found.tallies:
        if any(tally.param in regression.regressors for regression in found.regressions):
            raise _NotConjugateError(tally.param, "it is both a coefficient and a probability")
