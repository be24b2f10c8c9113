import json
import re
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from influxdb_client import Point
from pydantic import ValidationError

from service.feeds.line_protocol import points, read_lines
from service.feeds.messages import MessageReader
from service.feeds.senml import read_pack
from service.refusal import Refusal
from service.settings.feeds import InfluxConfig, MessageConfig, MqttConfig

NOW = 1767225600.0  # 2026-01-01
VALID_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]{0,127}")
quick = settings(derandomize=True, deadline=None, max_examples=150)


def taken(parsed):
    return [(i.stream, i.observation.get("t"), i.observation.get("value")) for i in parsed.items]


def reasons(parsed):
    return [drop.reason for drop in parsed.drops]


def lines(text, precision="ns", **config):
    return read_lines(text.encode(), "b", precision, InfluxConfig(**config), 1000)


def test_line_protocol():
    parsed = lines(
        "# a comment\n\n"
        'air,site=a.org,floor=2 t=20.5,n=-3i,u=4u,ok=true,s="a \\" b,c=1\nd" '
        "1767225600000000001\r\n"
        "air t=\n"
        "air t=NaN\n"
        'air s="never closed\n'
        "air t=1e3"
    )
    at = "2026-01-01T00:00:00.000000001Z"
    assert taken(parsed) == [
        ("b:air:floor.2:site.a.org:t", at, 20.5),
        ("b:air:floor.2:site.a.org:n", at, -3),
        ("b:air:floor.2:site.a.org:u", at, 4),
        ("b:air:t", None, 1000),
    ]
    assert [drop[:2] for drop in parsed.drops] == [
        *[("not_numeric", "line 3")] * 2,
        *[("unparsable", f"line {line}") for line in (5, 6, 7)],
    ]


def test_precision_prefix_and_fields():
    parsed = lines("m a=1,b=2 1767225600\nm a=1 9999999999999999", "s", prefix="x.", fields="m.a")
    assert taken(parsed) == [("x.b:m:a", "2026-01-01T00:00:00Z", 1)]
    assert reasons(parsed) == ["filtered", "bad_time"]


def test_ids_that_stored_streams_depend_on():
    (item,) = lines(r"disk,path=/var/my\ data used=1 1767225600000000000").items
    assert item.stream == "b:disk:path._var_my_data:used::9c10287a606d9c86"
    assert item.observation["id"] == "2026-01-01T00:00:00Z/a74d2ba8a809"


@pytest.mark.parametrize(
    ("line", "measurement", "tags", "field"),
    [
        # What InfluxDB 1.6 stores for each.
        (r"cpu,host=two\\ words value=42", "cpu", {"host": r"two\ words"}, "value"),
        (r"cpu,host=a\\b v=42", "cpu", {"host": r"a\\b"}, "v"),
        (r"cpu,host=a\\\ b v=42", "cpu", {"host": r"a\\ b"}, "v"),
        (r"cpu,a\\=b\\ c=d v=42", "cpu", {r"a\=b\ c": "d"}, "v"),
        (r"c\\pu a\\\ b=42", r"c\\pu", {}, r"a\\ b"),
        (r"c\"pu,a=b\"c d\"e=42", 'c"pu', {"a": r"b\"c"}, 'd"e'),
        # It refuses these, and release 0.1.0 took them.
        (r"disk,path=C:\\ v=42", "disk", {"path": "C:\\\\"}, "v"),
        (r"disk,path=C:\\,q=1 v=42", "disk", {"path": "C:\\\\", "q": "1"}, "v"),
    ],
)
def test_backslashes(line, measurement, tags, field):
    assert list(points(line)) == [(1, (measurement, tuple(tags.items()), {field: 42}, None))]


@pytest.mark.parametrize("digits", ["", "000", "000000", "000000000"])
def test_precision_auto(digits):
    assert taken(lines(f"m v=1 1767225600{digits}", "auto"))[0][1] == "2026-01-01T00:00:00Z"


def test_a_bucket_has_its_own_fields_and_ids():
    own = {"stream": "{bucket}:{host}", "fields": ["m.value", "m.load"]}
    text = "m,host=a.org value=1,load=2,idle=3\nm value=4"
    parsed = lines(text, prefix="x.", fields="none", buckets={"b": own})
    assert [item.stream for item in parsed.items] == ["x.b:a.org", "x.b:a.org:load", "x.b:m:value"]
    assert counted(parsed) == {"filtered": 1}
    assert lines("m,host=a value=1", buckets={"other": own}).items[0].stream == "b:m:host.a:value"


def test_a_repeated_field_is_counted():
    parsed = lines("m a=1,a=2")
    assert (taken(parsed), counted(parsed)) == ([("b:m:a", None, 2)], {"filtered": 1})


NAMES = st.text('ab._:- ,="é/', min_size=1, max_size=3) | st.sampled_from(["x" * 130, "x" * 131])
SERIES = st.tuples(NAMES, st.dictionaries(NAMES, NAMES, max_size=2), NAMES)


def written(series, value=1.0):
    return Point.from_dict(
        {"measurement": series[0], "tags": series[1], "fields": {series[2]: value}, "time": 7}
    ).to_line_protocol()


@quick
@given(SERIES, st.floats(allow_nan=False, allow_infinity=False))
def test_what_the_influx_client_writes_is_read_back(series, value):
    ((_, point),) = points(written(series, value))
    assert point == (series[0], tuple(sorted(series[1].items())), {series[2]: value}, 7)


def test_no_two_series_share_an_id():
    names = ["a", "a.a", "a:a", "a a", "a_a", ".", "é", "e", "a" * 130, "a" * 131]
    tags = [{}, *({key: value} for key in names for value in names)]
    series = [(name, tag, field) for name in names[:4] for tag in tags for field in names[:4]]
    ids = {lines(written(one)).items[0].stream for one in series}
    assert len(ids) == len(series)
    assert all(map(VALID_ID.fullmatch, ids))


@quick
@given(st.text('m ,="\\\n1i.e-#t', max_size=30))
def test_no_garbage_hides_the_next_line(garbage):
    assert ("b:good:v", None, 1) in taken(lines(garbage + "\ngood v=1"))


def test_senml_base_fields_carry_over():
    pack = [
        {"bn": "dev:1:", "bt": 1767225000.1, "bu": "Cel", "bv": 20, "n": "air", "v": 0.5},
        {"n": "air", "t": 60.2, "v": -1},
        {"n": "air", "u": "%RH", "v": 40},
        {"n": "door", "vb": True},
        {"bt": 0, "bv": 0, "n": "wind", "u": "m/s", "t": -5, "v": 3, "extra": 1},
        {"n": "air", "v": 21},
    ]
    parsed = read_pack(pack, "", NOW, 100)
    assert taken(parsed) == [
        ("dev:1:air:Cel", "2025-12-31T23:50:00.100Z", 20.5),
        ("dev:1:air:Cel", "2025-12-31T23:51:00.300Z", 19),
        ("dev:1:air:pctRH", "2025-12-31T23:50:00.100Z", 60),
        ("dev:1:wind:m_per_s", "2025-12-31T23:59:55Z", 3),
        ("dev:1:air:Cel", None, 21),
    ]
    assert reasons(parsed) == ["not_numeric"]


def test_lwm2m_names():
    pack = [
        {"bn": "/3303/0/", "n": "5700", "v": 21.5},
        {"n": "5701", "vs": "Cel"},
        {"n": "5750", "vlo": "3:0"},
        {"bn": "/3305/1/5800", "v": 7, "s": 1200},
    ]
    parsed = read_pack(pack, "", NOW, 100, "pump")
    assert taken(parsed) == [("pump:3303.0.5700", None, 21.5), ("pump:3305.1.5800", None, 7)]
    assert counted(parsed) == {"not_numeric": 2, "filtered": 1}
    assert taken(read_pack(pack[:1], "", NOW, 100)) == [("3303.0.5700", None, 21.5)]


@pytest.mark.parametrize(
    "record",
    [
        {"n": "a", "v": 1, "x_": 1},
        {"n": "a", "v": "1"},
        {"v": 1},
        {"n": "a b", "v": 1},
        5,
        {"n": "a", "v": True},
        {"bver": 11},
        {"n": "a", "v": float("nan")},
    ],
)
def test_a_malformed_record_refuses_its_pack(record):
    with pytest.raises(Refusal, match=r"record 1|versions"):
        read_pack([{"n": "ok", "v": 1}, record], "", NOW, 100)


def message(payload, **config):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    names = {"topic": ["home", "den"], "1": ["den"]}
    return MessageReader(MessageConfig(**config), "{topic}").read(payload, "here", names, NOW, 100)


@pytest.mark.parametrize(
    ("payload", "value"),
    [(b"20.5", 20.5), (b" -3e1\r\n\0", -30), (b'"21"', 21)]
    + [(word, None) for word in (b"nan", b"unavailable", b"Unknown", b"null")],
)
def test_bare_payloads(payload, value):
    assert taken(message(payload)) == [("home.den", None, value)]


@pytest.mark.parametrize(
    ("payload", "config", "reason"),
    [
        (b"online", {}, "bad_value"),
        (b"20,5", {}, "bad_value"),
        (b"1e999", {}, "bad_value"),
        (b'{"a": 1', {}, "unparsable"),
        (b"[" * 10**5, {}, "unparsable"),
        ({"state": "ON"}, {}, "no_value"),
        ({"a": 1}, {"time": "at"}, "bad_time"),
        ({"a": 1, "at": 12}, {"time": "at"}, "bad_time"),
        ({"a": 1, "at": "03/04/2026"}, {"time": "at"}, "bad_time"),
        ({"a": 1}, {"id": "n"}, "no_id"),
        ({"a": 1}, {"stream": "{device}"}, "no_stream"),
    ],
    ids=range(11),
)
def test_unusable_messages(payload, config, reason):
    parsed = message(payload, **config)
    assert (parsed.items, reasons(parsed)) == ([], [reason])


def test_paths():
    body = {"at": 1767225600000, "t": 20, "on": True, "s": "7", "deep": {"list": [1, 2]}}
    at = "2026-01-01T00:00:00Z"
    assert taken(message(body, time="at")) == [
        ("home.den:t", at, 20),
        ("home.den:s", at, 7),
        ("home.den:deep.list.0", at, 1),
        ("home.den:deep.list.1", at, 2),
    ]
    assert taken(message(body, values=["s", "on", "absent"], stream="{1}-{field}")) == [
        ("den-on", None, 1),
        ("den-s", None, 7),
    ]
    assert taken(message(body, values="$.deep.list[1]", stream="one")) == [("one", None, 2)]
    (item,) = message(body, root="deep", channels={"x": "list.0", "y": "gone"}, id="s").items
    assert item[:2] == ("home.den", {"x": 1, "id": "7"})


def counted(parsed):
    found = Counter()
    for drop in parsed.drops + parsed.passed_over:
        found[drop.reason] += drop.values
    return found


@pytest.mark.parametrize(
    ("text", "value"),
    [("21.50", 21.5), (" -3 ", -3), ("0", 0), ("021.5", 21.5), (".5", 0.5), ("1.5e3", 1500)]
    + [(text, None) for text in ("0316", "12E4", "356938035643809", "1.2.3", "eco", "21,5", "")],
)
def test_a_wildcard_takes_numbers_in_text_but_not_serial_numbers(text, value):
    parsed = message({"n": 1, "x": text})
    assert taken(parsed)[1:] == ([] if value is None else [("home.den:x", None, value)])
    assert counted(parsed) == ({"not_numeric": 1} if value is None else {})


def test_what_lies_beside_the_readings_is_counted_and_the_envelope_is_not():
    body = {"rssi": -80, "up": {"n": 4, "t": 1, "t2": None, "t3": True, "a": 1, "b": 2}}
    parsed = message(body, root="up", values="t*", id="up.n")
    assert counted(parsed) == {"no_value": 1, "not_numeric": 1, "filtered": 2}
    assert counted(message(body, root="up", channels={"x": "t"})) == {"filtered": 5}
    assert len(message([{"t": 1, "other": 2}] * 100, values="t").items) == 100  # the limit


def test_a_path_to_an_array_gives_each_element_a_stream():
    keys = {"values": "Power", "stream": "meter"}
    assert taken(message({"Power": 5}, **keys)) == [("meter", None, 5)]
    assert taken(message({"Power": [5, 6]}, **keys)) == [
        ("meter:Power.0", None, 5),
        ("meter:Power.1", None, 6),
    ]


@pytest.mark.parametrize("payload", [b"sunny", b"2026-01-01T00:00:00Z", b"[none]", b"true"])
def test_text_is_no_fault_with_skip_text(payload):
    parsed = message(payload, skip_text=True)
    assert (parsed.items, reasons(parsed)) == ([], ["not_numeric"])


LEAVES = st.none() | st.booleans() | st.floats() | st.sampled_from(["1.5", "07", "on", "nan"])


@quick
@given(
    st.dictionaries(st.sampled_from("abc"), LEAVES | st.lists(LEAVES, max_size=3)),
    st.sampled_from([{}, {"values": ["n", "a"]}, {"values": ["n", "b*"], "skip_text": True}]),
)
def test_every_value_is_a_reading_or_is_counted(body, config):
    parsed = message(body | {"n": 1}, **config)
    sent = 1 + sum(len(value) if type(value) is list else 1 for value in body.values())
    assert len(parsed.items) + counted(parsed).total() == sent


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "at", "n", "", "é.", "v", "t", "bt"]), inner)
    ),
    max_leaves=8,
)


@quick
@given(JSON, st.sampled_from([{}, {"time": "at"}, {"stream": "{n}", "id": "a", "values": "v"}]))
def test_any_json_is_taken_or_dropped_with_a_reason(body, config):
    parsed = message(body, **config)
    assert parsed.items or parsed.drops
    assert all(VALID_ID.fullmatch(item.stream) for item in parsed.items)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"url": "http://broker"}, "mqtt://HOST"),
        ({"url": "mqtt://me:secret@broker"}, "not in the URL"),
        ({"topic": "a/#/b"}, "last level"),
        ({"topic": "$share/a"}, "GROUP/TOPIC"),
        ({"exclude": "a/#/b"}, "last level"),
        ({"exclude": "$share/g/a"}, "without"),
        ({"stream": "{2}"}, "1 wildcards"),
        ({"stream": "a/b"}, "letters, digits"),
        ({"timezone": "Oslo"}, "unknown timezone"),
        ({"tls_ca": "ca.pem"}, "mqtts://"),
    ],
)
def test_a_wrong_config_says_what_is_right(keys, complaint):
    with pytest.raises(ValidationError, match=complaint):
        MqttConfig(**{"url": "mqtt://broker", "topic": "a/+"} | keys)
