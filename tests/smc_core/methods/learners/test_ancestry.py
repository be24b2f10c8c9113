"""Where states are sampled, `parameters_collapsed` comes before a wrong estimate does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from smc_core import Filter, SnapshotError, snapshot
from smc_core.graph.nodes import symbol
from smc_core.graph.program import evaluate
from smc_core.language import read_model
from smc_core.methods.analysis.drawn_starts import drawn_starts
from smc_core.methods.learners import ancestry
from tests.support.sampled import cases, posterior
from tests.support.sampled.judging import judge

pytestmark = pytest.mark.untraced


def shortened(name, size):
    return (cases.TUNING | cases.HELD_OUT)[name](np.random.default_rng(0), size=size)


def messages(estimates):
    """Each estimate's message for `parameters_collapsed`, or an empty one."""
    warnings = [{w["code"]: w["message"] for w in each.warnings} for each in estimates]
    return [each.get("parameters_collapsed", "") for each in warnings]


def streamed(readings, **config):
    return messages(Filter(**{"seed": 0} | config).update_many(list(readings)).estimates)


def test_the_quadrature_gives_a_conjugate_posterior_after_every_reading():
    y = np.random.default_rng(0).normal(size=300)
    axes = {"r": posterior.Axis(stats.invgamma(3, 0, 2), "log", 0.01, 1, 500)}
    found = posterior.quantiles(axes, lambda r: posterior.kalman(y, 0, 0, r, 0), 81)["r"]
    exact = stats.invgamma(3 + np.arange(1, 301)[:, None] / 2, 0, 2 + np.cumsum(y**2)[:, None] / 2)
    assert found == pytest.approx(exact.ppf(posterior.LEVELS), rel=0.005)


@given(st.integers(1, 1500), st.integers(1, 1500), st.integers(0, 2**32))
@settings(max_examples=30, deadline=None, derandomize=True)
def test_thinning_is_that_of_the_families_weights(size, count, seed):
    random = np.random.default_rng(seed)
    weights, labels = random.exponential(size=size), np.sort(random.integers(count, size=size))
    shares = np.bincount(labels, weights) / weights.sum()
    (found,) = evaluate([ancestry.thinning(symbol("w"), symbol("a"))], {"w": weights, "a": labels})
    signs = ancestry.FEWEST_ANCESTORS * shares @ shares, shares.max() / ancestry.LARGEST_FAMILY
    assert found[0] == pytest.approx(max(signs))


@pytest.mark.parametrize(
    "name",
    [
        "level, Storvik, priors 100 times low",
        "level, Liu-West, an outlier",
        "level, Liu-West, vague priors",
        "level, Liu-West, seldom resampled",
        "trend, Storvik",
        "four chains",
        "long tail, Liu-West",
        "two modes",
        "counts beside a Kalman state",
        "epidemic",
    ],
)
def test_no_estimate_is_wrong_without_a_warning(name):
    case = shortened(name, 120)
    exact = case.exact()
    runs = [
        judge(case, exact, particles=particles, seed=seed)
        for particles, seeds in ((50, 2), (400, 6), (3000, 2))
        for seed in range(seeds)
    ]
    assert not any(run.missed.any() for run in runs)
    assert any(run.wrong.any() for run in runs[2:])


@pytest.mark.parametrize("name", ["level, Storvik", "level, blocks", "two series of counts"])
def test_a_short_stream_with_enough_particles_is_right_and_quiet(name):
    case = shortened(name, 30)
    run = judge(case, case.exact(), particles=40_000, seed=0)
    assert not run.wrong.any()
    assert not run.warned.any()


def test_jitter_warns_of_a_bias_that_many_particles_do_not_remove():
    case = cases.case_named("epidemic")
    case.readings["y"] = case.readings["y"][:60]
    exact = case.exact(0.6)
    run = judge(case, exact, 60, particles=50_000, seed=0)
    assert run.wrong.any()
    assert not run.missed.any()
    assert "jittered" in streamed(case.readings["y"][:40], source=case.source, particles=20_000)[-1]


LEVEL = shortened("level, Storvik", 60)
LEVEL_CONFIG = {"source": LEVEL.source, "filter": "bootstrap", "seed": 0}
Y = LEVEL.readings["y"].tolist()


def test_the_check_changes_no_estimate_and_a_learner_asked_for_by_name_goes_without():
    auto, named = (Filter(**LEVEL_CONFIG, learning=each).run(Y) for each in ("auto", "storvik"))
    assert "parameters_collapsed" in auto.pop("warnings")[30]
    assert not any(named.pop("warnings")[:31])
    np.testing.assert_equal(auto, named)


@pytest.mark.parametrize("options", [{}, {"moves": 1}, {"forgetting": 0.97}], ids=str)
def test_the_warning_is_the_same_singly_and_across_a_snapshot(options):
    config = LEVEL_CONFIG | {"particles": 4000} | options
    stream, found = Filter(**config), []
    for reading in Y:
        found.append(stream.update(reading))
        stream = Filter.restore(stream.snapshot())
    assert messages(found) == streamed(Y, **config)
    assert len(set(messages(found))) > 1


@pytest.mark.parametrize("options", [{}, {"moves": 1}], ids=str)
def test_a_snapshot_with_no_ancestors_goes_on_with_the_same_numbers(options):
    named = Filter(**LEVEL_CONFIG, **options, learning="storvik")
    named.update_many(Y[:40])
    header, arrays = snapshot.decode(named.snapshot())
    header["config"]["learning"] = "auto"
    restored = Filter.restore(snapshot.encode(header, arrays))
    new, old = restored.update(Y[40]), named.update(Y[40])
    assert new.params == old.params
    assert "descend from too few" in messages([new])[0]
    del arrays["q"]
    with pytest.raises(SnapshotError, match="lacks 'q'"):
        Filter.restore(snapshot.encode(header, arrays))


def test_with_forgetting_an_outliers_warning_passes():
    readings = np.random.default_rng(0).normal(size=100)
    readings[10] = 12
    config = LEVEL_CONFIG | {"particles": 20_000}
    lasting, passing = (streamed(readings, **config, forgetting=each) for each in (1, 0.8))
    assert not passing[9]
    assert passing[10]
    assert not passing[-1]
    assert all(lasting[10:])


WALK = "init w ~ normal(0, 1); state w ~ laplace(prev(w), 1); observe y ~ normal(w + x, 1)"


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("init x ~ normal(0, 1); state x = prev(x) + 1", ("x",)),
        ("init x = 0; state x = prev(v); init v ~ uniform(0, 1); state v = 1", ()),
        ("init x = 2 * w; state x = prev(x)", ("x",)),
        ("init x = 0; state x = prev(v); init v ~ uniform(0, 1); state v = -prev(x)", ("x", "v")),
        ("init x = 1; state x = prev(x)", ()),
        ("param a ~ normal(0, 1); init x = a; state x = prev(x)", ()),
        ("init x ~ normal(0, 1); state x = t", ()),
        ("init x ~ normal(0, 1); state x = prev(x) + prev(w)", ()),
        ("init x ~ normal(0, 1); let e ~ normal(0, 1); state x = prev(x) + e", ()),
    ],
)
def test_which_states_keep_a_drawn_start(text, found):
    assert drawn_starts(read_model(f"{text}; {WALK}", {}, {})) == found


OFFSET = "init x ~ normal(0, 1); state x = prev(x); observe y ~ normal(x, 1)"
BESIDE = "; init w ~ normal(0, 1); state w ~ laplace(0, 1); observe z ~ normal(w, 1)"


@pytest.mark.parametrize(
    ("source", "options"),
    [(OFFSET, {}), (OFFSET + BESIDE, {}), (OFFSET + BESIDE, {"moves": 1})],
    ids=["alone", "beside a sampled state", "with moves"],
)
def test_a_start_warns_before_it_is_wrong(source, options):
    random = np.random.default_rng(0)
    data = {"y": random.normal(2, 1, 400)} | (
        {"z": random.normal(size=400)} if "z" in source else {}
    )
    counts = np.arange(2, 402)
    mean, sd = np.cumsum(data["y"]) / counts, counts**-0.5
    wrong = 0
    for seed, particles in enumerate([100, 300, 1000, 1000, 5000]):
        config = {"filter": "bootstrap", "particles": particles, "seed": seed} | options
        found = Filter(source=source, **config).run(data)
        off = (abs(found["state.x.mean"] - mean) > 0.5 * sd) | (found["state.x.sd"] < 0.7 * sd)
        assert all("parameters_collapsed" in codes for codes in found["warnings"][off])
        wrong += off.sum()
    assert wrong
    assert not found["warnings"][0]


def test_a_start_that_is_drawn_again_or_integrated_out_does_not_warn():
    stream = Filter(source=OFFSET, filter="bootstrap", seed=0)
    assert "random start" in messages(stream.update_many([3.0] * 50).estimates)[-1]
    stream.reset(keep_params=True)
    assert not stream.update(0.0).warnings
    beside = Filter(source=OFFSET + BESIDE, seed=0)
    assert beside.plan["filter"] == "rao_blackwell"
    assert not any(messages(beside.update_many([{"y": 3, "z": 0}] * 200).estimates))


def test_a_start_and_a_parameter_each_have_their_say():
    source = "param r ~ inv_gamma(3, 2); " + OFFSET.replace("x, 1", "x, sqrt(r)") + BESIDE
    config = {"source": source, "filter": "bootstrap"}
    readings = [{"y": y, "z": 0} for y in Y]
    assert "random start" not in streamed(readings, **config, learning="storvik")[-1]
    last = streamed(readings, **config)[-1]
    assert "learned parameters" in last
    assert "random start" in last
