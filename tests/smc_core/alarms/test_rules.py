"""The config's `alarms`: what is kept, and what is refused."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import ConfigError, Filter
from smc_core.alarms.rules import KINDS, Duration
from smc_core.alarms.silence import first_valid
from smc_core.config import resolve

PAIR = """param r = 1; param b ~ normal(0, 1); init x[2] ~ normal(0, 1)
state x[2] ~ normal(prev(x), 1); observe y[2] ~ normal(x + b, r)"""
ABOVE = {"when": "above", "value": 1}


@pytest.mark.parametrize(
    ("alarms", "pointer", "cause"),
    [
        ([], "", "an object by name"),
        ({f"a{i}": ABOVE for i in range(33)}, "", "at most 32"),
        ({"a/b": ABOVE}, "/a~1b", "letters, digits"),
        ({"a\n": ABOVE}, "/a\n", "letters, digits"),
        ({"a" * 65: ABOVE}, "/" + "a" * 65, "1 to 64"),
        ({"a": "unusual"}, "/a", "should be an object"),
        ({"a": {}}, "/a/when", "is missing"),
        ({"a": {"when": "abov"}}, "/a/when", "did you mean 'above'"),
        ({"a": {"when": "below"}}, "/a/value", "needs a threshold"),
        ({"a": {"when": "silent", "value": 1}}, "/a/value", "not a key of 'silent'"),
        ({"a": ABOVE | {"value": True}}, "/a/value", "finite number"),
        ({"a": ABOVE | {"value": 10**400}}, "/a/value", "finite number"),
        ({"a": ABOVE | {"probability": 0.4}}, "/a/probability", "at least 0.5"),
        ({"a": ABOVE | {"probability": 1}}, "/a/probability", "less than 1"),
        ({"a": ABOVE | {"for": "10m"}}, "/a/for", '"10min"'),
        ({"a": ABOVE | {"for": -1}}, "/a/for", "at least 0"),
        ({"a": ABOVE | {"within": "0s"}}, "/a/within", "over 0"),
        ({"a": {"when": "stuck", "for": 0}}, "/a/for", "over 0"),
        ({"a": ABOVE | {"within": "7d"}}, "/a/within", "max_transitions"),
        ({"a": ABOVE | {"of": "x"}}, "/a/of", r"an element, such as 'x\[0\]'"),
        ({"a": ABOVE | {"of": "x[2]"}}, "/a/of", "there is no"),
        ({"a": ABOVE | {"of": "r"}}, "/a/of", "'r' is fixed"),
        ({"a": ABOVE | {"of": "y[0]"}}, "/a/of", "is a channel"),
        ({"a": {"when": "stuck", "of": "x[0]"}}, "/a/of", "should be a channel"),
    ],
)
def test_a_bad_alarm_is_refused_with_its_cause(alarms, pointer, cause):
    with pytest.raises(ConfigError, match=cause) as refusal:
        Filter(source=PAIR, step=1, alarms=alarms)
    assert (refusal.value.code, refusal.value.pointer) == ("invalid_config", f"/alarms{pointer}")


def test_alarms_cannot_take_more_quantiles_than_there_may_be():
    with pytest.raises(ConfigError, match="over 99"):
        Filter(source=PAIR, quantiles=[i / 1000 for i in range(200, 298)], alarms={"a": ABOVE})


_VALUES = st.one_of(
    st.none(),
    st.booleans(),
    st.floats(),
    st.integers(),
    st.text(max_size=3),
    st.lists(st.none(), max_size=1),
    st.sampled_from(["2h", "0.5 s", "1e3s", 0.9]),
)
_ALARMS = st.fixed_dictionaries(
    {"when": st.sampled_from(list(KINDS))}, optional=dict.fromkeys(KINDS["above"], _VALUES)
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(_ALARMS)
def test_any_alarm_is_kept_as_json_or_refused_by_its_key(alarm):
    try:
        config = resolve({"alarms": {"a": alarm}})
    except ConfigError as error:
        assert error.pointer.startswith("/alarms/a/")
    else:
        assert resolve(json.loads(json.dumps(config.model_dump(), allow_nan=False))) == config


@pytest.mark.parametrize(
    ("given", "time_unit", "length", "seconds"),
    [
        ("90s", "min", 1.5, 90),
        ("7d", "h", 168, 604_800),
        ("0.5 h", "ms", 1_800_000, 1800),
        ("250ms", "s", 0.25, 0.25),
        (3, "h", 3, 10_800),
    ],
)
def test_a_duration_is_in_the_models_unit(given, time_unit, length, seconds):
    assert Duration.of(given, time_unit)[:2] == (length, seconds)


@pytest.mark.parametrize("none", [None, {}, {"gone": None}])
def test_a_filter_with_no_alarms_writes_what_the_last_release_reads(none):
    f = Filter(source=PAIR, alarms=none)
    estimate = f.update([1, 2])
    assert "alarms" not in f.config
    assert "alarms" not in estimate.to_dict()
    assert (estimate.alarms, estimate.alarm_events, f.raised_alarms) == ([], [], [])
    assert f.snapshot()[6:8] == b"\2\0"
    assert b"alarms" not in f.snapshot()


def test_silent_is_kept_and_left_to_a_server():
    alarms = {"dead": {"when": "silent", "for": 1}}
    f = Filter(source=PAIR, alarms=alarms, valid={"y": {"codes": [85]}})
    batch = f.update_many([[None, None], [85, None], [85, 2], [1, 2]])
    assert [estimate.to_dict()["alarms"] for estimate in batch.estimates] == [[]] * 4
    assert Filter(**f.config).config["alarms"] == alarms
    assert f.snapshot()[6:8] == b"\3\0"
    assert (first_valid(f, batch.readings), first_valid(f, batch.readings[:2])) == (2, None)
