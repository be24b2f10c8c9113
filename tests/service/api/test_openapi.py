"""/docs, and what generated requests can do to the server."""

import json
import re
from collections import Counter
from contextlib import suppress

import pytest
import schemathesis
from fastapi import FastAPI
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.errors import Unsatisfiable
from schemathesis.checks import not_a_server_error
from schemathesis.core.control import SkipTest
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from service.api import dashboard
from tests.support.jobs import done, start
from tests.support.server import LEARNED_LEVEL, LEVEL

pytestmark = pytest.mark.untraced

CHECKS = [not_a_server_error, content_type_conformance, response_schema_conformance]
QUICK = settings(max_examples=100, derandomize=True, deadline=None, database=None)


def test_the_page_loads_nothing_from_elsewhere(server):
    links = re.findall(r'(?:src|href)="([^"]+)"', server.http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and server.http.get(link).is_success for link in links)


def test_every_example_of_a_stream_works(server):
    paths = server.http.get("/openapi.json").json()["paths"]

    def examples(path, method):
        content = paths[path][method]["requestBody"]["content"]["application/json"]
        return [example["value"] for example in content["examples"].values()]

    for config in examples("/v1/streams/{id}", "put"):
        assert server.http.put("/v1/streams/tank", json=config).status_code == 201
        for route in ("observations", "forecast"):
            for body in examples(f"/v1/streams/{{id}}/{route}", "post"):
                response = server.http.post(f"/v1/streams/tank/{route}", json=body)
                assert response.status_code == 200, response.text
        server.http.delete("/v1/streams/tank")


def test_schemathesis_finds_no_server_error_and_no_change_after_a_refusal(start_server):
    server = start_server(config="limits = {particles = 2000, work_seconds = 0.2}")
    schema = schemathesis.openapi.from_dict(server.http.get("/openapi.json").json())
    statuses, served = Counter(), set()

    def held():
        jobs = server.http.get("/v1/jobs?limit=1000").json()["jobs"]
        streams = server.http.get("/v1/streams?limit=1000").json()["streams"]
        timeless = [stream | {"health": None} for stream in streams]  # health goes by the clock too
        return timeless, [job["id"] for job in jobs]

    def fuzz(operation, mode):
        @settings(QUICK, max_examples=12, suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy(generation_mode=mode), st.integers(0, 3), st.data())
        def check(case, where, data):
            if where < 3 and "/streams/" in case.path:
                case.path_parameters["id"] = "tank"
            if where < 3 and "/jobs/{id}" in case.path:
                case.path_parameters["id"] = job["id"]
            if where < 2 and case.path.endswith("/adopt"):
                case.body = {"job": job["id"]}
            if where < 3 and "{seq}" in case.path:
                case.path_parameters["seq"] = where + 1
            if (
                where < 3 and case.method == "PATCH"
            ):  # its schema takes any keys; a config's are known
                config = data.draw(schema[case.path]["PUT"].as_strategy(generation_mode=mode)).body
                case.body = (
                    dict([*config.items()][-1 - where :]) if type(config) is dict else config
                )
            if where < 3 and case.path.endswith("/import"):
                case.path_parameters["id"] = "imported"
                server.http.delete("/v1/streams/imported")
                lines = data.draw(st.lists(OBSERVATIONS.map(json.dumps), max_size=where))
                case.body = "\n".join([json.dumps({"source": LEVEL}), *lines])
            if where < 2 and (case.method, case.path) == ("DELETE", "/v1/streams"):
                case.query = (case.query or {}) | {"prefix": "ta"}
            before = held()
            response = case.call(base_url=server.url, timeout=120, proxies={"http": None})
            case.validate_response(response, checks=CHECKS)
            statuses[response.status_code // 100] += 1
            if response.status_code < 300:
                served.add(operation.label)
            if response.status_code >= 400:
                assert held() == before

        server.http.delete("/v1/streams/tank")
        server.create("tank", source=LEARNED_LEVEL, particles=50)
        server.post("tank", [1, 2])
        if "/jobs" in operation.path or operation.path.endswith("/adopt"):
            for old in held()[1]:
                server.http.delete(f"/v1/jobs/{old}")
            job = done(server, start(server, "tank", kind="optimize"))
        with suppress(Unsatisfiable, SkipTest):  # an operation that takes nothing has no bad input
            check()

    for found in schema.exclude(path_regex="events$").get_all_operations():
        for mode in schemathesis.GenerationMode:
            fuzz(found.ok(), mode)
    assert min(statuses[2], statuses[4]) > 40, statuses
    stream = "/v1/streams/{id}"
    deep = {f"PATCH {stream}", f"POST {stream}/import", f"DELETE {stream}/observations/{{seq}}"}
    assert served >= deep | {f"GET {stream}/export", "DELETE /v1/streams"}
    assert "Traceback" not in server.log


FILES = [b"time,temp\n1,20.5\n2,21\n", b"at;a;b\n01/02/2024;1,5;x\n", b'[{"t": 1, "y": 2}]']
# Text that is nearly right gets further into the file reader than generated text does.
OPTION_TEXTS = ["undefined", "a\0", "utf-16", "hex", "%", "%Q", "%d%d", "=", "0", "9" * 5000]
OPTION_TEXTS += ["../x", "Europe", "+99:99", '"', "\n", "time", "temp=", "value=9", "2=a", "²", "-"]


def test_schemathesis_finds_no_server_error_behind_the_dashboard(server, stream_id):
    app = FastAPI()
    for part in dashboard.PARTS:
        app.include_router(part)
    schema = schemathesis.openapi.from_dict(app.openapi())
    server.create(stream_id)
    statuses = Counter()

    def fuzz(operation, mode):
        is_file = operation.path.endswith("/file")
        examples = 25 if is_file else 4

        @settings(QUICK, max_examples=examples, suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy(generation_mode=mode), st.sampled_from(FILES), st.data())
        def check(case, file, data):
            if "{id}" in case.path:
                case.path_parameters["id"] = stream_id
            if is_file and case.query:  # the first bad option would hide the others
                kept = data.draw(st.sets(st.sampled_from(sorted(case.query)), max_size=2))
                case.query = {key: case.query[key] for key in sorted(kept)}
            body = {"data": file} if is_file else {}
            response = case.call(base_url=server.url, timeout=120, proxies={"http": None}, **body)
            assert response.status_code < 500, response.text
            statuses["read"] += is_file and "count" in response.json()
            statuses[response.status_code // 100] += 1

        with suppress(Unsatisfiable, SkipTest):
            check()

    # The demo's routes take no input, and would leave their streams on the shared server.
    for found in schema.exclude(path="/dashboard/demo").get_all_operations():
        for mode in schemathesis.GenerationMode:
            fuzz(found.ok(), mode)
    assert min(statuses[2], statuses[4], statuses["read"]) > 2, statuses

    path = f"/dashboard/streams/{stream_id}/file"
    for option in app.openapi()["paths"][path.replace(stream_id, "{id}")]["post"]["parameters"]:
        if option["in"] == "query" and option["schema"].get("type") != "boolean":
            for text in OPTION_TEXTS:
                response = server.http.post(path, content=FILES[0], params={option["name"]: text})
                assert response.status_code in (200, 422), (option["name"], text)


SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5)
TIMES = st.integers(-5, 500) | st.datetimes().map(str) | SCALARS
FIELDS = {"t": TIMES, "y": SCALARS, "value": st.floats(), "id": st.integers(0, 9) | SCALARS}
OBSERVATIONS = (
    st.floats()
    | st.fixed_dictionaries({}, optional=FIELDS)
    | st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner))
)
BODIES = st.one_of(
    OBSERVATIONS.map(json.dumps),
    st.lists(OBSERVATIONS, max_size=4).map(json.dumps),
    st.lists(OBSERVATIONS.map(json.dumps), max_size=4).map("\n".join),
    st.binary(max_size=12),
)


def test_a_refused_body_changes_nothing(server, stream_id):
    twin = f"{stream_id}-twin"
    for name in (stream_id, twin):
        server.create(name, source=LEARNED_LEVEL, particles=20, seed=1)

    def post(name, body, on_error):
        return server.http.post(
            f"/v1/streams/{name}/observations?on_error={on_error}", content=body
        )

    @QUICK
    @given(st.lists(st.tuples(BODIES, st.sampled_from(["abort", "skip"])), max_size=3))
    def check(requests):
        """The twin sees only what was accepted, and has to end in the same state."""
        for name in (stream_id, twin):
            server.http.post(f"/v1/streams/{name}/reset")
        for request in requests:
            response = post(stream_id, *request)
            assert response.status_code in (200, 400, 409, 422), response.text
            if response.is_success:
                post(twin, *request)
        ends = [post(name, "1", "abort").text.replace(name, "") for name in (stream_id, twin)]
        assert ends[0] == ends[1]

    check()


def test_a_mangled_model_is_refused_or_runs(server, stream_id):
    url = f"/v1/streams/{stream_id}"
    words = re.findall(r"\w+|\W", LEARNED_LEVEL)
    pieces = st.sampled_from([*words, "", "1e308", "0", "-", "^", "\x00"]) | st.text(max_size=3)

    @QUICK
    @given(st.dictionaries(st.integers(0, len(words) - 1), pieces, max_size=3))
    def check(edits):
        source = "".join(edits.get(place, word) for place, word in enumerate(words))
        created = server.http.put(url, json={"source": source, "particles": 20, "seed": 1})
        assert created.status_code in (201, 422), created.text
        posted = server.http.post(f"{url}/observations", json=[1, None, 2])
        assert posted.status_code in ((200, 422) if created.is_success else (404,)), posted.text
        server.http.delete(url)

    check()
