"""The exact answers that judge the learners are themselves checked here."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from smc_core import Filter
from tests.support import grid_filter, long_streams
from tests.support.long_streams import CASES, LEVELS, exact_posterior
from tests.support.long_streams.case import as_readings

pytestmark = pytest.mark.untraced

ON_A_GRID = [
    name
    for name, case in CASES.items()
    if "fineness" in inspect.signature(case.exact_filter).parameters
]


@pytest.mark.parametrize("length", ["short", "long"])
@pytest.mark.parametrize("name", CASES)
def test_a_stored_answer_is_for_todays_readings_and_filter(name, length):
    case, stored = CASES[name], long_streams.stored(name, length)
    loglik = case.loglik(case.simulate(getattr(case, length)), **case.truth)
    assert loglik == pytest.approx(stored["loglik_at_truth"], abs=1e-5)
    error = stored["answer"]["error"]
    assert error["loglik"] < 0.02 and error["quantiles"] < 0.05


@pytest.mark.parametrize("name", ["irregular_level", "unknown_sign", "bounded_state", "battery"])
def test_a_stored_answer_is_found_again_from_other_draws(name):
    case, stored = CASES[name], long_streams.short(name).exact
    again = exact_posterior(case, case.simulate(case.short), seed=1)
    assert again.loglik == pytest.approx(stored.loglik, abs=0.01)
    assert again.mode_shares == pytest.approx(stored.mode_shares, abs=0.01)
    for key, quantiles in stored.quantiles.items():
        assert again.quantiles[key] == pytest.approx(quantiles, abs=0.1 * stored.sd(key))
    for key, moments in stored.state.items():
        assert again.state[key] == pytest.approx(moments, abs=0.02 * moments["sd"])


def test_the_sampled_posterior_is_that_of_quadrature():
    case, exact = CASES["vague_priors"], long_streams.short("vague_priors").exact
    logs = {"q": np.linspace(-8, 1, 181), "r": np.linspace(-1.5, 1.5, 121)}
    q, r = np.exp(np.meshgrid(*logs.values(), indexing="ij"))
    prior = stats.invgamma(0.001, scale=0.001)
    joint = case.loglik(case.simulate(case.short), q=q, r=r)
    joint += prior.logpdf(q) + prior.logpdf(r) + np.log(q * r)
    assert special.logsumexp(joint) + np.log(0.05 * 0.025) == pytest.approx(exact.loglik, abs=0.01)
    for (name, nodes), other in zip(logs.items(), (1, 0), strict=True):
        below = integrate.cumulative_trapezoid(special.softmax(joint).sum(other), initial=0)
        quantiles = np.exp(np.interp(LEVELS, below, nodes))
        assert quantiles == pytest.approx(exact.quantiles[name], abs=0.1 * exact.sd(name))


def test_the_two_signs_share_the_posterior_as_their_priors_do():
    exact = long_streams.long("unknown_sign").exact
    gain = -exact.quantiles["gain"][0]
    # N(gain; 0.3, 1) / N(-gain; 0.3, 1) = exp(0.6 gain)
    assert exact.mode_shares[0] == pytest.approx(special.expit(0.6 * gain), abs=0.02)


def test_the_kalman_filter_is_that_of_statsmodels():
    case = CASES["ten_parameters"]
    columns = case.simulate(200)
    columns["y"][[3, 50, 51]] = np.nan
    inputs = np.column_stack([columns[f"u{i}"] for i in range(1, 9)])
    peer = UnobservedComponents(columns["y"], "llevel", exog=inputs, loglikelihood_burn=0)
    peer.ssm.initialize_known(np.zeros(1), np.array([[100.0]]))
    q, r, *slopes = case.truth.values()
    assert case.loglik(columns, **case.truth) == pytest.approx(peer.loglike([r, q, *slopes]))


def test_the_window_that_follows_a_leap_loses_nothing_of_a_whole_grid():
    case = CASES["jumps"]
    columns, x = case.simulate(30), np.arange(-30, 60, 0.1)
    whole, _ = grid_filter.forward(
        0.1 * stats.norm.pdf(x, 0, 5),
        0.1 * stats.t.pdf(x, 2, x[:, None], 0.3),
        stats.norm.pdf(columns["y"][:, None], x, 0.5),
    )
    assert case.loglik(columns, scale=0.3, sd=0.5) == pytest.approx(whole, abs=1e-4)


@pytest.mark.parametrize("name", ON_A_GRID)
def test_a_finer_grid_changes_nothing(name):
    case, exact = CASES[name], long_streams.long(name).exact
    columns = case.simulate(case.long)
    for end in (0, 2):
        point = {key: quantiles[end] for key, quantiles in exact.quantiles.items()}
        coarse, fine = (case.exact_filter(columns, **point, fineness=k)[0] for k in (1, 2))
        assert coarse == pytest.approx(fine, abs=0.005)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.starts])
def test_the_model_text_and_the_exact_filter_are_one_model(name):
    case = CASES[name]
    # The first half ends before the leap in `jumps`, where a particle filter is noisy.
    columns = {key: column[:30] for key, column in case.simulate(60).items()}
    loglik, states = case.exact_filter(columns, **case.truth)
    stream = Filter(**case.config, params=case.truth, particles=50_000, seed=1)
    last = stream.update_many(as_readings(columns)).estimates[-1]
    assert last.loglik == pytest.approx(loglik, abs=0.15)
    for key, (mean, variance) in states.items():
        assert last.state[key].mean == pytest.approx(mean, abs=0.05 * variance**0.5)


def test_the_battery_has_the_reference_answer():
    series = long_streams.reference_series("battery_soc")
    columns = {key: np.array([row[key] for row in series.readings]) for key in "IV"}
    found = exact_posterior(replace(CASES["battery"], truth={"z": 0.85}), columns)
    assert found.loglik == pytest.approx(series.exact.loglik, abs=0.002)
    assert found.state["z"] == pytest.approx(series.exact.state["z"], abs=2e-6)


def test_the_volatility_of_the_pound_has_the_reference_answer():
    series = long_streams.reference_series("volatility, pound")
    found = exact_posterior(
        CASES["volatility"], {"y": np.array([row["y"] for row in series.readings])}
    )
    assert found.loglik == pytest.approx(series.exact.loglik, abs=0.03)
    for key, quantiles in series.exact.quantiles.items():
        assert found.quantiles[key] == pytest.approx(quantiles, abs=0.15 * series.exact.sd(key))
