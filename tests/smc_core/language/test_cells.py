"""Memories that are arrays, against a dict."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import Filter, ModelError, ObservationError

SOURCE = """
input i; input sd = 1
memory other[2] = 0; update other[0] = -y
memory sums[4] = 0; update sums[i] = sums[i] + y
observe y ~ normal(sums[i], sd)
report y ~ normal(sums[i] + other[1], 1)
"""
READINGS = st.fixed_dictionaries(
    {"i": st.floats(-2, 6) | st.just(1e300), "y": st.none() | st.integers(-9, 9)}
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(READINGS, min_size=1, max_size=12), st.integers(0, 12))
def test_a_reading_sets_one_cell_singly_in_batches_and_across_a_snapshot(readings, cut):
    stream = Filter(source=SOURCE)
    estimates = [stream.update(reading) for reading in readings[:cut]]
    stream.forecast(2, inputs={"i": 1})
    estimates += Filter.restore(stream.snapshot()).update_many(readings[cut:]).estimates
    sums = {}
    for reading, estimate in zip(readings, estimates, strict=True):
        cell = math.floor(reading["i"])
        assert estimate.observed["y"].predicted == sums.get(cell, 0)
        if 0 <= cell < 4:
            sums[cell] = sums.get(cell, 0) + (reading["y"] or 0)
        assert estimate.state["y"].mean == sums.get(cell, 0)


def test_a_reading_or_a_batch_that_fails_writes_nothing():
    stream = Filter(source=SOURCE)
    stream.update({"i": 1, "y": 3})
    with pytest.raises(ObservationError):
        stream.update_many([{"i": 1, "y": 5}, {"i": 1, "y": "5"}])
    assert stream.update({"i": 1, "y": 1e9}).warnings[0]["code"] == "impossible_observation"
    assert stream.update({"i": 1}).state["y"].mean == 3


@pytest.mark.parametrize("restart", ["reset", "gap"])
def test_every_cell_starts_again_with_the_state(restart):
    stream = Filter(source=SOURCE, step=1, max_transitions=5)
    stream.update_many([{"i": 1, "y": 3}, {"i": 2, "y": 4}])
    if restart == "reset":
        stream.reset(keep_params=True)
    first = stream.update({"t": 100, "i": 1, "y": 1})
    assert (first.observed["y"].predicted, first.state["y"].mean) == (0, 1)
    assert stream.update({"i": 2}).state["y"].mean == 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("memory m[0] = 0; update m[0] = y", "whole number from 1"),
        ("memory m[2.5] = 0; update m[0] = y", "whole number from 1"),
        ("memory m[1e999] = 0; update m[0] = y", "100,000 cells"),
        ("memory m[2] = 1; update m[0] = y", "starts at 0"),
        ("memory m[2] = 0; update m = y", "sets one cell"),
        ("memory m = 0; update m[0] = y", "not an array"),
        ("memory m[2] = 0; update m[0] = m", "read one cell"),
        ("memory m[2] = 0; update m[dt] = y", "may not read 'dt'"),
        ("memory m[2] = 0; update m[0] = y; param k = m[0]", "must be a constant"),
        ("memory m[2] = 0; update m[0] = y; param k ~ normal(0, 1)", "this one has 'k'"),
        ("memory m[2] = 0; update m[0) = y", "expected an operator or ']'"),
        ("report y ~ normal(0, 1); report y ~ normal(0, 1)", "already defined"),
    ],
)
def test_misuse_is_refused(text, said):
    with pytest.raises(ModelError, match=said):
        Filter(source=f"observe y ~ normal(0, 1)\n{text}")
