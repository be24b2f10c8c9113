"""`position`, and `robust_tracker`'s lost fixes, on simulated journeys."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.sensors.journeys import Journey, follow, metres, simulate
from smc_core import Filter
from tests.support.reference import data_file

pytestmark = pytest.mark.untraced

SEEDS = range(3)


def tails(found):
    return np.fmin(found["observed.lat.tail_probability"], found["observed.lon.tail_probability"])


@pytest.mark.parametrize("seed", SEEDS)
def test_it_learns_whether_it_is_parked_walking_or_driving(seed):
    journey = simulate(["parked", "walking", "driving", "parked"], seed, gap=1)
    found = follow(journey)

    def by_leg(errors):
        return np.abs(errors).reshape(4, -1)[:, 30:].mean(axis=1)

    raw = by_leg(metres(journey.fix, journey.place))
    assert (by_leg(found["error"]) < [0.3, 0.6, 0.8, 0.3] * raw).all()
    assert (by_leg(found["state.speed.mean"] - journey.speed) < [0.1, 0.4, 2, 0.1]).all()
    turn = (found["state.heading.mean"] - journey.heading + 180) % 360 - 180
    assert (by_leg(turn)[1:3] < [20, 6]).all()
    assert (
        np.mean(np.abs(found["state.lat.mean"] - journey.place[:, 0]) < 2 * found["state.lat.sd"])
        > 0.85
    )
    assert np.sum(tails(found) < 1e-4) <= 1


@pytest.mark.parametrize("gap", [1, 60, 3600])
@pytest.mark.parametrize("rows", [[50], [1], range(50, 70), [0]], ids=str)
def test_fixes_at_zero_are_ignored(rows, gap):
    journey = simulate(["parked"], 0, gap=1, fixes=100)
    journey.fix[list(rows)] = 0
    found = follow(journey._replace(t=journey.t * gap))
    assert found["error"][1:].max() < 20
    assert rows == [0] or tails(found)[rows[0]] < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_stray_fixes_are_ignored_and_flagged(seed):
    journey, rng = simulate(["walking"], seed), np.random.default_rng(seed)
    rows = np.arange(20, 200, 17)
    journey.fix[rows] += rng.choice([-1, 1], (len(rows), 2)) * rng.uniform(0.003, 1, (len(rows), 2))
    found = follow(journey)
    assert found["error"].max() < 25 and tails(found)[rows].max() < 1e-4


def test_a_jump_that_lasts_is_followed_at_the_third_fix_even_in_flight():
    t = np.arange(60.0)
    place = np.column_stack([np.where(t < 30, 10, 40 + 250 * t / 111_195), np.full(60, 20)])
    found = follow(Journey(t, place, place, t, t))
    assert found["error"][32:].max() < 5
    assert found["state.speed.mean"][32:] == pytest.approx(250, abs=2)


def test_the_date_line_changes_nothing():
    here, there = (
        follow(simulate(["driving"], 1, start=(-17, lon), fixes=60)) for lon in (10, 179.99)
    )
    assert there["state.lon.mean"][0] > 179 and there["state.lon.mean"][-1] < -179
    for column in ("error", "state.speed.mean", "observed.lon.tail_probability"):
        np.testing.assert_allclose(there[column], here[column], atol=1e-4)


@pytest.mark.parametrize("gap", [1, 10, 120])
@pytest.mark.parametrize("noise", [1, 30])
def test_the_noise_is_learned(noise, gap):
    found = follow(simulate(["parked"], 2, gap, noise))
    assert found["error"][100:].mean() < 0.5 * noise


def test_accuracy_weighs_the_fixes():
    journey = simulate(["walking"], 3, noise=3)
    poor = np.arange(200) % 4 == 3
    journey.fix[poor] += 15 * (journey.fix - journey.place)[poor]
    told = follow(journey, accuracy=np.where(poor, 72, 4.5))
    assert told["error"].mean() < 0.6 * follow(journey)["error"].mean()
    assert np.sum(tails(told) < 1e-4) == 0


def test_speed_is_in_metres_a_second_in_any_time_unit_and_half_a_fix_is_none():
    journey = simulate(["driving"], 4, fixes=30)
    times = np.datetime64("2026-01-01T00:00:00") + journey.t.astype("timedelta64[s]")
    stream = Filter(model="position", time_unit="h")
    stream.update({"t": times[0], "lat": 3})
    found = stream.run({"t": times, "lat": journey.fix[:, 0], "lon": journey.fix[:, 1]})
    assert found["state.speed.mean"] == pytest.approx(follow(journey)["state.speed.mean"], abs=1e-4)


def test_a_sender_of_changes_stays_at_its_last_fix():
    stream = Filter(model="position", sends="changes")
    for lat in (50, 50.001, 50.002, 53):
        assert stream.update({"lat": lat, "lon": 4}).state["lat"].mean == lat
    assert stream.forecast(1, 3600)[0]["state"]["lat"]["mean"] == 53


def test_it_keeps_to_a_real_track():
    fixes = pd.read_csv(data_file("gps_cerknicko_jezero.csv"))
    place, t = fixes[["lat", "lon"]].to_numpy(), fixes["time"].to_numpy()
    error = follow(Journey(t, place, place, t, t))["error"]
    assert np.quantile(error, 0.95) < 10


@pytest.mark.parametrize("rows", [[50], [50, 51, 52]], ids=str)
def test_a_lost_fix_does_not_move_the_robust_tracker(rows):
    fixes = np.random.default_rng(0).normal(0, 5, (2, 80))
    fixes[:, rows] = [[-7e5], [-5e6]]
    found = Filter(model="robust_tracker", seed=1).run({"east": fixes[0], "north": fixes[1]})
    assert np.hypot(found["state.x.mean"], found["state.y.mean"]).max() < 15
    assert found["state.outlier.mean"][rows].min() > 0.99


def test_the_robust_tracker_follows_a_jump_that_lasts():
    east = np.random.default_rng(0).normal(0, 5, 60) + 5e6 * (np.arange(60) >= 30)
    found = Filter(model="robust_tracker", seed=1).run({"east": east, "north": 0 * east})
    assert np.abs(found["state.x.mean"][33:] - 5e6).max() < 25
