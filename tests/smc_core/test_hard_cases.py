"""Interruptions, absurd readings, vague priors and huge models."""

import sys

import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError, Filter


def level(prior="inv_gamma(2, 2)", reading="normal(x, sqrt(r))"):
    return (
        f"param q ~ {prior}; param r ~ {prior}; init x ~ normal(0, 10)\n"
        f"state x ~ normal(prev(x), sqrt(q * dt)); observe y ~ {reading}"
    )


def walk(size):
    random = np.random.default_rng(0)
    return (np.cumsum(random.normal(0, 1, size)) + random.normal(0, 2, size)).tolist()


def codes(*estimates):
    return {warning["code"] for estimate in estimates for warning in estimate.warnings}


def interrupted(call, after):
    """Raise Ctrl-C where Python would: as a function starts, or as a compiled one returns."""
    left = [after]

    def hook(frame, event, argument):
        if event in ("call", "c_return"):
            left[0] -= 1
            if left[0] == 0:
                raise KeyboardInterrupt

    try:
        sys.setprofile(hook)
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


@pytest.mark.parametrize("settings", [{}, {"lag": 2}, {"learning": "ibis", "ess_threshold": 0}])
@pytest.mark.parametrize("size", [None, 1, 3])
def test_an_interrupted_call_is_applied_whole_or_not_at_all(settings, size):
    readings, config = walk(7), {"source": level(), "particles": 30, "seed": 1, **settings}

    def started():
        f = Filter(**config)
        f.update(0.5)
        f.reset(keep_params=True)
        f.update_many(readings[:1])
        f.update(readings[1])
        return f

    expected = started().update_many(readings[2:]).estimates[-1].to_dict()
    for after in range(1, 1000):
        f = started()

        def call(f=f):
            return f.update_many(readings[2 : 2 + size]) if size else f.update(readings[2])

        stopped = interrupted(call, after)
        assert f.seq in (2, 2 + (size or 1))
        assert f.update_many(readings[f.seq :]).estimates[-1].to_dict() == expected, after
        if not stopped:
            break
    assert 5 < after < 999


@pytest.mark.parametrize(
    ("reading", "settings"),
    [
        ("student_t(2 + q, x, sqrt(r))", {}),
        ("student_t(4, x, sqrt(r))", {"block": 2}),
        ("student_t(4, x, sqrt(r))", {"learning": "score"}),
        ("mixture(0.9, normal(x, sqrt(r)), 0.1, student_t(1, x, 10))", {}),
        ("mixture(0.9, laplace(x, r), 0.1, student_t(1, x, 10))", {"filter": "auxiliary"}),
        ("lognormal(x, sqrt(r))", {"learning": "storvik"}),
        ("inv_gamma(1 + r, exp(x))", {}),
    ],
)
def test_an_absurd_reading_is_missing_under_heavy_tails_too(reading, settings):
    def run(middle):
        f = Filter(source=level(reading=reading), particles=100, seed=1, **settings)
        return f.update_many([1.0, 2.0, 1.5, middle, 2.5]).estimates

    expected = run(None)[-1].to_dict()
    for absurd in (3.4e38, 1e300):
        estimates = run(absurd)
        assert "impossible_observation" in codes(estimates[3])
        assert estimates[-1].to_dict() == expected


def test_a_far_outlier_keeps_its_density_and_so_does_a_modelled_sentinel():
    law = "mixture(9, student_t(2, 1, 3), 1, normal(3.4e38, 1e30))"
    f = Filter(source=f"observe y ~ {law}")
    for value in (2.0, 1e15, 3.4e38):
        parts = stats.t.logpdf(value, 2, 1, 3), stats.norm.logpdf(value, 3.4e38, 1e30)
        expected = special.logsumexp(parts, b=[0.9, 0.1])
        assert f.update(value).loglik_increment == pytest.approx(expected, rel=1e-10)


def test_a_vague_coefficient_does_not_make_ordinary_readings_impossible():
    f = Filter(source="param m ~ normal(0, 1e12); observe y ~ normal(m, 1)", seed=1)
    first, second, absurd = f.update_many([4.0, 6.0, 1e30]).estimates
    assert not codes(first, second) and codes(absurd) == {"impossible_observation"}
    assert first.loglik == pytest.approx(stats.norm.logpdf(4, 0, 1e12), abs=1e-6)
    assert second.loglik_increment == pytest.approx(stats.norm.logpdf(6, 4, 2**0.5), abs=0.1)


def on_a_grid(readings, log_prior):
    """The local level's q and r on a grid of their logarithms, and each point's log density."""
    q, r = np.exp(np.meshgrid(*[np.linspace(-4, 3, 200)] * 2))
    mean, variance, density = 0.0, 100.0 - q, log_prior(q) + log_prior(r)
    for value in readings:
        variance = variance + q
        density += stats.norm.logpdf(value, mean, np.sqrt(variance + r))
        gain = variance / (variance + r)
        mean, variance = mean + gain * (value - mean), gain * r
    return {"q": q, "r": r}, density


def test_the_default_finds_the_posterior_under_a_vague_prior():
    readings = walk(100)
    grid, density = on_a_grid(readings, lambda v: -0.001 * np.log(v) - 0.001 / v)
    weights = special.softmax(density)
    f = Filter(source=level("inv_gamma(0.001, 0.001)"), particles=500, seed=1)
    for name, found in f.update_many(readings).estimates[-1].params.items():
        mean = np.sum(weights * grid[name])
        sd = np.sqrt(np.sum(weights * (grid[name] - mean) ** 2))
        assert (found.mean, found.sd) == pytest.approx((mean, sd), abs=0.25 * sd)


@pytest.mark.parametrize("learning", ["score", "online_em"])
@pytest.mark.parametrize("prior", ["inv_gamma(0.001, 0.001)", "gamma(0.001, 0.001)"])
def test_a_point_learner_starts_somewhere_sensible_under_a_vague_prior(learning, prior):
    f = Filter(source=level(prior), learning=learning, particles=200, seed=1)
    estimates = f.update_many(walk(3000)).estimates
    found = estimates[-1].params
    assert (found["q"].mean, found["r"].mean) == pytest.approx((1, 4), rel=0.25)
    assert "not_converged" not in codes(*estimates[1000:])


@pytest.mark.parametrize("learning", ["score", "online_em"])
def test_a_point_learner_that_is_far_from_the_maximum_says_so(learning):
    f = Filter(source=level("lognormal(40, 10)"), learning=learning, particles=100, seed=1)
    last = f.update_many(walk(300)).estimates[-1]
    assert last.params["r"].mean > 100 and "not_converged" in codes(last)


def test_online_em_says_why_it_withholds_an_estimate():
    source = "param m ~ normal(1e9, 10); observe y ~ normal(m, 1)"
    last = Filter(source=source, learning="online_em").update_many([1e9] * 30).estimates[-1]
    assert last.params["m"].mean is None and "not_converged" in codes(last)


@pytest.mark.parametrize(
    "source",
    [
        "param m ~ gamma(1, 1); observe y ~ poisson(m)",
        "param m ~ beta(1, 1); observe y ~ bernoulli(m)",
    ],
)
def test_score_learns_the_rate_of_a_rare_event(source):
    events = (np.random.default_rng(0).random(10_000) < 0.01) * 1.0
    found = Filter(source=source, learning="score", seed=1).update_many(events.tolist())
    standard_error = np.sqrt(events.sum()) / events.size
    assert found.estimates[-1].params["m"].mean == pytest.approx(
        events.mean(), abs=2 * standard_error
    )


def test_liu_west_keeps_the_spreads_where_some_particles_know_the_state_exactly():
    source = """
    param a ~ normal(0.5, 0.3); init x = 0
    state x ~ mixture(1, bernoulli(0), 1, normal(a * prev(x), 1))
    observe y ~ normal(x, 0.7)
    """
    readings = [None, 1.4, 1.2, -0.5, 1.0, 2.0]
    # Every path of choices, on a grid of `a`.
    a = np.linspace(-1.5, 2.5, 401)
    paths = [(stats.norm.pdf(a, 0.5, 0.3) * 0.01, 0 * a, 0 * a)]
    for value in readings[1:]:
        branches = [(w, 0 * m, 0 * v) for w, m, v in paths]
        branches += [(w, a * m, a * a * v + 1) for w, m, v in paths]
        paths = []
        for w, m, v in branches:
            gain, density = v / (v + 0.49), stats.norm.pdf(value, m, np.sqrt(v + 0.49))
            paths.append((w * density / 2, m + gain * (value - m), gain * 0.49))
    exact = np.log(sum(w.sum() for w, _, _ in paths))
    filters = [Filter(source=source, ess_threshold=1, seed=seed) for seed in range(40)]
    assert (filters[0].plan["filter"], filters[0].plan["learning"]) == ("rao_blackwell", "liu_west")
    found = [f.update_many(readings).estimates[-1].loglik for f in filters]
    assert np.mean(found) == pytest.approx(exact, abs=4 * stats.sem(found))
    assert np.std(found) < 0.05


def test_one_particle_runs_and_warns_unless_it_is_exact():
    f = Filter(source=level(), particles=1, forgetting=0.9, seed=1)
    assert all("degenerate" in codes(each) for each in f.update_many(walk(3)).estimates)
    known = Filter(source=level(), params={"q": 1, "r": 4}, particles=1)
    assert not codes(*known.update_many(walk(3)).estimates)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"discount": 0.9, "learning": "storvik"}, "discount"),
        ({"forgetting": 0.9, "params": {"q": 1, "r": 1}}, "forgetting"),
        ({"learning": "score", "params": {"q": 1, "r": 1}}, "learning"),
        ({"discount": 0.9, "forgetting": 0.9, "learning": "liu_west"}, None),
    ],
)
def test_the_plan_names_a_setting_that_has_no_effect(settings, key):
    reasons = Filter(source=level(), **settings).plan["reasons"]
    assert [each.split("`")[1] for each in reasons if "no effect" in each] == [key] * bool(key)


def test_what_is_too_large_is_refused_when_the_filter_is_made(monkeypatch):
    states = "".join(f"init x{i} = 0; state x{i} ~ laplace(prev(x{i}), 1)\n" for i in range(60))
    terms = " + ".join(f"b{i} * sin({i + 1} * t)" for i in range(30))
    priors = "".join(f"param b{i} ~ laplace(0, 1)\n" for i in range(30))
    # Its step is short, and only its resampling is over this limit.
    monkeypatch.setattr("smc_core.engine.programs.MAX_NODES", 20_000)
    for config in (
        {"source": states + "observe y ~ normal(x0, 1)", "lag": 1000},
        {"source": level(), "filter": "bootstrap", "lag": 100, "particles": 10**7},
        {"source": f"{priors}observe y ~ normal({terms}, 1)", "learning": "liu_west"},
    ):
        with pytest.raises(ConfigError) as refusal:
            Filter(**config)
        assert refusal.value.code == "model_too_large"
