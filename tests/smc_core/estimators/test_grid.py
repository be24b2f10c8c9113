"""The grid filter with known parameters, against Kalman's and against plain fixed grids."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from smc_core import ConfigError, Filter, ObservationError, SnapshotError, snapshot
from tests.support import exact
from tests.support.long_streams import CASES
from tests.support.long_streams.case import as_readings

LEVEL = (
    "init x ~ normal(1, 3); state x ~ normal(prev(x), sqrt(0.2 * dt)); observe y ~ normal(x, 0.7)"
)


def on_grid(readings, **config):
    return Filter(filter="grid", **config).update_many(readings).estimates


def scalar_kalman(readings, times, a=1.0, q=0.2, r=0.49, mean=1.0, variance=9.0):
    """For each reading: the mean and sd of its prediction, then of the state, and the loglik."""
    found, loglik = [], 0.0
    for y, dt in zip(readings, np.diff(times, prepend=times[0]), strict=True):
        mean, variance = a**dt * mean, a ** (2 * dt) * variance + q * dt
        predicted = mean, np.sqrt(variance + r)
        if y is not None:
            loglik += stats.norm.logpdf(y, *predicted)
            mean, variance = (
                mean + variance / (variance + r) * (y - mean),
                1 / (1 / variance + 1 / r),
            )
        found.append((*predicted, mean, np.sqrt(variance), loglik))
    return np.array(found)


def test_every_number_of_an_estimate_is_kalmans_at_irregular_times():
    random = np.random.default_rng(0)
    # Some gaps are nothing, and some a millionth of the others.
    times = np.cumsum(random.choice([0, 1e-6, 0.01, 1, 1, 30], 150))
    values = np.cumsum(random.normal(0, np.sqrt(0.2 * np.diff(times, prepend=0)))) + 1
    values = [None if random.random() < 0.2 else y + random.normal(0, 0.7) for y in values]
    readings = [{"t": t, "y": y} for t, y in zip(times.tolist(), values, strict=True)]
    estimates = on_grid(readings, source=LEVEL, quantiles=[0.05], tail_probability=True)
    for estimate, y, row in zip(estimates, values, scalar_kalman(values, times), strict=True):
        predicted, spread, mean, sd, loglik = row
        x, channel = estimate.state["x"], estimate.observed["y"]
        assert (channel.predicted, channel.sd) == pytest.approx((predicted, spread), abs=1e-6)
        assert (x.mean, x.sd, estimate.loglik) == pytest.approx((mean, sd, loglik), abs=1e-6)
        assert x.quantiles["0.05"] == pytest.approx(stats.norm.ppf(0.05, mean, sd), abs=0.005 * sd)
        if y is not None:
            tail = 2 * stats.norm.sf(abs(y - predicted) / spread)
            assert channel.tail_probability == pytest.approx(tail, abs=1e-5)
        assert (estimate.ess, estimate.warnings) == (1, [])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.floats(0.2, 1), st.floats(-4, 3), st.floats(-4, 3), st.floats(-2, 5), st.integers(0, 10**6)
)
def test_any_scales_of_noise_and_start_give_kalmans_answer(a, log_q, log_r, log_start, seed):
    q, r, start = 10.0**log_q, 10.0**log_r, 10.0**log_start
    random, x, readings = np.random.default_rng(seed), 1e4, []
    for _ in range(20):
        readings.append(x + random.normal(0, np.sqrt(r)))
        x = a * x + random.normal(0, np.sqrt(q))
    source = f"""init x ~ normal(1e4, {start}); state x ~ normal({a} * prev(x), sqrt({q}))
    observe y ~ normal(x, sqrt({r}))"""
    last = on_grid(readings, source=source)[-1]
    *_, mean, sd, loglik = scalar_kalman(readings, np.arange(20), a, q, r, 1e4, start**2)[-1]
    assert last.loglik == pytest.approx(loglik, abs=1e-4)
    assert (last.state["x"].mean, last.state["x"].sd) == pytest.approx((mean, sd), abs=1e-4 * sd)


@pytest.mark.parametrize(
    "name", ["volatility", "wandering_counts", "bounded_state", "jumps", "outliers"]
)
def test_it_agrees_with_a_fixed_grid(name):
    case = CASES[name]
    columns = case.simulate(60)
    loglik, states = case.exact_filter(columns, **case.truth)
    last = on_grid(as_readings(columns), params=case.truth, **case.config)[-1]
    assert last.loglik == pytest.approx(loglik, abs=2e-3)
    for state, (mean, variance) in states.items():
        found = last.state[state]
        assert (found.mean, found.sd) == pytest.approx((mean, variance**0.5), abs=2e-3 * found.sd)
    assert last.warnings == []


POSITIVE, LINE = np.linspace(0.004, 12, 1500), np.linspace(-8, 12, 2001)
#: The statements of x; the nodes of a fixed grid; its start; and its transition from a column.
FAMILIES = {
    "gamma": (
        "init x ~ gamma(6, 3); state x ~ gamma(30, 30 / (0.5 + 0.7 * prev(x)))",
        POSITIVE,
        stats.gamma(6, scale=1 / 3),
        lambda x: stats.gamma(30, scale=(0.5 + 0.7 * x) / 30),
    ),
    "inv_gamma": (
        "init x ~ inv_gamma(9, 16); state x ~ inv_gamma(20, 19 * sqrt(prev(x)))",
        POSITIVE,
        stats.invgamma(9, scale=16),
        lambda x: stats.invgamma(20, scale=19 * np.sqrt(x)),
    ),
    "lognormal from a uniform": (
        "init x ~ uniform(1, 3); state x ~ lognormal(log(1 + prev(x) / 2), 0.2)",
        np.arange(0.005, 8, 0.01),
        stats.uniform(1, 2),
        lambda x: stats.lognorm(0.2, scale=1 + x / 2),
    ),
    "a factor of noise": (
        "init x ~ gamma(6, 3); let e ~ normal(0, 0.2); state x = prev(x) * exp(1 - prev(x)/2 + e)",
        POSITIVE,
        stats.gamma(6, scale=1 / 3),
        lambda x: stats.lognorm(0.2, scale=x * np.exp(1 - x / 2)),
    ),
    "exponential": (
        "init x ~ half_normal(2); state x ~ exponential(1 / (1 + 0.2 * prev(x)))",
        np.arange(0.005, 20, 0.01),
        stats.halfnorm(scale=2),
        lambda x: stats.expon(scale=1 + 0.2 * x),
    ),
    "a laplace let": (
        "init x ~ normal(2, 1); let e ~ laplace(0, 0.2); state x = 0.9 * prev(x) - 2 * e",
        LINE,
        stats.norm(2, 1),
        lambda x: stats.laplace(0.9 * x, 0.4),
    ),
    "noise that depends on the state": (
        "init x ~ normal(2, 1); state x ~ normal(prev(x), sqrt(0.05 + 0.05 * prev(x)^2))",
        LINE,
        stats.norm(2, 1),
        lambda x: stats.norm(x, np.sqrt(0.05 + 0.05 * x**2)),
    ),
}
READINGS = [2.2, 1.4, None, 2.9, 1.1, 1.8]


def _likelihoods(values):
    return [1 + 0 * values if y is None else stats.norm.pdf(y, values, 0.5) for y in READINGS]


def _assert_ends_at(source, mean, sd, loglik, within=1e-3):
    last = on_grid(READINGS, source=f"{source}; observe y ~ normal(x, 0.5)")[-1]
    found = last.state["x"].mean, last.state["x"].sd, last.loglik
    assert found == pytest.approx((mean, sd, loglik), abs=within)
    assert last.warnings == []


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_of_transition(name):
    source, nodes, start, move = FAMILIES[name]
    moves = move(nodes[:, None]).pdf(nodes) * (nodes[1] - nodes[0])
    _assert_ends_at(source, *exact.grid_filter(nodes, start.pdf(nodes), moves, _likelihoods(nodes)))


def test_a_discrete_let_makes_a_mixture():
    source = """init x ~ normal(2, 1); let sudden ~ bernoulli(0.1)
    state x ~ normal(prev(x), where(sudden, 1.5, 0.1))"""
    narrow, wide = (stats.norm.pdf(LINE, LINE[:, None], sd) * 0.01 for sd in (0.1, 1.5))
    moves, start = 0.9 * narrow + 0.1 * wide, stats.norm.pdf(LINE, 2, 1)
    _assert_ends_at(source, *exact.grid_filter(LINE, start, moves, _likelihoods(LINE)))


def test_a_state_that_is_clipped_rests_on_its_bound():
    source = "init x = 2; let e ~ normal(-0.3, 0.6); state x = max(prev(x) + e, 1.5)"
    nodes = np.linspace(1.5, 7.5, 1201)
    below = stats.norm.cdf(nodes + 0.0025, nodes[:, None] - 0.3, 0.6)
    start = 1.0 * np.isclose(nodes, 2)
    answer = exact.grid_filter(nodes, start, np.diff(below, prepend=0), _likelihoods(nodes))
    _assert_ends_at(source, *answer)


def test_an_angle_goes_round():
    source = """angle h; init h ~ von_mises(3, 0.5); state h ~ von_mises(prev(h) + 0.2, 30)
    observe y ~ von_mises(h, 8)"""
    readings, nodes = [2.9, -3.0, -2.7, None, -2.2], np.linspace(-np.pi, np.pi, 400, endpoint=False)
    belief, step = stats.vonmises.pdf(nodes, 0.5, 3), nodes[1] - nodes[0]
    moves = stats.vonmises.pdf(nodes, 30, nodes[:, None] + 0.2) * step
    for index, y in enumerate(readings):
        belief = belief @ moves if index else belief * step
        belief = belief * (1 if y is None else stats.vonmises.pdf(y, 8, nodes))
    last = on_grid(readings, source=source)[-1]
    assert last.loglik == pytest.approx(np.log(belief.sum()), abs=1e-3)
    assert last.state["h"].mean == pytest.approx(np.angle(belief @ np.exp(1j * nodes)), abs=1e-3)


def test_a_heavy_tail_follows_a_leap_of_a_million_scales():
    source = "init x ~ normal(0, 1); state x ~ student_t(3, prev(x), 1); observe y ~ normal(x, 1)"
    before, after = on_grid([0, 1e6], source=source)
    assert (after.state["x"].mean, after.state["x"].sd) == pytest.approx((1e6, 1), abs=1e-3)
    assert after.loglik - before.loglik == pytest.approx(stats.t.logpdf(1e6, 3), abs=1e-3)


def test_a_far_reading_is_right_or_warns():
    warned = []
    for far in (10, 20, 100, 1000):
        values = [1.0, 1.2, 0.9, far]
        last = on_grid(values, source=LEVEL)[-1]
        is_right = abs(last.loglik - scalar_kalman(values, np.arange(4))[-1, -1]) < 0.01
        warned.append([warning["code"] for warning in last.warnings] == ["grid_inaccurate"])
        assert is_right or warned[-1]
    assert not warned[0] and warned[-1]


def test_an_absurd_reading_is_missing_and_an_invalid_model_is_refused():
    absurd, missing = (on_grid([1.0, y, 1.5], source=LEVEL) for y in (3.4e38, None))
    assert [warning["code"] for warning in absurd[1].warnings] == ["impossible_observation"]
    assert absurd[2].to_dict() == missing[2].to_dict()
    live = Filter(filter="grid", source=LEVEL.replace("0.2 * dt", "u") + "; input u = 1")
    live.update(1.0)
    kept = live.snapshot()
    with pytest.raises(ObservationError, match="invalid for every particle"):
        live.update({"y": 1.0, "u": -1})
    assert live.snapshot() == kept


def test_gaps_forecasts_and_draws():
    live = Filter(source=LEVEL, filter="grid", step=0.25, particles=4000, seed=1)
    live.update_many([{"t": 0, "y": 2.0}, {"t": 3, "y": 3.0}])
    rows = scalar_kalman([2.0, 3.0, None, None], np.array([0, 3, 4, 5]))
    for ahead, row in zip(live.forecast(2, dt=1), rows[2:], strict=True):
        found = (*ahead["observed"]["y"].values(), *ahead["state"]["x"].values())
        assert found == pytest.approx(row[:4], abs=1e-6)
    drawn = live.particles()
    assert live.plan["particles"] == 1 and drawn["weights"] == pytest.approx(
        np.full(4000, 1 / 4000)
    )
    assert stats.kstest(drawn["state"]["x"], stats.norm(*rows[1, 2:4]).cdf).statistic < 0.04


def test_a_snapshot_goes_on_exactly_and_one_with_wrong_sizes_is_refused():
    live = Filter(source=LEVEL, filter="grid")
    live.update_many([1.0, 2.0])
    assert Filter.restore(live.snapshot()).update(3).to_dict() == live.update(3).to_dict()
    header, arrays = snapshot.decode(live.snapshot())
    with pytest.raises(SnapshotError, match="do not match their sizes"):
        Filter.restore(snapshot.encode(header, arrays | {".counts": arrays[".counts"] + 5}))


@pytest.mark.parametrize(
    ("source", "settings", "reason"),
    [
        (LEVEL + "; init z = 0; state z ~ normal(prev(z), 1)", {}, "both continuous and sampled"),
        (LEVEL + "; init old = 0; state old = prev(x)", {}, "not functions of one sampled number"),
        (LEVEL + "; init on = 0; state on ~ bernoulli(0.5)", {}, "discrete state beside"),
        (LEVEL.replace("normal(prev(x), sqrt(0.2 * dt))", "uniform(0, prev(x))"), {}, "edges"),
        (LEVEL, {"lag": 2}, "cannot keep a `lag`"),
        (LEVEL + "; param a ~ normal(0, 1)", {"learning": "liu_west"}, "only `replay`"),
    ],
)
def test_it_is_refused_with_the_reason(source, settings, reason):
    with pytest.raises(ConfigError, match=reason) as refusal:
        Filter(source=source, filter="grid", **settings)
    assert refusal.value.code == "method_not_applicable"


@pytest.mark.parametrize("a", [0.999, 1, -0.7, 0, 1.001])
def test_many_linear_steps_are_taken_as_one_and_give_kalmans_answer(a):
    source = f"""init x ~ normal(0, 1); state x ~ normal({a} * prev(x) + 0.01, 0.05)
    observe y ~ normal(x, 0.3)"""
    times = np.cumsum([0, 1, 300, 2, 0, 7, 1000, 1])
    mean, variance, loglik, stream = 0.0, 1.0, 0.0, Filter(source=source, filter="grid", step=1)
    assert stream._recipe.compiled.graphs.leaps
    for t, gap in zip(times.tolist(), np.diff(times, prepend=0), strict=True):
        for _ in range(gap):
            mean, variance = a * mean + 0.01, a * a * variance + 0.05**2
        y, spread = mean + 0.2, variance + 0.09
        loglik += stats.norm.logpdf(y, mean, spread**0.5)
        mean, variance = mean + variance / spread * 0.2, variance * 0.09 / spread
        found = stream.update({"t": t, "y": y})
        assert (found.state["x"].mean, found.state["x"].sd, found.loglik) == pytest.approx(
            (mean, variance**0.5, loglik), abs=1e-3
        )
