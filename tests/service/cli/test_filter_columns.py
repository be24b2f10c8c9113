"""`motes filter` writes the same from columns as it does an estimate at a time."""

import json
import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from service.cli.filtering import filter_run
from service.cli.filtering.csv_rows import csv_rows
from service.cli.filtering.filter_run import FilterRun
from service.estimate_table import Table
from service.files.timing.time_arrays import rfc3339_bytes
from service.timestamps import rfc3339
from tests.support.cli import motes

START = datetime(2024, 1, 13)
VALUES = [20 + n % 5 / 10 + 9 * (n // 11 % 2) for n in range(60)]
VALUES[17], VALUES[40] = "", 1e200
TIMES = {
    "dated": [(START + timedelta(seconds=n * 1.25)).isoformat() for n in range(60)],
    "mixed": [f"{n / 2:g}" if n > 20 else n - 20 for n in range(60)],
}
ALARMS = {"hot": {"when": "above", "value": 25}, "odd": {"when": "unusual"}}
LEVEL = ["--model", "local_level", "--param", "q=1", "--param", "r=0.1"]
INPUT = (
    "input u = 2; init x ~ normal(0, 1); state x ~ normal(prev(x) + u, 1); observe v ~ normal(x, 9)"
)


def both_ways(monkeypatch, text, *flags, status=0):
    """The result, which is the same either way, and how many batches went as columns."""
    taken, take = [], FilterRun._take_columns
    monkeypatch.setattr(filter_run, "_LONGEST_BATCH", 7)

    def counted(run, part):
        taken.append(take(run, part) * math.ceil(len(part) / 7))
        return bool(taken[-1])

    results = []
    for way in (lambda *_: False, counted):
        monkeypatch.setattr(FilterRun, "_take_columns", way)
        result = motes("filter", "-", "--seed", 1, *flags, stdin=text, status=status)
        results.append((result.stdout, result.stderr))
    assert results[0] == results[1]
    return result, sum(taken)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize(
    "flags",
    [
        ["--set", f"alarms={json.dumps(ALARMS)}"],
        [*LEVEL, "--set", "lag=9", "--set", "quantiles=[0.1]", "--filter", "bootstrap"],
        LEVEL,
        [*LEVEL, "--time", "none", "--value", "v"],
    ],
)
def test_estimates_warnings_and_alarms_are_the_same(monkeypatch, times, flags):
    text = "t,v\n" + "".join(f"{t},{v}\n" for t, v in zip(TIMES[times], VALUES, strict=True))
    result, batches = both_ways(monkeypatch, text, *flags)
    assert batches >= 7
    assert ("alarm hot" if "alarms" in flags[1] else "impossible_observation:") in result.stderr


@pytest.mark.parametrize("skip", [[], ["--skip-bad"]])
def test_a_refused_row_in_a_later_batch_has_its_line(monkeypatch, skip):
    text = "t,n\n" + "".join(f"{n},{2.5 if n == 30 else n % 4}\n" for n in range(40))
    flags = "--model", "poisson_counts", "--learning", "liu_west", "--particles", 50
    result, batches = both_ways(monkeypatch, text, *flags, *skip, status=0 if skip else 1)
    assert "line 32: " in result.stderr
    assert batches == (4 if skip else 3)


def test_an_empty_input_takes_its_default(monkeypatch, tmp_path):
    (model := tmp_path / "driven.motes").write_text(INPUT)
    text = "t,u,v\n" + "".join(f"{n},{'' if n == 16 else 1},{n}\n" for n in range(28))
    assert both_ways(monkeypatch, text, "--model", model)[1] == 2


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.floats() | st.floats(-2e-4, 2e-4) | st.floats(9e15, 2e16), min_size=1),
    st.text('a é,"\n%'),
)
@example([1e-4, 1e-5, -9e-5, 1.00001e-5, -9.9999e-6, 1e-6, 2.5e-9, 1e-10, 1e-60, 5e-324, 1e16], "")
def test_cells_are_spelled_as_csv_spells_them(numbers, text):
    estimates = [
        json.dumps(
            {
                "seq": 1,
                "t": text,
                "x": x if np.isfinite(x) else None,
                "resampled": True,
                "warnings": [],
            }
        ).encode()
        for x in numbers
    ]
    same = {
        "seq": 1,
        "t": np.array(text, object),
        "resampled": True,
        "warnings": np.array("", object),
    }
    columns = {name: np.repeat(value, len(numbers)) for name, value in same.items()}
    table = Table(estimates[0])
    expected = "".join(table.rows([each])[:-2] + "\n" for each in estimates)
    assert bytes(csv_rows(table.in_order(columns | {"x": np.array(numbers)}))) == expected.encode()


def test_any_double_is_spelled_as_repr_spells_it():
    rng = np.random.default_rng(1)
    any_bits = rng.integers(0, 2**64, 20_000, np.uint64).view(float)
    short = [float(f"{digits}e{power}") for digits in (1, -25, 1001) for power in range(-326, 309)]
    numbers = np.array([*any_bits, *short, 0.0, -0.0])
    expected = [repr(x) if math.isfinite(x) else "" for x in numbers.tolist()]
    rows = bytes(csv_rows([numbers, numbers])).decode().splitlines()
    assert rows == [f"{text},{text}" for text in expected]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes() | st.datetimes().map(lambda t: t.replace(microsecond=0)), min_size=1)
)
def test_times_are_spelled_as_an_observation_has_them(times):
    expected = [rfc3339(time.replace(tzinfo=UTC)) for time in times]
    column = rfc3339_bytes(np.array(times, "M8[us]"))
    assert bytes(csv_rows([column])).decode().splitlines() == expected
