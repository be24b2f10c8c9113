"""Jobs as a client sees them."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from motes import Client, MotesError
from smc_core.offline import fit
from smc_core.offline.kinds import KINDS
from tests.support import reference
from tests.support.jobs import ENDLESS, READINGS, done, look, running, start
from tests.support.server import LEARNED_LEVEL, LEVEL, ROOT, problem


def exactly_smoothed(readings):
    model = UnobservedComponents(np.array(readings, float), "local level")
    model.ssm.initialize_known([0.0], [[100.0]])
    return model.smooth([1.0, 1.0]).smoothed_state[0]


def levels(job):
    return [estimate["state"]["level"]["mean"] for estimate in job["result"]["estimates"]]


def test_a_job_smooths_the_readings_that_were_there_when_it_was_started(server, stream_id):
    stream = server.create(stream_id)
    for part in (READINGS[:3], READINGS[3], READINGS[4:]):
        server.post(stream_id, [part] if part is None else part)
    response = server.http.post(f"/v1/streams/{stream_id}/jobs", json={"kind": "smooth"})
    server.post(stream_id, 1000)
    queued = response.json()
    assert (response.status_code, queued["status"], queued["result"]) == (202, "queued", None)
    assert response.headers["location"] == f"/v1/jobs/{queued['id']}"

    job = done(server, queued)
    assert levels(job) == pytest.approx(exactly_smoothed(READINGS), rel=1e-9)
    assert job["readings"] == {"count": 10, "first_seq": 1, "last_seq": 10}
    assert (job["stream"], job["epoch"], job["progress"]) == (stream_id, stream["epoch"], 1)
    assert job["created"] <= job["started"] <= job["finished"]
    assert (job["warnings"], job["error"], job["attempts"]) == ([], None, 1)
    brief = server.http.get(f"/v1/jobs/{job['id']}?result=false").json()
    assert brief == job | {"result": None}
    assert server.metric('motes_jobs_ended_total{kind="smooth",status="done"}') >= 1


def test_a_job_on_a_trimmed_history_says_so(server, stream_id):
    server.create(stream_id, history=6)
    server.post(stream_id, READINGS)
    queued = start(server, stream_id)
    job = done(server, queued)
    for told in (queued, job, job["result"]):
        assert told["readings"] == {"count": 6, "first_seq": 5, "last_seq": 10}
        assert [warning["code"] for warning in told["warnings"]] == ["history_trimmed"]
    assert [estimate["seq"] for estimate in job["result"]["estimates"]] == [5, 6, 7, 8, 9, 10]
    assert levels(job) == pytest.approx(exactly_smoothed(READINGS[4:]), rel=1e-9)


def test_a_job_with_its_own_readings_equals_the_library_digit_for_digit(server):
    config, options = {"source": LEARNED_LEVEL, "seed": 4}, {"particles": 200}
    job = start(server, None, kind="temper", config=config, observations=READINGS, **options)
    expected = fit("temper", config, [{"y": y} for y in READINGS], **options).to_dict()
    assert done(server, job)["result"] == expected


def test_a_kind_that_needs_no_readings_runs_with_none(server):
    config = {"source": "param x ~ normal(0, 1)\nobserve y ~ normal(x, 1)", "seed": 1}
    job = start(server, None, kind="rare_event", config=config, expression="x", threshold=2)
    result = done(server, job)["result"]
    assert abs(result["probability"] - 0.02275) < 4 * result["standard_error"] < 0.01


def test_a_reference_case_holds_over_http(server):
    case = reference.case_named("Nile, backward sampling")
    given = {"config": case["config"], "observations": reference.observations(case)}
    reference.assert_holds(
        case, done(server, start(server, None, **given, **case["job"]))["result"]
    )


OWN = {"kind": "smooth", "config": {"source": LEVEL}, "observations": [1, 2]}


@pytest.mark.parametrize(
    ("body", "code", "pointer"),
    [
        ([], "invalid_request", "/kind"),
        ({}, "invalid_request", "/kind"),
        ({"kind": "smoth"}, "invalid_config", "/kind"),
        ({"kind": ["em"]}, "invalid_config", "/kind"),
        ({"kind": "rate"}, "method_not_applicable", "/kind"),
        ({"kind": "em"}, "method_not_applicable", "/kind"),
        ({"kind": "smooth", "particle": 5}, "invalid_options", "/particle"),
        ({"kind": "smooth", "first_seq": 5}, "invalid_options", "/first_seq"),
        ({"kind": "smooth", "seed": "1"}, "invalid_options", "/seed"),
        (OWN, "invalid_request", "/config"),
    ],
)
def test_a_bad_request_is_refused_at_once(server, stream_id, body, code, pointer):
    server.create(stream_id)
    server.post(stream_id, 1)
    refused = problem(server.http.post(f"/v1/streams/{stream_id}/jobs", json=body), 422, code)
    assert refused["errors"][0]["pointer"] == pointer
    assert server.http.get(f"/v1/streams/{stream_id}/jobs").json() == {"jobs": [], "next": None}


@pytest.mark.parametrize(
    ("change", "code", "pointer"),
    [
        ({"config": None}, "invalid_request", "/config"),
        ({"config": {"particle": 1}}, "invalid_config", "/config/particle"),
        ({"config": {"source": "state x ~"}}, "invalid_model", "/config/source"),
        ({"observations": {}}, "invalid_request", "/observations"),
        ({"observations": [1, {"z": 2}]}, "invalid_observation", "/observations/1/z"),
        ({"observations": [{"t": 2}, {"t": 1}]}, "late", "/observations/1/t"),
    ],
)
def test_a_bad_config_or_reading_is_refused_at_once(server, change, code, pointer):
    response = server.http.post("/v1/jobs", json=OWN | change)
    refused = problem(response, 409 if code == "late" else 422, code)
    assert refused["errors"][0]["pointer"] == pointer


def test_what_is_missing_is_named(server, stream_id):
    path = f"/v1/streams/{stream_id}/jobs"
    problem(server.http.post(path, json={"kind": "smooth"}), 404, "stream_not_found")
    server.create(stream_id)
    problem(server.http.post(path, json={"kind": "smooth"}), 422, "no_readings")
    problem(server.http.post("/v1/jobs", json=OWN | {"observations": []}), 422, "no_readings")
    for job_id in ("0" * 24, "a.>"):
        problem(server.http.get(f"/v1/jobs/{job_id}"), 404, "job_not_found")
        problem(server.http.delete(f"/v1/jobs/{job_id}"), 404, "job_not_found")


def test_a_streams_jobs_are_listed_newest_first_until_it_is_reset(server, stream_id):
    server.create(stream_id)
    server.post(stream_id, READINGS)
    ids = [start(server, stream_id)["id"] for _ in range(3)]
    path = f"/v1/streams/{stream_id}/jobs"
    first = server.http.get(path, params={"limit": 2}).json()
    second = server.http.get(path, params={"limit": 2, "after": first["next"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    assert second["next"] is None
    server.http.post(f"/v1/streams/{stream_id}/reset")
    assert server.http.get(path).json()["jobs"] == []
    assert set(ids) <= {job["id"] for job in server.http.get("/v1/jobs").json()["jobs"]}


def test_the_kinds_are_listed_with_their_options_and_whether_they_apply(server, stream_id):
    server.create(stream_id)
    listed = server.http.get("/v1/jobs/kinds", params={"stream": stream_id}).json()["kinds"]
    kinds = {kind["name"]: kind for kind in listed}
    assert list(kinds) == list(KINDS)
    assert kinds["pmmh"]["options"]["properties"]["chains"]["default"] == 4
    assert (kinds["smooth"]["applies"], kinds["pmmh"]["applies"]) == (True, False)
    assert "does not apply" in kinds["pmmh"]["reason"]
    page = (ROOT / "docs/jobs.md").read_text()
    assert [name for name in KINDS if f"`{name}`" not in page] == []


def test_delete_cancels_a_job_and_then_removes_it(server, stream_id):
    server.create(stream_id, source=LEARNED_LEVEL)
    server.post(stream_id, READINGS)
    job = running(server, start(server, stream_id, **ENDLESS))
    path = f"/v1/jobs/{job['id']}"
    assert server.http.delete(path).json()["status"] == look(server, job)["status"] == "cancelled"
    with Client(server.url) as client, pytest.raises(MotesError, match="cancelled"):
        client.wait_job(job)
    assert server.http.delete(path).status_code == 204
    problem(server.http.get(path), 404, "job_not_found")


TOKENS = """
tokens = [
  {token = "a-admin", right = "admin", prefix = "a."},
  {token = "a-write", right = "write", prefix = "a."},
  {token = "a-read", right = "read", prefix = "a."},
  {token = "b-admin", right = "admin", prefix = "b."},
  {token = "all-read", right = "read"},
]
"""


def test_every_route_holds_to_a_tokens_right_and_prefix(start_server):
    server = start_server(config=TOKENS, token="a-write")
    server.create("a.1")
    server.post("a.1", READINGS)
    ids = [start(server, "a.1")["id"], start(server, None, **OWN)["id"]]

    def ask(token, method, path, body=None):
        headers = {"Authorization": f"Bearer {token}"}
        return server.http.request(method, path, json=body, headers=headers)

    reads = ["/v1/streams/a.1/jobs", "/v1/jobs/kinds?stream=a.1", *(f"/v1/jobs/{i}" for i in ids)]
    for path in reads:
        found = [ask(token, "GET", path) for token in ("a-read", "all-read", "b-admin", "other")]
        assert [response.status_code for response in found] == [200, 200, 403, 401]
    writes = [("DELETE", f"/v1/jobs/{i}") for i in ids]
    writes += [("POST", "/v1/streams/a.1/jobs", {"kind": "smooth"})]
    for request in writes:
        for token in ("a-read", "b-admin"):
            problem(ask(token, *request), 403, "forbidden")
    for token in ("a-write", "b-admin"):
        problem(ask(token, "POST", "/v1/streams/a.1/adopt", {"job": ids[0]}), 403, "forbidden")
    problem(ask("a-admin", "POST", "/v1/streams/a.1/adopt", {"job": ids[1]}), 409, "wrong_stream")
    problem(ask("all-read", "POST", "/v1/jobs", OWN), 403, "forbidden")
    assert [job["id"] for job in ask("a-read", "GET", "/v1/jobs").json()["jobs"]] == ids[::-1]
    assert ask("b-admin", "GET", "/v1/jobs").json()["jobs"] == []


@pytest.mark.untraced
def test_smc2_goes_on_from_an_earlier_job(server, stream_id):
    def resumed(job, **body):
        return server.http.post(
            f"/v1/streams/{stream_id}/jobs", json={"kind": "smc2", "resume": job} | body
        )

    config = server.create(stream_id, source=LEARNED_LEVEL, history=12)["config"]
    server.post(stream_id, READINGS[:7])
    first = done(server, resumed(None, draws=50, chains=2).json())
    server.post(stream_id, READINGS[7:])
    second = done(server, resumed(first["id"]).json())
    assert second["result"] == fit("smc2", config, READINGS, resume=first["result"]).to_dict()
    assert (second["result"]["diagnostics"]["resumed_after"], second["adoptable"]) == (7, True)

    alone = {"kind": "smc2", "resume": first["id"], "config": config, "observations": READINGS}
    assert (
        done(server, server.http.post("/v1/jobs", json=alone).json())["result"] == second["result"]
    )
    for response, status, message in [
        (resumed(first["id"], draws=60), 422, "had draws 50"),
        (resumed(first["id"], kind="pmmh"), 422, "only 'smc2'"),
        (resumed(first), 422, "must be the id"),
        (resumed("0" * 24), 404, "no job"),
    ]:
        assert response.status_code == status and message in response.json()["detail"]
    server.post(stream_id, READINGS)
    trimmed = resumed(second["id"])
    assert trimmed.status_code == 422 and "from seq 1, and" in trimmed.json()["detail"]
