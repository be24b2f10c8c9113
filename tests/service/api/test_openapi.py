"""/docs, and what generated requests can do to the server."""

import json
import re
import subprocess
import sys
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.server import LEARNED_LEVEL, Server, environment

QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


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


def test_schemathesis_finds_no_server_error_and_no_undocumented_shape(tmp_path):
    with Server(tmp_path, config="limits = {particles = 2000, work_seconds = 0.2}") as server:
        server.create("tank", source=LEARNED_LEVEL)
        checks = "not_a_server_error,response_schema_conformance,content_type_conformance"
        options = ["--checks", checks, "--max-examples", "15", "--generation-deterministic"]
        options += ["--phases", "examples,fuzzing", "--exclude-path-regex", "events$"]
        tool = Path(sys.executable).with_name("schemathesis")
        run = subprocess.run(
            [tool, "run", f"{server.url}/openapi.json", *options],
            cwd=tmp_path,
            env=environment(NO_PROXY="127.0.0.1"),
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stdout[-6000:] + run.stderr
        assert server.metric("motes_observations_total") > 0
        assert "Traceback" not in server.log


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
