"""`smooth` where the transition has fewer noises than states."""

import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError
from smc_core.offline import check, fit
from tests.support import long_streams
from tests.support.posteriors import (
    TRACK,
    TRACK_CONFIG,
    TRACK_READINGS,
    codes,
    column,
    forward_backward,
    track_posterior,
)


def assert_near(result, name, mean, sd, ess):
    """Within 4.5 Monte Carlo standard errors at every reading; the sd's takes a kurtosis of 5."""
    assert np.abs((column(result, name) - mean) / sd).max() < 4.5 / np.sqrt(ess)
    assert np.abs(column(result, name, "sd") / sd - 1).max() < 4.5 / np.sqrt(ess)


def assert_matches_importance_sampling(result, log_weights, **paths):
    """`paths` are draws from the prior, (reading, draw), and `log_weights` their likelihoods."""
    weights = special.softmax(log_weights)
    ess = 1 / (weights @ weights + 1 / result.diagnostics["chains"])
    assert ess > 500 and not result.warnings
    for name, path in paths.items():
        mean = path @ weights
        assert_near(result, name, mean, np.sqrt(path**2 @ weights - mean**2), ess)
    error = np.hypot(result.diagnostics["loglik_error"], np.sqrt(weights @ weights))
    evidence = special.logsumexp(log_weights) - np.log(len(weights))
    assert result.loglik == pytest.approx(evidence, abs=4 * error)


def test_the_first_row_of_the_battery_has_the_answer_of_the_whole_series():
    series = long_streams.reference_series("battery_soc")
    result = fit("smooth", series.config | {"seed": 1}, series.readings)
    assert (result.diagnostics["method"], result.warnings) == ("noises", [])
    # The charge has no noise, so every row's law is the last one's, shifted by what was drawn.
    drawn = np.cumsum([5 * row["I"] / 9000 for row in series.readings])
    last = series.exact.state["z"]
    assert_near(result, "z", last["mean"] + drawn[-1] - drawn, last["sd"], 2000)
    assert result.loglik == pytest.approx(series.exact.loglik, abs=0.002)


def test_a_differential_equation_with_an_unknown_start():
    series = long_streams.reference_series("lotka_unknown_start")
    result = fit("smooth", series.config | {"seed": 1}, series.readings)
    for name, exact in series.exact.state.items():
        error = 4 * exact["sd"] / np.sqrt(2000)
        assert result.estimates[-1]["state"][name] == pytest.approx(exact, abs=error)
    assert result.loglik == pytest.approx(series.exact.loglik, abs=0.005)


def test_paths_have_the_joint_law_across_gaps_restarts_and_repeated_times():
    source = TRACK.replace(
        "~ normal(prev(x) + dt * v + 0.1 * t, 0.5)", "= prev(x) + dt * v + 0.1 * t"
    )
    config = TRACK_CONFIG | {"source": source}
    loglik, mean, covariance = track_posterior(move_sd=0)
    sd = np.sqrt(np.diag(covariance))
    result = fit("smooth", config, TRACK_READINGS, method="noises", particles=200, paths=1000)
    assert_near(result, "v", mean[::2], sd[::2], 2000)
    assert_near(result, "x", mean[1::2], sd[1::2], 2000)
    paths = np.stack([result.paths["v"], result.paths["x"]], axis=2).reshape(1000, -1)
    assert np.abs(np.corrcoef(paths.T) - covariance / np.outer(sd, sd)).max() < 4.5 / np.sqrt(1000)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)

    result = fit("smooth", config | {"filter": "bootstrap"}, TRACK_READINGS, method="fixed_lag")
    assert result.diagnostics["method"] == "ancestry"
    assert_near(result, "x", mean[1::2], sd[1::2], result.diagnostics["least_ess"])


def test_bearings_only():
    source = """
        init x ~ normal(-2, 0.5); init vx ~ normal(0.5, 0.1); init y ~ lognormal(1, 0.3)
        let push ~ normal(0, 0.1)
        state x = prev(x) + prev(vx) + push / 2; state vx = prev(vx) + push; state y = prev(y)
        observe bearing ~ von_mises(atan2(y, x), 150)
    """
    bearings = np.array([2.2, 2.1, 1.85, 1.8, 1.5, 1.45, 1.2, 1.15])
    rng, count = np.random.default_rng(0), 300_000
    push = rng.normal(0, 0.1, (8, count)) * (np.arange(8) > 0)[:, None]
    vx, y = rng.normal(0.5, 0.1, count) + push.cumsum(axis=0), rng.lognormal(1, 0.3, count)
    x = rng.normal(-2, 0.5, count) + (vx - push / 2).cumsum(axis=0) - vx[0]
    log_weights = stats.vonmises(150).logpdf(bearings[:, None] - np.arctan2(y, x)).sum(axis=0)
    result = fit("smooth", {"source": source, "seed": 1}, bearings, particles=300)
    assert_matches_importance_sampling(result, log_weights, x=x, vx=vx, y=y + 0 * x)


def test_a_robot_whose_noises_are_not_normal_and_whose_heading_crosses_the_cut():
    source = """
        init h ~ uniform(2.8, 3.4); init x = 0
        let turn ~ von_mises(0, 100); let speed ~ gamma(30, 30); let slip ~ student_t(8, 0, 0.1)
        state h = wrap(prev(h) + turn); state x = prev(x) + speed * sin(h) + slip * cos(h)
        observe distance ~ student_t(5, hypot(x - 3, 1), 0.2)
    """
    distances = np.array([3.1, 3.0, np.nan, 3.3, 3.0, 3.4])
    rng, shape = np.random.default_rng(0), (5, 200_000)
    h = rng.uniform(2.8, 3.4, shape[1]) + rng.vonmises(0, 100, shape).cumsum(axis=0)
    moves = rng.gamma(30, 1 / 30, shape) * np.sin(h) + 0.1 * rng.standard_t(8, shape) * np.cos(h)
    x = np.vstack([np.zeros(shape[1]), moves.cumsum(axis=0)])
    densities = stats.t(5, np.hypot(x - 3, 1), 0.2).logpdf(distances[:, None])
    result = fit("smooth", {"source": source, "seed": 1}, distances, particles=300)
    assert result.estimates.pop(0)["state"]["x"] == {"mean": 0, "sd": 0}
    assert_matches_importance_sampling(result, np.nansum(densities, axis=0), x=x[1:])


MIRRORED = {
    "source": "init x ~ normal(0, 3); state x = prev(x); observe y ~ normal(abs(x), 0.1)",
    "seed": 1,
}


def test_two_modes_are_left_to_the_lines_of_descent_if_those_suffice():
    result = fit("smooth", MIRRORED, [2.0] * 4)
    assert (result.diagnostics["method"], result.warnings) == ("ancestry", [])
    assert_near(result, "x", 0, 2, result.diagnostics["least_ess"])


def test_chains_that_cannot_cross_between_modes_say_so():
    result = fit("smooth", MIRRORED, [2.0] * 20, particles=2000)
    assert (result.diagnostics["method"], codes(result)) == ("noises", {"not_converged"})
    assert result.diagnostics["iterations"] < 1000


SWITCH = """init on ~ bernoulli(0.5); init was = 0
state on ~ bernoulli(where(prev(on), 0.8, 0.2)); state was = prev(on)
observe y ~ normal(on + was, 0.8)"""


def test_discrete_noise_gets_a_fixed_lag_with_a_warning():
    rng = np.random.default_rng(0)
    on = np.cumsum(rng.random(301) < 0.2) % 2
    y, (now, before) = on[1:] + on[:-1] + rng.normal(0, 0.8, 300), np.divmod(np.arange(4), 2)
    transition = (before == now[:, None]) * np.where(now == now[:, None], 0.8, 0.2)
    densities = stats.norm(now + before, 0.8).pdf(y[:, None])
    filtered = fit("smooth", {"source": SWITCH, "seed": 1}, y, particles=5000)
    _, smoothed = forward_backward(0.5 * (before == 0), transition, densities)
    assert (filtered.diagnostics["method"], codes(filtered)) == ("fixed_lag", {"fixed_lag"})
    assert "'on' is discrete" in filtered.warnings[0]["message"]
    assert filtered.diagnostics["least_ess"] >= 100 and filtered.diagnostics["least_lag"] >= 5
    errors = column(filtered, "on") - smoothed @ now
    assert np.abs(errors).max() < 4 * 0.5 / np.sqrt(100) and errors.std() < 0.04


def test_a_model_with_no_noise_at_all_has_one_path():
    source = "init x = 1; state x = 2 * prev(x); observe y ~ normal(x, 1)"
    for method in ("auto", "fixed_lag"):
        result = fit("smooth", {"source": source}, [1, 2, 3], method=method)
        assert (column(result, "x").tolist(), result.warnings) == ([1, 2, 4], [])


@pytest.mark.parametrize(
    ("method", "reason"), [("noises", "'on' is discrete"), ("ffbs", "no density")]
)
def test_a_method_that_does_not_apply_is_refused(method, reason):
    with pytest.raises(ConfigError, match=reason):
        check("smooth", {"source": SWITCH}, {"method": method})


def test_a_chain_that_cannot_move_says_so_and_stops():
    series = long_streams.reference_series("battery_soc")
    config, readings = series.config | {"seed": 1}, series.readings[:150]
    result = fit("particle_gibbs", config, readings, particles=8, warmup=20)
    assert result.to_dict()["diagnostics"]["r_hat"] is None
    assert result.diagnostics["iterations"] == 500
    assert any(name.startswith("z at t") for name in result.diagnostics["stuck"])
    (warning,) = result.warnings
    assert warning["code"] == "not_converged" and "cannot move" in warning["message"]
    assert warning["message"].endswith("Use 'smooth'")
