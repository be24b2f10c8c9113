import numpy as np
import pytest
from numpy.testing import assert_allclose

from smc_core.distributions import Distribution, log_density, support
from smc_core.distributions.transforms import from_real, log_jacobian, to_real
from smc_core.graph.nodes import constant, symbol
from smc_core.graph.program import evaluate
from tests.support.laws import law

Z = symbol("z")
every_prior = pytest.mark.parametrize(
    "dist",
    [
        law("normal", 1, 2), law("laplace", 0, 1), law("gamma", 2, 3), law("inv_gamma", 2, 2000),
        law("half_normal", 1), law("exponential", 2), law("lognormal", 1, 1), law("beta", 2, 0.8),
        law("uniform", -1, 1), law("uniform", 0, 1e-6), law("uniform", 1000, 1001),
        law("von_mises", 3, 2),
        law("mixture", 1, law("gamma", 2, 1), 1, law("lognormal", 0, 1)),
        law("mixture", 1, law("beta", 2, 2), 1, law("uniform", -1, 2)),
        law("mixture", 1, law("uniform", -2, 1), 1, law("exponential", 1)),
        law("mixture", 1, law("von_mises", 3, 2), 1, law("von_mises", 0, 1)),
    ],
    ids=lambda dist: f"{dist.name}{dist.args}",
)  # fmt: skip


@every_prior
def test_the_maps_undo_each_other(dist):
    z = np.linspace(-4, 4, 33)
    assert_allclose(evaluate([to_real(dist, from_real(dist, Z))], {"z": z})[0], z, atol=1e-8)


@every_prior
def test_the_density_on_the_line_integrates_to_one(dist):
    z = np.linspace(-40, 40, 160_001)
    node = log_density(dist, from_real(dist, Z)) + log_jacobian(dist, Z)
    (found,) = evaluate([node], {"z": z})
    # A mixture's density jumps, which costs the rule up to a step's worth of mass.
    assert np.trapezoid(np.exp(found), z) == pytest.approx(1, abs=3e-4 if dist.parts else 1e-7)


@every_prior
def test_no_finite_number_reaches_an_end(dist):
    z = np.array([-1e300, -800, -40, -9, 9, 40, 800, 1e300])
    x, back = evaluate([from_real(dist, Z), to_real(dist, from_real(dist, Z))], {"z": z})
    values = support(dist)
    assert ((x > values.low) & (x < values.high)).all()
    assert np.isfinite(back).all()
    ends = np.array([0.5, *(end for end in (values.low, values.high) if np.isfinite(end))])
    assert np.isfinite(evaluate([to_real(dist, Z)], {"z": ends})[0][1:]).all()


def test_a_uniform_follows_bounds_that_vary():
    dist = Distribution("uniform", (constant(1), symbol("high")))
    columns = {"z": np.array([0.0, 0, 50]), "high": np.array([3.0, 11, 2])}
    assert_allclose(evaluate([from_real(dist, Z)], columns)[0], [2, 6, 2])


def test_a_discrete_prior_is_refused():
    for dist in [law("poisson", 2), law("mixture", 1, law("poisson", 0), 1, law("gamma", 2, 1))]:
        with pytest.raises(ValueError, match="discrete"):
            to_real(dist, Z)
