"""Analyses of linear-Gaussian models by the matrix kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from smc_core import ConfigError
from smc_core.methods.analysis import linear_system
from smc_core.offline import fit
from smc_core.offline.smoothing import linear_series
from tests.smc_core.methods.filters.test_matrix_kalman import VARYING
from tests.support.large_linear import LargeModel, seasonal


def column(result, name, key):
    return np.array([each["state"][name][key] for each in result.estimates])


@pytest.mark.parametrize("numbers", [2**23, 20_000], ids=["whole", "segments"])
def test_smooth_and_likelihood_agree_with_statsmodels(numbers, monkeypatch):
    monkeypatch.setattr(linear_series, "_SEGMENT_NUMBERS", numbers)
    model = LargeModel(24, 3, 2)
    readings = model.readings(30, missing=0.2)
    exact, observations = model.smooth(readings), model.observations(readings)
    found = fit("smooth", model.config, observations, paths=500, seed=0)
    assert found.loglik == pytest.approx(exact.llf)
    assert fit("likelihood", model.config, observations).loglik == pytest.approx(exact.llf)
    for i in range(24):
        assert_allclose(column(found, f"x[{i}]", "mean"), exact.smoothed_state[i], atol=1e-8)
        assert_allclose(column(found, f"x[{i}]", "sd") ** 2, exact.smoothed_state_cov[i, i], 1e-7)
    # A change along a path tests the joint law of neighbouring steps.
    own, across = exact.smoothed_state_cov[0, 0], exact.smoothed_state_autocov[0, 0]
    for t in (0, 13, 28):
        law = stats.norm(
            np.diff(exact.smoothed_state[0])[t], (own[t] + own[t + 1] - 2 * across[t]) ** 0.5
        )
        assert stats.kstest(np.diff(found.paths["x[0]"])[:, t], law.cdf).pvalue > 1e-4


def test_it_smooths_as_a_graph_does(monkeypatch):
    random, times = np.random.default_rng(1), [0, 1, 1, 2.5, 3, 9, 9.5, 10, 10, 11]
    readings = [{"t": t, "u": random.normal(), "y": random.normal(), "z": t % 2} for t in times]
    config = {"source": VARYING, "step": 0.5, "max_transitions": 6}
    expected = fit("smooth", config, readings, seed=0)
    monkeypatch.setattr(linear_system, "MOST_IN_GRAPH", 0)
    found = fit("smooth", config, readings, seed=0)
    for name in ("gain", "a", "b", "c", "both"):
        for key in ("mean", "sd"):
            assert_allclose(column(found, name, key), column(expected, name, key), atol=1e-9)
    gap = column(found, "curved", "mean") - column(expected, "curved", "mean")
    assert (np.abs(gap) < 4.5 * (2 / 4000) ** 0.5 * column(expected, "curved", "sd")).all()


PRIORS = "param r ~ inv_gamma(2, 1); param q ~ inv_gamma(2, 1)\n"


def seasonal_case(period, scale):
    random = np.random.default_rng(period)
    readings = random.normal(size=150).cumsum() + 2 * random.normal(size=150)
    readings = scale * (readings + np.resize(random.normal(0, 3, period), 150))
    source = PRIORS + seasonal(period, 1000 * scale, "sqrt(q)", 0, "sqrt(r)").replace(
        "let e ~ normal(0, 0)", "let e = 0"
    )
    return {"source": source}, readings


@pytest.mark.parametrize(("period", "scale"), [(4, 1e-3), (4, 1e4), (20, 1)])
def test_score_finds_the_maximum_however_far_off_the_priors_are(period, scale):
    config, readings = seasonal_case(period, scale)
    twin = UnobservedComponents(
        readings / scale, "llevel", seasonal=period, stochastic_seasonal=False, loglikelihood_burn=0
    )
    exact = twin.fit(disp=False, cov_type="approx", method="nm", xtol=1e-8, ftol=1e-10, maxiter=999)
    found = fit("score", config, readings, seed=0)
    assert found.diagnostics["converged"] and not found.warnings
    assert found.loglik == pytest.approx(exact.llf - 150 * np.log(scale), abs=1e-5)
    for key, expected in (("mean", exact.params), ("sd", exact.bse)):
        assert_allclose([x[key] / scale**2 for x in found.params.values()], expected, rtol=5e-3)
    assert_allclose(column(found, "level", "mean") / scale, exact.smoothed_state[0], atol=5e-3)


def test_score_leaves_out_a_reading_that_nothing_explains():
    config, readings = seasonal_case(4, 1)
    readings[70] = np.nan
    expected = fit("score", config, readings, seed=0)
    readings[70] = 3.4e38
    found = fit("score", config, readings, seed=0)
    assert [each["code"] for each in found.warnings] == ["impossible_observation"]
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-5)


def test_pmmh_smooths_over_its_draws_and_em_names_its_limit(monkeypatch):
    config, readings = seasonal_case(61, 1)
    with pytest.raises(ConfigError, match="at most 60 linked states"):
        fit("em", config, readings)
    config, readings = seasonal_case(3, 1)
    options = {"warmup": 100, "draws": 100, "chains": 2, "seed": 0}
    expected = fit("pmmh", config, readings[:20], **options)
    monkeypatch.setattr(linear_system, "MOST_IN_GRAPH", 0)
    found = fit("pmmh", config, readings[:20], **options)
    assert_allclose(found.draws["q"], expected.draws["q"], rtol=1e-6)
    gap = column(found, "level", "mean") - column(expected, "level", "mean")
    assert (np.abs(gap) < 4.5 * (2 / 4000) ** 0.5 * column(expected, "level", "sd")).all()
