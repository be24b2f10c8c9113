"""`late: "merge"` in `Filter`: any order of arrival gives the answer of time order."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import Filter, ObservationError, WorkLimitError
from smc_core.engine.particle_system import ParticleSystem
from smc_core.readings.datetimes import spell
from tests.support.exact import kalman
from tests.support.server import LEARNED_LEVEL, LEVEL

SAMPLED = {"source": LEARNED_LEVEL, "particles": 50, "learning": "storvik"}
REPLAY = {"source": LEARNED_LEVEL, "learning": "replay"}
GRID = {"source": LEVEL.replace("normal(level, 1)", "student_t(4, level, 1)"), "filter": "grid"}
CONFIGS = {
    "exact": {"source": LEVEL},
    "steps and a lag": {"source": LEVEL, "step": 0.7, "lag": 3, "max_transitions": 3},
    "valid": {"source": LEVEL, "valid": {"max": 1}, "tail_probability": True},
    "storvik": SAMPLED,
    "grid": GRID,
    "liu_west": SAMPLED | {"learning": "liu_west", "filter": "bootstrap"},
    "sensor": {"model": "sensor"},
}


def series(count, seed=0, dated=False):
    generator = np.random.default_rng(seed)
    times = np.cumsum(generator.integers(1, 4, count)).tolist()
    values = (np.cumsum(generator.normal(0, 0.3, count)) + generator.normal(size=count)).tolist()
    if dated:
        times = [spell((1_700_000_000 + t) * 10**9 + 123_456_789) for t in times]
    return [{"t": t, "value": value} for t, value in zip(times, values, strict=True)]


def merging(config=CONFIGS["exact"], **more):
    return Filter(**config, **more, late="merge", seed=1)


def in_order(readings, config=CONFIGS["exact"]):
    ordered = Filter(**config, seed=1)
    return ordered.update_many(sorted(readings, key=lambda each: each["t"])).estimates[-1].to_dict()


def present(estimate):
    return {key: estimate.get(key) for key in ("t", "state", "params", "loglik", "ess", "smoothed")}


@pytest.mark.parametrize("name", CONFIGS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(data=st.data())
@pytest.mark.untraced
def test_any_shuffle_in_any_batches_across_snapshots_gives_the_ordered_answer(name, data):
    config = CONFIGS[name]
    *readings, last = series(data.draw(st.integers(3, 60)), dated=data.draw(st.booleans()))
    shuffled, f, done = data.draw(st.permutations(readings)), merging(config), 0
    while done < len(shuffled):
        batch = shuffled[done : done + data.draw(st.sampled_from([1, 1, 2, 20]))]
        answer = f.update_many(batch, max_work=60).estimates[-1].to_dict()
        done += len(batch)
        assert present(answer) == present(in_order(shuffled[:done], config))
        if data.draw(st.booleans()):
            f = pickle.loads(pickle.dumps(f))
    assert f.update(last).to_dict() == in_order([*readings, last], config)


@pytest.mark.parametrize(
    "config", [REPLAY, SAMPLED | {"learning": "ibis"}, {"model": "change_points", "particles": 30}]
)
def test_samplers_merge_too(config):
    *readings, last = [each | {"value": 1} for each in series(24)]
    f = merging(config)
    f.update_many(readings[:18] + readings[:17:-1])
    assert f.update(last).to_dict() == in_order([*readings, last], config)


def test_a_long_stream_with_delays_up_to_the_window_agrees_with_statsmodels():
    generator = np.random.default_rng(3)
    values = np.cumsum(generator.normal(size=3500)) + generator.normal(size=3500)
    delays = generator.integers(0, 999, 3500) * (generator.random(3500) < 0.05)
    f, total, merged = merging(), 0.0, 0
    for count, t in enumerate(np.argsort(np.arange(3500) + delays, kind="stable").tolist()):
        answer = f.update({"t": t, "y": values[t]})
        total, merged = total + answer.loglik_increment, merged + bool(answer.merged)
        f = Filter.restore(f.snapshot()) if count % 700 == 0 else f
    one = np.eye(1)
    exact = kalman(values, one, one, one, [1], [0], [10])
    assert merged > 100
    assert answer.state["level"].mean == pytest.approx(exact.filtered_state[0, -1], rel=1e-9)
    assert [answer.loglik, total] == pytest.approx([exact.llf_obs.sum()] * 2, rel=1e-9)


def test_the_answer_is_of_the_latest_time_and_shows_the_late_reading():
    f, ordered = merging(CONFIGS["valid"]), Filter(**CONFIGS["valid"])
    first, late, latest = {"t": 1, "y": 0.1}, {"t": 2, "y": 85}, {"t": 5, "y": 0.3}
    before = f.update_many([first, latest]).estimates[-1]
    answered = before.to_dict()
    answer, own = f.update(late), ordered.update_many([first, late]).estimates[-1]
    assert (answer.seq, answer.t, answer.merged, f.t) == (3, 5, {"t": 2}, 5)
    assert answer.to_dict()["merged"] == {"t": 2}
    assert (answer.observed, answer.warnings) == (own.observed, own.warnings)
    assert answer.warnings[0]["code"] == "invalid_reading"
    assert before.to_dict() == answered
    assert "merged" not in answered
    assert f.update(0.2).t == 6
    assert f.run({"t": [7, 3], "y": [0.1, 0.2]})["merged.t"][1] == 3


def test_a_batch_gives_the_numbers_of_its_readings_one_by_one():
    readings = series(80)
    np.random.default_rng(1).shuffle(readings)
    singly, batch = merging(SAMPLED, lag=2), merging(SAMPLED, lag=2).update_many(readings)
    assert [singly.update(r).to_dict() for r in readings] == [e.to_dict() for e in batch.estimates]


@pytest.mark.parametrize("count", [1000, 1023, 1024, 2047, 2048, 2500])
def test_the_window_is_the_latest_thousand(count):
    readings = [{"t": t, "value": t % 7} for t in range(count)]
    f = merging()
    f.update_many(readings)
    state = f.snapshot()
    with pytest.raises(ObservationError, match="latest 1,000") as refusal:
        f.update({"t": count - 1000.5, "y": 1})
    assert (refusal.value.code, refusal.value.details) == ("late", {"last_t": count - 1})
    assert f.snapshot() == state
    late = {"t": count - 999.5, "value": 1}
    assert present(f.update(late).to_dict()) == present(in_order([*readings, late]))


def test_a_reading_whose_id_has_left_the_history_is_not_merged_again():
    f = merging(history=5)
    f.update_many([{"t": t, "y": 1} for t in (20, 21, *range(8))])
    outcome = f.update_many([{"t": t, "y": 1} for t in (3.5, 20, 7.5)], on_error="skip")
    assert [(index, error.code) for index, error in outcome.rejected] == [(0, "late"), (1, "late")]


def test_a_refused_batch_changes_nothing_and_skipping_keeps_the_rest():
    config = {"source": LEVEL.replace("sqrt(q * dt)", "u") + "input u = 1"}
    f = merging(config)
    f.update_many([{"t": t, "y": 1} for t in range(20)])
    state = f.snapshot()
    good = [{"t": 3.5, "y": 2}, {"t": 21, "y": 2}, {"t": 20, "y": 0}]
    for bad in ({"t": 4.5, "y": 1, "u": -1}, {"t": 40, "y": 1, "u": -1}, {"t": 4.5, "z": 1}):
        batch = [*good[:2], bad, good[2]]
        with pytest.raises(ObservationError) as refusal:
            f.update_many(batch)
        assert refusal.value.details["index"] == 2
        assert f.snapshot() == state
        outcome = Filter.restore(state).update_many(batch, on_error="skip")
        assert [index for index, _ in outcome.rejected] == [2]
        expected = Filter.restore(state).update_many(good)
        assert [e.to_dict() for e in outcome.estimates] == [e.to_dict() for e in expected.estimates]


@pytest.mark.parametrize(
    ("late_by", "fewest", "most"), [(3, 3, 33), (100, 100, 257), (900, 900, 2049)]
)
def test_work_grows_with_lateness_and_is_refused_at_once(late_by, fewest, most):
    f = merging(SAMPLED)
    f.update_many([{"t": t, "y": 0} for t in range(1500)])
    late, state = [{"t": 1499.5 - late_by, "y": 1}], f.snapshot()
    with pytest.raises(WorkLimitError):
        f.update_many(late, max_work=fewest * f.cost)
    with pytest.raises(WorkLimitError):
        f.update_many(late * 30, max_work=min(most, 30 * fewest) * f.cost)
    assert f.snapshot() == state
    assert f.update_many(late, max_work=most * f.cost).estimates[0].merged


def test_memory_stays_flat():
    f, sizes = merging(SAMPLED), []
    readings = series(9000)
    for start in range(0, 9000, 100):
        f.update_many(readings[start : start + 98] + readings[start + 99 : start + 97 : -1])
        sizes.append(f.nbytes)
    assert max(sizes[45:]) < 1.1 * max(sizes[:45])


def test_a_reset_forgets_the_window_and_keeps_what_was_learned():
    f, ordered = merging(SAMPLED), Filter(**SAMPLED, seed=1)
    readings = series(30)
    for each in (f, ordered):
        each.update_many(readings)
        each.reset(keep_params=True)
    answer = Filter.restore(f.snapshot()).update_many(readings[::-1]).estimates[-1]
    assert present(answer.to_dict()) == present(
        ordered.update_many(readings).estimates[-1].to_dict()
    )


@pytest.mark.parametrize("config", [SAMPLED | {"learning": "liu_west"}, REPLAY])
def test_after_values_are_adopted_a_reading_merges_under_them(config):
    readings = series(1300)
    late, f = readings.pop(700), merging(config)
    before = f.update_many(readings).estimates[-1].loglik
    f.adopt({"q": 0.1, "r": 2.0}, readings)
    answer = Filter.restore(f.snapshot()).update(late)
    fixed = {"source": LEARNED_LEVEL, "params": {"q": 0.1, "r": 2.0}}
    without, whole = in_order(readings, fixed), in_order([*readings, late], fixed)
    assert answer.state["level"].mean == pytest.approx(whole["state"]["level"]["mean"], rel=1e-9)
    assert answer.loglik - before == pytest.approx(whole["loglik"] - without["loglik"], rel=1e-6)


def test_after_draws_are_adopted_only_the_readings_since_the_fit_can_be_passed():
    readings, f = series(40), merging(SAMPLED)
    f.update_many(readings)
    f.adopt({"q": [0.1, 0.2], "r": [1.0, 2.0]}, readings, fitted=30)
    with pytest.raises(ObservationError, match="checkpoints start") as refusal:
        f.update({"t": readings[29]["t"] - 0.5, "y": 0})
    assert refusal.value.code == "late"
    assert f.update({"t": readings[29]["t"] + 0.5, "y": 0}).merged


@pytest.mark.parametrize(("method", "late", "seq"), [("step", False, 21), ("advance", True, 20)])
def test_an_interrupted_update_is_whole_or_nothing(monkeypatch, method, late, seq):
    readings, f = series(22), merging(SAMPLED)
    if late:
        readings.insert(20, readings.pop(5))
    f.update_many(readings[:20])
    whole = getattr(ParticleSystem, method)

    def interrupted(*arguments):
        whole(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ParticleSystem, method, interrupted)
        f.update(readings[20])
    assert f.seq == seq
    answer = f.update_many(readings[seq:]).estimates[-1]
    assert answer.to_dict() == in_order(readings, SAMPLED)
