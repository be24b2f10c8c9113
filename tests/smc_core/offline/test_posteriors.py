"""`pmmh`, `pgas`, `particle_gibbs` and `smc2`, against posteriors on grids."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

from smc_core.offline import fit
from tests.support.exact import assert_near
from tests.support.posteriors import (
    TRACK_CONFIG,
    TRACK_READINGS,
    codes,
    column,
    moments,
    track_posterior,
)
from tests.support.reference import assert_holds, cases, observations

pytestmark = pytest.mark.untraced

KINDS = ["pmmh", "pgas", "particle_gibbs", "smc2"]


def fit_with_errors(kind, config, readings):
    """SMC² reports no ESS. It runs as many independent samplers, whose scatter gives its error."""
    return fit(kind, config, readings, **({"chains": 16, "draws": 250} if kind == "smc2" else {}))


def assert_moments(result, name, mean, sd):
    """Within about 4 Monte Carlo standard errors. From an ESS, that of the sd takes kurtosis 9."""
    found, draws = result.params[name], result.draws[name]
    if result.kind == "smc2":
        assert (found["mean"], found["sd"]) == pytest.approx((draws.mean(), draws.std()), rel=1e-3)
        scores = (draws - mean) / sd
        assert_near(scores.mean(axis=1), 0, within=0.125)
        assert_near((scores**2).mean(axis=1), 1, within=0.35)
    else:
        assert abs(found["mean"] - mean) < 4 * sd / np.sqrt(found["ess"]), name
        assert abs(found["sd"] / sd - 1) < 4 * np.sqrt(2 / found["ess"]), name


def assert_posterior(result, log_density, **grids):
    assert result.diagnostics["converged"]
    for name, grid in grids.items():
        assert_moments(result, name, *moments(log_density, grid))


@pytest.mark.parametrize("case", cases("offline"))
def test_reference_case(case):
    result = fit(case["job"]["kind"], case["config"] | {"seed": 1}, observations(case))
    assert_holds(case, result.to_dict())
    assert not result.warnings


@pytest.fixture(scope="module")
def track():
    q, gain = np.meshgrid(np.geomspace(0.02, 6, 36), np.linspace(-2, 3, 30))
    answers = [track_posterior(a, gain=b) for a, b in zip(q.ravel(), gain.ravel(), strict=True)]
    logliks, means, _ = (np.array(each) for each in zip(*answers, strict=True))
    q, gain = q.ravel(), gain.ravel()
    cell = np.log(np.log(300) / 35 * q * 5 / 29)
    prior = stats.invgamma(6, scale=2).logpdf(q) + stats.norm(0.5, 0.6).logpdf(gain)
    return logliks + prior + cell, q, gain, means[:, 1::2]


@pytest.mark.parametrize("kind", KINDS)
def test_an_awkward_series_with_a_bootstrap_filter(kind, track):
    log_density, q, gain, positions = track
    priors = {"q": "inv_gamma(6, 2)", "gain": "normal(0.5, 0.6)"}
    result = fit_with_errors(
        kind, TRACK_CONFIG | {"params": priors, "filter": "bootstrap"}, TRACK_READINGS
    )
    assert_posterior(result, log_density, q=q, gain=gain)
    mean = special.softmax(log_density) @ positions
    assert np.abs((column(result, "x") - mean) / column(result, "x", "sd")).max() < 0.15
    if kind == "smc2":
        assert result.loglik == pytest.approx(special.logsumexp(log_density), abs=0.15)
    elif kind != "pmmh":
        assert result.diagnostics["updates"] == {"q": "conjugate", "gain": "conjugate"}


@pytest.mark.parametrize("kind", ["pmmh", "pgas", "smc2"])
def test_discrete_states_with_conjugate_whole_and_other_parameters(kind):
    source = """
        param flip ~ beta(2, 6); param rate ~ gamma(6, 1.5)
        param low ~ lognormal(0, 0.5); param extra ~ binomial(3, 0.3)
        init on ~ bernoulli(0.5)
        state on ~ bernoulli(where(prev(on), 1 - flip, flip))
        observe y ~ poisson(where(on, rate, 1))
        observe z ~ poisson(low + on * extra)
    """
    y, z = [0, 1, 5, 4, 7, 1, 0, 2, 6, 3, 1, 0], [1, 0, 2, 3, 1, 1, 0, 2, 2, 4, 0, 1]
    axes = np.linspace(0.01, 0.99, 40), np.linspace(0.2, 11, 40), np.linspace(0.05, 4, 40), range(4)
    flip, rate, low, extra = np.meshgrid(*axes)
    off = on = 0.5
    for a, b in zip(y, z, strict=True):
        off, on = off * (1 - flip) + on * flip, on * (1 - flip) + off * flip
        off = off * stats.poisson.pmf(a, 1) * stats.poisson.pmf(b, low)
        on = on * stats.poisson.pmf(a, rate) * stats.poisson.pmf(b, low + extra)
    prior = stats.beta(2, 6).pdf(flip) * stats.gamma(6, scale=1 / 1.5).pdf(rate)
    prior *= stats.lognorm(0.5).pdf(low) * stats.binom(3, 0.3).pmf(extra)
    result = fit_with_errors(kind, {"source": source, "seed": 1}, {"y": y, "z": z})
    assert_posterior(result, np.log(prior * (off + on)), flip=flip, rate=rate, low=low, extra=extra)
    if kind == "pgas":
        assert list(result.diagnostics["updates"].values()) == 2 * ["conjugate"] + 2 * [
            "metropolis"
        ]


def test_a_coefficient_keeps_to_its_priors_bounds():
    source = """
        param a ~ uniform(0.5, 1); param precision ~ gamma(5, 5)
        init x ~ normal(0, 1); state x ~ normal(a * prev(x), 1 / sqrt(precision))
        observe y ~ normal(x, 0.5)
    """
    y = np.random.default_rng(3).standard_normal(15)
    a, precision = np.meshgrid(np.linspace(0.5025, 0.9975, 100), np.linspace(0.03, 5, 100))
    mean, variance, log_density = 0, 1, stats.gamma(5, scale=0.2).logpdf(precision)
    for each in y:
        log_density += stats.norm(mean, np.sqrt(variance + 0.25)).logpdf(each)
        gain = variance / (variance + 0.25)
        mean, variance = a * (mean + gain * (each - mean)), a * a * gain * 0.25 + 1 / precision
    result = fit("pgas", {"source": source, "seed": 1}, y)
    assert set(result.diagnostics["updates"].values()) == {"conjugate"}
    assert_posterior(result, log_density, a=a, precision=precision)


@pytest.mark.parametrize("kind", ["pmmh", pytest.param("smc2", marks=pytest.mark.long)])
def test_vague_priors_and_a_narrow_ridge(kind):
    source = (
        "param a ~ normal(0, 1e5); param b ~ normal(0, 1e5)\nobserve y ~ normal(a + b * t, 0.1)"
    )
    t = 1000 + np.arange(30.0)
    y = 3 + 0.2 * t + 0.1 * np.random.default_rng(4).standard_normal(30)
    design = np.column_stack([t**0, t])
    precision = design.T @ design / 0.01 + np.eye(2) / 1e10
    covariance = np.linalg.inv(precision)
    mean = np.linalg.lstsq(design, y)[0]
    result = fit_with_errors(kind, {"source": source, "seed": 1}, {"t": t, "y": y})
    assert not result.warnings
    for name, centre, sd in zip("ab", mean, np.sqrt(np.diag(covariance)), strict=True):
        assert_moments(result, name, centre, sd)
        assert result.params[name]["sd"] == pytest.approx(sd, rel=0.1)
    if kind == "smc2":
        fits = (
            stats.norm(design @ mean, 0.1).logpdf(y).sum() + stats.norm(0, 1e5).logpdf(mean).sum()
        )
        evidence = fits + np.log(2 * np.pi) - 0.5 * np.linalg.slogdet(precision)[1]
        assert abs(result.loglik - evidence) < min(4 * result.diagnostics["loglik_error"], 1)


@pytest.mark.parametrize("kind", ["pmmh", "smc2"])
def test_values_that_rule_a_reading_out_get_no_weight(kind):
    source = "param top ~ uniform(1, 10)\nobserve y ~ uniform(0, top)"
    result = fit_with_errors(kind, {"source": source, "seed": 1}, [1, 3, 2.5, 0.2])
    top = np.linspace(3.0005, 9.9995, 7000)
    assert result.draws["top"].min() >= 3
    assert_posterior(result, -4 * np.log(top), top=top)


def test_chains_in_different_modes_are_reported():
    source = "param m ~ normal(0, 5)\nobserve y ~ normal(m^2, 0.01)"
    result = fit("pmmh", {"source": source, "seed": 1}, [9.0] * 5, chains=12, draws=200, warmup=200)
    assert codes(result) == {"not_converged"}
    assert result.params["m"]["r_hat"] > 1.1


def test_draws_load_into_arviz_which_agrees_on_the_diagnostics():
    with warnings.catch_warnings(action="ignore"):
        import arviz
    config = TRACK_CONFIG | {"params": {"q": "inv_gamma(6, 2)"}}
    result = fit("pmmh", config, TRACK_READINGS, chains=3, draws=700).to_dict()
    data = arviz.convert_to_dataset(
        {name: np.array(each) for name, each in result["draws"].items()}
    )
    assert dict(data.sizes) == {"chain": 3, "draw": 700}
    assert result["params"]["q"]["r_hat"] == pytest.approx(float(arviz.rhat(data)["q"]))
    least = min(float(arviz.ess(data, method=way)["q"]) for way in ("bulk", "tail"))
    assert result["params"]["q"]["ess"] == pytest.approx(least, rel=0.02)
