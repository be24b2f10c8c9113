"""The parameters whose likelihood, given paths and the other parameters, has a standard form.

EM takes such a form's maximum, and particle Gibbs draws from it when the prior is conjugate.
Statistics are taken around the current values, so no large sums of squares are subtracted.

This is not `methods/analysis/conjugacy.py`, which must find statistics that hold no parameter, so
that they can be summed online, and only under a conjugate prior. Here the paths are kept and summed
again at each value. So a form may read other parameters, take any power of a scale, and have any
prior: `normal(m, a * b)` has a form for `a` and one for `b`, and no online statistics.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from smc_core.distributions import Distribution, support
from smc_core.graph.functions import log, ratio, square, total, where
from smc_core.graph.nodes import ONE, Node, constant, symbol, symbols
from smc_core.graph.structure import NotLinearError, cases, power, slopes
from smc_core.language.model import Model
from smc_core.offline.smoothing.complete import applies
from smc_core.offline.smoothing.densities import Densities, Term

Cases = list[tuple[Node, Term]]


@dataclass(frozen=True)
class Form:
    """What the sums of `summands` mean, by `kind`.

    - coefficients: the log-likelihood's gradient, then the rows of its constant curvature.
    - scale: A and B in A log u - B u, where u is (new value / current value)^exponent.
    - probability: the successes and the failures.
    """

    kind: Literal["coefficients", "scale", "probability"]
    names: tuple[str, ...]
    summands: list[Node]
    exponent: float = 1.0


def find_forms(model: Model, densities: Densities) -> list[Form]:
    """A form for each continuous parameter that has one. Coefficients that are jointly linear share
    a form.

    A parameter has none if its prior reads another, another's prior reads it, or it scales a solved
    `let`.
    """
    linked = symbols(*(node for prior in model.params.values() for node in prior.nodes()))
    free = [
        name
        for name, prior in model.params.items()
        if name not in linked | symbols(densities.log_jacobian)
        and not symbols(*prior.nodes())
        and not support(prior).integer
    ]
    terms = list(_cases(densities, set(free)))
    forms: list[Form] = []
    for name in free:
        earlier = [f for f in forms if f.kind == "coefficients"]
        joined = [(f, _coefficients(terms, (*f.names, name))) for f in earlier]
        if pair := next(((old, new) for old, new in joined if new), None):
            forms[forms.index(pair[0])] = pair[1]
            continue
        scale = _scale(terms, name) if support(model.params[name]).low >= 0 else None
        if form := _coefficients(terms, (name,)) or _probability(terms, name) or scale:
            forms.append(form)
    return forms


def _cases(densities: Densities, names: set[str]) -> Iterator[tuple[Node, Term]]:
    """Each term, split where its last argument chooses between parameters."""
    for term in densities.terms:
        *others, last = term.law.args
        for active, case in cases(last, names):
            law = Distribution(term.law.name, (*others, case), term.law.parts)
            yield applies(term) * active, replace(term, law=law)


def _reading(terms: Cases, names: tuple[str, ...]) -> Cases:
    """The terms that read `names`; none if one of them decides where a term applies."""
    if any(symbols(active) & set(names) for active, _ in terms):
        return []
    return [s for s in terms if symbols(s[1].value, *s[1].law.nodes()) & set(names)]


def _residual(term: Term) -> Node:
    value = log(term.value) if term.law.name == "lognormal" else term.value
    return ratio(value - term.law.args[0], term.law.args[1])


def _summed(rows: list[tuple[Node, list[Node]]]) -> list[Node]:
    masked = [[where(active, node, 0) for node in nodes] for active, nodes in rows]
    return [total(column) for column in zip(*masked, strict=True)]


def _coefficients(terms: Cases, names: tuple[str, ...]) -> Form | None:
    rows, seen = [], set[str]()
    for active, term in _reading(terms, names):
        if term.law.name not in ("normal", "lognormal"):
            return None
        try:
            found = slopes(_residual(term), names)
        except NotLinearError:
            return None
        seen |= found.keys()
        row = [found.get(name, constant(0)) for name in names]
        rows.append(
            (active, [-a * _residual(term) for a in row] + [a * b for a in row for b in row])
        )
    return Form("coefficients", names, _summed(rows)) if seen == set(names) else None


def _scale(terms: Cases, name: str) -> Form | None:
    rows, exponents = [], set()
    for active, term in _reading(terms, (name,)):
        (*others, last), value = term.law.args, term.value
        exponent = power(last, name)
        if not exponent or term.law.parts or name in symbols(value, *others):
            return None
        if term.law.name in ("normal", "lognormal"):
            exponent, pair = -2 * exponent, [constant(0.5), 0.5 * square(_residual(term))]
        elif term.law.name == "poisson":
            pair = [value, last]
        elif term.law.name in ("exponential", "gamma"):
            pair = [others[0] if others else ONE, last * value]
        else:
            return None
        exponents.add(exponent)
        rows.append((active, pair))
    return Form("scale", (name,), _summed(rows), exponents.pop()) if len(exponents) == 1 else None


def _probability(terms: Cases, name: str) -> Form | None:
    rows = []
    for active, term in _reading(terms, (name,)):
        (*others, last), value = term.law.args, term.value
        if term.law.name not in ("bernoulli", "binomial") or name in symbols(value, *others):
            return None
        pair = [value, (others[0] if others else ONE) - value]
        if last is not symbol(name) and last is not 1 - symbol(name):
            return None
        rows.append((active, pair if last is symbol(name) else pair[::-1]))
    return Form("probability", (name,), _summed(rows)) if rows else None
