"""`unusual`: on labelled series, on noise, and on incidents whose times are known."""

import numpy as np
import pytest

from benchmarks.sensors.unusual import NOISES, ODD, Outcome, nab_outcomes, nab_score, on_noise
from smc_core import Filter
from smc_core.alarms import novelty
from tests.support.reference import data_file

AT = np.arange(3000)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(AT))


def raisings(readings, **config):
    raised = Filter(alarms=ODD, seed=1, **config).run(readings)["alarms.odd"]
    assert raised[-1] == 0
    return np.flatnonzero(np.diff(raised, prepend=0) > 0).tolist()


def test_the_scorer_gives_the_published_values():
    window = [[1000, 1099]]
    assert nab_score([Outcome(2000, [], window)]).score == 0
    assert nab_score([Outcome(2000, [10, 1000, 1050], window)]) == (100, 1, 1, 0)
    assert nab_score([Outcome(2000, [500, 1000, 1900], window)]).score == pytest.approx(89)


def test_it_finds_the_labelled_anomalies():
    assert nab_score(nab_outcomes(data_file("nab"))).score >= 65


@pytest.mark.parametrize("name", NOISES)
def test_stationary_noise_raises_under_one_alarm_in_ten_thousand(name):
    rows = np.array(on_noise(name, 51_000, seed=0))
    assert np.sum(rows >= 1000) < 5


@pytest.mark.parametrize("length", [1, 20, 100, 400, 1500])
@pytest.mark.parametrize("size", [12, -1e6])
def test_an_incident_and_the_return_from_it_are_one_alarm(length, size):
    assert raisings(noise() + size * ((AT >= 1500) & (1500 + length > AT))) == [1500]


def test_a_shift_that_is_within_the_noise_is_found_by_its_mean():
    (row,) = raisings(noise() + 2 * (AT >= 1500))
    assert 1500 <= row < 1530


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (-1, 1e6)])
def test_the_unit_does_not_matter(scale, offset):
    readings = noise() + 3 * (AT >= 1500)
    assert raisings(scale * readings + offset) == raisings(readings)


@pytest.mark.parametrize("at", [50, 700])
def test_garbage_does_not_blind_it(at):
    readings = noise() + 5 * (AT >= 2000)
    readings[at] = 1e300
    rows = raisings(readings)
    assert rows[:-1] == [at] * (at > novelty.WARM_UP)
    assert 2000 <= rows[-1] < 2020


def test_a_trend_is_ordinary_and_a_step_in_it_is_not():
    assert raisings(AT + noise() + 30 * (AT >= 2000)) == [2000]


def test_north_is_no_edge():
    degrees = 330 + 3 * noise() + np.clip(AT - 200, 0, 2000) / 40 + 90 * (AT >= 2500)
    assert raisings(degrees % 360, model="direction") == [2500]


def test_it_finds_a_reading_that_is_odd_only_for_its_input_in_one_channel_of_two():
    source = """input u; init x ~ normal(0, 1); state x ~ normal(prev(x), 0.01)
    observe a ~ normal(x, 1); observe b ~ normal(x + 20 * u, 1)"""
    u = noise(1).clip(-2, 2)
    u[2000] = 1
    a, b = noise(2), 20 * u + noise(3)
    a[1990:2200], b[2000] = np.nan, -20
    f = Filter(source=source, alarms=ODD)
    readings = [{"a": None if np.isnan(x) else x, "b": y, "u": z} for x, y, z in np.c_[a, b, u]]
    raised, cleared = f.update_many(readings).alarm_events
    assert (raised["seq"], cleared["seq"]) == (2001, 2001 + novelty.CALM)
    assert raised["message"].startswith("b is behaving unusually, at -20, where ")


def test_its_memory_is_small_flat_and_finite():
    f, sizes = Filter(alarms=ODD), []
    extremes = np.random.default_rng(0).choice([0, 1e-300, 1, 1e308, -1e308], 600)
    for readings in (noise(), extremes, np.zeros(20_000)):
        f.run(readings)
        (memory,) = f._watch.save()[1].values()
        assert not np.isnan(memory).any()
        sizes.append(memory.nbytes)
    assert max(sizes) == min(sizes) < 8000


@pytest.mark.parametrize("top", [4096, 9000])
def test_a_meter_that_wraps_or_restarts_is_ordinary_and_a_burst_is_not(top):
    uses = np.random.default_rng(0).poisson(5, len(AT))
    assert raisings(uses.cumsum() % top, model="counter") == []
    uses[2500:2520] += 50
    assert raisings(uses.cumsum() % top, model="counter") == [2500]
