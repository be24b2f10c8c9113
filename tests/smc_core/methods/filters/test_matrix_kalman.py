"""The Kalman filter on whole matrices, against statsmodels and against the filter as a graph."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from smc_core import ConfigError, Filter, snapshot
from smc_core.amending import planned
from smc_core.config import Config
from smc_core.estimators.replay import estimator
from smc_core.language import read_model
from smc_core.methods.analysis import linear_system
from smc_core.methods.filters import marginalisation
from smc_core.methods.planning.planner import choose
from tests.support.exact import level_posterior
from tests.support.large_linear import LargeModel, seasonal


def numbers(estimates, group, size):
    """The means and the variances of x, each (reading, state)."""
    rows = [[each[group][f"x[{i}]"] for i in range(size)] for each in estimates]
    means, sds = ([[one[key] for one in row] for row in rows] for key in ("mean", "sd"))
    return np.array(means), np.square(sds)


def assert_states(found, means, covariances):
    assert_allclose(found[0], means.T, rtol=1e-8, atol=1e-8)
    assert_allclose(found[1], covariances.diagonal(), rtol=1e-8, atol=1e-8)


def dicts(stream, readings):
    return [each.to_dict() for each in stream.update_many(readings).estimates]


@pytest.mark.parametrize(
    "shape",
    [
        {"states": 17, "sources": 17, "channels": 3, "correlated": True},
        {"states": 30, "sources": 30, "channels": 40, "density": 0.1},
        {"states": 33, "sources": 2, "channels": 1},
        {"states": 200, "sources": 3, "channels": 2, "density": 0.02},
    ],
    ids=str,
)
def test_it_agrees_with_statsmodels(shape):
    model = LargeModel(**shape)
    readings = model.readings(40 if model.states < 200 else 12, missing=0.2)
    exact, stream = model.smooth(readings), Filter(**model.config)
    assert (stream.plan["filter"], stream.plan["particles"]) == ("kalman", 1)
    assert stream.plan["matrices"]
    found = dicts(stream, model.observations(readings))
    assert_states(
        numbers(found, "state", model.states), exact.filtered_state, exact.filtered_state_cov
    )
    assert_allclose([each["loglik_increment"] for each in found], exact.llf_obs, atol=1e-8)
    observed = [list(each["observed"].values()) for each in found]
    predicted = exact.predicted_state[:, :-1].T @ model.design.T
    spreads = np.einsum("ij,jkt,ik->ti", model.design, exact.predicted_state_cov, model.design)
    assert_allclose([[y["predicted"] for y in row] for row in observed], predicted, atol=1e-8)
    variances = spreads[:-1] + model.reading_covariance.diagonal()
    assert_allclose([[y["sd"] ** 2 for y in row] for row in observed], variances, rtol=1e-8)
    assert not any(each["warnings"] for each in found)


def test_variances_that_have_settled_start_again_at_a_missing_reading():
    model = LargeModel(20, 20, 2, radius=0.6)
    readings = model.readings(200)
    readings[100, 0] = readings[150] = np.nan
    exact, stream = model.smooth(readings), Filter(**model.config)
    found = dicts(stream, model.observations(readings))
    means, variances = numbers(found, "state", 20)
    assert (variances[98] == variances[99]).all() and (variances[99] != variances[100]).any()
    assert_allclose(variances, exact.filtered_state_cov.diagonal(), rtol=1e-12)
    assert_allclose(means, exact.filtered_state.T, atol=1e-11)


def test_lag_forecasts_draws_and_snapshots():
    model, lag = LargeModel(18, 4, 2), 3
    readings = model.readings(25, missing=0.2)
    observations, stream = model.observations(readings), Filter(**model.config, lag=lag, seed=0)
    stream.update_many(observations[:12])
    twin = Filter.restore(stream.snapshot())
    found = dicts(stream, observations[12:])
    assert dicts(twin, observations[12:]) == found
    for count in (13, 20, 25):
        exact, at = model.smooth(readings[:count]), slice(count - 1 - lag, count - lag)
        smoothed = numbers([found[count - 13]["smoothed"]], "state", 18)
        assert_states(smoothed, exact.smoothed_state[:, at], exact.smoothed_state_cov[..., at])
    exact = model.smooth(np.vstack([readings, np.full((4, 2), np.nan)]))
    ahead = numbers(stream.forecast(4), "state", 18)
    assert_states(ahead, exact.filtered_state[:, 25:], exact.filtered_state_cov[..., 25:])
    draws = np.array(list(stream.particles()["state"].values()))
    weights = np.random.default_rng(0).normal(size=18)
    variance = weights @ exact.filtered_state_cov[..., 24] @ weights
    law = stats.norm(weights @ exact.filtered_state[:, 24], variance**0.5)
    assert stats.kstest(weights @ draws, law.cdf).pvalue > 1e-4


#: Inputs, `dt`, a state that no noise reaches, gaps, restarts, reports, and odd spellings.
VARYING = """
input u = 1
init gain = 0.5; state gain = 3.3 * prev(gain) * (1 - prev(gain))
let e ~ normal(u, sqrt(dt))
init a ~ normal(1, 2); state a = where(u > 0, prev(a) * gain, -prev(b) / 2) + e
init b ~ normal(a, 1); state b ~ normal((prev(b) - a) / (1 + dt) + prev(gain), 0.3)
init c = a - b; state c = prev(c) / 2 + (a - a) * b + b - e
observe y ~ normal(u * a + c, 0.5 * gain)
observe z ~ normal(b - prev(b) + y, 1)
report both = 2 * a - gain * c + t
report curved = exp((a + b) / 4) + c
"""


@pytest.fixture
def always_matrices(monkeypatch):
    """A model of any size gets matrices. Recipes are cached by text, so add a comment to it."""

    def use():
        monkeypatch.setattr(linear_system, "MOST_IN_GRAPH", 0)

    return use


@pytest.mark.parametrize("settings", [{}, {"step": 0.5, "max_transitions": 6, "lag": 2}], ids=str)
def test_it_is_the_filter_that_a_graph_gives(settings):
    random, times = np.random.default_rng(1), [0, 1, 1, 2.5, 3, 9, 9.5, 10, 10, 11, 12.5, 13]
    readings = [{"t": t, "u": random.normal(), "y": random.normal(), "z": t % 2} for t in times]
    readings[3]["z"], readings[6]["y"], readings[9]["y"] = None, None, 1e30
    settings = settings | {"quantiles": [0.1], "tail_probability": True, "seed": 0}
    stream = Filter(source=VARYING, **settings)
    expected = planned(stream.config, stream.plan | {"matrices": False}).run(readings)
    found = stream.run(readings)
    assert stream.plan["matrices"] and found.keys() == expected.keys()
    for name, column in expected.items():
        if column.dtype == object:
            assert found[name].tolist() == column.tolist()
        elif "curved" not in name:
            assert_allclose(found[name], column, rtol=1e-9, atol=1e-9, err_msg=name)
    # Both average it over a lattice, but in other coordinates.
    gap = found["state.curved.mean"] - expected["state.curved.mean"]
    assert (np.abs(gap) < 0.03 * expected["state.curved.sd"]).all()


LEVEL = """
param q ~ inv_gamma(3, 1)
init x ~ normal(0, 2); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, 1)
"""


@pytest.mark.parametrize("learning", ["auto", "ibis", "direct"])
def test_learners_give_what_they_give_on_a_graph(learning, always_matrices):
    readings = np.random.default_rng(2).normal(0, 2, 40).cumsum()
    settings = {"learning": learning, "seed": 0, "particles": 250}
    expected = Filter(source=LEVEL, **settings).run(readings)
    always_matrices()
    stream = Filter(source=LEVEL + "# matrices", **settings)
    stream.run(readings[:20])
    stream = Filter.restore(stream.snapshot())
    found = stream.run(readings[20:])
    assert stream.plan["matrices"] and len(stream.particles()["state"]["x"]) > 1
    for name in ("loglik", "params.q.mean", "state.x.mean", "state.x.sd"):
        assert_allclose(found[name], expected[name][20:], rtol=1e-6)
    stream.adopt({"q": 2.0}, readings.tolist())
    held = Filter(source=LEVEL, params={"q": 2.0}).update_many([*readings, 1.0]).estimates[-1]
    assert stream.update(1.0).state["x"].mean == pytest.approx(held.state["x"].mean)


def test_replay_goes_on_from_a_checkpoint(always_matrices, monkeypatch):
    monkeypatch.setattr(estimator, "_ROW_BYTES", 256 * 32)
    always_matrices()
    random = np.random.default_rng(6)
    readings = random.normal(size=900).cumsum() + random.normal(size=900)
    stream = Filter(source=LEVEL + "# matrices", seed=0)
    found = stream.update_many(readings).estimates[-1].params["q"]
    assert any("states/.wide" in name for name in snapshot.decode(stream.snapshot())[1])
    q = np.linspace(0.3, 2.5, 400)
    weights = level_posterior(readings, q, 1, stats.invgamma(3).logpdf(q), (0, 2))[0]
    sd = np.sqrt(weights @ (q - weights @ q) ** 2)
    # The points are a weighted sample of about 128 effective ones.
    assert abs(found.mean - weights @ q) < 4.5 * sd / 128**0.5 and 0.7 < found.sd / sd < 1.3


def test_a_vague_start_loses_no_digits():
    """Once every state is determined, the start's sd no longer matters."""
    readings = np.random.default_rng(3).normal(size=90)
    wide, wider = (Filter(source=seasonal(30, start=sd)).run(readings) for sd in (1e5, 1e9))
    for name in ("state.level.mean", "state.level.sd", "loglik_increment"):
        assert_allclose(wider[name][31:], wide[name][31:], atol=1e-5)


def test_a_plan_from_before_matrices_keeps_its_graph():
    readings = np.random.default_rng(4).normal(size=30).tolist()
    new = Filter(source=seasonal(4))
    old = planned(new.config, new.plan | {"matrices": False})
    # A release that reads only format 2 would take so small a model's matrices for a graph.
    assert new.plan["matrices"] and [each.snapshot()[6] for each in (old, new)] == [2, 3]
    old.update_many(readings[:10])
    header, arrays = snapshot.decode(old.snapshot())
    assert header["plan"].pop("matrices") is False
    restored = Filter.restore(snapshot.encode(header, arrays))
    assert dicts(restored, readings[10:]) == dicts(old, readings[10:])
    assert not any(name.startswith(".wide") for name in snapshot.decode(restored.snapshot())[1])


@pytest.mark.parametrize(
    ("groups", "size", "noise", "matrices"),
    [
        (1, 2, "= 1", False),
        (1, 3, "= 1", True),
        (1, 4, "~ half_normal(1)", False),
        (2, 2, "= 1", False),
        (3, 4, "= 1", True),
        (4, 4, "= 1", False),
    ],
)
def test_a_small_model_gets_the_quicker_recursion(groups, size, noise, matrices):
    source = f"""param s {noise}; init x[{groups}, {size}] ~ normal(0, 1)
    state x ~ normal(roll(prev(x), 1, 1), s); observe y ~ normal(sum(x, 1), 1)"""
    plan = choose(read_model(source), Config(source=source))
    assert (plan.filter, plan.matrices) == ("kalman", matrices)


@pytest.mark.parametrize(
    ("channels", "noise", "matrices"),
    [(6, "= 1", False), (7, "= 1", True), (7, "~ gamma(2, 1)", False), (30, "~ gamma(2, 1)", True)],
)
def test_one_state_with_many_channels_gets_matrices(channels, noise, matrices):
    source = f"""param s {noise}; init x ~ normal(0, 1); state x ~ normal(prev(x), s)
    observe y[{channels}] ~ normal(x, 1)"""
    assert choose(read_model(source), Config(source=source)).matrices == matrices


def test_a_small_dense_model_learns_on_matrices_unless_its_plan_says_otherwise():
    model = LargeModel(7, 14, 2)
    source = "param s ~ lognormal(0, 1)\n" + model.config["source"].replace("x, R)", "x, s * R)")
    new = Filter(**model.config | {"source": source}, seed=0)
    old, readings = planned(new.config, new.plan | {"matrices": False}), model.readings(5)
    assert_allclose(new.run(readings)["params.s.mean"], old.run(readings)["params.s.mean"])
    entries = [" ".join(snapshot.decode(each.snapshot())[1]) for each in (new, old)]
    assert new.plan["learning"] == "replay" and [".wide" in each for each in entries] == [1, 0]


def test_a_model_in_logarithms():
    source = """
    init n[20] ~ lognormal(0, 1)
    state n ~ lognormal(0.5 * log(prev(n)) + 0.4 * log(roll(prev(n), 1)), 0.3)
    observe y ~ lognormal(log(n[0]), 0.2)"""
    twin = source.replace("lognormal", "normal").replace("log(", "(")
    readings, stream = np.random.default_rng(5).normal(size=10), Filter(source=source)
    found, expected = stream.run(np.exp(readings)), Filter(source=twin).run(readings)
    assert stream.plan["matrices"]
    assert_allclose(found["loglik"], expected["loglik"] - readings.cumsum())
    mean, sd = expected["state.n[1].mean"], expected["state.n[1].sd"]
    assert_allclose(found["state.n[1].mean"], np.exp(mean + sd**2 / 2))


def test_an_invalid_step_and_a_damaged_filter_are_refused():
    stream = Filter(source="input w = 1\n" + seasonal(20, level_sd="w"))
    stream.update(1.0)
    before = stream.snapshot()
    with pytest.raises(ValueError, match="invalid for every particle"):
        stream.update({"y": 1.0, "w": -1})
    assert stream.snapshot() == before
    header, arrays = snapshot.decode(before)
    (wide,) = (name for name in arrays if name.startswith(".wide"))
    arrays[wide] = np.full_like(arrays[wide], 1e9)
    with pytest.raises(ValueError, match="invalid for every particle"):
        Filter.restore(snapshot.encode(header, arrays)).update(1.0)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"source": seasonal(200), "lag": 1000}, "shorten the lag"),
        (
            {
                "source": "param w ~ half_normal(1)\n" + seasonal(70, level_sd="w"),
                "learning": "score",
            },
            "over 60 linked states",
        ),
    ],
)
def test_limits_are_named(config, message):
    with pytest.raises(ConfigError, match=message):
        Filter(**config)


WALKS = (
    "init x[{n}] ~ normal(0, 1); state x ~ normal(prev(x), 1); observe y ~ normal(sum(x), {sd})\n"
)
SWITCHES = "init k[4] ~ bernoulli(0.5); state k ~ bernoulli(0.2 + 0.6 * prev(k))\n"


@pytest.mark.parametrize(
    ("config", "phrase"),
    [
        ({"source": SWITCHES + "observe y ~ normal(sum(k), 1)"}, "'k[3]' are not summed over"),
        (
            {"source": WALKS.format(n=5, sd="h") + "init h = 1; state h ~ gamma(9, 9 / prev(h))"},
            "and 4 if anything else is sampled",
        ),
        (
            {
                "source": "init n[30] ~ lognormal(0, 1); state n ~ lognormal(log(prev(n)), 1)\n"
                "observe y ~ lognormal(log(n), 1)"
            },
            "ask for filter 'kalman'",
        ),
        (
            {"source": "param m ~ gamma(0.01, 0.01); observe y ~ laplace(0, m)", "particles": 10},
            "IBIS is not used: it needs at least 20 particles",
        ),
        (
            {
                "source": "init x[25] ~ uniform(0, 1); state x = sin(prev(x))\n"
                "observe y ~ normal(x, 1)"
            },
            "Replay is not used: it learns at most 24 unknowns",
        ),
        ({"source": seasonal(20) + "# over the limit"}, "The limit is 19 states if the whole"),
    ],
)
def test_a_plan_says_what_auto_gave_up_at_a_limit(config, phrase, monkeypatch):
    monkeypatch.setattr(marginalisation, "LARGEST_GROUP", 4 if "if " in phrase else 60)
    for module in (marginalisation, linear_system):
        monkeypatch.setattr(module, "MOST_IN_MATRICES", 19)
    assert phrase in " ".join(Filter(**config).plan["reasons"])
