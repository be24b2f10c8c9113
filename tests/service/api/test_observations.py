import gzip
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from smc_core import Filter
from tests.support.server import LEARNED_LEVEL, problem, wait_until


@pytest.fixture
def url(server, stream_id):
    server.create(stream_id)
    return f"/v1/streams/{stream_id}/observations"


def seq_of(server, stream_id):
    return server.http.get(f"/v1/streams/{stream_id}").json()["seq"]


def test_every_form_of_body_gives_the_filters_own_numbers(server, stream_id):
    config = server.create(stream_id, source=LEARNED_LEVEL)["config"]
    url = f"/v1/streams/{stream_id}/observations"
    answers = [server.post(stream_id, 1.5), server.post(stream_id, {"value": 2})]
    answers.append(server.http.post(url, content="null").json())
    answers += server.post(stream_id, [3, {"t": 9, "y": 4}])["estimates"]
    for body, headers in [
        (b'{"y": 5}\n', {"content-type": "application/x-ndjson"}),
        (b'\xef\xbb\xbf6\r\n\r\n{"y": 7}', {}),
        (gzip.compress(b"[8]"), {"content-encoding": "gzip"}),
    ]:
        answers += server.http.post(url, content=body, headers=headers).json()["estimates"]
    filter = Filter(**config)
    readings = [1.5, 2, None, 3, {"t": 9, "y": 4}, 5, 6, 7, 8]
    assert answers == [{"stream": stream_id} | filter.update(r).to_dict() for r in readings]
    assert server.estimates(stream_id) == answers


def test_a_batch_returns_the_estimates_asked_for(server, stream_id, url):
    assert [e["seq"] for e in server.post(stream_id, [1, 2], estimates="last")["estimates"]] == [2]
    nothing = {"accepted": 2, "duplicates": 0, "rejected": [], "estimates": []}
    assert server.post(stream_id, [1, 2], estimates="none") == nothing
    assert server.post(stream_id, []) == nothing | {"accepted": 0}
    problem(server.http.post(url, json=[1], params={"estimates": "some"}), 422, "invalid_request")


def test_a_batch_can_return_only_the_estimates_with_warnings_and_the_last(server, stream_id, url):
    batch = [{"y": y, "id": f'{n}"warnings":[]'} for n, y in enumerate([1, 1e200, 2, 1e200, 3, 4])]
    answer = server.post(stream_id, batch, estimates="warned")
    every = server.estimates(stream_id)
    assert [bool(each["warnings"]) for each in every] == [False, True, False, True, False, False]
    assert (answer["accepted"], answer["estimates"]) == (6, [every[1], every[3], every[5]])
    assert [e["seq"] for e in server.post(stream_id, [1e200], estimates="warned")["estimates"]] == [
        7
    ]
    assert server.post(stream_id, [], estimates="warned")["estimates"] == []


@pytest.mark.parametrize("query", ["t=5", "id=a", "on_eror=skip"])
def test_an_unknown_query_is_refused(server, stream_id, url, query):
    refusal = problem(server.http.post(f"{url}?{query}", json=1), 422, "invalid_request")
    assert f"'{query.partition('=')[0]}'" in refusal["detail"]
    assert seq_of(server, stream_id) == 0


def test_a_bad_line_of_ndjson_is_named_by_its_place_in_the_body(server, url):
    refusal = problem(server.http.post(url, content="1\n\n2\n{bad\n"), 400, "invalid_json")
    assert (refusal["index"], "at line 4, column 2" in refusal["detail"]) == (2, True)


@pytest.mark.parametrize(
    ("body", "status", "code", "pointer"),
    [
        ('{"z": 1}', 422, "invalid_observation", "/z"),
        ('{"y": NaN}', 422, "invalid_observation", "/y"),
        ('{"y": 1e999}', 422, "invalid_observation", "/y"),
        ('{"y": true}', 422, "invalid_observation", "/y"),
        ('{"y": 1, "id": 1.0}', 422, "invalid_observation", "/id"),
        ('{"t": 4, "y": 1}', 409, "late", "/t"),
        ('[1, {"y": "2"}]', 422, "invalid_observation", "/1/y"),
        ('[{"t": 5, "y": 1, "id": 1}, {"t": 4}]', 409, "late", "/1/t"),
        ('[2, {"t": 5, "y": 2, "id": 1}]', 409, "id_conflict", "/1/id"),
        ("1\n{\n", 400, "invalid_json", "/1"),
        ("y=1", 400, "invalid_json", None),
        ("", 400, "invalid_json", None),
        ('{"\\ud800": NaN}', 400, "invalid_json", None),
        pytest.param("[" * 100_000, 400, "invalid_json", None, id="deep"),
    ],
)
def test_a_refusal_names_its_cause_and_applies_nothing(
    server, stream_id, url, body, status, code, pointer
):
    server.post(stream_id, {"t": 5, "y": 1, "id": 1})
    refusal = problem(server.http.post(url, content=body), status, code)
    assert [error["pointer"] for error in refusal.get("errors", [])] == [pointer] * bool(pointer)
    assert server.post(stream_id, 1)["seq"] == 2


def test_skip_keeps_the_good_readings(server, stream_id, url):
    body = '{"t": 5, "y": 1}\n{"t": 4, "id": "old"}\nnonsense\n{"y": NaN}\n2'
    outcome = server.http.post(url, content=body, params={"on_error": "skip"}).json()
    assert (outcome["accepted"], [e["t"] for e in outcome["estimates"]]) == (2, [5, 6])
    assert [(r["index"], r["code"], r["id"]) for r in outcome["rejected"]] == [
        (1, "late", "old"),
        (2, "invalid_json", None),
        (3, "invalid_observation", None),
    ]
    assert outcome["rejected"][0]["last_t"] == 5


def test_an_id_counts_once(server, stream_id, url):
    first = server.post(stream_id, {"t": 1, "y": 1, "id": "a"})
    server.post(stream_id, 2)
    assert server.post(stream_id, {"id": "a", "value": 1.0, "t": 1}) == first | {"duplicate": True}
    problem(server.http.post(url, json={"t": 1, "y": 2, "id": "a"}), 409, "id_conflict")
    batch = [{"y": 3, "id": "b"}, {"t": 1, "y": 1, "id": "a"}, {"y": 3, "id": "b"}, 4]
    outcome = server.post(stream_id, [*batch, {"y": 5, "id": "b"}], on_error="skip")
    assert (outcome["accepted"], outcome["duplicates"]) == (2, 2)
    assert [(e["seq"], "duplicate" in e) for e in outcome["estimates"]] == [
        (3, False),
        (1, True),
        (3, True),
        (4, False),
    ]
    assert [(r["index"], r["code"]) for r in outcome["rejected"]] == [(4, "id_conflict")]
    assert server.http.get(f"/v1/streams/{stream_id}").json()["last_id"] == "b"


def test_an_id_is_remembered_exactly_as_long_as_the_history(server, stream_id):
    server.create(stream_id, history=3)
    server.post(stream_id, [{"y": 0, "id": n} for n in range(1, 11)])
    assert server.post(stream_id, {"y": 0, "id": 8})["seq"] == 8
    assert server.post(stream_id, {"y": 0, "id": 7})["seq"] == 11


def test_create_makes_a_stream_only_if_a_reading_is_accepted(server, stream_id):
    url = f"/v1/streams/{stream_id}/observations"
    problem(server.http.post(f"{url}?create=nope", json=1), 422, "unknown_template")
    problem(server.http.post(f"{url}?create=sensor", json="x"), 422, "invalid_observation")
    assert server.post(stream_id, ["x"], create="sensor", on_error="skip")["accepted"] == 0
    problem(server.http.get(f"/v1/streams/{stream_id}"), 404, "stream_not_found")
    before = datetime.now(UTC)
    estimate = server.post(stream_id, 21.5, create="sensor")
    assert before <= datetime.fromisoformat(estimate["t"]) <= datetime.now(UTC)
    assert server.post(stream_id, 21.6, create="local_level")["seq"] == 2
    assert server.post(f"{stream_id}-b", 1, create="local_level")["t"] == 1


@pytest.mark.untraced
def test_fifty_writers_are_applied_one_at_a_time(start_server):
    server = start_server(durable=True, config="templates.t = {model = 'local_level', seed = 1}")

    def write(writer):
        # Each reading is sent by two writers, and the first to arrive creates the stream.
        readings = [{"value": writer // 2 + n, "id": f"{writer // 2}/{n}"} for n in range(8)]
        return [server.post("s", reading, create="t") for reading in readings]

    with ThreadPoolExecutor(50) as pool:
        answers = [answer for answers in pool.map(write, range(50)) for answer in answers]
    history = server.estimates("s")
    firsts = [answer for answer in answers if "duplicate" not in answer]
    assert sorted(firsts, key=lambda answer: answer["seq"]) == history
    assert [estimate["seq"] for estimate in history] == list(range(1, 201))
    filter = Filter(model="local_level", seed=1)
    for estimate in history:
        (observed,) = estimate["observed"].values()
        assert {"stream": "s"} | filter.update(observed["value"]).to_dict() == estimate


def test_a_client_that_leaves_in_mid_request_applies_all_or_nothing(server, stream_id, url):
    def send_and_leave(body, length):
        with socket.create_connection(("127.0.0.1", server.port)) as client:
            head = f"POST {url} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
            client.sendall(head.encode() + body)
            server.http.get("/healthz")

    send_and_leave(b"1\n2\n3\n", 100)
    assert server.post(stream_id, 1)["seq"] == 1
    batch = [{"y": 1, "id": n} for n in range(3000)]
    body = str(batch).replace("'", '"').encode()
    send_and_leave(body, len(body))
    retried = server.post(stream_id, batch, estimates="none")
    assert sorted([retried["accepted"], retried["duplicates"]]) == [0, 3000]
    assert seq_of(server, stream_id) == 3001
    assert "Traceback" not in server.log


def test_a_long_batch_holds_up_neither_other_streams_nor_reads(server, stream_id, url):
    slow = f"{stream_id}-slow"
    server.create(slow, filter="bootstrap", particles=100_000)
    with ThreadPoolExecutor() as pool:
        batch = pool.submit(server.post, slow, [1.0] * 1500, estimates="none")
        wait_until(lambda: server.metric("motes_queued_readings") >= 1500 or batch.done())
        assert server.post(stream_id, 1)["seq"] == 1
        assert seq_of(server, slow) == 0
    assert batch.result()["accepted"] == 1500
