"""`run` gives what the same readings give one at a time: numbers, warnings, errors and state."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from smc_core import Filter, FilterError, sizes
from smc_core.columns import columns_one_by_one
from smc_core.readings import table
from smc_core.readings.series import Series

WALK = "init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(dt))\n"
LEARNED = f"param r ~ inv_gamma(3, 2)\n{WALK}observe y ~ normal(x, sqrt(r))"
MODELS = {
    "exact": {"source": f"{WALK}observe y ~ normal(x + sin(t), 1)"},
    "inputs": {
        "source": f"input u; input w = 2\n{WALK}observe y ~ normal(x + u, w)\n"
        "observe n ~ poisson(3)",
        "quantiles": [0.1, 0.5],
        "tail_probability": True,
    },
    "arrays": {
        "source": f"input u[2] = 1\n{WALK}observe y[2] ~ cauchy(x + u, 1); factor -x^2 / 99\n"
        "observe z ~ normal(y[0], 1); total c = x; report root = sqrt(x)"
    },
    "angles": {"source": f"{WALK}angle x; observe y ~ von_mises(x, 2); observe z ~ normal(x, 1)"},
    "ode": {"source": "init x ~ uniform(1, 2); ode x = 1 - x^2; observe y ~ normal(log(x), 1)"},
}
LEARNERS = ["replay", "ibis", "storvik", "liu_west", "random_walk", "score", "online_em", "direct"]
OTHERS = {name: {"source": LEARNED, "learning": name} for name in LEARNERS} | {
    "grid": {"source": f"{WALK}observe y ~ student_t(4, x, 1)", "filter": "grid"},
    "auxiliary": {"source": f"{WALK}observe y ~ student_t(4, x, 1)", "filter": "auxiliary"},
    "change points": {"model": "change_points"},
    "cadence": {"model": "local_level"},
}
FAULTS = [np.inf, -1.5, 1e30, 85, "7", True, None, 10**400, [1.0]]
DAY = np.datetime64("2026-03-01", "ns")


def times(random, count, kind, start):
    """A column `t` with even, uneven, long and empty gaps, or None."""
    gaps = random.choice([0, 1, 1, 1, 2, 5, 9], count) * random.choice([1, 0.5, 0.37])
    numbers = start + gaps.cumsum()
    dates = DAY + (numbers * 1e9).astype("m8[ns]") + random.integers(2) * np.arange(count)
    return {
        "none": None,
        "whole": np.ceil(numbers).astype(int),
        "real": numbers,
        "mixed": [int(each) if each % 1 == 0 else each for each in numbers.tolist()],
        "dates": dates,
        "seconds": (dates + np.timedelta64(999_999_999)).astype("M8[s]"),
        "zoned": pd.DatetimeIndex(dates, tz="UTC").tz_convert("Asia/Kolkata"),
        "text": [f"{each}Z" for each in dates],
    }[kind]


def some_data(random, stream, kind, start, has_fault):
    count, names = random.integers(2, 14), stream.channels + stream.inputs
    is_counts = stream.plan["filter"] == "change_points"
    columns = {}
    for name in names:
        is_whole = name == "n" or is_counts
        column = random.integers(0, 2, count) * 1.0 if is_whole else random.normal(1, 3, count)
        column = abs(column) if name == "w" else column
        column[(random.random(count) < 0.2) & (name != "u")] = np.nan
        columns[name] = column.astype(random.choice(["f8", "f4"]))
    if (t := times(random, count, kind, start)) is not None:
        columns["t"] = t
    if has_fault:
        name, at = random.choice(list(columns)), random.integers(count)
        fault = FAULTS[random.integers(len(FAULTS))]
        stays = type(fault) is float and name != "t"
        columns[name] = np.array(columns[name]) if stays else list(columns[name])
        columns[name][at] = fault
    forms = [columns, {name: list(column) for name, column in columns.items()}]
    if not has_fault:
        frame = pd.DataFrame(columns)
        forms += [frame, frame.assign(id=np.arange(count)), dict(frame.items())]
        forms += [frame.set_index("t")] if t is not None else [frame.values, frame.values.tolist()]
        if "y[0]" in names:
            stacked = np.column_stack([columns["y[0]"], columns["y[1]"]])
            forms += [{"y": stacked} | {k: v for k, v in columns.items() if k[0] != "y"}]
    if len(columns) == 1:
        forms += [columns[names[0]], list(columns[names[0]]), {"value": columns[names[0]]}]
    return forms[random.integers(len(forms))]


def singly(stream, data):
    """The columns, and the filter that gave them. `stream` is not changed."""
    if isinstance(data, pd.DataFrame) and data.index.name == "t":
        data = data.reset_index()
    twin = Filter.restore(stream.snapshot())
    observations = Series(data, stream.channels + stream.inputs).observations()
    return columns_one_by_one(twin.update_many(observations).estimates), twin


def assert_same(stream, data):
    """Returns the warnings' codes, or the error's."""
    before = stream.snapshot()
    try:
        expected, twin = singly(stream, data)
    except FilterError as error:
        with pytest.raises(type(error)) as raised:
            stream.run(data)
        assert (str(raised.value), vars(raised.value)) == (str(error), vars(error))
        assert stream.snapshot() == before
        return {error.code}
    found = stream.run(data)
    assert list(found) == list(expected)
    for path, column in expected.items():
        assert found[path].dtype == column.dtype, path
        assert_array_equal(found[path], column, err_msg=path)
    assert stream.snapshot() == twin.snapshot()
    return set(" ".join(found["warnings"]).split())


def some_runs(random, config, monkeypatch, **settings):
    monkeypatch.setattr(sizes, "CHUNK_BYTES", int(random.choice([1, 1200, 2**20])))
    kind = random.choice(["none", "whole", "real", "mixed", "dates", "seconds", "zoned", "text"])
    if random.random() < 0.3:
        is_dated = kind not in ("none", "whole", "real", "mixed") or random.random() < 0.1
        settings["start_time"] = "2026-02-28T23:59:58Z" if is_dated else -0.5
    stream, codes = Filter(**config, **settings, particles=64, seed=1), set()
    for turn in range(3):
        # The counting clock may go on from any kind of time.
        own = "none" if turn == 2 and random.random() < 0.5 else kind
        data = some_data(random, stream, own, 120 * turn, random.random() < 0.25)
        codes |= assert_same(stream, data)
    return codes


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("exact", {}, {"late", "invalid_observation", "impossible_observation"}),
        ("exact", {"step": 0.7, "max_transitions": 9, "lag": 3}, {"gap_too_long"}),
        ("exact", {"step": 400, "time_unit": "ms", "lag": 20}, {"invalid_observation"}),
        ("inputs", {"valid": {"min": -1, "max": 4, "codes": [0]}}, {"invalid_reading"}),
        ("arrays", {"valid": {"y": {"max": 4}}, "lag": 1}, {"invalid_reading", "degenerate"}),
        ("angles", {}, {"angle_not_circular", "angle_in_degrees"}),
        ("ode", {}, {"ode_inaccurate", "invalid_particles", "model_failed"}),
    ],
)
def test_any_readings_in_any_form(name, settings, expected, monkeypatch):
    random = np.random.default_rng(16)
    codes = [some_runs(random, MODELS[name], monkeypatch, **settings) for _ in range(30)]
    assert set().union(*codes) >= expected


@pytest.mark.parametrize("name", OTHERS)
def test_every_learner_and_estimator(name, monkeypatch):
    random, config = np.random.default_rng(16), OTHERS[name]
    for _ in range(2):
        assert_same(stream := Filter(**config, particles=64, seed=1), np.arange(9) % 2)
        assert stream.seq == 9
        if name != "change points":  # which takes no `start_time`
            some_runs(random, config, monkeypatch)


@pytest.mark.parametrize(
    "t",
    [
        np.array(["1700-01-01", "1701-01-01", "2200-01-01"], "M8[ns]"),
        np.array(["1969-12-31T23:59:58.5", "1969-12-31T23:59:59.000001", "1970"], "M8[us]"),
        np.array(["0001-01-01", "1500-01-01", "9999-01-01"], "M8[D]"),
        np.array(["2020-01-01", "NaT", "2021-01-01"], "M8[s]"),
        np.array(["2020-01-01T00", "2020-01-01T01", "2020-01-01T02"], "M8[h]"),
        np.array([1 - 2**53, 2**53 - 2, 2**53 - 1]),
        np.array([0, 1, 2**53]),
        np.array([0, 1, 2**64 - 1], np.uint64),
        np.array([-128, -127, 127], np.int8),
        np.array([0, np.nan, 5]),
        np.array([[0], [1], [2]]),
    ],
)
def test_times_at_the_limits(t):
    stream = Filter(**MODELS["exact"])
    assert_same(stream, {"t": t, "y": np.ones(3)})
    assert_same(stream, np.ones(3))


@pytest.mark.parametrize("kind", ["none", "whole", "real", "dates", "zoned"])
def test_plain_columns_are_not_read_singly(kind, monkeypatch):
    parts, read = [], table._read_singly
    monkeypatch.setattr(table, "_read_singly", lambda *a: parts.append(a[2]) or read(*a))
    columns = {"u": np.arange(9), "y": [1.5, None, 2] * 3, "n": np.array([0, np.nan, -1] * 3)}
    t = times(np.random.default_rng(0), 9, kind, 0)
    stream = Filter(**MODELS["inputs"], valid={"n": {"codes": [-1]}}, particles=64)
    stream.run(pd.DataFrame(columns if t is None else columns | {"t": t}))
    assert parts == [slice(0, 1)]


def test_a_long_run_takes_little_memory_beyond_its_result():
    stream, readings = Filter(**MODELS["exact"]), np.zeros(150_000)
    stream.run(readings[:9])
    tracemalloc.start()
    columns = stream.run(readings)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1.1 * sum(column.nbytes for column in columns.values())
    assert peak - held < 4 * sizes.CHUNK_BYTES
