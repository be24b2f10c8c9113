"""Parameters as unbounded coordinates, for the samplers and for the analyses, against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from smc_core import Filter
from smc_core.language import read_model
from smc_core.offline import fit
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.samplers.parameters import Parameters

SOURCE = "param n ~ poisson(4); param p ~ uniform(0, 1 + n); observe y ~ normal(n, 2)"
MODEL = read_model(SOURCE, {}, {})


@pytest.fixture(scope="module")
def many():
    return Parameters(MODEL.params, MODEL.table_data)


@pytest.fixture(scope="module")
def single():
    return ParameterSpace(MODEL)


@settings(derandomize=True, deadline=None, database=None)
@given(n=st.integers(0, 20), offset=st.floats(-0.499, 0.499), z=st.floats(-5, 5))
def test_both_give_the_nearest_whole_number_and_the_same_density(many, single, n, offset, z):
    point = np.array([n + offset, z])
    expected = pytest.approx([n, (1 + n) * stats.norm.cdf(z)])
    density = pytest.approx(stats.poisson.logpmf(n, 4) + stats.norm.logpdf(z))
    values, log_prior, log_jacobian = many.decode(point[None])
    assert [values["n"][0], values["p"][0]] == expected
    assert (log_prior + log_jacobian)[0] == density
    assert single.values(point) == expected
    assert single.log_prior(point) == density


def test_encoding_spreads_a_whole_number_evenly_over_its_cell(many):
    rng = np.random.default_rng(0)
    values = many.draw(5000, rng)
    positions = many.encode(values, rng)
    assert stats.kstest(positions[:, 0] - values["n"], stats.uniform(-0.5, 1).cdf).pvalue > 0.001
    decoded = many.decode(positions)[0]
    np.testing.assert_array_equal(decoded["n"], values["n"])
    np.testing.assert_allclose(decoded["p"], values["p"])


def by_tempering(y, seed):
    result = fit("temper", {"source": SOURCE}, y, particles=500, seed=seed)
    return result.params["n"], result.loglik


def by_ibis(y, seed):
    live = Filter(source=SOURCE, learning="ibis", particles=500, seed=seed)
    last = live.update_many(y).estimates[-1].to_dict()
    return last["params"]["n"], last["loglik"]


@pytest.mark.parametrize("method", [by_tempering, by_ibis])
def test_the_posterior_of_a_whole_number_is_the_enumerated_one(method):
    y, n = [0.3, -1.0, 2.5, 0.9, 1.4, -0.2], np.arange(40)
    mass = stats.poisson.pmf(n, 4) * stats.norm.pdf(np.subtract.outer(n, y), scale=2).prod(axis=1)
    mean, square = np.array([n, n**2]) @ mass / mass.sum()
    runs = [method(y, seed) for seed in range(20)]
    found = np.array([[p["mean"], p["mean"] ** 2 + p["sd"] ** 2, np.exp(z)] for p, z in runs])
    errors = np.abs(found.mean(axis=0) - [mean, square, mass.sum()])
    np.testing.assert_array_less(errors, 4 * stats.sem(found))
