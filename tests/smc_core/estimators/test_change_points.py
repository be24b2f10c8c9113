"""Change-point streams and the `rate` analysis, against numerical integration."""

import numpy as np
import pytest

from smc_core import ConfigError, Filter, ObservationError, WorkLimitError
from smc_core.estimators.change_points.paths import RatePrior
from smc_core.estimators.change_points.tracker import Settings, Tracker
from smc_core.offline import fit
from tests.support import reference
from tests.support.rate_grid import exact_rate, simulated_events

PRIOR = {"change_rate": 0.15, "steadiness": 3, "first_shape": 2, "first_mean": 2}
CONFIG = {"model": "change_points", "params": PRIOR, "seed": 1}
PAIRS = sorted([*simulated_events([(5, 4), (9, 0.5)], seed=1), (9.5, 0)])
READINGS = [{"t": t, "event": 1} if event else {"t": t} for t, event in PAIRS]


@pytest.fixture(scope="module")
def exact():
    return exact_rate(PAIRS, **PRIOR, high=60)


def codes(estimate):
    return [warning["code"] for warning in estimate.warnings]


def test_a_short_series_matches_numerical_integration(exact):
    found = Filter(**CONFIG, particles=10_000).run(READINGS)
    assert found["loglik"] == pytest.approx(exact["loglik"], abs=0.08)
    for name in ("rate", "changes"):
        errors = np.abs(found[f"state.{name}.mean"] - exact[name])
        assert (errors <= 0.07 * exact[f"{name}_sd"] + 0.002).all()
        assert found[f"state.{name}.sd"][5:] == pytest.approx(exact[f"{name}_sd"][5:], rel=0.08)


def test_the_rate_over_the_whole_past_matches_numerical_integration(exact):
    result = fit("rate", CONFIG, READINGS, particles=4000, points=15).to_dict()
    rates = [estimate["state"]["rate"] for estimate in result["estimates"]]
    errors = ([rate["mean"] for rate in rates] - exact["smoothed"]) / exact["smoothed_sd"]
    assert np.abs(errors).max() < 0.06
    assert [rate["sd"] for rate in rates] == pytest.approx(exact["smoothed_sd"], rel=0.07)
    assert result["changes"]["mean"] == pytest.approx(exact["changes"][-1], abs=0.08)
    assert [point["t"] for point in result["rate"]] == pytest.approx(range(15))
    assert result["rate"][-1]["mean"] == pytest.approx(rates[-1]["mean"])
    assert list(result["rate"][0]["quantiles"]) == ["0.05", "0.95"]


def test_forgetting_the_past_bounds_the_state_and_keeps_the_answer():
    pairs = simulated_events([(10, rate) for rate in [3, 1, 2, 0.5] * 3], seed=1)
    exact = exact_rate(pairs, **PRIOR, high=30)
    rng = np.random.default_rng(1)
    tracker = Tracker(Settings(RatePrior(**PRIOR), 1000, max_events=60, max_knots=16), rng)
    for index, (time, event) in enumerate(pairs[1:], 1):
        tracker.advance(time, event, rng)
        weights = np.exp(tracker.log_weights)
        assert len(tracker.events) <= 60 and tracker.paths.segments.max() <= 16
        wanted = pytest.approx(exact["rate"][index], abs=0.25 * exact["rate_sd"][index])
        assert weights @ tracker.paths.rates == wanted
    assert tracker.horizon > 60
    assert weights @ tracker.changes == pytest.approx(exact["changes"][-1], abs=1)
    assert tracker.changes.std() == pytest.approx(exact["changes_sd"][-1], rel=0.15)


def test_coal_mining_disasters_fall_from_about_3_to_about_1_a_year_near_1891():
    times = np.loadtxt(reference.data_file("coal_disasters.csv"), skiprows=1)
    readings = [{"t": 1851}, *({"t": t, "event": 1} for t in times), {"t": 1963}]
    curve = fit("rate", {"model": "change_points", "seed": 1}, readings, points=113).details["rate"]
    rate = {point["t"]: point["mean"] for point in curve}
    assert np.mean([rate[year] for year in range(1851, 1886)]) == pytest.approx(3.1, abs=0.15)
    assert np.mean([rate[year] for year in range(1896, 1963)]) == pytest.approx(0.9, abs=0.1)
    assert next(year for year in rate if rate[year] < 2) == pytest.approx(1891, abs=1)


def test_batches_snapshots_and_forecasts_change_no_bit():
    config = CONFIG | {"particles": 100, "quantiles": [0.5], "tail_probability": True}
    whole = [each.to_dict() for each in Filter(**config).update_many(READINGS).estimates]
    single = Filter(**config)
    for reading, expected in zip(READINGS, whole, strict=True):
        single = Filter.restore(single.snapshot())
        single.forecast(2), single.particles()
        assert single.update(reading).to_dict() == expected


def test_the_stored_config_pins_the_priors():
    stored = Filter(model="change_points").config
    assert "param change_rate = 0.02" in stored["source"] and "model" not in stored


def test_a_forecast_does_not_take_the_future_for_a_silence():
    stream = Filter(**CONFIG, particles=5000)
    now = stream.update_many(READINGS[:15]).estimates[-1].state
    last = stream.forecast(4, dt=2)[-1]
    # Each height is centred on the one before, so the expected rate stays.
    assert last["state"]["rate"]["mean"] == pytest.approx(now["rate"].mean, rel=0.05)
    assert last["observed"]["event"]["mean"] == pytest.approx(2 * now["rate"].mean, rel=0.05)
    assert last["state"]["changes"]["mean"] == pytest.approx(now["changes"].mean + 1.2, abs=0.08)


def test_without_changes_it_is_the_gamma_poisson_posterior():
    fixed = CONFIG | {"params": PRIOR | {"change_rate": 1e-12}}
    stream = Filter(**fixed, particles=20_000, tail_probability=True)
    stream.update_many([{"t": 0}, {"t": 1, "event": 1}, {"t": 1, "event": 1}, {"t": 2, "event": 0}])
    last = stream.update({"t": 5, "event": 1})
    assert (last.state["rate"].mean, last.state["rate"].sd) == pytest.approx(
        (5 / 6, 5**0.5 / 6), rel=0.02
    )
    seen = last.observed["event"]
    assert (seen.predicted, seen.sd) == pytest.approx((4, 8**0.5), rel=0.03)
    assert seen.tail_probability == pytest.approx(2 * 0.5**4, rel=0.05)


def test_date_times_count_in_days():
    readings = [{"t": f"2026-03-{day:02}T12:00:00Z", "event": 1} for day in range(1, 22, 2)]
    curve = fit("rate", {"model": "change_points", "seed": 1}, readings, points=3).details["rate"]
    assert curve[1]["t"] == "2026-03-11T12:00:00Z"
    assert curve[1]["mean"] == pytest.approx(0.5, abs=0.05)


def test_a_gap_too_long_to_cross_restarts_and_says_so():
    stream, readings = Filter(**CONFIG), [*READINGS[:9], {"t": 1e9}, {"t": 1e9 + 1, "event": 1}]
    restart = stream.update_many(readings).estimates[-2]
    assert codes(restart) == ["rate_restarted"] and restart.state["changes"].mean == 0
    result = fit("rate", CONFIG, readings, particles=200)
    assert [warning["code"] for warning in result.warnings] == ["rate_restarted"]
    assert len(result.estimates) == len(readings)
    with pytest.raises(ObservationError, match="shorten it"):
        stream.forecast(dt=1e6)


def test_more_changes_than_events_warns():
    stream = Filter(**CONFIG, particles=100)
    estimates = stream.update_many([{"t": t, "event": 1} for t in (0, 5, 100)]).estimates
    assert ["prior_mismatch" in codes(each) for each in estimates] == [False, False, True]


@pytest.mark.parametrize("keep_params", [False, True])
def test_reset_starts_the_clock_again(keep_params):
    stream = Filter(**CONFIG)
    stream.update_many(READINGS[:9])
    stream.reset(keep_params)
    first = Filter.restore(stream.snapshot()).update({"t": 0})
    assert (first.seq, first.loglik, first.state["changes"].mean) == (1, 0, 0)


def test_a_count_is_not_an_event():
    with pytest.raises(ObservationError, match="must be 0 or 1"):
        Filter(**CONFIG).update({"t": 1, "event": 3})


def test_too_many_changes_for_one_analysis_are_refused_at_once():
    with pytest.raises(WorkLimitError, match="fewer particles"):
        fit("rate", CONFIG, [{"t": 500 * n} for n in range(100)])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"params": {"change_rate": 0}}, "change_rate must be a constant from"),
        ({"params": {"steadiness": "gamma(2, 1)"}}, "only fixed numbers, and 'steadiness'"),
        ({"filter": "bootstrap"}, "their own sampler"),
        ({"step": 2}, "continuous time"),
        ({"lag": 2}, "their own sampler"),
        ({"particles": 10**6}, "the most is 100,000"),
        ({"model": None, "source": "observe e ~ change_points(1, 2)"}, "takes 4 arguments"),
        ({"model": None, "source": "observe e ~ change_points(t, 2, 1, 1)"}, "must be a constant"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        Filter(**{"model": "change_points"} | settings)


@pytest.mark.parametrize("variance", [0.5, 3])
def test_heights_with_a_constant_variance_match_numerical_integration(variance):
    prior = PRIOR | {"jump_variance": variance}
    config, exact = CONFIG | {"params": prior}, exact_rate(PAIRS, **prior, high=30)
    found = Filter(**config, particles=10_000).run(READINGS)
    assert found["loglik"] == pytest.approx(exact["loglik"], abs=0.15)
    for name in ("rate", "changes"):
        errors = np.abs(found[f"state.{name}.mean"] - exact[name])
        assert (errors <= 0.07 * exact[f"{name}_sd"] + 0.002).all()
    past = fit("rate", config, READINGS, particles=3000, points=2).to_dict()
    rates = [estimate["state"]["rate"]["mean"] for estimate in past["estimates"]]
    assert np.abs((rates - exact["smoothed"]) / exact["smoothed_sd"]).max() < 0.07
    assert past["changes"]["mean"] == pytest.approx(exact["changes"][-1], abs=0.08)


def test_a_text_with_four_arguments_has_the_constant_shape():
    short = Filter(source="observe event ~ change_points(0.15, 3, 2, 2)", seed=1, particles=50)
    assert (
        short.run(READINGS)["loglik"][-1]
        == Filter(**CONFIG, particles=50).run(READINGS)["loglik"][-1]
    )
    with pytest.raises(ConfigError, match="jump_variance must be a constant from 0"):
        Filter(model="change_points", params={"jump_variance": -1})
