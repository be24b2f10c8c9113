import itertools

import numpy as np
import pytest
from scipy import linalg, stats

from smc_core import ConfigError, Filter
from tests.support.exact import assert_near, kalman, last_estimates, linear_source

LEVEL = "init x ~ normal(0, 2); state x ~ normal(prev(x), sqrt(dt)); observe y ~ normal(x, 1)\n"


def random_model(seed):
    random = np.random.default_rng(seed)
    states, channels = 1 + seed % 8, random.integers(1, 4)
    transition = random.normal(size=(states, states))
    transition *= random.uniform(0.5, 1.05) / abs(np.linalg.eigvals(transition)).max()
    if seed % 3 == 0:
        transition *= random.random(transition.shape) < 0.4
    # Fewer noises than states make the transition's covariance singular.
    noise = random.normal(size=(states, random.integers(1, states + 1)))
    design, reading_sd = random.normal(size=(channels, states)), random.uniform(0.1, 2, channels)
    start = random.normal(size=states), random.uniform(0.5, 5, states)
    readings = 3 * random.normal(size=(30, channels))
    readings[random.random(readings.shape) < 0.25] = np.nan
    return (transition, noise, design, reading_sd, *start), readings


def assert_states(found, means, covariances):
    for i, (mean, variance) in enumerate(zip(means, np.diag(covariances), strict=True)):
        assert found[f"x{i}"]["mean"] == pytest.approx(mean, rel=1e-8, abs=1e-8)
        assert found[f"x{i}"]["sd"] == pytest.approx(np.sqrt(variance), rel=1e-8, abs=1e-8)


def observed(readings):
    return [{f"y{k}": None if np.isnan(y) else y for k, y in enumerate(row)} for row in readings]


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.untraced
def test_kalman_agrees_with_statsmodels(seed):
    model, readings = random_model(seed)
    exact, stream = kalman(readings, *model), Filter(source=linear_source(*model))
    assert (stream.plan["filter"], stream.plan["particles"]) == ("kalman", 1)
    for n, estimate in enumerate(stream.update_many(observed(readings)).estimates):
        found = estimate.to_dict()
        assert_states(found["state"], exact.filtered_state[:, n], exact.filtered_state_cov[..., n])
        assert estimate.loglik == pytest.approx(exact.llf_obs[: n + 1].sum(), rel=1e-8, abs=1e-8)
        predicted = model[2] @ exact.predicted_state[:, n]
        spread = np.diag(model[2] @ exact.predicted_state_cov[..., n] @ model[2].T) + model[3] ** 2
        assert [c.predicted for c in estimate.observed.values()] == pytest.approx(predicted, 1e-8)
        assert [c.sd**2 for c in estimate.observed.values()] == pytest.approx(spread, 1e-8)
        assert not estimate.warnings


@pytest.mark.parametrize(("seed", "lag"), [(0, 1), (1, 5), (2, 3), (3, 2)])
def test_lag_is_the_kalman_smoother_and_forecasts_the_kalman_forecast(seed, lag):
    model, readings = random_model(seed)
    stream = Filter(source=linear_source(*model), lag=lag)
    for n, observation in enumerate(observed(readings), 1):
        smoothed = stream.update(observation).to_dict()["smoothed"]
        if n <= lag:
            assert smoothed is None
            continue
        exact, at = kalman(readings[:n], *model), n - lag - 1
        assert (smoothed["seq"], smoothed["t"]) == (n - lag, n - lag)
        assert_states(
            smoothed["state"], exact.smoothed_state[:, at], exact.smoothed_state_cov[..., at]
        )
    before = stream.snapshot()
    exact = kalman(np.vstack([readings, np.full((3, readings.shape[1]), np.nan)]), *model)
    for at, ahead in enumerate(stream.forecast(3), len(readings)):
        assert ahead["t"] == at + 1
        assert_states(
            ahead["state"], exact.filtered_state[:, at], exact.filtered_state_cov[..., at]
        )
        assert ahead["observed"]["y0"]["mean"] == pytest.approx(exact.forecasts[0, at])
    assert stream.snapshot() == before


@pytest.mark.untraced
def test_the_covariance_stays_valid_over_a_million_steps():
    # A precise sensor after a vague start is where the textbook update goes negative.
    model = np.array([[1.0, 1], [0, 1]]), np.diag([0, 1e-9]), np.array([[1.0, 0]]), [1e-7]
    stream = Filter(source=linear_source(*model, [0, 0], [1e8, 1e8]))
    for _ in range(999_999):
        stream.update(0.0)
    state = stream.update(0.0).state
    ahead = linalg.solve_discrete_are(model[0].T, model[2].T, np.diag([0, 1e-4]), np.eye(1))
    settled = np.diag(ahead - np.outer(ahead[0], ahead[0]) / (ahead[0, 0] + 1))
    assert [state["x0"].sd, state["x1"].sd] == pytest.approx(1e-7 * np.sqrt(settled), rel=1e-8)


def test_quantiles_tails_reports_and_particles_are_right_for_an_integrated_state():
    reports = "report line = 2 * x + 1; report grown = exp(x); report high = x > 1"
    stream = Filter(source=LEVEL + reports, quantiles=[0.05, 0.9], tail_probability=True, seed=1)
    estimate, law = stream.update(1.5), stats.norm(1.2, np.sqrt(0.8))
    state = estimate.state
    assert list(state["x"].quantiles.values()) == pytest.approx(law.ppf([0.05, 0.9]), 1e-10)
    assert (state["line"].mean, state["line"].sd) == pytest.approx((3.4, 2 * law.std()))
    grown = stats.lognorm(law.std(), scale=np.exp(1.2))
    assert (state["grown"].mean, state["grown"].sd) == pytest.approx(
        (grown.mean(), grown.std()), 0.01
    )
    assert state["high"].mean == pytest.approx(law.sf(1), abs=0.002)
    assert estimate.observed["y"].tail_probability == pytest.approx(2 * stats.norm.sf(1.5 / 5**0.5))


def test_the_particles_of_a_kalman_filter_are_draws_with_its_covariance():
    model, readings = random_model(2)
    stream = Filter(source=linear_source(*model), particles=100_000, seed=1)
    stream.update_many(observed(readings))
    covariance = kalman(readings, *model).filtered_state_cov[..., -1]
    drawn = np.cov(list(stream.particles()["state"].values()))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert abs((drawn - covariance) / scale).max() < 4.5 * np.sqrt(2 / 100_000)


def test_a_weekly_season_of_53_states_is_still_exact():
    size = 53
    transition = np.eye(size, k=-1)
    transition[0, 0], transition[1] = 1, [0, *[-1] * (size - 1)]
    lines = ["state x0 ~ normal(prev(x0), 0.3)", "observe y ~ normal(x0 + x1, 1)"]
    lines += [f"state x1 ~ normal(-({'+'.join(f'prev(x{i})' for i in range(1, size))}), 0.1)"]
    lines += [f"state x{i} = prev(x{i - 1})" for i in range(2, size)]
    lines += [f"init x{i} ~ normal(0, 2)" for i in range(size)]
    readings = np.random.default_rng(0).normal(size=60)
    readings[7] = np.nan
    noise, design = np.diag([0.3, 0.1, *[0] * (size - 2)]), np.eye(size)[:1] + np.eye(size)[1:2]
    exact = kalman(readings, transition, noise, design, [1.0], [0] * size, [2] * size)
    found = Filter(source="\n".join(lines), filter="kalman").run(readings)
    assert found["loglik"][-1] == pytest.approx(exact.llf_obs.sum(), 1e-9)


def enumerated(readings, chance, process_sd, reading_sd):
    """A switching local level, summed over every path of the switch."""
    weights, means, squares = [], [], []
    for path in itertools.product((0, 1), repeat=len(readings)):
        mean, variance, weight = 0.0, 4.0, 1.0
        for n, (regime, reading) in enumerate(zip(path, readings, strict=True)):
            weight *= chance(path[n - 1] if n else None, regime)
            variance += process_sd[regime] ** 2 * (n > 0)
            spread = variance + reading_sd[regime] ** 2
            weight *= np.exp(-0.5 * (reading - mean) ** 2 / spread) / np.sqrt(2 * np.pi * spread)
            mean, variance = (
                mean + variance / spread * (reading - mean),
                variance - variance**2 / spread,
            )
        weights, means, squares = [*weights, weight], [*means, mean], [*squares, variance + mean**2]
    mean = np.average(means, weights=weights)
    return mean, np.sqrt(np.average(squares, weights=weights) - mean**2), np.log(sum(weights))


SWITCHING = """init s ~ bernoulli(0.3); state s ~ bernoulli(where(prev(s), 0.8, 0.1))
init x ~ normal(0, 2); state x ~ normal(prev(x), where(s, 3, 0.2)); observe y ~ normal(x, 0.5)"""
OUTLIERS = """init x ~ normal(0, 2); state x ~ normal(prev(x), 0.4)
observe y ~ mixture(0.9, normal(x, 0.5), 0.1, normal(x, 6))"""


def switch_chance(last, regime):
    return abs(1 - regime - {None: 0.3, 0: 0.1, 1: 0.8}[last])


@pytest.mark.parametrize("method", ["auto", "guided", "auxiliary", "bootstrap"])
@pytest.mark.parametrize(
    ("source", "exact"),
    [
        (SWITCHING, (switch_chance, (0.2, 3), (0.5, 0.5))),
        (OUTLIERS, (lambda _, regime: (0.9, 0.1)[regime], (0.4, 0.4), (0.5, 6))),
    ],
    ids=["switching", "outliers"],
)
def test_a_switching_linear_model_agrees_with_full_enumeration(source, exact, method):
    readings = [0.2, 0.4, 3.5, 0.9, 1.0, -1.1, 0.3, 2.2]
    mean, sd, loglik = enumerated(readings, *exact)
    assert Filter(source=source).plan["filter"] == "rao_blackwell"
    estimates = last_estimates(readings, source=source, filter=method, particles=20_000)
    assert_near([each.state["x"].mean for each in estimates], mean, 0.05)
    assert_near([each.state["x"].sd for each in estimates], sd, 0.03)
    assert_near([each.loglik for each in estimates], loglik, 0.1)


def test_a_linear_state_is_integrated_out_behind_one_that_is_sampled():
    # The bound is never reached, so the Kalman filter is the answer, but the model is not linear.
    source = """init v ~ normal(0, 1); state v ~ normal(0.9 * prev(v), 0.3)
    init x ~ normal(0, 1); state x ~ normal(prev(x) + prev(v), 0.5)
    observe y ~ normal(min(x, 1000), 1)"""
    readings = np.cumsum(np.random.default_rng(1).normal(0.5, 1, 12))
    model = np.array([[1, 1], [0, 0.9]]), np.diag([0.5, 0.3]), np.eye(2)[:1], [1], [0, 0], [1, 1]
    exact = kalman(readings, *model)
    plan = Filter(source=source).plan
    assert plan["filter"] == "rao_blackwell" and "integrates out 'v'" in plan["reasons"][0]
    estimates = last_estimates(readings, source=source, particles=10_000, lag=2, quantiles=[0.9])
    law = stats.norm(exact.filtered_state[1, -1], np.sqrt(exact.filtered_state_cov[1, 1, -1]))
    assert_near([each.state["v"].mean for each in estimates], law.mean(), 0.01)
    assert_near([each.state["v"].sd for each in estimates], law.std(), 0.01)
    assert_near([each.state["v"].quantiles["0.9"] for each in estimates], law.ppf(0.9), 0.01)
    assert_near([each.loglik for each in estimates], exact.llf_obs.sum(), 0.06)
    for i, name in enumerate("xv"):
        assert_near([e.smoothed[name].mean for e in estimates], exact.smoothed_state[i, -3], 0.02)
        sd = np.sqrt(exact.smoothed_state_cov[i, i, -3])
        assert_near([each.smoothed[name].sd for each in estimates], sd, 0.02)


@pytest.mark.parametrize(
    ("source", "settings", "words"),
    [
        (LEVEL.replace("normal(x, 1)", "poisson(exp(x))"), {"filter": "kalman"}, "'y' depends on"),
        (LEVEL.replace("normal(x, 1)", "normal(0, exp(x))"), {"filter": "guided"}, "`propose`"),
        (SWITCHING, {"filter": "kalman"}, "'rao_blackwell' integrates out the rest"),
        (LEVEL, {"filter": "kalman", "moves": 1}, "nothing to move"),
        ("param m ~ normal(0, 1); observe y ~ normal(m, 1)", {"filter": "auxiliary"}, "no `state`"),
        ("param m ~ poisson(3); observe y ~ normal(m, 1)", {"learning": "liu_west"}, "discrete"),
    ],
)
def test_a_method_that_does_not_apply_is_refused_with_the_reason(source, settings, words):
    with pytest.raises(ConfigError, match=words) as refusal:
        Filter(source=source, **settings)
    assert refusal.value.code == "method_not_applicable"
