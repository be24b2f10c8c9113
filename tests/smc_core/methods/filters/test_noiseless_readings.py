"""`observe y ~ normal(EXPR, 0)`, against statsmodels' ARMA models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

from smc_core import ConfigError, Filter
from smc_core.offline import fit
from tests.support.exact import assert_near, last_estimates

Y = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).normal(0, 1.5, 80))
Y[[5, 6, 40]] = np.nan
ARMA = """
param phi ~ uniform(-1, 1); param theta ~ uniform(-1, 1); param v ~ inv_gamma(2, 1)
let e ~ normal(0, sqrt(v))
init x[{n}] ~ normal(0, 3)
state x = concat(phi * prev(x)[0] + e, prev(x)[:-1])
observe y ~ normal(x[0] + theta * x[-1], 0)
"""
KNOWN = {"phi": 0.6, "theta": 0.4, "v": 2.0}


def twin(n):
    """The same ARMA(1, n - 1), in Hamilton's form."""
    model = SARIMAX(Y, order=(1, 0, [n - 1]), hamilton_representation=True, tolerance=0)
    model.initialize_known(np.zeros(n), 9 * np.eye(n))
    return model


@pytest.mark.parametrize("n", [2, 25])
def test_filter_forecast_and_smoother(n):
    config, exact = {"source": ARMA.format(n=n), "params": KNOWN}, twin(n).smooth([*KNOWN.values()])
    stream = Filter(**config)
    found = stream.run(Y)
    assert stream.plan["filter"] == "kalman" and stream.plan["matrices"] == (n > 2)
    assert_allclose(found["loglik_increment"], exact.llf_obs, atol=1e-9)
    assert_allclose(found["state.x[0].mean"], exact.filtered_state[0], atol=1e-9)
    ahead, expected = [each["observed"]["y"] for each in stream.forecast(3)], exact.get_forecast(3)
    assert_allclose([y["mean"] for y in ahead], expected.predicted_mean)
    assert_allclose([y["sd"] for y in ahead], expected.se_mean)
    smoothed = [each["state"]["x[0]"] for each in fit("smooth", config, Y).estimates]
    assert_allclose([x["mean"] for x in smoothed], exact.smoothed_state[0], atol=1e-8)
    assert_allclose([x["sd"] ** 2 for x in smoothed], exact.smoothed_state_cov[0, 0], atol=1e-8)


def test_score_finds_the_arma_maximum():
    found = fit("score", {"source": ARMA.format(n=2)}, Y, seed=0)
    exact = twin(2).fit(disp=False, cov_type="approx", pgtol=1e-9, factr=10)
    assert found.loglik == pytest.approx(exact.llf, abs=1e-6)
    assert_allclose([each["mean"] for each in found.params.values()], exact.params, rtol=1e-3)
    assert_allclose([each["sd"] for each in found.params.values()], exact.bse, rtol=1e-2)


@pytest.mark.parametrize("n", [2, 25])
def test_a_reading_that_is_already_settled_must_agree(n):
    stream = Filter(source=ARMA.format(n=n), params=KNOWN)
    readings = [{"t": 1, "y": 0.7}, {"t": 1, "y": 0.7}, {"t": 1, "y": 0.8}]
    _, again, other = stream.update_many(readings).estimates
    assert again.loglik_increment == 0 and not again.warnings
    assert other.warnings[0]["code"] == "impossible_observation"


def test_a_singular_covariance_of_channels():
    source = """init x ~ normal(0, 2); state x ~ normal(prev(x), 1)
    observe y ~ mvnormal([x, 3 * x], [[1, 3], [3, 9]])"""
    found = Filter(source=source).update({"y": [0.5, 1.5]})
    assert found.loglik == pytest.approx(stats.norm(0, 5**0.5).logpdf(0.5)) and not found.warnings


def test_beside_a_sampled_state():
    """y is a walk whose steps have an sd of 1 or 3, so its density is a mixture's."""
    source = """let wide ~ bernoulli(0.3)
    init x ~ normal(0, 1); state x ~ normal(prev(x), 1 + 2 * wide); observe y ~ normal(x, 0)"""
    steps = np.diff(Y[:5])
    mixed = 0.7 * stats.norm.pdf(steps) + 0.3 * stats.norm(0, 3).pdf(steps)
    found = [each.loglik for each in last_estimates(Y[:5].tolist(), 3, source=source)]
    assert_near(found, stats.norm.logpdf(Y[0]) + np.log(mixed).sum(), 1e-6)
    with pytest.raises(ConfigError, match="a path of the states has no density"):
        fit("smooth", {"source": source}, Y[:5])


WALK = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1)\n"


@pytest.mark.parametrize(
    ("source", "settings", "why"),
    [
        (WALK + "observe y ~ normal(x^2, 0)", {}, "'y' depends on it in a way that is not linear"),
        ("init x = 0; state x ~ laplace(prev(x), 1); observe y ~ normal(x, 0)", {}, "is laplace"),
        ("param m ~ normal(0, 1); observe y ~ normal(m, 0)", {}, "no state that has noise"),
        (WALK + "observe y ~ normal(x, 0)", {"filter": "bootstrap"}, "integrates out no state"),
        (WALK + "observe y ~ normal(x, 0)", {"filter": "guided"}, "integrates out no state"),
        (WALK + "observe y ~ normal(x, 0)", {"filter": "grid"}, "has no noise"),
        (WALK + "observe y ~ normal(x, 0)", {"block": 3}, "integrates out no state"),
    ],
)
def test_it_is_refused_elsewhere(source, settings, why):
    with pytest.raises(ConfigError, match=why) as refusal:
        Filter(source=source, **settings)
    assert refusal.value.code == "method_not_applicable"
