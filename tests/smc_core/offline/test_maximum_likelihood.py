"""`likelihood`, `em` and `score`, against exact likelihoods maximised by SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess3

from smc_core.offline import fit
from tests.support.posteriors import (
    TRACK_CONFIG,
    TRACK_READINGS,
    codes,
    forward_backward,
    local_level_on_grid,
    track_posterior,
)
from tests.support.reference import case_named, observations

LEVEL = """
param q ~ inv_gamma(2, 0.5); param r ~ inv_gamma(2, 1)
init x ~ normal(0, 2); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""
_noise = np.random.default_rng(1).standard_normal((2, 80))
Y = np.cumsum(0.7 * _noise[0]) + _noise[1]


def maximum(loglik, start):
    """The estimate, and its covariance from the observed information."""
    options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 5000}
    best = optimize.minimize(lambda p: -loglik(p), start, method="Nelder-Mead", options=options).x
    return best, np.linalg.inv(-approx_hess3(best, loglik))


def assert_found(result, best, covariance, exact):
    errors = np.sqrt(np.diag(covariance))
    found = np.array([[each["mean"], each["sd"]] for each in result.params.values()])
    assert result.diagnostics["converged"]
    # A sampled run stops within 0.1 plus twice a noise of up to 0.1 standard errors.
    assert np.abs((found[:, 0] - best) / errors).max() < (1e-3 if exact else 0.35)
    np.testing.assert_allclose(found[:, 1], errors, rtol=2e-3 if exact else 0.25)


@pytest.mark.parametrize("kind", ["em", "score"])
@pytest.mark.parametrize("method", ["kalman", "bootstrap"])
def test_an_awkward_series(kind, method):
    readings = [
        r | {"position": r["position"] + (-2) ** (i % 2)} if "position" in r else r
        for i, r in enumerate(TRACK_READINGS)
    ]
    config = TRACK_CONFIG | {
        "filter": method,
        "params": {"r": "gamma(2, 1)", "gain": "normal(0, 3)"},
    }
    result = fit(kind, config, readings)
    best = maximum(lambda p: track_posterior(r=p[0], gain=p[1], readings=readings)[0], [2, 0.5])
    assert_found(result, *best, method == "kalman")
    assert result.loglik == pytest.approx(
        track_posterior(0.3, *best[0], readings=readings)[0], abs=0.15
    )
    if kind == "em":
        assert set(result.diagnostics["m_step"].values()) == {"closed_form"}


def test_exact_em_never_lowers_the_likelihood():
    trace = fit("em", {"source": LEVEL, "seed": 1}, Y).details["trace"]
    logliks = local_level_on_grid(Y, trace["q"], trace["r"])[0]
    assert np.diff(logliks).min() > -1e-10
    assert logliks[-1] > logliks[0] + 1e-3


@pytest.mark.parametrize("kind", ["em", "score"])
def test_the_prior_gives_only_the_start_however_far_off(kind):
    priors = {"q": "lognormal(8, 0.1)", "r": "lognormal(-3, 0.1)"}
    result = fit(kind, {"source": LEVEL, "params": priors, "seed": 1}, Y)
    assert_found(result, *maximum(lambda p: local_level_on_grid(Y, *p)[0], [0.5, 1]), True)


def test_a_parameter_with_no_closed_form_takes_numerical_steps():
    source = LEVEL.replace("sqrt(q)", "exp(q)").replace("q ~ inv_gamma(2, 0.5)", "q ~ normal(0, 1)")
    result = fit("em", {"source": source, "seed": 1}, Y)
    assert result.diagnostics["m_step"] == {"q": "numerical", "r": "closed_form"}
    best = maximum(lambda p: local_level_on_grid(Y, np.exp(2 * p[0]), p[1])[0], [0, 1])
    assert_found(result, *best, True)


@pytest.mark.parametrize("kind", ["em", "score"])
@pytest.mark.untraced
def test_a_hidden_markov_model_of_counts(kind):
    source = """
        param up ~ beta(2, 8); param down ~ beta(2, 8); param rate ~ gamma(4, 1)
        init on ~ bernoulli(0.5)
        state on ~ bernoulli(where(prev(on), 1 - down, up))
        observe y ~ poisson(where(on, rate, 1))
    """
    generator = np.random.default_rng(2)
    y = generator.poisson(np.where(np.cumsum(generator.random(150) < 0.2) % 2, 5, 1))

    def loglik(p):
        transition = np.array([[1 - p[0], p[0]], [p[1], 1 - p[1]]])
        return forward_backward(0.5, transition, stats.poisson.pmf(y[:, None], [1, p[2]]))[0]

    result = fit(kind, {"source": source, "seed": 1}, y, particles=500)
    assert_found(result, *maximum(loglik, [0.2, 0.2, 5]), False)
    if kind == "em":
        assert set(result.diagnostics["m_step"].values()) == {"closed_form"}


@pytest.mark.parametrize("kind", ["em", "score"])
def test_a_static_model_gives_least_squares(kind):
    source = "param a ~ normal(0, 1e4); param b ~ normal(0, 1e4); param s ~ half_normal(5)\n"
    t = 2000 + np.arange(80.0)
    result = fit(
        kind, {"source": source + "observe y ~ normal(a + b * t, s)", "seed": 1}, {"t": t, "y": Y}
    )
    design = np.column_stack([t**0, t])
    coefficients, squares, *_ = np.linalg.lstsq(design, Y)
    variance, covariance = squares[0] / 80, np.zeros((3, 3))
    covariance[:2, :2], covariance[2, 2] = (
        variance * np.linalg.inv(design.T @ design),
        variance / 160,
    )
    assert_found(result, [*coefficients, np.sqrt(variance)], covariance, True)


def test_a_maximum_at_the_edge_has_no_standard_error():
    y = (-1.0) ** np.arange(60)
    result = fit("score", {"source": LEVEL, "seed": 1}, y)
    assert codes(result) == {"flat_likelihood"}
    assert result.params["q"]["mean"] < 1e-4
    assert result.params["q"]["sd"] is None
    assert result.params["r"]["sd"] == pytest.approx(np.sqrt(2 / 59) * 60 / 59, rel=0.02)


def test_em_that_is_cut_short_says_so():
    priors = {"q": "lognormal(-8, 0.1)"}
    result = fit("em", {"source": LEVEL, "params": priors, "seed": 1}, Y, iterations=3)
    assert codes(result) == {"not_converged"}
    assert len(result.details["trace"]["q"]) == 4


@pytest.mark.long
def test_em_comes_close_to_the_published_fit_of_the_pound():
    case = case_named("pound/dollar, pmmh")
    stationary = "init h ~ normal(0, sqrt(q / (1 - phi^2)))"
    source = case["config"]["source"].replace("init h ~ normal(0, 1)", stationary)
    result = fit("em", {"source": source, "seed": 1}, observations(case))
    assert not result.warnings
    for name, published in {"phi": 0.9743, "q": 0.1697**2, "beta": 0.6318}.items():
        assert abs(result.params[name]["mean"] - published) < 0.5 * result.params[name]["sd"]


def test_the_likelihood_is_unbiased_and_its_advice_on_particles_holds():
    config, values = {"source": LEVEL, "filter": "bootstrap", "seed": 1}, {"q": 0.5, "r": 1.0}
    first = fit("likelihood", config, Y, params=values, runs=400, particles=200, target_sd=0.3)
    exact, sd = local_level_on_grid(Y, **values)[0], first.diagnostics["sd"]
    assert not first.warnings
    assert abs(first.loglik - exact) < 4 * np.sqrt(np.expm1(sd**2) / 400)
    assert first.diagnostics["mean"] < first.loglik - 0.3 * sd**2
    needed = first.diagnostics["particles_needed"]
    second = fit("likelihood", config, Y, params=values, runs=200, particles=needed)
    assert second.diagnostics["sd"] == pytest.approx(0.3, rel=0.25)


def test_a_profile_spans_the_peak_and_is_exact_for_a_linear_model():
    result = fit("likelihood", {"source": LEVEL, "seed": 1}, Y, params={"r": 1}, profile="q")
    profile = result.details["profile"]
    assert codes(result) == {"parameters_fixed"}
    np.testing.assert_allclose(profile["loglik"], local_level_on_grid(Y, profile["values"], 1)[0])
    drops = max(profile["loglik"]) - np.array(profile["loglik"])[[0, -1]]
    assert (drops > 4).all() and (drops < 25).all()


def test_a_value_that_rules_a_reading_out_has_no_likelihood():
    source = "param top ~ uniform(1, 10)\nobserve y ~ uniform(0, top)"
    options = {"params": {"top": 5}, "profile": "top", "values": [2.0, 4.0]}
    profile = fit("likelihood", {"source": source}, [1, 3], **options).to_dict()["profile"]
    assert profile["loglik"] == [None, pytest.approx(-2 * np.log(4))]
