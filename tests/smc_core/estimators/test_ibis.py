import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError, Filter, ObservationError
from tests.support import reference

MEAN = "param m ~ normal(0, 2); observe y ~ normal(m, 1)"
ROBUST = "param m ~ normal(0, 2); observe y ~ student_t(3, m, 1)"
LEVEL = """
param q ~ inv_gamma(2, 1)
init x ~ normal(0, 3); state x ~ normal(prev(x), sqrt(q * dt)); observe y ~ normal(x, 1)
"""
Y = np.random.default_rng(1).normal(1, 1, 60).tolist()


def ibis(source, **settings):
    return Filter(source=source, learning="ibis", seed=1, **settings)


def codes(estimate):
    return [warning["code"] for warning in estimate.warnings]


def assert_posterior_of_mean(estimate, readings, noise=1.0, evidence_within=0.2):
    """The closed form for MEAN."""
    y, n = np.array(readings), len(readings)
    variance = 1 / (1 / 4 + n / noise**2)
    found = estimate.params["m"]
    assert found.mean == pytest.approx(variance * y.sum() / noise**2, abs=0.15 * variance**0.5)
    assert found.sd == pytest.approx(variance**0.5, rel=0.1)
    evidence = stats.norm.logpdf(y.mean(), 0, np.sqrt(4 + noise**2 / n))
    evidence += stats.norm.logpdf(y, y.mean(), noise).sum() + np.log(noise * np.sqrt(2 * np.pi / n))
    if evidence_within:
        assert estimate.loglik == pytest.approx(evidence, abs=evidence_within)


@pytest.mark.parametrize("case", [c for c in reference.cases("static") if "job" not in c.values[0]])
@pytest.mark.untraced
def test_a_reference_case(case):
    observations, last = reference.observations(case), []
    for seed in reference.SEEDS:
        estimates = Filter(**case["config"], seed=seed).update_many(observations).estimates
        assert not any(each.warnings for each in estimates)
        last.append(estimates[-1].to_dict())
    reference.assert_holds(case, *last)


def test_every_estimate_matches_the_closed_form():
    estimates = ibis(MEAN, particles=2000).update_many(Y).estimates
    for count, estimate in enumerate(estimates, 1):
        assert_posterior_of_mean(estimate, Y[:count])
        before = 1 / (1 / 4 + count - 1)
        assert estimate.observed["y"].predicted == pytest.approx(
            before * sum(Y[: count - 1]), abs=0.15 * before**0.5
        )
    assert 1 < sum(each.resampled for each in estimates) < 10
    assert sum(each.loglik_increment for each in estimates) == pytest.approx(estimates[-1].loglik)


@pytest.mark.parametrize(("asked", "learner"), [("ibis", "ibis"), ("auto", "replay")])
def test_a_static_model_that_is_not_conjugate(asked, learner):
    stream = Filter(source=ROBUST, learning=asked, seed=1)
    assert stream.plan["learning"] == learner
    grid = np.linspace(-1, 3, 2001)
    logs = stats.norm.logpdf(grid, 0, 2) + stats.t.logpdf(np.c_[Y], 3, grid).sum(axis=0)
    last = stream.update_many(Y).estimates[-1]
    assert last.params["m"].mean == pytest.approx(special.softmax(logs) @ grid, abs=0.02)
    assert last.loglik == pytest.approx(special.logsumexp(logs) + np.log(0.002), abs=0.2)
    assert Filter(source=MEAN).plan["learning"] == "storvik"
    assert Filter(source=ROBUST, discount=0.99, forgetting=0.99).plan["learning"] == "liu_west"


@pytest.mark.parametrize("noise", [1e-4, 1e-10])
def test_a_reading_that_is_too_informative_is_tempered_in(noise):
    readings = [0.5, 0.5 + noise]
    first, second = ibis(MEAN.replace("m, 1", f"m, {noise}")).update_many(readings).estimates
    assert_posterior_of_mean(second, readings, noise, evidence_within=0.5)
    assert first.ess > 400 and first.warnings == second.warnings == []


def test_an_outlier_that_moves_the_posterior_far_is_followed_exactly():
    source = "param v ~ inv_gamma(2, 1); observe y ~ normal(1, sqrt(v))"
    y = np.append(np.random.default_rng(1).normal(1, 1, 300), 9999)
    last = ibis(source).update_many(y).estimates[-1]
    shape, scale = 2 + len(y) / 2, 1 + np.square(y - 1).sum() / 2
    evidence = special.gammaln(shape) - shape * np.log(scale) - len(y) / 2 * np.log(2 * np.pi)
    assert last.params["v"].mean == pytest.approx(scale / (shape - 1), rel=0.015)
    assert last.loglik == pytest.approx(evidence, abs=0.6)
    assert last.warnings == []


def test_an_outlier_beyond_the_reach_of_tempering_is_followed_with_a_warning():
    last = ibis(MEAN).update_many([*Y, 1e5]).estimates[-1]
    assert_posterior_of_mean(last, [*Y, 1e5])
    assert codes(last) == ["parameters_collapsed"]


@pytest.mark.parametrize("absurd", [1e30, 3.4e38, -1e300])
def test_an_impossible_reading_is_kept_as_a_missing_one(absurd):
    spoiled, missing = (
        ibis(MEAN).update_many([Y[0], odd, *Y[1:]]).estimates for odd in (absurd, None)
    )
    assert codes(spoiled[1]) == ["impossible_observation"]
    assert spoiled[-1].to_dict() == missing[-1].to_dict()
    assert_posterior_of_mean(spoiled[-1], Y)


def test_a_state_its_lag_and_a_forecast_match_a_grid_of_gaussian_processes():
    t = np.array([0, 1, 1, 3, 4, 8, 9, 10, 12, 13.0])
    y = np.array([0.2, 2.9, 2.1, 7.5, np.nan, -4, -9, -3, 4, 9])
    stream = ibis(LEVEL, particles=4000, lag=2, step=1, ess_threshold=1)
    last = stream.update_many(
        {"t": a, "y": b if b == b else None} for a, b in zip(t, y, strict=True)
    ).estimates[-1]
    seen, grid = ~np.isnan(y), np.geomspace(0.5, 500, 400)
    logs, means, variances = [], [], []
    for q in grid:
        kernel = 9 + q * np.minimum.outer(t, t)
        readings = kernel[seen][:, seen] + np.eye(seen.sum())
        gain = np.linalg.solve(readings, kernel[seen]).T
        logs.append(stats.multivariate_normal(cov=readings).logpdf(y[seen]))
        means.append(gain @ y[seen])
        variances.append(np.diag(kernel - gain @ kernel[seen]))
    weights = special.softmax(logs + stats.invgamma.logpdf(grid, 2) + np.log(grid))
    mean = weights @ means
    variance = weights @ (np.array(variances) + np.square(means - mean))
    assert last.params["q"].mean == pytest.approx(weights @ grid, rel=0.03)
    for found, at in ((last.state["x"], -1), (last.smoothed["x"], -3)):
        assert (found.mean, found.sd) == pytest.approx((mean[at], variance[at] ** 0.5), abs=0.01)
    ahead = stream.forecast(1, dt=3)[0]["observed"]["y"]
    assert ahead["sd"] ** 2 == pytest.approx(variance[-1] + 3 * weights @ grid + 1, rel=0.03)


@pytest.mark.parametrize("source", [ROBUST, LEVEL])
def test_batches_snapshots_and_forecasts_change_no_bit_on_either_side_of_the_limit(source):
    settings = {"particles": 100, "history": 12, "quantiles": [0.5], "tail_probability": True}
    readings = [*Y[:5], None, *Y[5:20]]
    whole = [each.to_dict() for each in ibis(source, **settings).update_many(readings).estimates]
    single = ibis(source, **settings)
    for reading, expected in zip(readings, whole, strict=True):
        single = Filter.restore(single.snapshot())
        single.forecast(2), single.particles()
        assert single.update(reading).to_dict() == expected


def test_at_its_limit_it_goes_on_as_liu_west_and_warns():
    stream = ibis(MEAN, history=20, particles=4000)
    estimates = stream.update_many(Y).estimates
    assert [codes(each) for each in estimates] == [[]] * 20 + [["ibis_limit"]] * 40
    assert_posterior_of_mean(estimates[-1], Y)
    assert b".readings" not in stream.snapshot()
    chosen = Filter(source=ROBUST, discount=0.99, history=20, seed=1).update_many(Y).estimates
    assert [each.seq for each in chosen if "ibis_limit" in codes(each)] == [21]


def test_the_limit_counts_transitions_too():
    stream = ibis(LEVEL, particles=20, step=1, max_transitions=60_000, ess_threshold=0)
    estimates = stream.update_many({"t": t, "y": 1} for t in (0, 60_000, 120_000)).estimates
    assert ["ibis_limit" in codes(each) for each in estimates] == [False, False, True]


def test_a_reset_that_keeps_the_parameters_keeps_their_readings():
    stream = ibis(MEAN)
    before = stream.update_many(Y[:5]).estimates[-1].loglik
    stream.reset(keep_params=True)
    last = stream.update_many(Y[5:]).estimates[-1]
    assert_posterior_of_mean(last, Y, evidence_within=None)
    whole = stats.multivariate_normal(cov=np.eye(60) + 4).logpdf(Y)
    assert (last.seq, before + last.loglik) == (55, pytest.approx(whole, abs=0.2))


def test_a_step_that_fails_leaves_no_trace():
    source = """
    param m ~ normal(0, 2); input s
    init x ~ normal(m, 1); state x ~ normal(prev(x), s); observe y ~ normal(x, 1)
    """
    readings = [{"y": y, "s": 0.1} for y in Y[:20]]
    stream = ibis(source, particles=100)
    stream.update(readings[0])
    for attempt in ([{"y": 1, "s": -1}], [*readings[1:9], {"y": 1, "s": -1}]):
        with pytest.raises(ObservationError, match="invalid for every particle"):
            stream.update_many(attempt)
    stream.update_many(readings[1:])
    twin = ibis(source, particles=100)
    twin.update_many(readings)
    assert stream.snapshot() == twin.snapshot()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "stochastic_volatility"}, "needs the exact likelihood.*pmmh"),
        ({"source": LEVEL, "filter": "bootstrap"}, "under the Kalman filter"),
        ({"source": MEAN, "forgetting": 0.9}, "cannot forget"),
        ({"source": MEAN, "particles": 5}, "at least 20 particles"),
        (
            {"source": MEAN, "params": {"m": "mixture(1, bernoulli(0), 1, normal(0, 1))"}},
            "part discrete",
        ),
    ],
)
def test_it_is_refused_where_it_does_not_apply(settings, message):
    with pytest.raises(ConfigError, match=message):
        Filter(learning="ibis", **settings)
