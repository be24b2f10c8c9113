"""The config's `valid` and `sends`."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import ConfigError, Filter, ObservationError
from smc_core.offline import fit

PROBE = {"min": -40, "max": 80, "codes": [0]}


def codes(estimate):
    return [warning["code"] for warning in estimate.warnings]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.none() | st.sampled_from([-127, -40, 0, 80, 85]) | st.floats(-99, 99), max_size=20),
    st.sampled_from([lambda v: v, lambda v: {"value": v}, lambda v: {"y": v, "id": "a"}]),
)
def test_an_invalid_reading_is_kept_as_sent_and_counts_as_missing(values, spelled):
    config = {"model": "local_level", "params": {"q": 1, "r": 1}}
    good = [v if v is not None and -40 <= v <= 80 and v != 0 else None for v in values]
    batch = Filter(**config, valid=PROBE).update_many(map(spelled, values))
    twins = Filter(**config).update_many(good).estimates
    assert [reading["y"] for reading in batch.readings] == values
    for found, twin, value, kept in zip(batch.estimates, twins, values, good, strict=True):
        assert (found.state, found.loglik) == (twin.state, twin.loglik)
        assert found.observed["y"].value == value
        assert codes(found) == ["invalid_reading"] * (value != kept)


def test_the_warning_names_the_channel_the_value_and_the_rule_also_after_a_restore():
    stream = Filter.restore(Filter(valid=PROBE).snapshot())
    said = [stream.update(value).warnings[0]["message"] for value in (-127, 85, 0)]
    assert said[0].startswith("value was -127, which is below the `valid` min of -40")
    assert "above the `valid` max of 80" in said[1] and "among the `valid` codes" in said[2]


def test_a_rule_by_channel_leaves_the_others_alone():
    stream = Filter(model="constant_velocity", valid={"east": {"max": 10}})
    found = stream.update({"east": 50, "north": 50})
    twin = Filter(model="constant_velocity").update({"north": 50})
    assert found.state == twin.state and codes(found) == ["invalid_reading"]


def test_an_error_code_need_not_be_a_possible_value():
    stream = Filter(model="poisson_counts", valid={"value": {"codes": [-1]}})
    assert codes(stream.update(-1)) == ["invalid_reading"]
    with pytest.raises(ObservationError, match="must be"):
        stream.update(-2)


def test_a_fit_leaves_invalid_readings_out_and_says_so():
    config = {"model": "local_level", "params": {"q": 1, "r": 1}, "seed": 1}
    found = fit("smooth", config | {"valid": PROBE}, [1, -127, 3])
    assert found.loglik == fit("smooth", config, [1, None, 3]).loglik
    assert [warning["code"] for warning in found.warnings] == ["invalid_reading"]


@pytest.mark.parametrize(
    ("valid", "said"),
    [
        ([0, 1], "should be an object"),
        ({"mn": 0}, "did you mean 'min'"),
        ({"min": "0"}, "finite number as its min"),
        ({"max": True}, "finite number as its max"),
        ({"max": 10**400}, "finite number as its max"),
        ({"min": 2, "max": 1}, "not above its max"),
        ({"codes": 85}, "list of up to 1,000"),
        ({"codes": [float("nan")]}, "finite numbers"),
        ({"min": 0, "y": {"max": 1}}, "either for all channels or by channel"),
        ({"z": {"max": 1}}, "no channel 'z'"),
        ({"y": {"max": 1}, "value": {"max": 2}}, "another name"),
    ],
)
def test_a_malformed_rule_is_refused(valid, said):
    with pytest.raises(ConfigError, match=said) as refusal:
        Filter(model="local_level", valid=valid)
    assert refusal.value.pointer.startswith("/valid")


def test_a_sender_of_changes_is_believed_at_once():
    stream = Filter(sends="changes")
    for value in (1502, 1498, 1505, 1499, 1501, 1497, 1503, 1500, 0):
        assert stream.update(value).state["level"].mean == value
    assert stream.forecast(1, 3600)[0]["state"]["level"]["mean"] == 0


def test_a_model_that_takes_only_samples_refuses_changes():
    with pytest.raises(ConfigError, match="sends_changes") as refusal:
        Filter(model="local_level", sends="changes")
    assert (refusal.value.code, refusal.value.pointer) == ("method_not_applicable", "/sends")


@pytest.mark.parametrize(
    ("declared", "unit", "expected"),
    [("", "s", 3600), ("", "ms", 3.6e6), ("", "h", 1), ("param second = 2", "h", 7200)],
)
def test_a_text_reads_the_length_of_a_second_unless_it_has_that_name(declared, unit, expected):
    source = f"{declared}\nobserve y ~ normal(3600 * second, 1)"
    predicted = Filter(source=source, time_unit=unit).update(0).observed["y"].predicted
    assert predicted == pytest.approx(expected)
