import json
import re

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
        ({"stream": "{2}"}, "1 wildcards"),
        ({"stream": "a/b"}, "letters, digits"),
        ({"timezone": "Oslo"}, "unknown timezone"),
        ({"tls_ca": "ca.pem"}, "mqtts://"),
    ],
)
def test_a_wrong_config_says_what_is_right(keys, complaint):
    with pytest.raises(ValidationError, match=complaint):
        MqttConfig(**{"url": "mqtt://broker", "topic": "a/+"} | keys)
