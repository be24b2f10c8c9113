"""The sizes that a filter foretells, against what tracemalloc and the JSON then show."""

import json
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from smc_core import Filter, ObservationError, WorkLimitError, sizes
from smc_core.engine import workspace

LEVEL = "init x ~ normal(0, 1); state x ~ normal(prev(x), s); observe y ~ normal(x, 1); input s = 1"
LEVELS = [n / 100 for n in range(1, 100)]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """A batch of some hundreds of readings is then computed in many parts."""
    monkeypatch.setattr(sizes, "CHUNK_BYTES", 2**15)


def traced(call):
    """The bytes that are left and the most at once, on a thread that has no scratch yet."""
    workspace._SPARE.clear()
    tracemalloc.start()
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(call).result()
            return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "settings",
    [
        {"lag": 30},
        {"quantiles": [0.5], "filter": "auxiliary"},
        {"late": "merge", "lag": 3},
        {"source": LEVEL.replace("input s = 1", "param s ~ gamma(2, 2)"), "learning": "liu_west"},
        {
            "source": LEVEL.replace("input s = 1", "param s ~ gamma(2, 2)"),
            "filter": "grid",
            "particles": 1000,
        },
    ],
)
def test_peak_bytes_covers_steps_batches_forecasts_and_snapshots(settings):
    config = {"source": LEVEL, "filter": "bootstrap", "particles": 25_000, "seed": 1} | settings
    Filter(**config | {"particles": 100}).update_many([0, 3, 0])  # compiles the programs

    def use():
        stream = Filter(**config)
        stream.update(0)
        stream.update_many([3, 0] * 10)
        stream.forecast(2)
        data = stream.snapshot()
        del stream
        Filter.restore(data).update(1)

    assert 0.25 < traced(use)[1] / Filter(**config).peak_bytes < 1


def test_a_filter_too_large_to_run_says_so_before_it_is():
    stream = Filter(model="stochastic_volatility", particles=1_000_000, lag=100)
    assert stream.nbytes < 2**30 and stream.peak_bytes > 2**32


def test_threads_share_one_large_block_of_scratch():
    stream = Filter(source=LEVEL, filter="bootstrap", particles=20_000, lag=100)
    stream.update_many([0, 3, 0])
    pools = [ThreadPoolExecutor(1) for _ in range(3)]
    left, _ = traced(lambda: [pool.submit(stream.update, 0).result() for pool in pools])
    for pool in pools:
        pool.shutdown()
    assert 3 < left / stream.nbytes < 4


@pytest.mark.parametrize("settings", [{}, {"late": "merge"}, {"filter": "bootstrap"}])
def test_keep_drops_estimates_and_changes_nothing_else(settings):
    config = {"source": LEVEL, "quantiles": LEVELS, "particles": 20, "seed": 1} | settings
    readings = [{"t": t, "y": 1e300 if t % 50 == 7 else t % 3} for t in range(130)]
    readings[9]["t"], readings[120]["s"] = 3.5, -1
    whole, kept = Filter(**config), Filter(**config)
    every = whole.update_many(readings, on_error="skip")
    batch = kept.update_many(readings, on_error="skip", keep=2)
    dropped = every.estimates[:-2]
    assert kept.snapshot() == whole.snapshot() and batch.readings == every.readings
    assert [index for index, _ in batch.rejected] == [9, 120][bool(settings.get("late")) :]
    assert [e.to_dict() for e in batch.estimates] == [e.to_dict() for e in every.estimates[-2:]]
    assert batch.dropped.count == len(dropped)
    assert batch.dropped.resamplings == sum(each.resampled for each in dropped)
    assert batch.dropped.warnings == Counter(w["code"] for e in dropped for w in e.warnings)
    assert batch.dropped.merged == [10] * ("late" in settings)


def test_a_failure_far_into_a_batch_is_named_and_undoes_it_all():
    stream = Filter(source=LEVEL, quantiles=LEVELS)
    with pytest.raises(ObservationError) as raised:
        stream.update_many([0] * 200 + [{"y": 0, "s": -1}], keep=0)
    assert (raised.value.details["index"], stream.seq) == (200, 0)
    with pytest.raises(ValueError, match="keep is a whole number"):
        stream.update_many([0], keep=-1)


def test_batch_bytes_covers_a_batch():
    stream, readings = Filter(source=LEVEL, quantiles=LEVELS), [1.5] * 600
    stream.update_many([0, 0])
    peaks = [traced(lambda n=n: stream.update_many(readings, keep=n))[1] for n in (1, None)]
    assert peaks[0] < stream.batch_bytes(600, 1) < peaks[1] < stream.batch_bytes(600)


def test_the_json_is_no_longer_than_foretold():
    stream = Filter(source=LEVEL + "; report big = x * 1e-200", quantiles=LEVELS, lag=1)
    estimate = stream.update_many([0.3, 0.4]).estimates[-1].to_dict()
    assert 0.6 < len(json.dumps(estimate, separators=(",", ":"))) / stream.estimate_bytes < 1
    forecast, steps = stream.forecast(50), stream.iter_forecast(50)
    assert 0.6 < len(json.dumps(forecast, separators=(",", ":"))) / stream.forecast_bytes(50) < 1
    stream.update(9)
    assert list(steps) == forecast


def test_ibis_refuses_an_outlier_that_needs_too_much_work_but_no_ordinary_reading():
    source = "param v ~ inv_gamma(2, 1); observe y ~ normal(1, sqrt(v))"
    stream = Filter(source=source, learning="ibis", ess_threshold=1, particles=200, seed=1)
    readings = np.random.default_rng(1).normal(1, 1, 40).tolist()
    stream.update_many(readings)
    before, limit = stream.snapshot(), 1.01 * stream.cost
    with pytest.raises(WorkLimitError, match="rule such values out with `valid`"):
        stream.update_many([9999], max_work=limit)
    assert stream.snapshot() == before
    assert stream.update_many([1.5], max_work=limit).estimates[0].resampled
    assert stream.update_many([9999], max_work=1).estimates[0].params["v"].mean > 1e6
