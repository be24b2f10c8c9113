"""Each family against SciPy, with its arguments as constants and as columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from smc_core.distributions import FAMILIES, draw, log_density, moments, support, tails
from tests.support.laws import DISCRETE, SCIPY, law, run

CASES = [
    ("normal", 1.5, 2), ("normal", -1e6, 1e-3),
    ("student_t", 0.3, 0, 1), ("student_t", 1, 2, 3), ("student_t", 1.5, 2, 3),
    ("student_t", 4, -1, 0.5), ("student_t", 49.5, 0, 1), ("student_t", 300, 0, 2),
    ("laplace", -2, 0.7), ("cauchy", 1, 0.3), ("weibull", 0.4, 2), ("weibull", 3, 0.5),
    ("beta_binomial", 12, 2, 5), ("beta_binomial", 30, 0.3, 0.6), ("beta_binomial", 400, 90, 40),
    ("von_mises", 0, 1e-7), ("von_mises", 3, 0.8), ("von_mises", -1, 12), ("von_mises", 0.5, 4e3),
    ("von_mises", 0, 1e8),
    ("uniform", -3, 4.5),
    ("beta", 2, 5), ("beta", 0.5, 0.5), ("beta", 1, 1), ("beta", 0.05, 3), ("beta", 400, 900),
    ("lognormal", 0.3, 0.8), ("lognormal", -20, 5),
    ("half_normal", 2.5),
    ("gamma", 0.05, 2), ("gamma", 0.7, 1e-3), ("gamma", 1, 3), ("gamma", 2.5, 4), ("gamma", 900, 2),
    ("inv_gamma", 0.5, 2), ("inv_gamma", 2, 2000), ("inv_gamma", 5, 0.1), ("inv_gamma", 700, 3),
    ("exponential", 0.25),
    ("bernoulli", 0.3), ("bernoulli", 0.999),
    ("binomial", 1, 0.4), ("binomial", 12, 0.3), ("binomial", 60, 0.97), ("binomial", 45, 0.5),
    ("binomial", 763, 0.2), ("binomial", 5000, 0.9), ("binomial", 1e5, 2e-5),
    ("poisson", 0.02), ("poisson", 3.5), ("poisson", 9.9), ("poisson", 10.1), ("poisson", 31),
    ("poisson", 2500),
    ("neg_binomial", 4, 0.3), ("neg_binomial", 250, 20), ("neg_binomial", 0.1, 500),
    ("categorical", 1, 3), ("categorical", 0.2, 0, 0.5, 0.3, 0), ("categorical", 2),
]  # fmt: skip
LEVELS = np.array([1e-6, 1e-3, 0.03, 0.2, 0.5, 0.7, 0.96, 0.999])

every_case = pytest.mark.parametrize("case", CASES, ids=str)
both_ways = pytest.mark.parametrize("varying", [False, True], ids=["constants", "columns"])


def points(case):
    name, *args = case
    if name == "von_mises":
        return args[0] + np.array([-3, -1, -0.1, 0, 0.4, 2, 3.1]) / max(1, args[1] ** 0.5 / 3)
    inside = SCIPY[name](*args).ppf(LEVELS)
    return np.concatenate([inside, [-1, 0, 1, 2.5] if name in DISCRETE else [-7, 9]])


def test_every_family_has_a_case():
    assert {case[0] for case in CASES} | {"mixture", "circular_t"} == set(FAMILIES)


@every_case
@both_ways
def test_log_density(case, varying):
    reference, x = SCIPY[case[0]](*case[1:]), points(case)
    expected = reference.logpmf(x) if case[0] in DISCRETE else reference.logpdf(x)
    assert_allclose(run(log_density, case, x, varying=varying), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("case", [case for case in CASES if case[0] != "von_mises"], ids=str)
@both_ways
def test_tails(case, varying):
    reference, x = SCIPY[case[0]](*case[1:]), points(case)
    below, above = run(tails, case, x, varying=varying)
    if case[0] in DISCRETE:
        assert_allclose(below, reference.cdf(np.floor(x)), rtol=1e-10)
        assert_allclose(above, reference.sf(np.ceil(x) - 1), rtol=1e-10, atol=1e-16)
    else:
        assert_allclose(below, reference.cdf(x), rtol=1e-9)
        assert_allclose(above, reference.sf(x), rtol=1e-9)


@pytest.mark.parametrize("kappa", [0, 1e-7, 0.8, 7, 15.9, 16.1, 40, 4e3, 1e8])
def test_von_mises_tails_match_quadrature_on_any_turn(kappa):
    def density(angle):
        return np.exp(-2 * kappa * np.sin(angle / 2) ** 2) / (2 * np.pi * special.i0e(kappa))

    sd = 1 / max(kappa, 1e-9) ** 0.5
    offsets = np.array([0, 0.01, 0.5, 1.5, 3.1]) * min(1, 8 * sd)
    ends = np.minimum(np.pi, offsets + 20 * sd)
    expected = [
        integrate.quad(density, *span, epsabs=0, epsrel=1e-12)[0]
        for span in zip(offsets, ends, strict=True)
    ]
    case = ("von_mises", 2, kappa)
    assert_allclose(run(tails, case, 2 + offsets)[1], expected, rtol=1e-9)
    below, above = run(tails, case, 2 - offsets + 4 * np.pi)
    assert_allclose(below, expected, rtol=1e-9)
    assert_allclose(below + above, 1)


@every_case
@both_ways
def test_moments(case, varying):
    name, *args = case
    mean, variance = run(lambda dist, x: moments(dist), case, varying=varying)
    if name == "von_mises":
        resultant = special.ive(1, args[1]) / special.ive(0, args[1])
        assert_allclose([mean[0], variance[0]], [args[0], -2 * np.log(resultant)], rtol=1e-7)
        return
    for found, expected in zip([mean[0], variance[0]], SCIPY[name](*args).stats(), strict=True):
        if np.isfinite(expected):
            assert found == pytest.approx(expected, rel=1e-10, abs=0)
        else:
            assert not np.isfinite(found)


HARD_DRAWS = [
    ("student_t", 1e12, 0, 1), ("gamma", 1e12, 1), ("beta", 1e9, 3e9), ("poisson", 1e7),
    ("poisson", 1e15), ("binomial", 1e12, 0.3), ("binomial", 1e15, 3e-15),
    ("binomial", 1e15, 5e-14),
    ("binomial", 1e9, 1 - 1e-8), ("neg_binomial", 1e9, 3), ("neg_binomial", 5, 1e9),
]  # fmt: skip


@pytest.mark.parametrize("case", CASES + HARD_DRAWS, ids=str)
@both_ways
def test_draws(case, varying):
    """Counts in 50 equally likely cells, and in the outer thousandths."""
    name, *args = case
    size = 100_000
    found = run(lambda dist, x: draw(dist, "d"), case, varying=varying, size=size, seed=varying)
    values = support(law(*case))
    assert all(values.contains(value) for value in [*found[:200], found.min(), found.max()])

    reference = SCIPY[name](*args)
    if name == "von_mises":
        edges = args[0] + np.linspace(-3, 3, 50) / max(1, args[1] ** 0.5)
    else:
        levels = np.r_[0.001, np.arange(1, 50) / 50, 0.999]
        huge = name == "poisson" and args[0] > 1e9  # SciPy's quantile function gives up there.
        edges = np.floor(stats.norm(args[0], args[0] ** 0.5).ppf(levels)) if huge else None
        edges = np.unique(reference.ppf(levels) if edges is None else edges)
    expected = size * np.diff(np.r_[0, reference.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, found), minlength=expected.size)
    possible = expected > 1e-9
    assert not counts[~possible].any()
    statistic = ((counts - expected)[possible] ** 2 / expected[possible]).sum()
    assert statistic < stats.chi2(max(1, possible.sum() - 1)).isf(1e-5)
