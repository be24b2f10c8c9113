import json
import math
from datetime import UTC, date, datetime, timedelta, timezone
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core.config import resolve
from smc_core.errors import ObservationError
from smc_core.language import read_model
from smc_core.readings import FIRST, GAP_TOO_LONG, SAME_INSTANT, START, Position, Reader, datetimes

ONE = "observe y ~ normal(0, 1)"
MANY = "input u; input v = 7; observe y ~ gamma(1, 1); observe n ~ binomial(5, 0.5)"
NOON = "2026-03-01T12:00:00Z"
NOW = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()


def reader(source=ONE, **config):
    return Reader(read_model(source), resolve({"source": source, **config}))


def read_all(reading, observations, position=START, now=None):
    """The rows, with None for NaN, and the positions."""
    rows, positions = [], []
    arrivals = reading.arrivals(len(observations), position, now)
    for observation, arrival in zip(observations, arrivals, strict=True):
        row, position = reading.read(observation, position, arrival, now)
        assert all(type(number) is float for number in row)
        rows.append(tuple(None if math.isnan(number) else number for number in row))
        positions.append(position)
    return rows, positions


def crossings(times, **config):
    return [row[:3] for row in read_all(reader(**config), [{"t": t} for t in times])[0]]


def echoes(observations, now=None, **config):
    return [position.echo for position in read_all(reader(**config), observations, now=now)[1]]


def refusal(reading, *observations, now=None):
    position = read_all(reading, observations[:-1], now=now)[1][-1] if observations[1:] else START
    with pytest.raises(ObservationError) as caught:
        reading.read(observations[-1], position, now=now)
    return caught.value


def test_one_channel_has_many_spellings():
    spellings = [2.0, 2, np.float64(2), np.int8(2), {"y": 2}, {"value": 2.0}, {"y": 2.0, "id": 5}]
    assert [row[3] for row in read_all(reader(), spellings)[0]] == [2] * len(spellings)
    assert [row[3] for row in read_all(reader(), [None, {}, {"value": None}])[0]] == [None] * 3


def test_a_row_holds_channels_then_inputs_in_the_models_order():
    rows, _ = read_all(reader(MANY), [{"n": 5, "u": 1.5}, {"v": 0, "u": 2, "y": 3, "n": None}])
    assert rows == [(FIRST, 1, 0, None, 5, 1.5, 7), (1, 2, 1, 3, None, 2, 0)]


def test_an_input_may_be_called_value():
    rows, _ = read_all(reader(ONE + "; input value = 1"), [{"value": 2.0}, 3.0])
    assert [row[3:] for row in rows] == [(None, 2), (3, 1)]


@pytest.mark.parametrize(
    ("source", "observation", "pointer", "words"),
    [
        *[(ONE, {"y": bad}, "/y", "finite number") for bad in (True, np.True_, "2", [2], 10**400)],
        *[(ONE, bad, "/y", "send null") for bad in (math.nan, math.inf, np.float64("-inf"))],
        *[(ONE, bad, "", "an object, a number or null") for bad in (True, "2", [2.0])],
        (ONE, {"valeu": 1.0}, "/valeu", "did you mean 'value'"),
        (ONE, {"y": 1.0, "value": 1.0}, "/value", "only one"),
        *[(ONE, {"id": bad}, "/id", "id must") for bad in ("", "x" * 257, 1.5, True, 2**64)],
        (ONE, {"id": "\ud800"}, "/id", "id must"),
        *[
            (ONE, {"t": bad}, "/t", "RFC 3339")
            for bad in (True, "1970", "2026-02-30T00:00:00Z", "2026-03-01T24:00:00Z", [1], pd.NaT)
        ],
        *[(ONE, {"t": bad}, "/t", "2^53") for bad in (2**53, -1e308, math.nan, 10**5000)],
        (MANY, 1.0, "", "several channels"),
        (MANY, {"value": 1.0, "u": 0}, "/value", "unknown field"),
        (MANY, {"y": 1.0, "u": None}, "/u", "no default"),
        (MANY, {"u": math.inf}, "/u", "finite number"),
        (MANY, {"u": 0, "y": -1.0}, "/y", "must be a number"),
        *[(MANY, {"u": 0, "n": bad}, "/n", "whole number from 0 to 5") for bad in (2.5, -1, 6.0)],
        (ONE, 10**400, "/y", "finite number"),
        ("observe y ~ poisson(1)", -1, "/y", "whole number"),
        ("observe y ~ poisson(1)", 2.5, "/y", "whole number"),
        ("observe y ~ mixture(1, uniform(0, 1), 1, uniform(2, 3))", 1.5, "/y", "from 2 to 3"),
    ],
    ids=lambda part: part[:20] if isinstance(part, str) else "",
)
def test_a_bad_observation_is_refused(source, observation, pointer, words):
    error = refusal(reader(source), observation)
    assert (error.code, error.pointer) == ("invalid_observation", pointer)
    assert words in str(error)


def test_the_count_clock_adds_one_or_a_step():
    assert json.dumps(echoes([1.0, 1.0, {"t": 1970}, 1.0])) == "[1, 2, 1970, 1971]"
    assert echoes([1.0, 1.0, 1.0], step=0.25) == [1, 1.25, 1.5]
    assert echoes([{"t": NOON}, 1.0], step=2, time_unit="h") == [NOON, "2026-03-01T14:00:00Z"]


def test_a_gap_is_crossed_in_one_transition_or_in_steps():
    times = [10, 10, 10.25, 13.5, 19.5]
    assert crossings(times)[1:4] == [(SAME_INSTANT, 10, 0), (1, 10.25, 0.25), (1, 13.5, 3.25)]
    assert crossings(times, step=1, max_transitions=5)[2:] == [
        (1, 10.25, 0.25),
        (3, 13.5, 3.25 / 3),
        (GAP_TOO_LONG, 19.5, 6),
    ]
    assert crossings([0, 5], step=1, max_transitions=5)[1] == (5, 5, 1)
    assert crossings([0, 1e15], step=1e-300)[1][0] == GAP_TOO_LONG


def test_dt_between_date_times_is_exact():
    times = [NOON, "2026-03-01T13:00:00.000000001+01:00", "2026-03-01 12:00:00.100000001"]
    assert [row[2] for row in crossings(times)] == [0, 1e-9, 0.1]
    assert crossings([NOON, "2026-03-02"], time_unit="h")[1] == (1, NOW / 3600 + 12, 12)
    assert echoes([{"t": t} for t in times]) == times


def test_date_time_objects_are_welcome():
    times = [
        date(2026, 3, 1),
        datetime(2026, 3, 1, 12),
        datetime(2026, 3, 1, 14, tzinfo=timezone(timedelta(hours=2))),
        np.datetime64("2026-03-01T12:00:00.5"),
        pd.Timestamp("2026-03-01T12:00:00.500000001Z"),
    ]
    assert [row[2] for row in crossings(times)] == [0, 43_200, 0, 0.5, 1e-9]


def test_a_leap_second_makes_nothing_late():
    assert crossings(["2016-12-31T23:59:60.5Z", "2017-01-01T00:00:00Z"])[1][0] == 1


def test_an_earlier_time_is_late():
    error = refusal(reader(), {"t": 5}, {"t": 4.5})
    assert (error.code, error.pointer, error.details) == ("late", "/t", {"last_t": 5})
    assert "reset?keep=params" in str(error)


def test_a_stream_keeps_to_one_kind_of_time():
    assert "times are numbers" in str(refusal(reader(), {"t": 5}, {"t": NOON}))
    assert "times are date-times" in str(refusal(reader(), {"t": NOON}, {"t": 5e12}))
    assert "times are numbers" in str(refusal(reader(clock="arrival"), {"t": 5}, 1.0, now=NOW))


def test_a_time_that_would_stall_the_stream_is_refused():
    assert echoes([{"t": "2026-03-02T12:00:00Z"}], now=NOW)
    assert "over a day ahead" in str(refusal(reader(), {"t": "2026-03-02T12:00:01Z"}, now=NOW))
    assert "2^53" in str(refusal(reader(), {"t": 2**53 - 1}, 1.0))
    assert "does not change" in str(refusal(reader(step=1e-9), {"t": 1e12}, 1.0))
    assert "9999" in str(refusal(reader(time_unit="d"), {"t": "9999-12-31"}, 1.0))


def test_a_batch_is_spread_over_the_time_since_the_last_reading():
    reading = reader(clock="arrival", time_unit="min")
    _, positions = read_all(reading, [1.0] * 3, now=NOW)
    assert [p.echo for p in positions] == ["2026-03-01T11:58:00Z", "2026-03-01T11:59:00Z", NOON]
    rows, positions = read_all(reading, [1.0] * 4, positions[-1], now=NOW + 30)
    assert [row[2] for row in rows] == [0.125] * 4
    assert positions[0].echo == "2026-03-01T12:00:07.500Z"


def test_the_arrival_clock_never_goes_back_and_needs_the_time():
    reading = reader(clock="arrival")
    _, position = reading.read(1.0, START, now=NOW)
    assert reading.read(1.0, position, now=NOW - 5) == ((SAME_INSTANT, NOW, 0, 1), position)
    assert read_all(reading, [1.0] * 2, position, now=NOW - 5)[1] == [position] * 2
    assert "now=" in str(refusal(reading, 1.0))


@settings(derandomize=True, deadline=None)
@given(st.datetimes(min_value=datetime(2, 1, 1)), st.integers(-1439, 1439), st.integers(0, 999))
def test_date_times_agree_with_the_standard_library(moment, minutes, nanoseconds):
    epoch, microsecond = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
    aware = moment.replace(tzinfo=timezone(timedelta(minutes=minutes)))
    assert datetimes.parse(aware.isoformat()) == (aware - epoch) // microsecond * 1000
    time = (moment.replace(tzinfo=UTC) - epoch) // microsecond * 1000 + nanoseconds
    assert datetimes.parse(datetimes.spell(time)) == time
    assert datetime.fromisoformat(datetimes.spell(time)) == moment.replace(tzinfo=UTC)
    for rounded in (time, time - time % 1000, time - time % 10**6):
        assert not datetimes.spell(rounded).endswith("000Z")


VALUES = st.sampled_from([0.0, 1.0, 2.5, 5.0, 6.0, -1.0, 3, None, math.nan, math.inf, True, "1"])


@settings(derandomize=True, deadline=None, max_examples=600)
@given(
    st.sampled_from([ONE, "observe y ~ lognormal(0, 1)", MANY, MANY.replace("u;", "u = 1;")]),
    st.sampled_from([None, 0.5, 2]),
    st.dictionaries(st.sampled_from(["y", "value", "n", "u", "t", "id"]), VALUES, max_size=3),
    st.sampled_from([{}, {}, {"id": "a"}, {"id": ""}, {"id": "a" * 257}, {"id": "\ud800"}]),
)
def test_the_quick_path_for_a_dict_agrees_with_the_general_one(source, step, observation, named):
    reading, observation = reader(source, step=step), observation | named
    first = {"t": 0.5} | dict.fromkeys(reading.inputs, 1)

    def outcome(fields):
        try:
            return read_all(reading, [first, fields])
        except ObservationError as error:
            return error.code, error.pointer

    general = {k: np.float64(v) if type(v) is float else v for k, v in observation.items()}
    assert outcome(observation) == outcome(MappingProxyType(general))


@pytest.mark.parametrize(
    "config", [{}, {"step": 0.1}, {"clock": "arrival"}, {"clock": "arrival", "step": 0.3}]
)
def test_resolved_observations_replay_exactly_with_no_clock(config):
    reading = reader(MANY, **config)
    position = replayed = START
    for index in range(30):
        row, position = reading.read({"u": index, "y": 0.1}, position, now=NOW + index / 7)
        stored = json.loads(json.dumps(reading.resolved(row, position), allow_nan=False))
        again, replayed = reading.read(stored, Position(*json.loads(json.dumps(replayed))))
        np.testing.assert_array_equal(again, row)
        assert replayed == position
    assert stored == {"t": position.echo, "y": 0.1, "n": None, "u": 29, "v": 7}


def test_a_forecast_has_a_row_for_each_step():
    reading = reader(MANY, step=0.5, time_unit="h")
    _, position = reading.read({"t": NOON, "u": 0}, START)
    future = reading.future(position, 2, 1.5, [{"u": 1}, {"u": 2, "v": 3}])
    assert [(row[0], row[2], *row[5:]) for row, _ in future] == [(3, 0.5, 1, 7), (3, 0.5, 2, 3)]
    assert [at.echo for _, at in future] == ["2026-03-01T13:30:00Z", "2026-03-01T15:00:00Z"]
    assert all(math.isnan(row[3]) for row, _ in future)
    fresh = reading.future(START, 2, inputs={"u": 4})
    assert [(row[0], row[5], at.echo) for row, at in fresh] == [(FIRST, 4, 1), (1, 4, 1.5)]


@pytest.mark.parametrize(
    ("request_", "pointer"),
    [
        *[({"steps": bad}, "/steps") for bad in (0, 10_001, 1.5, True, "2")],
        *[({"dt": bad}, "/dt") for bad in (0, -1, math.nan, "1", 1e-30, 1e6, 1e300)],
        ({"inputs": None}, "/inputs/u"),
        ({"inputs": [{"u": 1}] * 2}, "/inputs"),
        ({"inputs": [3]}, "/inputs/0"),
        ({"inputs": [{"u": 1, "y": 1}]}, "/inputs/0/y"),
    ],
)
def test_a_bad_forecast_is_refused(request_, pointer):
    reading = reader(MANY, step=1)
    _, position = reading.read({"u": 0}, START)
    with pytest.raises(ObservationError) as caught:
        reading.future(position, **{"inputs": {"u": 1}, **request_})
    assert caught.value.pointer == pointer
