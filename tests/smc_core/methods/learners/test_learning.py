from itertools import pairwise

import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError, Filter
from tests.support import reference
from tests.support.exact import assert_near, last_estimates, level_posterior

LEVEL = """param q ~ inv_gamma(3, 1); param r ~ inv_gamma(3, 2)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))"""


def simulated_level(count, seed=0):
    random = np.random.default_rng(seed)
    return (np.cumsum(random.normal(0, 0.6, count)) + random.normal(size=count)).tolist()


def moments(weights, values):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def exact_level(readings):
    logs = np.linspace(-5, 4, 181)
    q, r = (np.exp(each).ravel() for each in np.meshgrid(logs, logs))
    prior = stats.invgamma.logpdf(q, 3, scale=1) + stats.invgamma.logpdf(r, 3, scale=2)
    weights, evidence, _ = level_posterior(readings, q, r, prior + np.log(q * r * 0.05**2))
    return {"q": moments(weights, q), "r": moments(weights, r)}, evidence


def assert_posterior(estimates, exact, precision):
    for name, (mean, sd) in exact.items():
        assert_near([each.params[name].mean for each in estimates], mean, precision * sd)
        assert_near([each.params[name].sd for each in estimates], sd, precision * sd)


def codes(estimate):
    return [warning["code"] for warning in estimate.warnings]


@pytest.mark.parametrize(
    "settings",
    [
        {"learning": "storvik", "filter": "bootstrap"},
        {"learning": "storvik"},
        {"learning": "storvik", "filter": "auxiliary"},
        {"learning": "storvik", "filter": "bootstrap", "moves": 2},
        {"learning": "direct"},
        {"learning": "direct", "filter": "guided"},
    ],
    ids=str,
)
def test_exact_learners_agree_with_a_grid(settings):
    readings = simulated_level(25)
    readings[4] = readings[5] = None
    exact, evidence = exact_level(readings)
    estimates = last_estimates(readings, source=LEVEL, particles=10_000, **settings)
    assert_posterior(estimates, exact, 0.25)
    assert_near([each.loglik for each in estimates], evidence, 0.15)


@pytest.mark.parametrize("method", ["kalman", "bootstrap", "guided", "auxiliary"])
def test_liu_west_is_within_a_fifth_of_a_posterior_sd(method):
    readings = simulated_level(150)
    exact, evidence = exact_level(readings)
    config = {"source": LEVEL, "learning": "liu_west", "filter": method, "particles": 10_000}
    estimates = last_estimates(readings, 8, **config)
    for name, (mean, sd) in exact.items():
        assert np.mean([e.params[name].mean for e in estimates]) == pytest.approx(mean, abs=sd / 5)
        assert np.mean([e.params[name].sd for e in estimates]) == pytest.approx(sd, abs=sd / 5)
    assert np.mean([each.loglik for each in estimates]) == pytest.approx(evidence, abs=0.5)


@pytest.mark.parametrize(
    ("prior", "mean", "sd"),
    [
        ("normal(0, 1)", "a * prev(x) + b", "sqrt(q)"),
        ("normal(0, 1)", "b + prev(x) * a", "q^0.5"),
        ("uniform(0.2, 0.7)", "(2 * a * prev(x) + 2 * b) / 2", "sqrt(4 * q) / 2"),
        ("half_normal(0.3)", "b - (-a) * prev(x)", "1 / sqrt(1 / q)"),
    ],
)
def test_storvik_finds_coefficients_and_a_variance_however_they_are_spelled(prior, mean, sd):
    source = f"""param a ~ {prior}; param b ~ uniform(-1, 0.4); param q ~ inv_gamma(3, 1)
    init x ~ normal(0, 1); state x ~ normal({mean}, {sd}); observe y ~ normal(x, 1e-4)"""
    series = [0.3, 0.9, 1.4, 0.8, 1.9, 1.2, 0.4, 1.1, 1.6, 1.5, 0.7, 1.3]
    law = {"n": stats.norm(), "u": stats.uniform(0.2, 0.5), "h": stats.halfnorm(0, 0.3)}[prior[0]]
    middles = (np.arange(300) + 0.5) / 300
    a, b = np.meshgrid(law.ppf(middles), -1 + 1.4 * middles)
    misfit = 1 + sum((y - a * x - b) ** 2 for x, y in pairwise(series)) / 2
    weights = misfit**-8.5
    mean_q, square_q = (np.average(m, weights=weights) for m in (misfit / 7.5, misfit**2 / 48.75))
    exact = {"a": moments(weights, a), "b": moments(weights, b)}
    exact["q"] = mean_q, np.sqrt(square_q - mean_q**2)
    estimates = last_estimates(series, source=source, learning="storvik", particles=4000)
    assert_posterior(estimates, exact, 0.1)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_static_regression_is_exact_even_at_a_large_offset(offset):
    source = f"""param a ~ normal({offset}, 10); param b ~ normal(0, 10); input u
    observe y ~ normal(a + b * u, 0.5)"""
    u = np.arange(8.0)
    y, design = 3 + 2 * u + np.cos(u), np.column_stack([u**0, u])
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(2) / 100)
    means = covariance @ design.T @ y / 0.25 + [offset, 0]
    estimates = last_estimates(
        [{"y": offset + b, "u": a} for a, b in zip(u, y, strict=True)], source=source
    )
    exact = dict(zip("ab", zip(means, np.sqrt(np.diag(covariance)), strict=True), strict=True))
    assert_posterior(estimates, exact, 0.1)
    evidence = stats.multivariate_normal.logpdf(y, cov=100 * design @ design.T + 0.25 * np.eye(8))
    assert estimates[0].loglik == pytest.approx(evidence, abs=1e-4)


def test_counts_give_the_exact_gamma_and_beta_posteriors_and_evidence():
    source = """param rate ~ gamma(2, 3); param p ~ beta(1, 4); input hours
    observe events ~ poisson(hours * rate); observe faults ~ binomial(10, 1 - p)"""
    rows = [{"hours": 2, "events": 90, "faults": 3}, {"hours": 0.5, "events": 20}]
    estimates = last_estimates(rows, source=source)
    rate, p = stats.gamma(112, scale=1 / 5.5), stats.beta(8, 7)
    assert_posterior(estimates, {"rate": (rate.mean(), rate.std()), "p": (p.mean(), p.std())}, 0.1)
    evidence = stats.nbinom.logpmf(90, 2, 3 / 5) + stats.nbinom.logpmf(20, 92, 5 / 5.5)
    assert estimates[0].loglik == pytest.approx(evidence + stats.betabinom.logpmf(7, 10, 1, 4))


def test_storvik_learns_a_markov_chains_probabilities():
    source = """param stay ~ beta(2, 1); param enter ~ uniform(0, 1)
    init s ~ bernoulli(0.5); state s ~ bernoulli(where(prev(s), stay, enter))
    observe y ~ normal(s, 0.01)"""
    estimates = last_estimates([0, 0, 0, 1, 1, 1, 1, 0, 0, 1], source=source, learning="storvik")
    laws = {"stay": stats.beta(5, 2), "enter": stats.beta(3, 4)}
    assert_posterior(estimates, {name: (law.mean(), law.std()) for name, law in laws.items()}, 0.1)
    evidence = special.betaln(5, 2) - special.betaln(2, 1) + special.betaln(3, 4) + np.log(0.5)
    assert_near([e.loglik for e in estimates], evidence + 10 * stats.norm.logpdf(0, 0, 0.01), 0.1)


@pytest.mark.parametrize(
    ("prior", "use", "words"),
    [
        ("lognormal(0, 1)", "normal(prev(x), sqrt(c))", "its prior is lognormal"),
        ("inv_gamma(2, 1)", "normal(prev(x), c)", "not the variance of 'x'"),
        ("normal(0, 1)", "normal(exp(c) * prev(x), 1)", "not linear"),
        ("gamma(2, 1)", "normal(prev(x), sqrt(c))", "variance of 'x' with a gamma prior"),
        ("gamma(2, 1)", "poisson(c + prev(x))", "in another way"),
        ("normal(0, 1)", "mixture(1, normal(c, 1), 1, normal(0, 1))", "in another way"),
    ],
)
def test_a_parameter_that_is_not_conjugate_is_named_and_auto_still_learns_it(prior, use, words):
    source = f"""param c ~ {prior}; param r ~ inv_gamma(2, 1)
    init x = 1; state x ~ {use}; observe y ~ normal(tanh(x), sqrt(r))"""
    with pytest.raises(ConfigError, match=f"'c' is not conjugate.*{words}.*Conjugate are"):
        Filter(source=source, learning="storvik")
    stream = Filter(source=source, filter="bootstrap")
    assert stream.plan["parameters"] == {"c": "liu_west", "r": "storvik"}
    assert np.isfinite(stream.run([0.5, 0.7, 0.2, 0.9])["params.c.sd"]).all()


UNINFORMED = """param a ~ gamma(3, 1); param b ~ uniform(0, 1); report c = a * b
init x ~ normal(0, 1); state x ~ normal(0, 1); observe y ~ laplace(x, 0.5)"""


@pytest.mark.parametrize("reading", [None, 1.0])
def test_with_no_information_liu_west_keeps_the_prior(reading):
    config = {"source": UNINFORMED, "learning": "liu_west", "ess_threshold": 1, "particles": 16_000}
    spreads = []
    for seed in range(16):
        stream = Filter(**config, seed=seed)
        stream.update_many([reading] * 100)
        cloud = stream.particles()
        a, b = cloud["params"]["a"], cloud["params"]["b"]
        spreads.append([moments(cloud["weights"], each)[1] for each in (np.log(a), b)])
    assert_near([each[0] for each in spreads], np.sqrt(special.polygamma(1, 3)), 0.08)
    assert_near([each[1] for each in spreads], np.sqrt(1 / 12), 0.03)


@pytest.mark.parametrize(
    "settings",
    [
        {"forgetting": 0.99},
        {"forgetting": 0.99, "learning": "storvik"},
        {"learning": "random_walk", "discount": 0.99},
    ],
    ids=str,
)
def test_a_parameter_that_drifts_is_followed(settings):
    noise = np.random.default_rng(0).normal(size=1600) * np.repeat([1, 3], 800)
    found = Filter(source=LEVEL, seed=1, **settings).run(noise)["params.r.mean"]
    assert found[700:800].mean() == pytest.approx(1, rel=0.3)
    assert found[-200:].mean() == pytest.approx(9, rel=0.3)


def test_storvik_forgets_by_the_stated_factor():
    source = "param rate ~ gamma(2, 1); observe y ~ poisson(rate)"
    estimates = last_estimates([30, 2, 4], source=source, forgetting=0.5)
    law = stats.gamma(2 + 30 / 4 + 2 / 2 + 4, scale=1 / (1 + 1.75))
    assert_posterior(estimates, {"rate": (law.mean(), law.std())}, 0.1)


@pytest.mark.parametrize(
    ("settings", "warns"),
    [
        ({}, False),
        ({"learning": "liu_west", "filter": "bootstrap"}, True),
        ({"learning": "storvik"}, True),
        ({"learning": "direct", "filter": "bootstrap"}, True),
    ],
    ids=str,
)
def test_a_learner_that_has_collapsed_says_so_and_the_default_lasts(settings, warns):
    for seed in range(3):
        found = Filter(source=LEVEL, seed=seed, **settings).run(simulated_level(4000, seed))
        assert ("parameters_collapsed" in found["warnings"][-1]) == warns
        assert warns or not any(found["warnings"])


@pytest.mark.parametrize(
    "name",
    [
        "traffic speeds with outliers, ibis over a Kalman filter",
        "7,267 room temperatures, auto learning",
        "Nile, auto learning",
    ],
)
def test_on_real_series_the_default_ends_without_a_warning(name):
    case = reference.case_named(name)
    for last in last_estimates(reference.observations(case), 5, source=case["config"]["source"]):
        assert "parameters_collapsed" not in codes(last)


def test_storvik_beside_liu_west_is_not_biased_by_the_jitter():
    # The persistence and the variance are closely tied, and only the first is jittered.
    case = reference.case_named("pound/dollar, liu_west")
    config = {"source": case["config"]["source"], "particles": 10_000, "filter": "bootstrap"}
    estimates = last_estimates(reference.observations(case), 8, **config)
    assert_near([each.params["q"].mean for each in estimates], 0.0251366, 0.006)
    few = last_estimates(reference.observations(case), 4, **config | {"particles": 1000})
    assert all("parameters_collapsed" in codes(each) for each in few)
