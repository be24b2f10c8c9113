"""JSON that would take far more memory than its bytes is refused before it is built."""

import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.api.http import bodies, json_limits
from service.api.http.json_shape import scan
from service.refusal import Refusal
from service.settings.server import Limits
from tests.support.server import problem, receive

QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)
TEXTS = st.text('[]{},:"\\\né', max_size=4)
VALUES = st.recursive(
    st.integers(0, 9) | TEXTS,
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(TEXTS, inner, max_size=5),
    max_leaves=15,
)
EMPTY = b"[%b[]]" % (b"[]," * 1_400_000)
KEYS = b'{%b"":0}' % b"".join(b'"k%d":0,' % number for number in range(300_000))


def containers(value):
    if isinstance(value, list | dict):
        yield value
        for member in value.values() if isinstance(value, dict) else value:
            yield from containers(member)


def refusal_and_peak(work):
    tracemalloc.start()
    try:
        with pytest.raises(Refusal) as refused:
            work()
        return refused.value, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@QUICK
@given(st.lists(VALUES, min_size=2, max_size=4), st.sampled_from([1, 2, 7, 1000]), st.booleans())
def test_the_scan_counts_what_the_parser_builds(value, block, indented):
    text = json.dumps(value, ensure_ascii=False, indent=0 if indented else None).encode()
    *_, shape = shapes = list(scan(text, block))
    found = list(containers(value))
    assert shape.containers == len(found)
    assert shape.values == sum(len(each) - 1 for each in found if each)
    members = (each.values() if isinstance(each, dict) else each for each in found)
    assert shape.strings + 1 == sum(isinstance(one, str) for some in members for one in some)
    assert shape.outermost == len(value)
    widest = max((len(each) for each in found if isinstance(each, dict)), default=0)
    for counted, true in [(shape.longest, max(map(len, found))), (shape.widest, widest)]:
        assert true - (block - 1) <= counted <= true
    for cut in {cut for each in shapes for cut in each.cuts}:
        assert json.loads(text[:cut] + b"]") + json.loads(b"[" + text[cut + 1 :]) == value


@QUICK
@given(st.lists(VALUES, max_size=5), st.integers(0, 200), st.sampled_from(["", *',]"x\n', "NaN"]))
def test_an_array_read_in_pieces_is_the_array_read_whole(value, place, damage):
    text = json.dumps(value, ensure_ascii=False, indent=0 if place % 2 else None)
    place = 1 + place % len(text)
    # Padding after each comma puts the observations in blocks of their own.
    body = (text[:place] + damage + text[place:]).replace(",", "," + " " * 30_000).encode()

    def outcome(read):
        try:
            return repr(read())
        except Refusal as refusal:
            return refusal.code, refusal.detail.partition(" at line")[2]

    whole = outcome(lambda: bodies.read_json(body))
    assert outcome(lambda: bodies._large_json(body, Limits())) == whole


@pytest.mark.parametrize("body", [b"[1,%b]", b"[1,%b,2]", b"[%b,1]", b"[1],%b[2]", b"[1,%b2"])
def test_a_fault_at_the_edge_of_a_piece_is_found(body):
    with pytest.raises(Refusal, match="not JSON"):
        bodies._large_json(body % (b" " * 70_000), Limits())


@pytest.mark.parametrize(
    ("body", "lines", "code"),
    [
        (EMPTY, False, "batch_too_long"),
        (b"[%b]" % EMPTY, False, "batch_too_long"),
        (b"[[%b0]]" % (b'"ab",' * 1_100_000), False, "batch_too_long"),
        (b"[" * 4_000_000, False, "batch_too_long"),
        (b'{"y": %b}' % EMPTY, False, "invalid_observation"),
        (KEYS, False, "invalid_observation"),
        (b"1\n" * 2_000_000, False, "batch_too_long"),
        (b'"\n' + (b"[%b0]\n" % (b"[]," * 1000)) * 1400, True, "batch_too_long"),
    ],
    ids=[
        "flat",
        "nested",
        "strings",
        "deep",
        "in a channel",
        "keys",
        "lines",
        "after an open quote",
    ],
)
def test_observations_are_refused_in_little_memory(body, lines, code):
    refusal, peak = refusal_and_peak(lambda: bodies.observations_in(body, lines, Limits()))
    assert (refusal.code, peak < 6e6) == (code, True), peak


def test_one_huge_observation_costs_only_its_place():
    for body in (b"[1, %b, 2]" % KEYS, b"1\n\n%b\n2" % KEYS):
        (first, huge, last), _ = bodies.observations_in(body, False, Limits())
        assert (first, huge.code, last) == (1, "invalid_observation", 2)


def test_the_largest_bodies_that_the_limits_allow_pass():
    limits = Limits()
    config = b'{"source": "%b", "tables": {"a": [%b[1]]}}' % (b"[,:" * 30_000, b"[1]," * 999_999)
    reading = {"t": "2026-01-01T00:00:00", "y": [1, 2], "id": "[{" * 10}
    batch = json.dumps([reading] * limits.batch).encode()
    for path, body in [
        ("/v1/streams/s", config),
        ("/v1/jobs", b'{"config": %b, "observations": %b}' % (config, batch)),
        ("/v1/hooks/h", batch),
    ]:
        json_limits.check(body, json_limits.of_route(path, limits))
    assert bodies.observations_in(batch, False, limits) == ([reading] * limits.batch, True)
    assert bodies.observations_in(b"1" + b"\n" * 1_000_000 + b"2", True, limits) == ([1, 2], True)


def test_every_route_that_takes_json_bounds_it(server, stream_id):
    server.create(stream_id)
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = [("post", "/dashboard/check"), ("post", "/v1/streams/{id}/reset")] + [
        (method, path)
        for path, operations in paths.items()
        for method, operation in operations.items()
        if "application/json" in operation.get("requestBody", {}).get("content", {})
    ]
    assert len(routes) > 10
    for method, path in routes:
        for body in (EMPTY, b'{"config": {"params": %b}}' % KEYS):
            url = path.format(id=stream_id, feed="h")
            response = server.http.request(method, url, content=body)
            assert response.status_code in (413, 422), url
            assert "the JSON holds over" in response.json()["detail"], url
    too_many = server.http.put("/v1/streams/s", json={"tables": {"a": [1] * 1_200_000}})
    assert "limits.table_cells" in problem(too_many, 422, "limit_exceeded")["detail"]


def test_sockets_and_line_protocol_are_bounded_too(server, stream_id):
    server.create(stream_id)
    for path in (f"/v1/streams/{stream_id}/ws", "/v1/ws?prefix=none-such"):
        with server.socket(path) as socket:
            receive(socket)
            socket.send(b"[%b[]]" % (b"[]," * 1_000_000))
            assert "the JSON holds over 100,000 observations" in receive(socket)["detail"]
    answer = server.http.post("/write", content=b"m " + b"a=1," * 200_000 + b"a=1")
    assert "at most 100,000 tags" in problem(answer, 400, "partial_write")["detail"]
