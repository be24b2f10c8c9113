"""Totals, factors, start_time, and channels that read more than the state, by one dense normal.

The reference writes every variable as a row of coefficients on independent standard noises, and
conditions on all the readings at once.
"""

import numpy as np
import pytest
from scipy import stats

from smc_core import ConfigError, Filter, ObservationError
from smc_core.offline import fit

SOURCE = """
param F = [[0.9, 0.3], [0, 0.7]]; param Q = [[0.5, 0.2], [0.2, 0.3]]
param R = [[1, -0.6], [-0.6, 2]]
init x ~ mvnormal([1, -1], 2 * Q)
state x ~ mvnormal(F @ prev(x), Q)
total flow = x[1]
observe y ~ mvnormal(x, R)
observe change ~ normal(x[0] - prev(x[0]) + 0.5 * y[1] * x[1], 1)
observe volume ~ normal(flow, 2)
"""
F, Q = np.array([[0.9, 0.3], [0, 0.7]]), np.array([[0.5, 0.2], [0.2, 0.3]])
R = np.array([[1, -0.6], [-0.6, 2]])
READINGS = [
    {"t": 2, "y": [0.4, -1.1], "change": 0.3, "volume": -1.0},
    {"t": 5, "y": [None, 0.2], "change": -0.4, "volume": -2.5},
    {"t": 7},
    {"t": 8, "y": [1.5, None], "change": 50.0, "volume": 0.7},
    {"t": 12, "y": [-0.3, 0.9], "change": 1.2, "volume": 2.1},
]


def exact(readings, start=None):
    """The log-likelihood, and the (mean, sd) of x[0], x[1] and flow at each reading given all."""
    one, *sources = np.eye(60)
    noise = iter(sources)

    def draw(covariance):
        return np.linalg.cholesky(covariance) @ [next(noise) for _ in covariance]

    x = before = np.outer([1, -1], one) + draw(2 * Q)
    t, rows, values, states = readings[0]["t"] if start is None else start, [], [], []
    for reading in readings:
        flow = 0 * one
        for _ in range(reading["t"] - t):
            before, x = x, F @ x + draw(Q)
            flow = flow + x[1]
        t, y = reading["t"], reading.get("y", [None, None])
        seen = [*zip(x + draw(R), y, strict=True), (flow + 2 * next(noise), reading.get("volume"))]
        if y[1] is not None:
            seen.append((x[0] - before[0] + 0.5 * y[1] * x[1] + next(noise), reading["change"]))
        rows += [row for row, value in seen if value is not None]
        values += [value for _, value in seen if value is not None]
        states.append([*x, flow])
    rows, states = np.array(rows), np.array(states)
    a, b, error = rows[:, 1:], states[..., 1:], values - rows[:, 0]
    gain = b @ a.T @ np.linalg.inv(a @ a.T)
    moments = states[..., 0] + gain @ error, np.linalg.norm(b - gain @ a, axis=-1)
    return stats.multivariate_normal(cov=a @ a.T).logpdf(error), np.stack(moments, axis=-1)


def numbers(state):
    assert list(state) == ["x[0]", "x[1]", "flow"]
    return np.array([[each["mean"], each["sd"]] for each in state.values()])


def assert_exact(estimate, start=None):
    loglik, states = exact(READINGS, start)
    assert estimate.loglik == pytest.approx(loglik, rel=1e-10)
    np.testing.assert_allclose(numbers(estimate.to_dict()["state"]), states[-1], rtol=1e-9)


STARTS = pytest.mark.parametrize("start", [None, 2, -1])


@STARTS
def test_the_kalman_filter_is_exact_singly_in_a_batch_and_after_a_snapshot_or_a_reset(start):
    stream = Filter(source=SOURCE, step=1, start_time=start)
    assert stream.plan["filter"] == "kalman"
    for reading in READINGS[:2]:
        stream = Filter.restore(stream.snapshot())
        stream.update(reading)
    assert_exact(stream.update_many(READINGS[2:]).estimates[-1], start)
    stream.reset(keep_params=True)
    assert_exact(stream.update_many(READINGS).estimates[-1], start)
    assert stream.seq == 5
    assert list(stream.particles()["state"]) == ["x[0]", "x[1]", "flow"]


@STARTS
def test_late_readings_are_merged(start):
    stream = Filter(source=SOURCE, step=1, start_time=start, late="merge")
    assert_exact([stream.update(READINGS[at]) for at in (1, 4, 0, 3, 2)][-1], start)


@STARTS
def test_smoothing_by_a_job_and_by_a_lag_is_exact(start):
    config = {"source": SOURCE, "step": 1, "start_time": start}
    _, states = exact(READINGS, start)
    estimates = fit("smooth", config, READINGS).estimates
    assert [(each["seq"], each["t"]) for each in estimates] == [*enumerate((2, 5, 7, 8, 12), 1)]
    np.testing.assert_allclose([numbers(each["state"]) for each in estimates], states, atol=1e-7)
    lagged = Filter(**config, lag=4).update_many(READINGS).estimates[-1].to_dict()["smoothed"]
    np.testing.assert_allclose(numbers(lagged["state"]), states[0], atol=1e-7)


@pytest.mark.parametrize("name", ["bootstrap", "guided", "auxiliary"])
def test_particle_filters_agree(name):
    loglik, states = exact(READINGS, -1)
    stream = Filter(source=SOURCE, step=1, start_time=-1, filter=name, particles=100_000, seed=1)
    last = stream.update_many(READINGS).estimates[-1]
    assert last.loglik == pytest.approx(loglik, abs=0.06)
    found, sds = numbers(last.to_dict()["state"]), states[-1][:, 1:]
    assert (abs(found - states[-1]) < 0.06 * sds).all()


def test_an_adopted_value_is_filtered_from_the_start_time():
    config = {"step": 1, "start_time": -1, "seed": 1, "params": {"F[0,1]": "uniform(0, 1)"}}
    stream = Filter(source=SOURCE, **config)
    readings = stream.update_many(READINGS[:-1]).readings
    stream.adopt({"F[0,1]": 0.3}, readings)
    state = stream.update(READINGS[-1]).to_dict()["state"]
    np.testing.assert_allclose(numbers(state), exact(READINGS, -1)[1][-1], rtol=1e-9)


def test_a_joint_channels_predictions_are_marginal():
    stream = Filter(source=SOURCE, step=1)
    observed = stream.update(READINGS[0]).observed
    found = [(observed[name].predicted, observed[name].sd ** 2) for name in ("y[0]", "y[1]")]
    np.testing.assert_allclose(found, np.transpose([[1, -1], np.diag(2 * Q + R)]))


def test_a_channel_that_lacks_one_it_reads_is_kept_as_sent_but_has_no_prediction():
    batch = Filter(source=SOURCE, step=1).update_many([READINGS[3]])
    change = batch.estimates[0].observed["change"]
    assert (batch.readings[0]["change"], change.value, change.predicted) == (50, 50, None)


def test_a_forecast_starts_at_the_start_time_and_totals_each_step_by_itself():
    ahead = Filter(source=SOURCE, step=1, start_time=10).forecast(2, dt=2)
    assert [each["t"] for each in ahead] == [12, 14]
    means = [each["state"]["flow"]["mean"] for each in ahead]
    assert means == pytest.approx([-(0.7 + 0.7**2), -(0.7**3 + 0.7**4)])


CLOCK = "init x = 0; state x = prev(x) + dt; observe y ~ normal(x, 1)"


def test_the_start_time_is_a_number_or_a_date_time_and_no_reading_precedes_it():
    dated = Filter(source=CLOCK, start_time="2026-03-01T12:00:00Z", time_unit="min")
    for t, words in (("2026-03-01T11:00:00Z", "earlier than"), (5, "a number, unlike")):
        with pytest.raises(ObservationError, match=f"{words} the config's start_time"):
            dated.update({"t": t})
    assert dated.update({"t": "2026-03-01T13:30:00Z"}).state["x"].mean == 90
    counted = Filter(source=CLOCK, start_time=7).update(0.0)
    assert (counted.t, counted.state["x"].mean) == (8, 1)


@pytest.mark.parametrize(
    "config",
    [
        {"source": CLOCK, "start_time": "noon"},
        {"source": CLOCK, "start_time": True},
        {"source": CLOCK, "start_time": 1, "clock": "arrival"},
        {"model": "change_points", "start_time": 0},
    ],
)
def test_a_start_time_that_cannot_serve_is_refused(config):
    with pytest.raises(ConfigError) as caught:
        Filter(**config)
    assert caught.value.pointer == "/start_time"


WALK = "init x ~ normal(0, 2); state x ~ normal(0.8 * prev(x), 1)\n"
SERIES = [0.5, 1.7, -0.4, 2.2]


@pytest.mark.parametrize(("name", "tolerance"), [("grid", 1e-6), ("bootstrap", 0.03)])
def test_a_factor_weighs_as_the_channel_that_it_spells_out(name, tolerance):
    expected = Filter(source=WALK + "observe u ~ normal(x, 1)").update_many(SERIES).estimates[-1]
    source = WALK + "input u; factor -(u - x)^2 / 2; factor -log(2 * pi) / 2"
    stream = Filter(source=source, filter=name, particles=50_000, seed=1)
    last = stream.run({"u": SERIES})
    assert stream.channels == () and not any("factor" in column for column in last)
    assert last["loglik"][-1] == pytest.approx(expected.loglik, abs=tolerance)
    assert last["state.x.mean"][-1] == pytest.approx(expected.state["x"].mean, abs=tolerance)
    ahead = stream.forecast(inputs={"u": 100})[0]["state"]["x"]["mean"]
    assert ahead == pytest.approx(0.8 * expected.state["x"].mean, abs=tolerance)


def test_a_factor_is_left_out_only_when_a_channel_that_it_reads_is_missing():
    stream = Filter(source="observe y ~ uniform(0, 1); factor 1; factor 10 * y")
    assert [stream.update(y).loglik_increment for y in (0.5, None)] == pytest.approx([6, 1])


def test_a_first_proposal_finds_a_start_that_blind_draws_miss():
    source = (
        "init x[3] ~ uniform(-50, 50); state x ~ laplace(prev(x), 1); observe y ~ normal(x, 0.1)"
    )
    stream = Filter(source=source + "; propose init x ~ normal(y, 0.12)", seed=1)
    first = stream.update([3.0, -40.0, 7.0])
    assert first.loglik == pytest.approx(3 * np.log(1 / 100), abs=0.06)
    assert first.ess > 700 and first.state["x[1]"].sd == pytest.approx(0.1, rel=0.1)
    stream.reset()
    assert stream.update([None] * 3).state["x[1]"].sd == pytest.approx(100 / 12**0.5, rel=0.06)
