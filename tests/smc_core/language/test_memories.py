import numpy as np
import pytest
from scipy import stats

from smc_core import Filter

LAST = "memory last = 0; update last = y; memory started = 0; update started = 1\n"
READINGS = [1.0, 1.4, 0.3, -0.8, -1.5, -0.2, 0.9, 1.7]


def reported(stream, observation, name):
    return stream.update(observation).state[name].mean


def test_updates_run_together_and_reports_see_their_results():
    stream = Filter(
        source=LAST + "memory older = -1; update older = last; observe y ~ normal(last, 1)\n"
        "report gap = last - older; report belief ~ normal(last, t)",
        seed=1,
        quantiles=[0.9],
    )
    stream.update(5.0)
    estimate = stream.update(7.0)
    assert estimate.observed["y"].predicted == 5
    assert set(estimate.state) == {"gap", "belief"}
    assert estimate.state["gap"].mean == 2
    assert (estimate.state["belief"].mean, estimate.state["belief"].sd) == (7, 2)
    assert estimate.state["belief"].quantiles["0.9"] == pytest.approx(stats.norm.ppf(0.9, 7, 2))
    assert stats.kstest(stream.particles()["state"]["belief"], "norm", (7, 2)).statistic < 0.06


def test_an_update_waits_for_what_it_reads_and_for_a_finite_result():
    stream = Filter(
        source="memory n = 0; update n = n + 1; memory m = 5; update m = where(y < 9, 1 / y, 0)\n"
        "observe y ~ normal(0, 1); observe z ~ normal(0, 1); report both = 10 * n + m",
        step=1,
    )
    assert reported(stream, {}, "both") == 5
    assert reported(stream, {"z": 1}, "both") == 15
    assert reported(stream, {"y": 0}, "both") == 25
    assert reported(stream, {"y": 1e30}, "both") == 25
    assert reported(stream, {"t": 50, "y": 0.5}, "both") == 32
    assert reported(stream, {"t": 50, "y": 1}, "both") == 41


def test_memories_start_again_with_the_state():
    source = "memory n = 10; update n = n + 1; observe y ~ normal(n, 1); report count = n"
    stream = Filter(source=source, step=1, max_transitions=5)
    assert [reported(stream, {"t": t, "y": 0}, "count") for t in (1, 2, 20, 21)] == [11, 12] * 2
    stream.reset(keep_params=True)
    estimate = stream.update(0.0)
    assert (estimate.observed["y"].predicted, estimate.state["count"].mean) == (10, 11)


def test_a_reading_under_a_false_condition_has_no_weight():
    source = LAST + "observe y ~ when(started, normal(last, 2))"
    stream = Filter(source=source, tail_probability=True)
    first, second = stream.update(1e9), stream.update(1e9 + 3)
    assert (first.loglik, first.warnings) == (0, [])
    assert (first.observed["y"].sd, first.observed["y"].tail_probability) == (None, None)
    assert second.loglik == pytest.approx(stats.norm.logpdf(3, 0, 2))
    assert second.observed["y"].tail_probability == pytest.approx(2 * stats.norm.sf(1.5))


@pytest.mark.parametrize(
    ("law", "learning"),
    [
        *[("normal(a * last, 1)", learning) for learning in ("auto", "storvik", "direct", "ibis")],
        *[("when(started, normal(a * last, 1))", learning) for learning in ("auto", "liu_west")],
    ],
)
def test_an_autoregression_on_the_readings_has_its_exact_posterior(law, learning):
    source = f"{LAST}param a ~ normal(0, 1); observe y ~ {law}"
    stream = Filter(source=source, learning=learning, particles=20_000, seed=1)
    found = stream.update_many(READINGS).estimates[-1].params["a"]
    x, y = np.array(READINGS[:-1]), np.array(READINGS[1:])
    variance = 1 / (1 + x @ x)
    assert found.mean == pytest.approx(variance * x @ y, abs=0.015)
    assert found.sd == pytest.approx(np.sqrt(variance), rel=0.04)


@pytest.mark.parametrize(
    "method",
    [
        {"filter": "kalman"},
        {"filter": "bootstrap"},
        {"filter": "guided"},
        {"filter": "auxiliary"},
        {"filter": "bootstrap", "moves": 2, "ess_threshold": 1},
    ],
)
def test_every_filter_treats_a_memory_as_the_input_that_it_could_have_been(method):
    model = "init x ~ normal(last, 1); state x ~ normal(prev(x) / 2 + last, 1)\n"
    model += "observe y ~ normal(x - last / 3, 1)\n"
    remembering = Filter(source=model + LAST, seed=1, **method)
    told = Filter(source=model + "input last", seed=1, **method)
    for last, reading in zip([0, *READINGS], READINGS, strict=False):
        remembering = Filter.restore(remembering.snapshot())
        found, expected = remembering.update(reading), told.update({"y": reading, "last": last})
        assert found.state["x"].mean == pytest.approx(expected.state["x"].mean, abs=1e-9)
        assert found.loglik == pytest.approx(expected.loglik, abs=1e-9)
