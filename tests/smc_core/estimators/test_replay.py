"""`replay` against exact posteriors, and with everything else that a stream can do."""

import numpy as np
import pytest
from scipy import stats

from smc_core import ConfigError, Filter, WorkLimitError
from smc_core.estimators.replay import estimator, haste, slices
from smc_core.estimators.replay.mixture import Mixture
from smc_core.samplers.weighted_sample import smoothed_quantiles
from tests.support import exact, long_streams
from tests.support.long_streams import CASES, LEVELS, LONG_STREAMS, UNCERTAIN_STARTS

LEVEL = """param q ~ inv_gamma(2, 0.2); param r ~ inv_gamma(2, 1)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))"""
COUNTS = """param q ~ inv_gamma(2, 0.1); init x ~ normal(1, 1)
state x ~ normal(1 + 0.8 * (prev(x) - 1), sqrt(q)); observe y ~ poisson(exp(x))"""
DECAY = """param rate ~ lognormal(-3, 0.5); init x ~ uniform(2, 9)
state x = prev(x) * exp(-rate * dt); observe y ~ normal(x, 0.3)"""


def level_readings(count, seed=0, noise=1.0):
    random = np.random.default_rng(seed)
    return (np.cumsum(random.normal(0, 0.3, count)) + random.normal(0, noise, count)).tolist()


def readings_for(source, count):
    random = np.random.default_rng(1)
    if source == DECAY:
        return (5 * np.exp(-0.04 * np.arange(count)) + random.normal(0, 0.3, count)).tolist()
    return level_readings(count) if source == LEVEL else random.poisson(3, count).tolist()


def level_posterior(readings, q=(0.01, 1), r=(0.3, 4), log_prior=None):
    """The exact weights on a lattice of (q, r), that lattice, and the log evidence."""
    logs = [np.linspace(*np.log(ends), 121) for ends in (q, r)]
    q, r = np.exp(np.meshgrid(*logs, indexing="ij"))
    if log_prior is None:
        log_prior = stats.invgamma.logpdf(q, 2, scale=0.2) + stats.invgamma.logpdf(r, 2)
    area = np.log(q * r * np.diff(logs[0])[0] * np.diff(logs[1])[0])
    weights, evidence, _ = exact.level_posterior(readings, q, r, log_prior + area)
    return weights, {"q": q, "r": r}, evidence


def assert_has_posterior(estimate, weights, values, error=0.15, width=0.1):
    for name, value in values.items():
        mean = (weights * value).sum()
        sd = np.sqrt((weights * (value - mean) ** 2).sum())
        assert estimate.params[name].mean == pytest.approx(mean, abs=error * sd), name
        assert estimate.params[name].sd == pytest.approx(sd, rel=width), name


def last_of(readings, **config):
    return Filter(**{"seed": 1} | config).update_many(readings).estimates[-1]


def assert_is_right(series, seeds):
    """The limits that the learner is held to: 0.3 sds, 0.8 to 1.25 of the width, 0.5 nats."""
    scores = [
        series.score(last_of(series.readings, **series.config, seed=seed, quantiles=LEVELS))
        for seed in seeds
    ]
    errors = [[*(each.errors | each.state_errors).values()] for each in scores]
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < 0.3
    for score in scores:
        assert all(0.8 < width < 1.25 for width in (score.widths | score.state_widths).values())
        assert abs(score.loglik_error) < 0.5 and score.warnings == []


@pytest.mark.parametrize("name", CASES)
@pytest.mark.untraced
def test_the_default_has_the_exact_posterior(name):
    series = long_streams.short(name)
    plan = Filter(**series.config).plan
    assert plan["learning"] == "replay"
    assert_is_right(series, [1] if plan["filter"] == "grid" else [1, 2])


#: These take ten seconds or more each, and are left to benchmarks/core/long_cases.py.
LONG_GRIDS = {f"{name}, simulated" for name in ("volatility", "counts", "two wells", "ricker")}


@pytest.mark.untraced
@pytest.mark.parametrize("name", [name for name in LONG_STREAMS if name not in LONG_GRIDS])
def test_the_default_is_right_at_the_end_of_a_long_stream(name):
    assert_is_right(long_streams.reference_series(name), [1])


@pytest.mark.parametrize("name", UNCERTAIN_STARTS)
def test_an_uncertain_start_is_learned_and_is_no_parameter(name):
    series = long_streams.reference_series(name)
    assert_is_right(series, range(5))
    live = Filter(**series.config)
    assert live.update(series.readings[0]).params == live.particles()["params"] == {}
    assert live.plan["parameters"] == {} and "start" in live.plan["reasons"][0]


@pytest.fixture
def few_rows(monkeypatch):
    """Keep only 256 rows, so that a short stream must drop some many times."""
    monkeypatch.setattr(estimator, "_ROW_BYTES", 256 * 32)
    monkeypatch.setattr(estimator, "_ROW_BYTES_WITH_GRIDS", 128 * 40)


@pytest.fixture
def short_slices(monkeypatch):
    """Make every renewal take several readings."""
    monkeypatch.setattr(slices, "USUAL_SECONDS", 1e-6)
    monkeypatch.setattr(haste, "URGENT_SECONDS", 1e-6)
    monkeypatch.setattr(haste, "LONGEST_SECONDS", 1e-6)


@pytest.mark.parametrize("source", [LEVEL, COUNTS, DECAY])
def test_singly_in_batches_and_through_snapshots_give_the_same_digits(
    source, few_rows, short_slices
):
    readings = readings_for(source, 200 if source == COUNTS else 400)
    config = {"source": source, "seed": 5, "particles": 250, "quantiles": [0.1]}
    whole = [each.to_dict() for each in Filter(**config).update_many(readings).estimates]
    live, found = Filter(**config), []
    for index, reading in enumerate(readings):
        live = Filter.restore(live.snapshot()) if index % 3 == 0 else live
        live.forecast(1) if index % 50 == 0 else None
        found.append(live.update(reading).to_dict())
    assert found == whole and sum(each["resampled"] for each in whole) > 0
    assert np.cumsum([each["loglik_increment"] for each in whole]) == pytest.approx(
        [each["loglik"] for each in whole]
    )


def test_a_renewal_that_is_spread_out_ends_right(short_slices):
    readings = level_readings(1500)
    weights, values, evidence = level_posterior(readings)
    last = last_of(readings, source=LEVEL)
    assert_has_posterior(last, weights, values)
    assert last.loglik == pytest.approx(evidence, abs=0.1)


def test_dropped_readings_still_count_and_memory_stays_flat(few_rows):
    readings, live, sizes = level_readings(6000), Filter(source=LEVEL, seed=1), []
    for start in range(0, 6000, 1000):
        last = live.update_many(readings[start : start + 1000]).estimates[-1]
        sizes.append(live.nbytes)
    weights, values, evidence = level_posterior(readings, q=(0.04, 0.2), r=(0.8, 1.25))
    assert_has_posterior(last, weights, values, error=0.2)
    assert last.loglik == pytest.approx(evidence, abs=0.3) and last.warnings == []
    assert max(sizes) < 1.2 * sizes[0]


def test_grids_drop_readings_too(few_rows):
    series = long_streams.short("volatility")
    assert_is_right(series, [1])


def test_a_posterior_that_leaves_what_was_kept_of_the_past_warns(few_rows):
    readings = level_readings(1000) + (20 * np.random.default_rng(1).normal(size=1000)).tolist()
    [warning] = last_of(readings, source=LEVEL).warnings
    assert warning["code"] == "parameters_collapsed" and "oldest readings" in warning["message"]


def test_an_outlier_moves_the_posterior_at_once_as_far_as_it_should():
    readings = [*level_readings(300), 3000.0, 0.0]
    weights, values, evidence = level_posterior(readings, q=(0.005, 5000), r=(1e4, 1e5))
    last = last_of(readings, source=LEVEL)
    assert_has_posterior(last, weights, {"r": values["r"]})
    assert last.loglik == pytest.approx(evidence, abs=0.3)
    # It warns until the outlier's other explanations have been searched for and have faded.
    assert last_of([*readings, *[0.0] * 60], source=LEVEL).warnings == []


@pytest.mark.parametrize("seed", range(4))
def test_a_spike_is_put_down_to_the_noise_once_the_level_comes_back(seed):
    readings = level_readings(200)
    readings[100] = 999.0
    weights, values, evidence = level_posterior(readings, q=(0.005, 300), r=(2500, 10_000))
    last = last_of(readings, source=LEVEL, seed=seed)
    assert_has_posterior(last, weights, {"r": values["r"]}, error=0.3, width=0.2)
    assert last.params["q"].mean < 1 and last.loglik == pytest.approx(evidence, abs=0.5)


def test_a_static_mean_follows_a_change_of_regime_as_the_posterior_does():
    readings = np.random.default_rng(0).normal(0, 1, 4000) + 3 * (np.arange(4000) >= 2000)
    source = "param m ~ normal(0, 5); param s ~ half_normal(3); observe y ~ normal(m, s)"
    m, sd = last_of(readings.tolist(), source=source).params["m"], readings.std() / 4000**0.5
    assert (m.mean, m.sd) == pytest.approx((readings.mean(), sd), abs=0.15 * sd)


def test_a_posterior_in_many_pieces_warns():
    source = "param a ~ normal(0, 2); param b ~ normal(0, 2); observe y ~ normal(a * b, 1)"
    last = last_of(np.random.default_rng(0).normal(2, 1, 2000).tolist(), source=source)
    assert [each["code"] for each in last.warnings] == ["parameters_collapsed"]


def test_a_forecast_after_a_reset_starts_from_init():
    stream = Filter(source=DECAY, seed=1)
    stream.update_many(readings_for(DECAY, 60))
    stream.reset(keep_params=True)
    # The first reading is of the start itself: uniform(2, 9), with noise of 0.3.
    expected = {"mean": 5.5, "sd": np.sqrt(49 / 12 + 0.09)}
    assert stream.forecast(1)[0]["observed"]["y"] == pytest.approx(expected, abs=0.05)


def test_too_few_effective_points_warn():
    last = last_of(level_readings(2000), source=LEVEL, ess_threshold=0)
    assert last.ess < 32 and "too few of replay's points" in str(last.warnings)


def test_an_absurd_reading_is_left_out_of_every_replay():
    absurd, missing = (
        last_of([*level_readings(5), y, *level_readings(300)], source=LEVEL) for y in (3.4e38, None)
    )
    assert absurd.to_dict() == missing.to_dict()


def test_a_reading_beyond_every_points_bound_is_believed():
    readings = [*np.random.default_rng(0).uniform(0, 1, 200).tolist(), 1.3]
    last = last_of(readings, source="param top ~ uniform(0, 10); observe y ~ uniform(0, top)")
    # The posterior is Pareto's, from the largest reading.
    assert last.params["top"].mean == pytest.approx(1.3 * 200 / 199, abs=0.002)
    assert last.loglik == pytest.approx(np.log(1.3**-200 / 200 / 10), abs=0.3)


@pytest.mark.parametrize("forgetting", [0.95, 0.998])
def test_forgetting_weighs_each_reading_by_its_age(forgetting):
    random = np.random.default_rng(0)
    readings = random.laplace(np.repeat([0.0, 1.0], [5600, 900]))
    source = "param m ~ normal(0, 2); observe y ~ laplace(m, 1)"
    last = last_of(readings.tolist(), source=source, forgetting=forgetting)
    m, ages = np.linspace(-1, 3, 801), np.arange(len(readings))[::-1]
    log_weights = -(m**2) / 8 - abs(readings - m[:, None]) @ forgetting**ages
    weights = np.exp(log_weights - log_weights.max())
    assert_has_posterior(last, weights / weights.sum(), {"m": m})


def test_lag_and_forecasts_average_over_the_posterior():
    source = LEVEL.replace("param r ~ inv_gamma(2, 1)", "param r = 1")
    readings, q = level_readings(80), np.geomspace(0.005, 2, 150)
    one = np.ones((1, 1))
    runs = [exact.kalman(readings, one, one * each**0.5, one, [1], [0], [1]) for each in q]
    weights = np.exp([run.llf_obs.sum() for run in runs]) * stats.invgamma.pdf(q, 2, scale=0.2) * q
    weights /= weights.sum()

    def mixed(at, added=0.0):
        means = np.array([run.smoothed_state[0, at] for run in runs])
        variances = np.array([run.smoothed_state_cov[0, 0, at] for run in runs]) + added
        return weights @ means, np.sqrt(weights @ (variances + (means - weights @ means) ** 2))

    live = Filter(source=source, lag=3, seed=1)
    smoothed = live.update_many(readings).estimates[-1].smoothed["x"]
    assert (smoothed.mean, smoothed.sd) == pytest.approx(mixed(-4), abs=0.005)
    ahead = live.forecast(5)[-1]["state"]["x"]
    assert (ahead["mean"], ahead["sd"]) == pytest.approx(mixed(-1, 5 * q), abs=0.01)


@pytest.mark.parametrize("source", [LEVEL, COUNTS, DECAY])
def test_the_particles_are_weighted_draws_that_agree_with_the_estimate(source):
    live = Filter(source=source, seed=1, particles=2000)
    assert live.particles()["state"] == {}
    last = live.update_many(readings_for(source, 40)).estimates[-1]
    drawn = live.particles()
    weights = drawn["weights"]
    assert len(weights) == live.plan["particles"] == 512 and weights.sum() == pytest.approx(1)
    assert 1 / (weights @ weights) == pytest.approx(last.ess)
    for name, values in drawn["params"].items():
        assert weights @ values == pytest.approx(last.params[name].mean)
    x = last.state["x"]
    assert weights @ drawn["state"]["x"] == pytest.approx(x.mean, abs=4 * x.sd / last.ess**0.5)


def test_a_reset_that_keeps_the_parameters_learns_from_both_series():
    first, second = level_readings(200), level_readings(300, seed=1)
    live = Filter(source=LEVEL, seed=1)
    live.update_many(first)
    live.reset(keep_params=True)
    last = live.update_many(second).estimates[-1]
    before, values, _ = level_posterior(first)
    lattice = np.log(before + 1e-300) - np.log(values["q"] * values["r"])
    assert_has_posterior(last, level_posterior(second, log_prior=lattice)[0], values)


def decay_posterior(series, rate):
    """The weights of `rate`, and of the last series' start beside it."""
    start, log_rate = np.linspace(2, 9, 1401), stats.lognorm.logpdf(rate, 0.5, scale=np.exp(-3))
    for readings in series:
        paths = np.exp(-rate[:, None] * np.arange(len(readings)))
        squares = start**2 * (paths**2).sum(1)[:, None] - 2 * start * (paths @ readings)[:, None]
        joint = log_rate[:, None] - squares / (2 * 0.3**2)
        log_rate = np.logaddexp.reduce(joint, axis=1)
    weights = np.exp(joint - joint.max())
    return weights / weights.sum(), start * paths[:, -1:]


def test_a_restart_draws_a_new_start_and_keeps_the_parameters():
    first = np.array(readings_for(DECAY, 60))
    second, rate = 1.6 * first[:20], np.linspace(0.02, 0.06, 401)
    live = Filter(source=DECAY, seed=1)
    live.update_many(first.tolist())
    live.reset(keep_params=True)
    last = live.update_many(second.tolist()).estimates[-1]
    weights, x = decay_posterior([first, second], rate)
    assert_has_posterior(last, weights.sum(axis=1), {"rate": rate})
    assert last.state["x"].mean == pytest.approx((weights * x).sum(), abs=0.2 * last.state["x"].sd)
    assert last.warnings == []


@pytest.mark.parametrize("source", [LEVEL, COUNTS, DECAY])
@pytest.mark.parametrize("holds", [False, True])
def test_a_late_reading_is_merged_as_if_it_had_come_in_order(source, holds):
    readings = [{"t": t, "y": y} for t, y in enumerate(readings_for(source, 30))]
    ends = []
    for order in (readings, [*readings[:2], *readings[3:], readings[2]]):
        live = Filter(source=source, seed=1, late="merge")
        batch = live.update_many(order[:2])
        if holds:
            live.adopt(dict.fromkeys(live.plan["parameters"], 0.05), batch.readings)
        ends.append([live.update(reading) for reading in order[2:]][-1])
    assert ends[0].state == ends[1].state and ends[0].params == ends[1].params


@pytest.mark.parametrize("source", [LEVEL, COUNTS, DECAY])
def test_adopted_values_are_held(source):
    live = Filter(source=source, seed=1)
    batch = live.update_many(readings_for(source, 30))
    values = {name: 1.3 * each.mean for name, each in batch.estimates[-1].params.items()}
    live.adopt(values, batch.readings)
    live, known = Filter.restore(live.snapshot()), Filter(source=source, params=values, seed=1)
    known = Filter(**known.config | {"filter": "grid"}) if source == COUNTS else known
    known.update_many(batch.readings)
    found, expected = live.update(2), known.update(2)
    assert {name: each.mean for name, each in found.params.items()} == pytest.approx(values)
    x = expected.state["x"]
    assert (found.state["x"].mean, found.state["x"].sd) == pytest.approx(
        (x.mean, x.sd), abs=0.1 * x.sd
    )
    assert found.loglik == pytest.approx(batch.estimates[-1].loglik + found.loglik_increment)


def test_adopted_draws_become_the_prior_of_what_follows():
    readings, random = level_readings(400), np.random.default_rng(0)
    live = Filter(source=LEVEL, seed=1)
    kept = live.update_many(readings[:150]).readings
    # These are not the posterior, so the answer shows that they were taken.
    draws = {"q": random.lognormal(-1, 0.1, 4000), "r": random.lognormal(0.5, 0.1, 4000)}
    live.adopt(draws, kept, fitted=100)
    last = Filter.restore(live.snapshot()).update_many(readings[150:]).estimates[-1]
    early, values, _ = level_posterior(readings[:100], log_prior=0.0)
    q, r = values["q"], values["r"]
    prior = stats.lognorm.logpdf(q, 0.1, scale=np.exp(-1)) + stats.lognorm.logpdf(
        r, 0.1, scale=np.exp(0.5)
    )
    weights = level_posterior(readings, log_prior=prior - np.log(early / (q * r) + 1e-300))[0]
    assert_has_posterior(last, weights, values, error=0.2)
    assert live.plan["learning"] == "replay"


def test_adopted_draws_leave_the_start_to_the_readings():
    readings, rate = readings_for(DECAY, 50), np.linspace(0.02, 0.06, 401)
    weights, x = decay_posterior([np.array(readings)], rate)
    live = Filter(source=DECAY, seed=1)
    kept = live.update_many(readings).readings
    live.adopt({"rate": np.random.default_rng(0).choice(rate, 4000, p=weights.sum(axis=1))}, kept)
    found = live.forecast(1, dt=1e-9)[0]["state"]["x"]
    sd = np.sqrt((weights * (x - (weights * x).sum()) ** 2).sum())
    assert (found["mean"], found["sd"]) == pytest.approx(((weights * x).sum(), sd), abs=0.1 * sd)


def test_the_work_limit_accepts_what_the_cheaper_learner_would():
    readings = readings_for(COUNTS, 20)
    limit = 20 * 1.01 * Filter(source=COUNTS, filter="guided").cost
    assert Filter(source=COUNTS).cost * 20 > 5 * limit
    assert len(Filter(source=COUNTS).update_many(readings, max_work=limit).estimates) == 20
    for config, most in (({"learning": "replay"}, limit), ({}, limit / 2)):
        with pytest.raises(WorkLimitError):
            Filter(source=COUNTS, **config).update_many(readings, max_work=most)


@pytest.mark.parametrize(
    ("source", "settings", "applies", "reason"),
    [
        (COUNTS + "; init z = 0; state z ~ normal(prev(z), 1)", {}, False, "both continuous"),
        (COUNTS, {"lag": 2}, False, "cannot keep a `lag`"),
        (COUNTS, {"moves": 1}, False, "`moves` draws the states"),
        (LEVEL, {"filter": "bootstrap"}, False, "draws 'x'"),
        (LEVEL, {"particles": 10}, False, "at least 20 particles"),
        (LEVEL + "; param k ~ poisson(2)", {}, False, "'k' is discrete"),
        (DECAY, {"forgetting": 0.99}, False, "would forget a state's start"),
        (LEVEL, {"discount": 0.9}, True, "`discount` is set"),
        ("param m ~ normal(0, 1); observe y ~ normal(m, 1)", {}, True, "exact already"),
        (COUNTS.replace("normal(1 +", "von_mises(1 +"), {}, True, "`von_mises` transition"),
        (COUNTS.replace("exp(x)", "where(x > 0, 5, 1)"), {}, True, "a density jumps"),
        (
            COUNTS.replace("normal(1 +", "laplace(1 +"),
            {},
            True,
            "would cost about 600 times as much",
        ),
    ],
)
def test_where_auto_passes_it_over_the_plan_says_why(source, settings, applies, reason):
    plan = Filter(source=source, **settings).plan
    assert plan["learning"] != "replay" and reason in plan["reasons"][-1]
    if applies:
        assert Filter(source=source, learning="replay", **settings).plan["learning"] == "replay"
    else:
        with pytest.raises(ConfigError, match=reason):
            Filter(source=source, learning="replay", **settings)


def test_a_discount_is_said_to_have_no_effect_only_if_the_plan_is_the_same_without_it():
    for source in (COUNTS, "param m ~ normal(0, 1); observe y ~ normal(m, 1)"):
        plan, without = (Filter(source=source, discount=each).plan for each in (0.9, None))
        said = " ".join(plan["reasons"])
        assert plan["learning"] == "storvik"
        assert ("has no effect" in said) == (without["learning"] == "storvik")
        assert ("`discount` is set" in said) == (without["learning"] == "replay")


def test_with_nothing_to_learn_a_sampled_state_keeps_its_particles():
    plan = Filter(source=COUNTS, params={"q": 0.1}).plan
    assert (plan["filter"], plan["learning"], plan["particles"]) == ("guided", "none", 1000)


@pytest.mark.parametrize("dimensions", [1, 3, 10])
@pytest.mark.parametrize("is_brief", [False, True])
def test_a_proposal_reports_the_density_that_it_draws_from(dimensions, is_brief):
    """Weights against a known normal average 1, and give that normal's variance."""
    random = np.random.default_rng(0)
    means = np.outer([0, 0.5], np.ones(dimensions))
    mixture = Mixture(np.array([0.7, 0.3]), means, np.multiply.outer([1, 2], np.eye(dimensions)))
    points, log_density = mixture.propose(2**14, random, is_brief)
    weights = np.exp(stats.norm.logpdf(points).sum(axis=1) - log_density)
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert (weights @ points**2 / weights.sum()) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("law", [stats.norm(-3, 2), stats.lognorm(4), stats.beta(20, 1.5)])
def test_smoothed_quantiles_of_few_points_are_nearer_than_plain_ones(law):
    errors = []
    for seed in range(40):
        # One of 64 points in each stratum of a normal that is half as wide again as the target.
        random = np.random.default_rng(seed)
        z = 1.5 * stats.norm.ppf((np.arange(64) + random.random(64)) / 64)
        weights = stats.norm.pdf(z) / stats.norm.pdf(z, scale=1.5)
        values, weights = law.ppf(stats.norm.cdf(z)), weights / weights.sum()
        plain = np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
        found = [smoothed_quantiles(weights, values, LEVELS), plain]
        errors.append(stats.norm.ppf(law.cdf(found)) - stats.norm.ppf(LEVELS))
    smoothed, plain = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert smoothed < min(plain, 0.04)
