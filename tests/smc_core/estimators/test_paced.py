"""Default priors that adapt to the cadence of date-times."""

import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError, Filter
from smc_core.offline import fit

CONFIG = {"model": "local_level", "seed": 1}
#: A burst, and then a reading every five minutes: the cadence is taken as 1, 128, and then 256.
SECONDS = np.cumsum([0, 1, 0, *[300] * 27])
VALUES = np.random.default_rng(0).normal(20, 1, 30)


def dated(seconds, values):
    stamps = np.datetime_as_string(np.datetime64("2026-01-01T00:00:00") + seconds).tolist()
    return [{"t": stamp, "y": value} for stamp, value in zip(stamps, values, strict=True)]


READINGS = dated(SECONDS, VALUES.tolist())


def answers(stream, readings):
    return [estimate.to_dict() for estimate in stream.update_many(readings).estimates]


def test_the_answer_is_the_exact_posterior_under_the_prior_for_the_cadence():
    q, r = np.meshgrid(np.geomspace(1e-10, 1, 300), np.geomspace(0.05, 20, 150))
    log_joint = stats.invgamma.logpdf(q, 0.3, scale=1e-5 / 256) + stats.invgamma.logpdf(r, 2)
    log_joint += np.log(q * r * np.log(q[0, 1] / q[0, 0]) * np.log(r[1, 0] / r[0, 0]))
    mean, variance = 0, 1e6
    for gap, value in zip(np.diff(SECONDS, prepend=0), VALUES, strict=True):
        variance = variance + q * gap
        log_joint += stats.norm.logpdf(value, mean, np.sqrt(variance + r))
        mean, variance = (
            mean + variance / (variance + r) * (value - mean),
            1 / (1 / variance + 1 / r),
        )
    found = answers(Filter(**CONFIG), READINGS)
    level = found[-1]["state"]["level"]
    assert found[-1]["loglik"] == pytest.approx(special.logsumexp(log_joint), abs=0.2)
    exact = np.sum(special.softmax(log_joint) * mean)
    assert level["mean"] == pytest.approx(exact, abs=0.1 * level["sd"])
    assert sum(each["loglik_increment"] for each in found) == pytest.approx(found[-1]["loglik"])


@pytest.mark.parametrize(("gap", "units"), [(300, ["min", "h"]), (86_400, ["d"])])
@pytest.mark.untraced
def test_a_trend_is_found_as_well_as_with_the_best_time_unit(gap, units):
    slope = 0.05 * np.sin(np.arange(600) / 60 + 0.5)
    # One series' share of wrong signs varies by 0.016 between two good settings, so many are taken.
    noises = np.random.default_rng(1).normal(size=(16, 600))
    series = [dated(gap * np.arange(600), np.cumsum(slope) + noise) for noise in noises]

    def wrong_signs(**config):
        runs = [Filter(model="local_linear_trend", seed=1, **config).run(each) for each in series]
        found = np.array([run["state.slope.mean"][50:] for run in runs])
        return np.mean(np.sign(found) != np.sign(slope[50:]))

    assert wrong_signs() <= min(wrong_signs(time_unit=unit) for unit in units)
    assert wrong_signs(params={"cadence": 0}) > 0.4


@pytest.mark.parametrize("case", ["numbers", "a unit of its own"])
def test_otherwise_the_priors_are_the_plain_ones(case):
    numbered = [{"t": int(t), "y": y} for t, y in zip(SECONDS, VALUES, strict=True)]
    readings, unit = (numbered, "s") if case == "numbers" else (READINGS, "min")
    stream = Filter(**CONFIG, time_unit=unit)
    plain = Filter(**CONFIG, time_unit=unit, params={"q": "inv_gamma(2, 0.1)"})
    assert answers(stream, readings) == answers(plain, readings)
    assert stream.plan == plain.plan


def test_singly_across_snapshots_and_merged_it_gives_the_same():
    whole, stream = answers(Filter(**CONFIG), READINGS), Filter(**CONFIG)
    for reading, expected in zip(READINGS, whole, strict=True):
        stream = Filter.restore(stream.snapshot())
        assert stream.update(reading).to_dict() == expected
    merging = Filter(**CONFIG, late="merge")
    merging.update_many(READINGS[:3] + READINGS[9:])
    merged = answers(Filter.restore(merging.snapshot()), READINGS[3:9])[-1]
    assert merged["loglik"] == pytest.approx(whole[-1]["loglik"], abs=1e-6)


def test_a_fit_and_its_adoption_use_the_same_priors():
    stream = Filter(**CONFIG)
    stream.update_many(READINGS[:25])
    given = CONFIG | {"params": {"cadence": 256}}
    fits = [fit("temper", config, READINGS[:25]) for config in (CONFIG, given)]
    assert fits[0].loglik == fits[1].loglik
    twin = Filter(**given)
    twin.update_many(READINGS[:25])
    for each in (stream, twin):
        each.adopt(fits[0].adoption(), READINGS[:25])
    assert answers(Filter.restore(stream.snapshot()), READINGS[25:]) == answers(twin, READINGS[25:])


@pytest.mark.parametrize("cadence", [-1, "gamma(2, 1)"])
def test_a_cadence_that_is_no_length_of_time_is_refused(cadence):
    with pytest.raises(ConfigError, match="usual time between readings"):
        Filter(**CONFIG, params={"cadence": cadence})


def test_a_step_of_the_users_own_leaves_the_priors_as_written():
    config = {"model": "ar1", "step": 300, "seed": 1}
    readings = dated(300 * np.arange(30), (VALUES - 20).tolist())
    plain = config | {"params": {"cadence": 0}}
    assert answers(Filter(**config), readings) == answers(Filter(**plain), readings)


@pytest.mark.parametrize("model", ["stochastic_volatility", "binary_ar1"])
def test_a_model_in_steps_smooths_date_times_as_it_does_a_step_a_reading(model):
    random, path = np.random.default_rng(2), np.zeros(400)
    a, sd = (0.97, 0.25) if model == "stochastic_volatility" else (0.9, 1)
    for index in range(1, len(path)):
        path[index] = random.normal(a * path[index - 1], sd)
    returns, ones = random.normal(0, np.exp(path / 2)), random.random(400) < special.expit(path)
    values = (returns if model == "stochastic_volatility" else 1.0 * ones).tolist()
    stepped, paced = (
        answers(Filter(model=model, seed=1), each)
        for each in (values, dated(300 * np.arange(400), values))
    )
    errors = [
        np.std([next(iter(each["state"].values()))["mean"] for each in run] - path)
        for run in (stepped, paced)
    ]
    assert errors[1] < 1.05 * errors[0] and paced[-1]["warnings"] == []
