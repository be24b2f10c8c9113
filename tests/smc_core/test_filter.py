import copy
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from smc_core import Filter, ObservationError, SnapshotError, WorkLimitError
from smc_core.engine.workspace import SecondHomes
from smc_core.graph import program
from smc_core.native.machine_code import wait_for_the_compiler

LEVEL = """param q ~ inv_gamma(3, 1); param r ~ inv_gamma(3, 2); input scale = 1
init x ~ normal(0, 1); state x ~ normal(prev(x), scale * sqrt(q * dt))
observe y ~ normal(x, sqrt(r))"""
KNOWN = {"params": {"q": 0.5, "r": 1}}
METHODS = pytest.mark.parametrize(
    "settings",
    [
        KNOWN,
        KNOWN | {"filter": "bootstrap", "quantiles": [0.1, 0.5], "tail_probability": True},
        KNOWN | {"filter": "auxiliary", "lag": 3},
        {},
        {"learning": "storvik"},
        {"learning": "storvik", "filter": "bootstrap", "moves": 1, "forgetting": 0.99},
        {"learning": "liu_west", "filter": "auxiliary", "resampling": "residual"},
        {"learning": "random_walk"},
        {"learning": "adaptive_walk"},
        {"learning": "direct"},
        {
            "source": "param m ~ normal(0, 9); param v ~ inv_gamma(2, 1)\n"
            "observe y ~ normal(m, v^0.5)"
        },
        {"source": "param v ~ inv_gamma(2, 1); observe y ~ normal(0, sqrt(v))"},
    ],
    ids=lambda settings: " ".join(str(value)[:14] for value in settings.values()),
)


def make(**settings):
    return Filter(**{"source": LEVEL, "seed": 7, "particles": 300, "step": 1} | settings)


def series(count=40):
    random = np.random.default_rng(3)
    times = np.cumsum(random.integers(0, 4, count)).tolist()
    values = np.cumsum(random.normal(size=count)).tolist()
    return [{"t": t, "y": None if n % 7 == 3 else values[n]} for n, t in enumerate(times)]


def dicts(estimates):
    return [estimate.to_dict() for estimate in estimates]


@METHODS
def test_single_readings_a_batch_and_a_restored_snapshot_give_the_same_numbers(settings):
    whole = dicts(make(**settings).update_many(series()).estimates)
    stream = make(**settings)
    for observation, expected in zip(series(), whole, strict=True):
        stream = Filter.restore(stream.snapshot())
        stream.forecast(2), stream.particles()
        assert stream.update(observation).to_dict() == expected
    assert dicts(make(**settings | {"seed": 8}).update_many(series()).estimates) != whole or (
        stream.plan["particles"] == 1
    )


@METHODS
@pytest.mark.parametrize("absurd", [1e30, -3.4e38, 1e300])
def test_an_absurd_reading_is_as_if_it_were_missing(settings, absurd):
    found = []
    for value in (absurd, None):
        readings = series()
        readings[0]["y"] = readings[20]["y"] = value
        found.append(dicts(make(**settings).update_many(readings).estimates))
    [warning] = [w for w in found[0][20]["warnings"] if w["code"] == "impossible_observation"]
    assert "expected" in warning["message"] and found[0][20]["loglik_increment"] == 0
    assert found[0][21:] == found[1][21:]


def test_a_step_that_fails_leaves_the_filter_as_it_was():
    stream = make(learning="storvik")
    stream.update_many([0.1, 0.5])
    before, bad = stream.snapshot(), {"y": 1, "scale": -1}
    for call in (lambda: stream.update(bad), lambda: stream.update_many([0.2, bad, 0.3])):
        with pytest.raises(ObservationError, match="invalid for every particle") as refusal:
            call()
        assert (refusal.value.code, stream.snapshot()) == ("model_failed", before)
    assert refusal.value.details["index"] == 1
    batch = stream.update_many([0.2, "x", bad, 0.3], on_error="skip")
    assert [index for index, _ in batch.rejected] == [1, 2]
    assert dicts(batch.estimates) == dicts(Filter.restore(before).update_many([0.2, 0.3]).estimates)


def test_a_batch_with_a_late_reading_or_too_much_work_applies_nothing():
    stream = make()
    with pytest.raises(ObservationError) as refusal:
        stream.update_many([{"t": 5, "y": 1}, {"t": 4, "y": 1}])
    assert (refusal.value.code, refusal.value.details["index"]) == ("late", 1)
    with pytest.raises(WorkLimitError):
        stream.update_many([{"t": 1}, {"t": 9000}], max_work=100 * stream.cost)
    assert (stream.seq, stream.t) == (0, None)


def test_resolved_readings_replay_with_no_clock():
    stream, twin = (make(clock="arrival", step=None) for _ in range(2))
    batch = stream.update_many([1.0, None, {"value": 2}], now=1.8e9)
    assert dicts(twin.update_many(batch.readings).estimates) == dicts(batch.estimates)


def test_a_gap_too_long_and_a_reset_restart_the_state_but_can_keep_what_was_learned():
    stream = make(max_transitions=50)
    learned = stream.update_many(np.linspace(0, 30, 100)).estimates[-1].params
    twin = copy.deepcopy(stream)
    twin.reset(keep_params=True)
    after_gap, after_reset = stream.update({"t": 1000}), twin.update(None)
    assert [warning["code"] for warning in after_gap.warnings] == ["gap_too_long"]
    assert (after_reset.seq, after_reset.t, after_reset.loglik) == (1, 1, 0)
    for estimate in (after_gap, after_reset):
        assert (estimate.state["x"].mean, estimate.state["x"].sd) == pytest.approx((0, 1))
        assert estimate.params["r"].mean == pytest.approx(learned["r"].mean, rel=0.05)
    stream.reset()
    assert stream.update(1.0).to_dict() == make(max_transitions=50).update(1.0).to_dict()


def test_a_reading_that_few_particles_explain_warns_degenerate():
    estimate = make(**KNOWN, filter="bootstrap").update(30.0)
    assert [warning["code"] for warning in estimate.warnings] == ["degenerate"]


def test_the_particles_are_the_ones_that_were_summarised():
    stream = make(learning="storvik", ess_threshold=1)
    estimate, cloud = stream.update_many(series()).estimates[-1], stream.particles()
    assert cloud["weights"] @ cloud["state"]["x"] == pytest.approx(estimate.state["x"].mean)
    assert cloud["weights"] @ cloud["params"]["q"] == pytest.approx(estimate.params["q"].mean)
    assert 1 / (cloud["weights"] @ cloud["weights"]) == pytest.approx(estimate.ess)


def test_a_damaged_or_newer_snapshot_is_refused():
    stream = make()
    stream.update(1.0)
    good = stream.snapshot()
    for data, words in [
        (good[:-9], "damaged"),
        (good[:900] + bytes([good[900] ^ 1]) + good[901:], "damaged"),
        (good[:6] + b"\x09" + good[7:], "upgrade"),
        (b"something else entirely", "not a motes snapshot"),
    ]:
        with pytest.raises(SnapshotError, match=words):
            Filter.restore(data)


def test_run_takes_arrays_and_frames_and_returns_columns():
    values = [0.5, np.nan, 1.5]
    expected = [e.state["x"].mean for e in make().update_many([0.5, None, 1.5]).estimates]
    days = pd.date_range("2026-01-01", periods=3, tz="Europe/Oslo")
    for data in (
        values,
        np.array(values),
        np.column_stack([values, np.ones(3)]),
        {"y": values},
        pd.Series(values),
        pd.DataFrame({"t": [1, 2, 3], "y": pd.array([0.5, None, 1.5], "Float64")}),
        pd.DataFrame({"y": values}, days),
    ):
        columns = make(time_unit="d").run(data)
        assert columns["state.x.mean"].tolist() == expected
        assert np.array_equal(columns["observed.y.value"], values, equal_nan=True)
    with pytest.raises(ObservationError, match="a column for each of y, scale"):
        make().run(np.ones((3, 5)))


@pytest.mark.parametrize("particles", [300, 30_000])
def test_a_busy_filter_is_whole_in_whichever_home_it_has_its_cloud(particles):
    busy, plain = (make(learning="storvik", particles=particles) for _ in range(2))
    for n, reading in enumerate(series(30)):
        assert busy.update(reading).to_dict() == plain.update(reading).to_dict()
        plain = Filter.restore(plain.snapshot())  # which has taken no step, and has one home
        with pytest.raises(ObservationError, match="invalid for every particle"):
            busy.update({"y": 1, "scale": -1})
        if n % 3 == 0:
            assert busy.forecast(2) == plain.forecast(2)
        if n % 5 == 0:
            assert busy.snapshot() == plain.snapshot()
    assert busy._estimator._other is not busy._estimator._home


def test_second_homes_are_lent_up_to_a_limit_and_come_back():
    homes = SecondHomes()
    lent = [homes.take(homes.MOST_BYTES // 2) for _ in range(3)]
    assert [home is None for home in lent] == [False, False, True]
    del lent[0]
    assert homes.take(homes.MOST_BYTES // 2) is not None


def test_filters_on_several_threads_do_not_disturb_each_other():
    def run(particles):
        return dicts(make(particles=particles).update_many(series(200)).estimates)

    sizes = [17, 300, 2000, 64, 5000, 1]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, sizes)) == list(map(run, sizes))


@pytest.mark.untraced
def test_the_number_of_threads_changes_no_bit():
    script = f"""
from smc_core import Filter
stream = Filter(source={LEVEL!r}, particles=120_001, seed=1, filter="bootstrap")
print([stream.update(float(y % 5)).to_dict() for y in range(20)])"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"NUMBA_NUM_THREADS": threads}
        )
        for threads in ("1", "2", "4")
    }
    assert len(outputs) == 1


def test_memory_does_not_grow_with_the_readings(monkeypatch):
    monkeypatch.setattr(program, "HOT_AFTER", 1000)  # Machine code is made once, and early here.
    stream = make(source=f"{LEVEL}\n# of its own", learning="storvik", particles=64, lag=2)
    stream.update_many(series(100))
    for n in range(2000):  # CPython sets aside this many freed tuples, and records are tuples.
        stream.update(float(n % 3))
    wait_for_the_compiler()
    tracemalloc.start()
    for n in range(20_000):
        stream.update(float(n % 3))
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 20_000


@pytest.mark.parametrize(
    "config",
    [
        {"model": "sensor", "late": "merge", "alarms": {"odd": {"when": "unusual"}}},
        {"model": "local_level", "particles": 100, "lag": 2, "learning": "storvik"},
        {"model": "local_level", "alarms": {"high": {"when": "above", "value": 2, "within": 60}}},
        {"model": "stochastic_volatility", "particles": 100, "learning": "liu_west"},
    ],
    ids=["paced", "lagged", "foreseeing", "sampled"],
)
def test_siblings_are_new_filters_that_share_nothing_that_changes(config):
    unused = Filter(**config, seed=1)
    blank = unused.snapshot()
    for seed, stamp in ((2, "2026-01-01T00:{:02}:00Z".format), (3, int)):
        readings = [{"t": stamp(n), "value": seed * n % 5} for n in range(12)]
        sibling, built = unused._sibling(seed), Filter(**config, seed=seed)
        for reading in readings:
            assert sibling.update(reading).to_dict() == built.update(reading).to_dict()
        assert sibling.snapshot() == built.snapshot()
    assert unused.snapshot() == blank
