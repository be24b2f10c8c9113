import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.sensors import sensor as benchmark
from smc_core import Filter
from tests.support.reference import data_file

pytestmark = pytest.mark.untraced

SEEDS = range(5)


def follow(values, times=None):
    """Columns of the level, its sd, the prediction, its sd and the tail probability."""
    times = range(len(values)) if times is None else times
    readings = [{"t": t, "value": value} for t, value in zip(times, values, strict=True)]
    rows = []
    for estimate in Filter().update_many(readings).estimates:
        level, seen = estimate.state["level"], estimate.observed["value"]
        rows.append((level.mean, level.sd, seen.predicted, seen.sd, seen.tail_probability))
    return np.rec.fromarrays(np.array(rows, float).T, names="level,sd,predicted,spread,tail")


def room(seed, count=300, noise=0.1):
    return np.random.default_rng(seed).normal(20, noise, count)


def wandering(seed, count, ratio):
    rng = np.random.default_rng(seed)
    level = np.cumsum(rng.normal(0, np.sqrt(ratio), count))
    return rng.normal(level, 1), level


def test_it_starts_from_the_first_reading_and_claims_no_spread_it_has_not_seen():
    assert Filter().update(21.5).state["level"].sd is None
    stream = Filter()
    assert stream.update(None).state["level"].mean is None
    first = stream.update(21.5).to_dict()
    assert first["state"] == {"level": {"mean": 21.5, "sd": None}, "rate": {"mean": 0, "sd": None}}
    assert (first["params"], first["warnings"], first["loglik"]) == ({}, [], 0)
    second = stream.update(21.7)
    assert second.observed["value"].predicted == 21.5
    assert 21.5 < second.state["level"].mean < 21.7 and 0 < second.state["level"].sd < 0.3


def test_it_is_small_and_draws_nothing():
    streams = [Filter(seed=seed) for seed in (1, 2)]
    one, other = (each.update_many(room(0, 20)).estimates[-1].to_dict() for each in streams)
    assert one == other
    assert streams[0].plan["particles"] == 1 and streams[0].nbytes < 12_000


@pytest.mark.parametrize("ratio", [0, 0.001, 0.03, 1, 30])
def test_it_learns_to_predict_nearly_as_well_as_the_filter_that_knows_the_variances(ratio):
    values, level = wandering(1, 4000, ratio)
    found = follow(values)[100:]
    ahead = (ratio + np.sqrt(ratio**2 + 4 * ratio)) / 2
    best = values[:1].tolist()
    for count, value in enumerate(values[1:-1], 2):
        best.append(best[-1] + max(ahead / (ahead + 1), 1 / count) * (value - best[-1]))
    error, least = (np.abs(values[100:] - each).mean() for each in (found.predicted, best[99:]))
    assert error < 1.04 * least
    assert np.median(found.spread) == pytest.approx(np.sqrt(ahead + 1), rel=0.1)
    assert 0.87 < np.mean(found.tail >= 0.1) < 0.93
    assert np.mean(np.abs(found.level - level[100:]) < 1.645 * found.sd) > 0.85


@pytest.mark.parametrize("quantum", [0, 2])
@pytest.mark.parametrize(
    ("scale", "offset", "stretch"),
    [(1e-6, 0, 1), (1, 1e9, 1), (1, 0, 86_400), (-1e30, 0, 1e-3), (1e-30, 0, 1)],
)
def test_another_unit_offset_or_cadence_only_rescales_the_answer(scale, offset, stretch, quantum):
    values, _ = wandering(2, 600, 0.05)
    values[200] += 60
    values[400:] += 25
    values = quantum * np.round(values / quantum) if quantum else values
    times = np.cumsum(np.random.default_rng(3).exponential(1, 600))
    plain, other = follow(values, times), follow(scale * values + offset, stretch * times + 1e3)
    np.testing.assert_allclose((other.level - offset) / scale, plain.level, atol=1e-4)
    np.testing.assert_allclose(other.sd / abs(scale), plain.sd, rtol=1e-3)
    np.testing.assert_allclose(other.tail, plain.tail, atol=1e-4)


@pytest.mark.parametrize("spike", [85, -127, 3.4e38, 1e300])
@pytest.mark.parametrize("at", [5, 200])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_lone_spike_is_flagged_and_counts_as_a_missing_reading(seed, at, spike):
    values = room(seed).tolist()
    spiked = follow([*values[:at], spike, *values[at:]])
    without = follow([*values[:at], None, *values[at:]])
    assert spiked.tail[at] < 1e-9
    assert spiked.level[at] == pytest.approx(without.level[at], abs=1e-12)
    # Only the usual interval differs, because the spike did arrive.
    np.testing.assert_allclose(spiked.level, without.level, atol=0.02)
    np.testing.assert_allclose(spiked.spread, without.spread, rtol=0.1)


def test_frequent_spikes_leave_the_level_and_the_noise_alone():
    values = room(0, 1000)
    values[20::10] = 85
    found = follow(values)[20:]
    assert np.abs(found.level - 20).max() < 0.25 and found.spread.max() < 0.2


@pytest.mark.parametrize("size", [0.5, -1, 10, 1e6])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_step_is_followed_within_five_readings(seed, size):
    values = room(seed)
    values[200:] += size
    found = follow(values)
    assert np.abs(found.level[204:] - 20 - size).max() < 0.25
    assert found.spread[210:].max() < 0.2


def test_thousands_of_identical_readings_then_a_spike_then_a_step():
    found = follow([20.0] * 5000 + [85.0] + [20.0] * 10 + [25.0] * 100)
    assert set(found.level[:5012]) == {20} and set(found.sd[5:5012]) == {0}
    assert set(found.tail[6:5000]) == {1} and found.tail[5000] < 1e-9
    assert set(found.level[5012:]) == {25}


@pytest.mark.parametrize("stuck", [20.0, 0.0, 3.4e38])
@pytest.mark.parametrize("before", [0, 200])
def test_a_sensor_that_was_stuck_is_followed_when_it_comes_back(before, stuck):
    found = follow([*room(1, before), *[stuck] * 3000, *room(2)])[-280:]
    assert np.abs(found.level - 20).max() < 0.3
    assert 0.8 < np.mean(found.tail >= 0.1) < 0.97


@pytest.mark.parametrize("seed", SEEDS)
def test_quantised_readings_raise_no_false_alarms(seed):
    level = 20 + np.sin(np.arange(6000) / 500)
    values = np.round(2 * np.random.default_rng(seed).normal(level, 0.03)) / 2
    found = follow(values)
    assert np.abs(found.level - level).max() < 0.4
    assert np.sum(found.tail < 1e-3) <= 5


def test_a_gap_of_days_widens_the_prediction_and_is_forgotten():
    values, _ = wandering(4, 600, 0.1)
    values[300:] += 40
    found = follow(values, np.arange(600) + 3 * 86_400 * (np.arange(600) >= 300))
    assert found.spread[300] > 10 * found.spread[299] and found.tail[300] > 0.01
    assert found.level[300] == pytest.approx(values[300], abs=0.1)
    assert found.spread[305:].max() < 2


@pytest.mark.parametrize("factor", [1e-4, 0.1, 10, 1e4])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_in_the_noise_is_learned(seed, factor):
    found = follow([*room(seed), *room(seed + 9, 400, 0.1 * factor)])
    assert np.median(found.spread[500:]) == pytest.approx(0.1 * factor, rel=0.25)


@pytest.mark.parametrize("garbage", [85, 3.4e38, 1e300])
@pytest.mark.parametrize("at", [0, 1])
def test_garbage_at_power_on_is_soon_forgotten(at, garbage):
    values = room(0, 60)
    values[at] = garbage
    found = follow(values)[10:]
    assert np.abs(found.level - 20).max() < 0.3 and found.spread.max() < 0.5


def test_with_no_clear_slope_a_forecast_keeps_the_level_and_widens():
    stream = Filter()
    level = stream.update_many(wandering(5, 200, 1)[0]).estimates[-1].state["level"]
    ahead = [each["state"]["level"] for each in stream.forecast(3)]
    assert [each["mean"] for each in ahead] == pytest.approx([level.mean] * 3, abs=0.01)
    assert level.sd < ahead[0]["sd"] < ahead[1]["sd"] < ahead[2]["sd"]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1e-6, 1, 1e6]),
            st.none() | st.sampled_from([0.0, 20.0]) | st.floats(-1.7e308, 1.7e308),
            st.sampled_from([1, 2, 10]),
        ),
        max_size=8,
    )
)
def test_it_recovers_from_any_past(past):
    past = [(gap, value) for gap, value, repeats in past for _ in range(repeats)]
    gaps, values = zip(*past, *((1, value) for value in room(0, 400)), strict=True)
    found = follow(values, np.cumsum(gaps))[-100:]
    assert np.abs(found.level - 20).max() < 0.3
    assert np.median(found.spread) == pytest.approx(0.1, rel=0.3)


def test_it_predicts_the_nile_nearly_as_well_as_hindsight():
    frame = benchmark.nile_flow()
    error = benchmark.score(frame).error
    assert error <= 1.1 * benchmark.hindsight_error(frame)
    assert error <= benchmark.score(frame, **benchmark.LEVEL_ONLY).error


@pytest.mark.parametrize("name", benchmark.FILES)
def test_it_predicts_real_sensors_nearly_as_well_as_hindsight(name):
    file, *columns = benchmark.FILES[name]
    frame = benchmark.read(data_file(file), *columns)
    score = benchmark.score(frame)
    assert score.error <= 1.1 * benchmark.hindsight_error(frame)
    assert score.error <= benchmark.score(frame, **benchmark.LEVEL_ONLY).error
    assert 0.85 <= score.unsurprising <= 0.95


@pytest.mark.parametrize("name", benchmark.RHYTHMS)
def test_it_predicts_real_rhythms_better_than_any_smoother(name):
    file, *columns = benchmark.RHYTHMS[name]
    frame = benchmark.read(data_file(file), *columns)
    score = benchmark.score(frame)
    assert score.error <= 0.85 * benchmark.score(frame, **benchmark.LEVEL_ONLY).error
    assert score.error <= 0.9 * benchmark.hindsight_error(frame)
    assert 0.85 <= score.unsurprising <= 0.95
