"""The Kalman filter in logarithms, against statsmodels on the readings' logarithms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from smc_core import ConfigError, Filter, snapshot
from smc_core.offline import fit
from tests.support.exact import kalman

SPECIES = """param a = 0.9
init u ~ lognormal(0, 1); state u ~ lognormal(a * log(prev(u)), 0.15)
init v ~ normal(0, 1); state v ~ normal(0.3 * log(prev(u)) + 0.4 * prev(v), 0.2)
observe y ~ lognormal(log(u * exp(v)), 0.5); observe z ~ normal(log(u), 0.4)
report crowding = 2 * u^2 / exp(v); report log_u = log(u)"""
LOGS = np.random.default_rng(0).normal(0.3, 0.6, (25, 2))
LOGS[[3, 9], 0] = LOGS[[9, 14], 1] = np.nan
DATA = {"y": np.exp(LOGS[:, 0]), "z": LOGS[:, 1]}
READINGS = [
    {name: column[i] for name, column in DATA.items() if np.isfinite(column[i])} | {"t": i}
    for i in range(25)
]


def species(a=0.9, logs=LOGS):
    moves, design = np.array([[a, 0], [0.3, 0.4]]), np.array([[1.0, 1], [1, 0]])
    exact = kalman(logs, moves, np.diag([0.15, 0.2]), design, [0.5, 0.4], [0, 0], [1, 1])
    return exact, exact.llf_obs.sum() - np.nansum(logs[:, 0])


def lognormal(mean, variance):
    return stats.lognorm(np.sqrt(variance), scale=np.exp(mean))


def assert_law(summary, law):
    found = summary.mean, summary.sd, summary.quantiles["0.1"]
    assert found == pytest.approx((law.mean(), law.std(), law.ppf(0.1)), rel=1e-9)


def test_every_estimate_is_exact_and_on_the_users_scale():
    f = Filter(source=SPECIES, quantiles=[0.1], lag=3, tail_probability=True, seed=1)
    assert (f.plan["filter"], f.plan["particles"]) == ("kalman", 1)
    f.update_many(READINGS[:10])
    f = Filter.restore(f.snapshot())
    estimate, (exact, loglik) = f.update_many(READINGS[10:]).estimates[-1], species()
    assert estimate.loglik == pytest.approx(loglik, rel=1e-11)
    mean, cov = exact.filtered_state[:, -1], exact.filtered_state_cov[..., -1]
    assert_law(estimate.state["u"], lognormal(mean[0], cov[0, 0]))
    assert_law(estimate.state["v"], stats.norm(mean[1], cov[1, 1] ** 0.5))
    assert_law(estimate.state["log_u"], stats.norm(mean[0], cov[0, 0] ** 0.5))
    powers = np.array([2, -1])
    assert_law(
        estimate.state["crowding"], lognormal(np.log(2) + powers @ mean, powers @ cov @ powers)
    )
    past = lognormal(exact.smoothed_state[0, -4], exact.smoothed_state_cov[0, 0, -4])
    assert_law(estimate.smoothed["u"], past)
    law, seen = (
        lognormal(exact.forecasts[0, -1], exact.forecasts_error_cov[0, 0, -1]),
        DATA["y"][-1],
    )
    y = estimate.observed["y"]
    assert (y.predicted, y.sd, y.tail_probability) == pytest.approx(
        (law.mean(), law.std(), 2 * min(law.cdf(seen), law.sf(seen)))
    )
    ahead = lognormal(exact.predicted_state[0, -1], exact.predicted_state_cov[0, 0, -1])
    assert f.forecast()[0]["state"]["u"]["mean"] == pytest.approx(ahead.mean())
    assert (
        stats.kstest(f.particles()["state"]["u"], lognormal(mean[0], cov[0, 0]).cdf).pvalue > 1e-3
    )


@pytest.mark.parametrize(
    "transition",
    [
        "state n ~ lognormal(log(3 * prev(n)^0.7 / 3), 0.2)",
        "input c = 2; state n ~ lognormal(log(c * prev(n) / prev(n)^0.3) - log(c), 0.2)",
        "let e ~ normal(0, 0.2); state n = prev(n)^0.7 * exp(e)",
        "let e ~ normal(0, 0.2); state n = prev(n) * exp(e - 0.3 * log(prev(n)))",
        "let e ~ lognormal(0, 0.2); state n = sqrt(prev(n)^1.4) / e",
        "let e ~ normal(0, 0.2 / log(10)); state n = (3 * prev(n) - 2 * prev(n))^0.7 * 10^e",
    ],
)
def test_however_it_is_spelled(transition):
    f = Filter(source=f"init n = 5; {transition}; observe y ~ normal(log(n), 0.4)", quantiles=[0.1])
    y = LOGS[15:, 1]
    exact = kalman(y, np.array([[0.7]]), np.array([[0.2]]), np.eye(1), [0.4], [np.log(5)], [0])
    estimate = f.update_many(y.tolist()).estimates[-1]
    assert estimate.loglik == pytest.approx(exact.llf_obs.sum(), rel=1e-11)
    law = lognormal(exact.filtered_state[0, -1], exact.filtered_state_cov[0, 0, -1])
    assert_law(estimate.state["n"], law)


@pytest.mark.parametrize(
    "extra",
    [
        "observe count ~ poisson(u)",
        "observe sum ~ lognormal(log(1 + u), 1)",
        "input price; init gain = 1; state gain = price * u",
    ],
)
def test_a_model_that_stays_partly_sampled_is_not_rewritten(extra):
    assert Filter(source=f"{SPECIES}\n{extra}").plan["filter"] != "kalman"
    with pytest.raises(ConfigError, match="must be sampled"):
        Filter(source=f"{SPECIES}\n{extra}", filter="kalman")


def test_auto_keeps_particles_where_the_recursion_would_be_too_large():
    chains = [f"init u{i} = 1; state u{i} ~ lognormal(log(prev(u{i})), 1)" for i in range(7)]
    source = "\n".join([*chains, "observe y ~ lognormal(log(u0), 1)"])
    assert Filter(source=source).plan["filter"] == "kalman"
    assert Filter(source=source, lag=800, particles=10).plan["filter"] != "kalman"


def test_an_absurd_reading_is_treated_as_missing():
    estimate = Filter(source=SPECIES).update({"y": 3.4e38})
    assert [each["code"] for each in estimate.warnings] == ["impossible_observation"]
    assert estimate.state["u"].mean == pytest.approx(np.exp(0.5))


UNKNOWN = {"source": SPECIES, "params": {"a": "uniform(0, 1)"}, "seed": 1}


def test_unknown_parameters_adoption_and_jobs():
    assert Filter(**UNKNOWN, learning="liu_west").plan["filter"] != "kalman"
    config = UNKNOWN | {"filter": "kalman"}
    f = Filter(**config, learning="direct", ess_threshold=0, particles=10)
    batch = f.update_many(READINGS)
    logliks = [species(a)[1] for a in f.particles()["params"]["a"]]
    assert batch.estimates[-1].loglik == pytest.approx(logsumexp(logliks) - np.log(10), rel=1e-10)
    exact, loglik = species()
    ahead = lognormal(exact.predicted_state[0, -1], exact.predicted_state_cov[0, 0, -1])
    for adopted in ([0.9] * 3, 0.9):
        f.adopt({"a": adopted}, batch.readings)
        assert f.forecast()[0]["state"]["u"]["mean"] == pytest.approx(ahead.mean())
    job = fit("likelihood", config, DATA, params={"a": 0.9})
    assert (job.loglik, job.diagnostics["filter"]) == (pytest.approx(loglik), "kalman")
    plain = fit("likelihood", {"source": SPECIES, "seed": 1}, DATA, runs=2).diagnostics["filter"]
    assert fit("smooth", config, DATA, particles=200).diagnostics["filter"] == plain != "kalman"


def test_a_stored_plan_of_format_1_keeps_its_particles(monkeypatch):
    old = Filter(source=SPECIES, filter="bootstrap", seed=1)
    old.update_many(READINGS[:5])
    header, arrays = snapshot.decode(old.snapshot())
    header["config"]["filter"] = "auto"
    with monkeypatch.context() as patch:
        patch.setattr(snapshot, "FORMAT", 1)
        stored = snapshot.encode(header, arrays)
    assert Filter.restore(stored).update(READINGS[5]).to_dict() == old.update(READINGS[5]).to_dict()
