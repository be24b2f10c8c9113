"""`Filter.adopt`, against the local-level model's posterior on a grid."""

import json

import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError, Filter, ObservationError, WorkLimitError
from smc_core.offline import fit
from tests.support.posteriors import local_level_on_grid, moments

SOURCE = """
param q ~ inv_gamma(3, 1); param r ~ inv_gamma(3, 2)
init x ~ normal(0, 2); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""
_noise = np.random.default_rng(5).standard_normal((2, 110))
Y = (np.cumsum(0.7 * _noise[0]) + _noise[1]).tolist()
Q, R = (each.ravel() for each in np.meshgrid(*[np.geomspace(0.02, 8, 150)] * 2))
PRIOR = stats.invgamma(3).logpdf(Q) + stats.invgamma(3, scale=2).logpdf(R) + np.log(Q * R)

LEARNERS = ["auto", "storvik", "liu_west", "random_walk", "direct", "online_em", "score", "ibis"]
CONFIGS = [{"learning": name} for name in LEARNERS] + [
    {"learning": "liu_west", "filter": "bootstrap"},
    {"learning": "storvik", "filter": "auxiliary", "moves": 1, "lag": 3},
    {"learning": "liu_west", "block": 3},
    {"lag": 2, "forgetting": 0.9999},
]
every_config = pytest.mark.parametrize("config", CONFIGS, ids=str)


def started(count, **config):
    running = Filter(source=SOURCE, seed=1, **config)
    return running, running.update_many(Y[:count]).readings


def posterior_draws(count):
    weights = special.softmax(PRIOR + local_level_on_grid(Y[:count], Q, R)[0])
    chosen = np.random.default_rng(0).choice(len(Q), 1000, p=weights)
    return {"q": Q[chosen].tolist(), "r": R[chosen].tolist()}


@every_config
@pytest.mark.untraced
def test_draws_go_on_to_the_exact_posterior(config):
    running, readings = started(100, **config, particles=2000)
    running.adopt(posterior_draws(80), readings, 80)
    estimate = running.update(Y[100])
    loglik, mean, variance = local_level_on_grid(Y[:101], Q, R)
    assert (estimate.seq, estimate.t, estimate.warnings) == (101, 101, [])
    # A random walk's parameters are meant to drift away from the static posterior.
    slack = 2 if config.get("learning") == "random_walk" else 1
    for name, grid in (("q", Q), ("r", R)):
        centre, sd = moments(PRIOR + loglik, grid)
        assert abs(estimate.params[name].mean - centre) < 0.3 * slack * sd
        assert estimate.params[name].sd == pytest.approx(sd, rel=0.2 * slack)
    centre, between = moments(PRIOR + loglik, mean)
    sd = np.sqrt(between**2 + moments(PRIOR + loglik, variance)[0])
    assert abs(estimate.state["x"].mean - centre) < 0.15 * sd
    assert estimate.state["x"].sd == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("learning", ["auto", "storvik"])
def test_fitted_readings_do_not_count_twice_and_later_ones_count_once(learning):
    config = {"source": "param m ~ normal(0, 10)\nobserve y ~ normal(m, 1)", "seed": 1}
    running = Filter(**config, learning="liu_west" if learning == "auto" else learning)
    y = [0.0] * 20 + [0.5] * 10
    readings = running.update_many(y).readings
    running.adopt({"m": stats.norm(0, 20**-0.5).ppf(np.arange(0.5, 1000) / 1000)}, readings, 20)
    found = running.update(None).params["m"]
    assert found.mean == pytest.approx(5 / 30, abs=0.03)
    assert found.sd == pytest.approx(30**-0.5, rel=0.1)


@every_config
def test_values_are_held_and_the_state_is_filtered_under_them(config):
    running, readings = started(60, **config, particles=4000)
    running.adopt({"q": 0.3, "r": 12}, readings, 40)
    assert running.plan["learning"] == "fixed"
    estimate = running.update(Y[60])
    assert estimate.params["q"].mean == pytest.approx(0.3) and estimate.params["q"].sd == 0
    _, mean, variance = local_level_on_grid(Y[:61], 0.3, 12)
    exact = running.plan["particles"] == 1
    assert abs(estimate.state["x"].mean - mean) < (1e-9 if exact else 0.2) * np.sqrt(variance)
    assert estimate.state["x"].sd == pytest.approx(np.sqrt(variance), rel=1e-9 if exact else 0.1)


@every_config
@pytest.mark.parametrize(
    "params", [{"q": 0.4, "r": 1.1}, posterior_draws(20)], ids=["values", "draws"]
)
def test_an_adoption_replays_and_survives_a_snapshot(config, params):
    running, readings = started(25, **config, particles=100)
    before, own_plan = running.snapshot(), running.plan
    loglik = Filter.restore(before).update(None).loglik
    running.adopt(params, readings[5:], 15)
    replayed, restored = Filter.restore(before), Filter.restore(running.snapshot())
    replayed.adopt(*json.loads(json.dumps([params, readings[5:], 15])))
    assert Filter.restore(running.snapshot()).update(None).loglik == loglik
    futures = [
        [e.to_dict() for e in f.update_many(Y[25:40]).estimates]
        for f in (running, replayed, restored)
    ]
    assert futures[0] == futures[1] == futures[2]
    assert restored.plan == running.plan != own_plan
    restored.reset(keep_params=True)
    assert restored.plan == running.plan
    restored.reset()
    assert restored.plan == own_plan


def test_values_can_be_adopted_before_any_reading_and_draws_after_values():
    running = Filter(source=SOURCE, seed=1)
    running.adopt({"q": 0.5, "r": 2}, [])
    running = Filter.restore(running.snapshot())
    batch = running.update_many(Y[:30])
    assert batch.estimates[-1].loglik == pytest.approx(local_level_on_grid(Y[:30], 0.5, 2)[0])
    running.adopt(fit("pmmh", running.config, batch.readings).adoption(), batch.readings)
    assert running.plan["learning"] == "replay"
    assert running.update(Y[30]).params["q"].sd > 0.05


def test_a_posterior_far_from_the_prior_mends_a_collapsed_learner():
    priors = {"q": "lognormal(-7, 0.7)"}
    running, readings = started(60, params=priors, learning="liu_west")
    assert "parameters_collapsed" in str(running.update_many([Y[60]]).estimates[0].warnings)
    readings.append({"t": 61, "y": Y[60]})
    running.adopt(fit("pmmh", running.config, readings).adoption(), readings)
    assert "parameters_collapsed" not in str(running.update_many(Y[61:70]).estimates[-1].warnings)


@pytest.mark.parametrize(
    ("params", "cut", "options", "error", "message"),
    [
        ({"q": 1}, None, {}, ConfigError, "expected values for 'q' and 'r'"),
        ({"q": -1, "r": 1}, None, {}, ConfigError, "'q' must be a number above 0"),
        ({"q": [1, float("nan")], "r": [1, 1]}, None, {}, ConfigError, "'q' must be"),
        ({"q": "1", "r": []}, None, {}, ConfigError, "'q' must be"),
        ({"q": [1, 2], "r": 1}, None, {}, ConfigError, "as many draws"),
        ({"q": [1, 2], "r": [1, 2]}, None, {"fitted": 0}, ConfigError, "fit again"),
        ({"q": 1, "r": 1}, None, {"fitted": 11}, ConfigError, "`fitted` must"),
        ({"q": 1, "r": 1}, -1, {}, ObservationError, "must be this filter's latest"),
        ({"q": [1, 2], "r": [1, 2]}, None, {"max_work": 1e-9}, WorkLimitError, "would take"),
    ],
)
def test_a_refused_adoption_changes_nothing(params, cut, options, error, message):
    running, readings = started(10)
    before = running.snapshot()
    with pytest.raises(error, match=message):
        running.adopt(params, readings[:cut], **options)
    assert running.snapshot() == before
