import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from smc_core.distributions import Distribution, draw, log_density, moments, tails
from smc_core.graph.nodes import constant, symbol
from smc_core.graph.program import evaluate
from tests.support.laws import law

INNER = law("mixture", 1, law("gamma", 3, 2), 3, law("uniform", 5, 6))
NESTED = law("mixture", 6, law("normal", -1, 0.5), 4, INNER)
FLAT = [(0.6, stats.norm(-1, 0.5)), (0.1, stats.gamma(3, scale=0.5)), (0.3, stats.uniform(5, 1))]
X = symbol("x")


def blend(method, *args):
    return sum(weight * getattr(part, method)(*args) for weight, part in FLAT)


def test_a_nested_mixture_is_the_flat_one():
    x = np.array([-12, -1, 0, 0.7, 5.5, 40])
    density, below, above = evaluate([log_density(NESTED, X), *tails(NESTED, X)], {"x": x})
    assert_allclose(density, np.log(blend("pdf", x)), rtol=1e-12)
    assert_allclose([below, above], [blend("cdf", x), blend("sf", x)], rtol=1e-11)
    mean, variance = (node.value for node in moments(NESTED))
    assert_allclose([mean, variance], [blend("mean"), blend("moment", 2) - blend("mean") ** 2])
    (found,) = evaluate([draw(NESTED, "d")], {}, size=100_000)
    assert stats.kstest(found, lambda x: blend("cdf", x)).pvalue > 1e-4


def test_the_density_survives_where_every_part_underflows():
    dist = law("mixture", 1, law("normal", 0, 1), 1, law("normal", 0, 2))
    (found,) = evaluate([log_density(dist, X)], {"x": np.array([1e4])})
    assert found[0] == pytest.approx(np.log(0.5) + stats.norm(0, 2).logpdf(1e4), rel=1e-14)
    assert evaluate([log_density(INNER, X)], {"x": np.array([-1.0])})[0][0] == -np.inf


def test_the_variance_is_accurate_at_a_large_offset():
    dist = law("mixture", 1, law("normal", 1e12, 1), 1, law("normal", 1e12 + 2, 1))
    assert moments(dist)[1].value == 2


def test_a_part_of_weight_zero_does_not_count():
    dist = law("mixture", 0, law("student_t", 1, 0, 1), 1, law("uniform", 2, 3))
    assert [node.value for node in moments(dist)] == pytest.approx([2.5, 1 / 12])
    (found,) = evaluate([draw(dist, "d")], {}, size=5000)
    assert ((found >= 2) & (found <= 3)).all()


def test_zero_inflation():
    dist = law("mixture", 0.3, law("poisson", 0), 0.7, law("gamma", 2, 1))
    (found,) = evaluate([log_density(dist, X)], {"x": np.array([0, 1, 2.5])})
    assert_allclose(np.exp(found), [0.3, *0.7 * stats.gamma(2).pdf([1, 2.5])])


def test_a_mixture_of_angles_has_circular_moments():
    dist = law("mixture", 1, law("von_mises", 3, 5), 3, law("von_mises", -3, 9))
    resultant = sum(
        weight * special.iv(1, kappa) / special.iv(0, kappa) * np.exp(1j * mean)
        for weight, mean, kappa in [(0.25, 3, 5), (0.75, -3, 9)]
    )
    expected = [np.angle(resultant), -2 * np.log(abs(resultant))]
    assert_allclose([node.value for node in moments(dist)], expected)


def test_an_invalid_weight_or_part_spoils_only_its_own_particle():
    part = Distribution("normal", (constant(0), symbol("sd")))
    dist = Distribution("mixture", (symbol("w"), constant(1)), (part, law("normal", 0, 1)))
    columns = {"w": np.array([1, -0.5, 1e-9, np.nan]), "sd": np.array([1.0, 1, -1, 1])}
    for found in evaluate([draw(dist, "d"), log_density(dist, constant(0))], columns):
        assert np.isnan(found).tolist() == [False, True, True, True]
