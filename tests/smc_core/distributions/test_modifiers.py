"""`censored`, `truncated` and `rounded`, against SciPy's densities summed or integrated."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from smc_core.distributions import (
    constant_problem,
    draw,
    log_density,
    modified,
    moments,
    support,
    tails,
    unmodified,
)
from smc_core.distributions.transforms import from_real, is_continuous, log_jacobian, to_real
from smc_core.graph.derivatives import gradient
from smc_core.graph.nodes import constant, symbol
from smc_core.graph.program import evaluate
from tests.support.laws import DISCRETE, SCIPY, law, run

INF, X = math.inf, symbol("x")


def around(base, *steps):
    for kind, *args in steps:
        base = modified(kind, base, *map(constant, args))
    return base


@dataclass
class Atoms:
    """A law as values and log weights: its own if it is discrete, else those of a quadrature."""

    values: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, case, cuts):
        """Over the `cuts`, between which the density must be smooth."""
        reference = SCIPY[case[0]](*case[1:])
        if case[0] in DISCRETE:
            values = np.arange(max(math.ceil(cuts[0]), 0), math.floor(cuts[-1]) + 1.0)
            with np.errstate(divide="ignore"):
                return cls(values, reference.logpmf(values))
        ends = np.unique([np.linspace(a, b, 30) for a, b in pairwise(cuts)])
        points, weights = np.polynomial.legendre.leggauss(20)
        half = np.diff(ends)[:, None] / 2
        values = (ends[:-1, None] + half * (1 + points)).ravel()
        return cls(values, reference.logpdf(values) + np.log(half * weights).ravel())

    def then(self, kind, *args):
        if kind == "censored":
            return Atoms(np.clip(self.values, *args), self.logs)
        if kind == "rounded":
            return Atoms(np.floor(self.values / args[0] + 0.5) * args[0], self.logs)
        kept = (args[0] - 1e-12 <= self.values) & (self.values <= args[1] + 1e-12)
        return Atoms(self.values[kept], self.logs[kept] - special.logsumexp(self.logs[kept]))

    def log_chance(self, chosen):
        return special.logsumexp(self.logs[chosen])

    def moments(self):
        mean = np.exp(self.logs) @ self.values
        return mean, np.exp(self.logs) @ (self.values - mean) ** 2


#: A family, and a range of it. Most have one near the centre, and others of a mass below 1e-308.
RANGES = [
    (("normal", 1, 2), -1, 6), (("normal", 0, 1), 50, 50.2), (("normal", 0, 1), -300.02, -300),
    (("student_t", 4, 1, 2), -1, 6), (("student_t", 1, 0, 1), -1, 6), (("cauchy", 1, 2), 1e4, 3e4),
    (("student_t", 2, 0, 1), 1, 6), (("student_t", 900, 0, 1), 80, 81),
    (("laplace", 1, 2), -1, 6), (("laplace", 0, 1), -903, -900), (("uniform", 0, 4), 1, 3),
    (("beta", 2, 5), 0.2, 0.6), (("beta", 900, 800), 0.02, 0.0202), (("beta", 3, 900), 0.8, 0.801),
    (("lognormal", 0, 1), 0.5, 4), (("lognormal", 0, 0.1), 100, 101),
    (("half_normal", 2), 0.5, 4), (("half_normal", 1), 50, 50.2), (("half_normal", 1), 1e-9, 3e-9),
    (("gamma", 2.5, 2), 0.5, 4), (("gamma", 2.5, 2), 500, 502), (("gamma", 2000, 1), 600, 602),
    (("inv_gamma", 4, 3), 0.5, 4), (("inv_gamma", 4, 3), 0.003, 0.00302),
    (("exponential", 2), 0.5, 4), (("exponential", 2), 500, 502),
    (("weibull", 1.5, 2), 0.5, 4), (("weibull", 2, 1), 40, 40.05),
    (("weibull", 90, 1), 1e-4, 1.1e-4),
    (("bernoulli", 0.3), 0, 1), (("categorical", 1, 2, 0, 3, 1), 1, 3),
    (("poisson", 3.5), 1, 6), (("poisson", 3.5), 300, 304), (("poisson", 1000), 0, 5),
    (("poisson", 1e5), 115_000, 115_020),
    (("binomial", 12, 0.3), 1.5, 6.5), (("binomial", 5000, 0.5), 1000, 1004),
    (("neg_binomial", 4, 2), 1, 9), (("neg_binomial", 4, 2), 3000, 3008),
    (("beta_binomial", 12, 0.5, 0.7), 1, 9), (("beta_binomial", 3000, 900, 900), 10, 14),
]  # fmt: skip


def reference_log_density(case, x):
    if case[0] == "laplace":  # SciPy takes the logarithm of its density, which underflows.
        return -np.abs(x - case[1]) / case[2] - math.log(2 * case[2])
    reference = SCIPY[case[0]](*case[1:])
    return reference.logpmf(x) if case[0] in DISCRETE else reference.logpdf(x)


def check_draws(dist, atoms, edges, size=4000):
    """The share of draws up to each edge, within 4.5 standard errors."""
    (found,) = evaluate([draw(dist, "d")], {}, size)
    values = support(dist)
    assert values.contains(found.min()) and values.contains(found.max())
    for edge in edges:
        chance = min(np.exp(atoms.logs[atoms.values <= edge]).sum(), 1)
        error = math.sqrt(chance * (1 - chance) / size)
        assert abs((found <= edge).mean() - chance) <= 4.5 * error + 1 / size


@pytest.mark.parametrize(("case", "low", "high"), RANGES, ids=str)
@pytest.mark.untraced
def test_truncated(case, low, high):
    cuts = np.linspace(low, high, 8)
    whole = Atoms.of(case, cuts)
    if case[0] == "laplace" and high < 0:
        whole = Atoms.of(("exponential", 1), -cuts[::-1])
        whole = Atoms(-whole.values, whole.logs - math.log(2))
    atoms = whole.then("truncated", low, high)
    dist = around(law(*case), ("truncated", low, high))
    x = np.unique(np.floor(cuts[1:-1])) if case[0] in DISCRETE else cuts[1:-1]
    x = x[x >= low]
    density, below, above, mean, variance = evaluate(
        [log_density(dist, X), *tails(dist, X), *moments(dist)], {"x": x}
    )
    expected = reference_log_density(case, x) - special.logsumexp(whole.logs)
    assert_allclose(density, expected, atol=1e-8)
    assert_allclose(np.log(below), [atoms.log_chance(atoms.values <= at) for at in x], atol=1e-8)
    assert_allclose(np.log(above), [atoms.log_chance(atoms.values >= at) for at in x], atol=1e-8)
    true_mean, true_variance = atoms.moments()
    # They are differences of large terms far out, and are used only to show a prediction.
    assert abs(mean[0] - true_mean) < 1e-3 * true_variance**0.5
    assert abs(variance[0] - true_variance) < 1e-4 * true_variance + 1e-9 * true_mean**2
    outside = [low - abs(low) * 1e-9 - 1e-300, high + abs(high) * 1e-9]
    assert (evaluate([log_density(dist, X)], {"x": outside})[0] == -INF).all()
    if RANGES.index((case, low, high)) % 2 or case[0] not in BISECTED:
        check_draws(dist, atoms, x, 1000)


#: Their draws take a long program, so every other range is drawn from.
BISECTED = DISCRETE - {"bernoulli", "categorical"} | {"student_t", "beta", "gamma", "inv_gamma"}

NESTED = [
    (("normal", 1, 2), ("censored", -1, 3)),
    (("normal", 1, 2), ("censored", -INF, 3)),
    (("normal", 1, 2), ("rounded", 0.5)),
    (("normal", 1.1, 0.2), ("rounded", 0.5)),
    (("normal", 1, 2), ("rounded", 0.5), ("censored", -1, 3)),
    (("normal", 1, 2), ("censored", -1, 3), ("rounded", 0.5)),
    (("normal", 1, 2), ("rounded", 0.5), ("truncated", -1, 3)),
    (("normal", 1, 2), ("truncated", -1, INF), ("rounded", 0.5), ("censored", -INF, 3)),
    (("normal", 1, 2), ("censored", -1, 3), ("truncated", -1, 2.25)),
    (("laplace", 1, 0.5), ("truncated", -INF, 3), ("censored", -1, INF)),
    (("gamma", 3, 2), ("censored", 0.5, 3)),
    (("poisson", 2), ("censored", 1, 3)),
    (("poisson", 2), ("censored", 0.5, 3)),
    (("poisson", 4), ("rounded", 2)),
    (("binomial", 9, 0.3), ("truncated", 1, INF), ("censored", -INF, 3)),
]


@pytest.mark.parametrize("nest", NESTED, ids=str)
def test_nested(nest):
    case, *steps = nest
    atoms = Atoms.of(case, np.arange(0 if case[0] == "gamma" else -20, 30, 0.25))
    for step in steps:
        atoms = atoms.then(*step)
    dist, x = around(law(*case), *steps), np.arange(-1, 3.25, 0.5)
    density, below, above, mean, variance = evaluate(
        [log_density(dist, X), *tails(dist, X), *moments(dist)], {"x": x}
    )
    weights = np.exp(atoms.logs)
    assert_allclose(below, [weights[atoms.values <= at].sum() for at in x], rtol=1e-8, atol=1e-15)
    assert_allclose(above, [weights[atoms.values >= at].sum() for at in x], rtol=1e-8, atol=1e-15)
    chances = np.array([weights[atoms.values == at].sum() for at in x])
    has_density = case[0] not in DISCRETE and all(step[0] != "rounded" for step in steps)
    if has_density:
        between = (chances == 0) & (below > 0) & (above > 0)
        scale = weights.sum() / np.exp(Atoms.of(case, [1, 1.5]).logs).sum()
        scale *= weights[(atoms.values > 1) & (atoms.values < 1.5)].sum()
        chances[between] = scale * SCIPY[case[0]](*case[1:]).pdf(x[between])
    assert_allclose(np.exp(density), chances, rtol=1e-8)
    # Sheppard's correction is approximate where a density does not fall smoothly to zero.
    is_rough = any(step[0] == "rounded" for step in steps) and (
        len(steps) > 1 or case[0] != "normal"
    )
    assert_allclose([mean[0], variance[0]], atoms.moments(), rtol=0.15 if is_rough else 1e-7)
    check_draws(dist, atoms, x)


def test_far_in_the_tails_of_a_normal():
    means = np.array([-1e6, -300, -40, 0, 40, 300, 1e6])
    base = law("normal", 0, 1).map(lambda node: X if node.value == 0 else node)
    censored, rounded = around(base, ("censored", 0, 1)), around(base, ("rounded", 1))
    at_low, at_high, at_zero = evaluate(
        [log_density(d, constant(x)) for d, x in ((censored, 0), (censored, 1), (rounded, 0))],
        {"x": means},
    )
    assert_allclose(at_low, stats.norm.logcdf(0, means), rtol=1e-13)
    assert_allclose(at_high, stats.norm.logsf(1, means), rtol=1e-13)
    nearer, further = (stats.norm.logsf(np.abs(means) + side) for side in (-0.5, 0.5))
    assert_allclose(at_zero, nearer + np.log1p(-np.exp(further - nearer)), rtol=1e-13)
    (slope,) = evaluate(gradient(log_density(censored, constant(0)), ["x"]), {"x": means[1:-1]})
    hazard = np.exp(stats.norm.logpdf(means) - stats.norm.logsf(means))[1:-1]
    assert_allclose(slope, -hazard, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-8, 2.0**-40])
def test_a_narrow_cell_has_the_density_times_its_width(width):
    x = width * np.round(np.array([0, 0.7, -3]) / width)
    (found,) = evaluate([log_density(around(law("normal", 0, 1), ("rounded", width)), X)], {"x": x})
    expected = stats.norm.logpdf(x) + math.log(width) + np.log1p(width**2 / 24 * (x**2 - 1))
    assert_allclose(found, expected, atol=1e-9 + 1e-15 / width)


def test_a_reading_must_be_a_multiple_but_may_be_printed_short():
    dist = around(law("normal", 0, 1), ("rounded", 0.1))
    (found,) = evaluate([log_density(dist, X)], {"x": [0.3, np.float32(0.3), 0.35]})
    assert_allclose(np.exp(found), [np.diff(stats.norm.cdf([0.25, 0.35]))[0]] * 2 + [0])


def test_a_mixture_inside_and_outside():
    base = law("mixture", 3, law("normal", 0, 1), 1, law("exponential", 0.5))
    dist = around(base, ("truncated", 1, INF))
    assert unmodified(dist)[1] == base
    parts = [
        Atoms.of(case, np.arange(1, 90.0)) for case in (("normal", 0, 1), ("exponential", 0.5))
    ]
    logs = np.r_[parts[0].logs + math.log(3), parts[1].logs]
    atoms = Atoms(np.r_[parts[0].values, parts[1].values], logs).then("truncated", 1, INF)
    assert_allclose(np.ravel(evaluate(moments(dist), {})), atoms.moments(), rtol=1e-9)
    check_draws(dist, atoms, [2, 3, 6])
    outer = law("mixture", 1, dist, 1, law("normal", 0, 1))
    density = (3 * stats.norm.pdf(2) + stats.expon(scale=2).pdf(2)) / np.exp(logs).sum()
    found = log_density(outer, constant(2)).value
    assert math.exp(found) == pytest.approx((density + stats.norm.pdf(2)) / 2)


@pytest.mark.parametrize("kind", ["censored", "truncated"])
def test_bounds_that_vary_may_be_infinite_and_must_be_in_order(kind):
    dist = modified(kind, law("gamma", 2, 1), symbol("low"), symbol("high"))
    columns = {"low": [-INF, 1, 3, math.nan], "high": [INF, INF, 1, 5], "x": [2.0] * 4}
    density, drawn, mean = evaluate(
        [log_density(dist, X), draw(dist, "d"), moments(dist)[0]], columns
    )
    lost = stats.gamma(2).logsf(1) if kind == "truncated" else 0
    assert_allclose(density[:2], stats.gamma(2).logpdf(2) - np.array([0, lost]))
    assert mean[0] == pytest.approx(2) and drawn[1] >= 1
    assert np.isnan(density[2:]).all() and np.isnan(drawn[2:]).all()


@pytest.mark.parametrize(
    ("case", "step", "index", "message"),
    [
        (("normal", 0, 1), ("censored", 2, 1), 2, "high must be above its low, 2, not 1"),
        (("normal", 0, 1), ("truncated", INF, INF), 1, "low must not be inf"),
        (("normal", 0, -1), ("censored", 0, 1), 0, "normal's sd must be positive"),
        (("normal", 0, 1), ("rounded", 0), 1, "width must be positive"),
        (("gamma", 2, 1), ("truncated", -2, -1), 1, "no mass between"),
        (("poisson", 2), ("truncated", 0.2, 0.8), 1, "no mass between"),
        (("von_mises", 0, 1), ("rounded", 1), 0, "on a circle"),
    ],
)
def test_what_makes_no_sense_is_named(case, step, index, message):
    found = constant_problem(around(law(*case), step))
    assert found[0] == index and message in found[1]


@pytest.mark.parametrize(("low", "high"), [(0, INF), (-INF, -1), (-1, 2), (-INF, INF)])
def test_a_truncated_prior_maps_to_the_line(low, high):
    dist, z = around(law("normal", 1, 2), ("truncated", low, high)), np.linspace(-25, 25, 5001)
    value = from_real(dist, X)
    density = log_density(dist, value) + log_jacobian(dist, X)
    found, back = evaluate([density, to_real(dist, value)], {"x": z})
    assert np.trapezoid(np.exp(found), z) == pytest.approx(1, abs=1e-8)
    assert_allclose(back, z, atol=1e-4)
    assert not is_continuous(around(dist, ("censored", 0, 1)))
    assert not is_continuous(around(dist, ("rounded", 0.1)))


@pytest.mark.parametrize("bad", [math.nan, -1, INF])
@pytest.mark.parametrize("name", ["binomial", "beta_binomial", "neg_binomial"])
def test_nothing_to_count_gives_zero_whatever_the_other_arguments(name, bad):
    case, x = (name, 0, *[bad] * (1 + (name == "beta_binomial"))), [-1, 0, 1]
    assert not run(lambda dist, _: draw(dist, "d"), case, size=40).any()
    assert not np.any(run(lambda dist, _: moments(dist), case))
    assert run(log_density, case, x).tolist() == [-INF, 0, -INF]
    assert np.array(run(tails, case, x)).tolist() == [[0, 1, 1], [1, 1, 0]]
