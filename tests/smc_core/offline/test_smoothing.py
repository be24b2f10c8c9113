"""Every way of drawing paths, against exact smoothers."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.mlemodel import MLEModel

from smc_core.offline import fit
from tests.support.posteriors import (
    TRACK,
    TRACK_CONFIG,
    TRACK_READINGS,
    codes,
    column,
    forward_backward,
    track_posterior,
)

NILE = {
    "source": "init level ~ normal(1000, 300)\n"
    "state level ~ normal(prev(level), sqrt(1469.1))\nobserve flow ~ normal(level, sqrt(15099))",
    "seed": 1,
}
FLOW = nile.load().data["volume"].to_numpy()


def nile_smoothed(flow):
    model = MLEModel(
        flow, 1, initialization="known", initial_state=[1000], initial_state_cov=[[9e4]]
    )
    model["design"] = model["transition"] = model["selection"] = [[1.0]]
    model["state_cov"], model["obs_cov"] = [[1469.1]], [[15099.0]]
    smoothed = model.smooth([])
    return smoothed.smoothed_state[0], np.sqrt(smoothed.smoothed_state_cov[0, 0])


def assert_near(result, name, mean, sd, ess):
    """Within 4.5 Monte Carlo standard errors at every reading."""
    assert np.abs((column(result, name) - mean) / sd).max() < 4.5 / np.sqrt(ess)
    assert np.abs(column(result, name, "sd") / sd - 1).max() < 4.5 / np.sqrt(2 * ess)


def test_the_exact_smoother_agrees_with_statsmodels():
    result = fit("smooth", NILE, FLOW)
    mean, sd = nile_smoothed(FLOW)
    assert result.diagnostics["method"] == "kalman"
    np.testing.assert_allclose(column(result, "level"), mean, rtol=1e-9)
    np.testing.assert_allclose(column(result, "level", "sd"), sd, rtol=1e-9)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(1e-3, 10), st.floats(1e-3, 10), st.sets(st.integers(0, 9), min_size=2))
def test_the_exact_smoother_on_an_awkward_series(q, r, kept):
    readings = [TRACK_READINGS[i] for i in sorted(kept | {0})]
    config = TRACK_CONFIG | {"params": {"q": q, "r": r}, "quantiles": [0.9]}
    result = fit("smooth", config, readings)
    loglik, mean, covariance = track_posterior(q, r, readings=readings)
    assert result.loglik == pytest.approx(loglik, abs=1e-7)
    for name, weights in (("v", [1, 0]), ("x", [0, 1]), ("ahead", [2, 1])):
        rows = np.kron(np.eye(len(readings)), weights)
        sd = np.sqrt(np.diag(rows @ covariance @ rows.T))
        np.testing.assert_allclose(column(result, name), rows @ mean, atol=1e-7)
        np.testing.assert_allclose(column(result, name, "sd"), sd, atol=1e-7)
        upper = [each["0.9"] for each in column(result, name, "quantiles")]
        np.testing.assert_allclose(upper, stats.norm(rows @ mean, sd).ppf(0.9), atol=1e-6)


def test_a_singular_transition_is_smoothed_exactly_and_by_particle_gibbs():
    source = TRACK.replace(
        "~ normal(prev(x) + dt * v + 0.1 * t, 0.5)", "= prev(x) + dt * v + 0.1 * t"
    )
    config, readings = TRACK_CONFIG | {"source": source}, TRACK_READINGS[:8]
    _, mean, covariance = track_posterior(move_sd=0, readings=readings)
    sd = np.sqrt(np.diag(covariance))
    exact = fit("smooth", config, readings)
    np.testing.assert_allclose(column(exact, "x"), mean[1::2], atol=1e-7)
    np.testing.assert_allclose(column(exact, "x", "sd"), sd[1::2], atol=1e-7)
    sampled = fit("particle_gibbs", config, readings)
    assert_near(sampled, "x", mean[1::2], sd[1::2], sampled.diagnostics["ess"])


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("smooth", "kalman"),
        *itertools.product(["smooth", "pgas", "particle_gibbs"], ["bootstrap", "guided"]),
    ],
)
@pytest.mark.untraced
def test_paths_have_the_joint_law_of_the_states(kind, method):
    options = {"particles": 8} if kind == "pgas" else {}
    result = fit(kind, TRACK_CONFIG | {"filter": method}, TRACK_READINGS, paths=1000, **options)
    _, mean, covariance = track_posterior()
    sd = np.sqrt(np.diag(covariance))
    assert codes(result) == {"gap_too_long"}
    ess = result.diagnostics.get("ess") or result.diagnostics.get("least_ess", 1e12)
    assert_near(result, "v", mean[::2], sd[::2], ess)
    assert_near(result, "x", mean[1::2], sd[1::2], ess)
    paths = np.stack([result.paths["v"], result.paths["x"]], axis=2).reshape(1000, -1)
    error = np.corrcoef(paths.T) - covariance / np.outer(sd, sd)
    assert np.abs(error).max() < 4.5 / np.sqrt(min(ess, 1000) / 1.5)
    np.testing.assert_allclose(result.paths["ahead"], result.paths["x"] + 2 * result.paths["v"])


@pytest.mark.parametrize(("kind", "length"), [("pgas", 100), ("particle_gibbs", 10)])
@pytest.mark.untraced
def test_five_particles_give_the_niles_smoothed_moments(kind, length):
    result = fit(kind, NILE, FLOW[:length], particles=5)
    assert not result.warnings
    assert_near(result, "level", *nile_smoothed(FLOW[:length]), result.diagnostics["ess"])


def test_particle_gibbs_sticks_on_a_long_series_and_says_so():
    stuck, free = (
        fit(k, NILE, FLOW, particles=5, draws=400, warmup=40) for k in ("particle_gibbs", "pgas")
    )
    assert stuck.diagnostics["renewal"][:20].max() < 0.01
    assert codes(stuck) == {"not_converged"}
    assert free.diagnostics["renewal"][:20].min() > 0.5


@pytest.mark.parametrize("kind", ["smooth", "pgas"])
def test_a_hidden_markov_model_agrees_with_forward_backward(kind):
    y = np.array([0.1, 0.4, 1.2, 0.7, np.nan, 0.9, 0.3, -0.2, 0.6, 0.5, 1.4, 0.2])
    densities = np.nan_to_num(stats.norm([0, 1], 0.5).pdf(y[:, None]), nan=1)
    _, smoothed = forward_backward([0.5, 0.5], np.array([[0.95, 0.05], [0.1, 0.9]]), densities)
    result = fit(kind, {"model": "hidden_markov", "seed": 1}, y)
    ess = result.diagnostics.get("ess") or result.diagnostics["least_ess"]
    assert np.abs(column(result, "on") - smoothed[:, 1]).max() < 4 * 0.5 / np.sqrt(ess)


@pytest.mark.parametrize("kind", ["smooth", "pgas"])
def test_counts_that_are_formulas_of_random_lets_have_a_density(kind):
    source = """
        init alive = 30
        let deaths ~ binomial(prev(alive), 0.15)
        state alive = prev(alive) - deaths
        observe seen ~ poisson(alive + 0.5)
    """
    seen, sizes = np.array([28, 30, 17, 22, 9, 14, 12, 3, 8]), np.arange(31)
    transition = stats.binom(sizes[:, None], 0.85).pmf(sizes)
    densities = stats.poisson(sizes + 0.5).pmf(seen[:, None])
    _, smoothed = forward_backward(sizes == 30, transition, densities)
    mean = smoothed @ sizes
    sd = np.sqrt(smoothed[1:] @ sizes**2 - mean[1:] ** 2)
    result = fit(kind, {"source": source, "seed": 1}, seen)
    assert result.estimates.pop(0)["state"]["alive"] == {"mean": 30, "sd": 0}
    ess = result.diagnostics.get("ess") or result.diagnostics["least_ess"]
    assert_near(result, "alive", mean[1:], sd, ess)


def test_a_report_that_is_not_affine_is_summarised_from_exact_paths():
    config = NILE | {"source": NILE["source"] + "\nreport growth = exp(level / 200)"}
    result = fit("smooth", config, FLOW[:20])
    mean, sd = nile_smoothed(FLOW[:20])
    law = stats.lognorm(sd / 200, scale=np.exp(mean / 200))
    assert_near(result, "growth", law.mean(), law.std(), 4000 / 2)


def test_an_angle_is_smoothed_across_the_cut():
    source = "angle x\ninit x ~ uniform(-pi, pi)\nstate x ~ von_mises(prev(x), 100)\n"
    y, grid = np.array([3.0, -3.1, 3.1, -2.9]), np.linspace(-np.pi, np.pi, 721)[1:]
    transition = stats.vonmises(100).pdf(grid - grid[:, None]) * np.pi / 360
    _, smoothed = forward_backward(1.0, transition, stats.vonmises(50).pdf(y[:, None] - grid))
    resultant = smoothed @ np.exp(1j * grid)
    result = fit("smooth", {"source": source + "observe y ~ von_mises(x, 50)", "seed": 1}, y)
    sd = np.sqrt(-2 * np.log(np.abs(resultant)))
    turned = np.angle(np.exp(1j * column(result, "x")) / resultant)
    assert np.abs(turned / sd).max() < 4.5 / np.sqrt(result.diagnostics["least_ess"])
    np.testing.assert_allclose(column(result, "x", "sd"), sd, rtol=0.07)


@pytest.mark.parametrize("method", ["auto", "bootstrap"])
def test_a_memory_acts_as_the_input_that_it_amounts_to(method):
    laws = "init x ~ normal(0, 1)\nstate x ~ normal(prev(x) + last, 1)\nobserve y ~ normal(x, 1)\n"
    y, config = [0.5, 1.0, None, 3.0, 5.5], {"filter": method, "seed": 1}
    remembering = fit("smooth", config | {"source": laws + "memory last = 0\nupdate last = y"}, y)
    told = [{"y": each, "last": last} for each, last in zip(y, [0, 0.5, 1, 1, 3], strict=True)]
    assert (
        remembering.estimates
        == fit("smooth", config | {"source": laws + "input last"}, told).estimates
    )


def test_too_few_particles_for_a_sudden_change_are_reported():
    flow = np.where(np.arange(100) < 50, FLOW, FLOW + 900)
    assert "degenerate" in codes(fit("smooth", NILE | {"filter": "bootstrap"}, flow, particles=200))


@pytest.mark.parametrize("kind", ["smooth", "likelihood", "score", "pmmh", "pgas"])
def test_an_impossible_reading_is_missing_and_reported(kind):
    config = {"source": NILE["source"].replace("15099", "r") + "\nparam r ~ inv_gamma(2, 15000)"}
    options = {"draws": 50, "warmup": 20} if kind in ("pmmh", "pgas") else {}
    wild, missing = (
        fit(kind, config | {"seed": 1}, [*FLOW[:9], odd, *FLOW[9:20]], **options)
        for odd in (1e30, None)
    )
    assert codes(wild) - codes(missing) == {"impossible_observation"}
    assert wild.params["r"]["mean"] == pytest.approx(missing.params["r"]["mean"], rel=0.15)
