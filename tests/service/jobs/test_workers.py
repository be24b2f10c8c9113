"""Worker processes: their limits, and what becomes of jobs when either side dies."""

import resource
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import orjson
import psutil
import pytest

from service.jobs.process import Failure, Worker
from service.settings.server import Limits
from tests.support.jobs import (
    ENDLESS,
    READINGS,
    adopt,
    done,
    ended,
    is_alive,
    look,
    running,
    start,
    until,
    workers,
)
from tests.support.server import LEARNED_LEVEL, command, environment, problem, wait_until


@pytest.fixture
def serve(start_server):
    """A server with one worker and a stream `s`."""

    def serve(durable=False, **limits):
        lines = [f"{key} = {value}" for key, value in ({"job_workers": 1} | limits).items()]
        server = start_server(durable=durable, config="\n".join(["[limits]", *lines]))
        server.create("s", source=LEARNED_LEVEL, particles=50)
        server.post("s", READINGS)
        return server

    return serve


@pytest.mark.untraced
def test_jobs_queue_up_to_a_limit_and_cancelling_frees_the_worker(serve):
    server = serve(queued_jobs=3, kept_jobs=4, particles=500)
    first, second = (start(server, "s", **ENDLESS) for _ in range(2))
    third = start(server, "s")
    refused = server.http.post("/v1/streams/s/jobs", json={"kind": "smooth"})
    assert "limits.queued_jobs" in problem(refused, 503, "overloaded")["detail"]
    assert refused.headers["retry-after"]

    assert 0 < until(server, first, lambda job: job["progress"] > 0)["progress"] < 1
    (worker,) = workers(server)
    assert worker.nice() > psutil.Process(server.process.pid).nice() or worker.nice() == 19
    assert (look(server, second)["status"], server.metric("motes_jobs_running")) == ("queued", 1)
    assert server.post("s", 4)["seq"] == 11
    for job in (second, first):
        server.http.delete(f"/v1/jobs/{job['id']}")
    done(server, third)
    assert not is_alive(worker)
    assert look(server, second)["started"] is None

    later = [done(server, start(server, "s"))["id"] for _ in range(2)]
    kept = {job["id"] for job in server.http.get("/v1/jobs").json()["jobs"]}
    assert kept == {first["id"], third["id"], *later}
    too_many = server.http.post("/v1/streams/s/jobs", json={"kind": "smooth", "particles": 501})
    problem(too_many, 422, "limit_exceeded")


@pytest.mark.parametrize(
    ("limit", "value", "code"),
    [("job_seconds", 0.3, "time_limit"), ("job_memory_bytes", 40_000_000, "memory_limit")],
)
@pytest.mark.untraced
def test_a_job_past_a_limit_is_killed_and_names_the_limit(serve, limit, value, code):
    server = serve(**{limit: value})
    job = ended(server, start(server, "s", **ENDLESS))
    assert (job["status"], job["error"]["code"]) == ("failed", code)
    assert f"limits.{limit}" in job["error"]["detail"]
    assert workers(server) == []


@pytest.mark.anyio
async def test_behind_a_launcher_the_interpreter_is_measured_and_killed(tmp_path, monkeypatch):
    """As in a virtual environment on Windows, where python.exe starts the real one and waits."""
    launcher, noted = tmp_path / "python", tmp_path / "pid"
    start = f'exec 3<&0\n"{sys.executable}" "$@" <&3 &\necho $! > "{noted}"\nwait'
    launcher.write_text(f"#!/bin/sh\n{start}\n")
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    worker = Worker(Limits(job_memory_bytes=40_000_000))
    task = {"kind": "smooth", "config": {"source": LEARNED_LEVEL}, "observations": READINGS}
    try:
        with pytest.raises(Failure, match="job_memory_bytes"):
            await worker.run(orjson.dumps(task | {"first_seq": 1, "options": {}}))
        with suppress(psutil.NoSuchProcess):
            interpreter = psutil.Process(int(noted.read_text()))
            wait_until(lambda: not is_alive(interpreter), "the interpreter to end")
    finally:
        await worker.stop()


@pytest.mark.untraced
def test_stored_results_stay_within_their_limits(serve):
    server = serve(result_bytes=5000, kept_job_bytes=4000)
    large = ended(server, start(server, "s", paths=100))
    assert large["error"]["code"] == "result_limit"
    jobs = [done(server, start(server, "s")) for _ in range(5)]
    fit = 4000 // len(orjson.dumps(jobs[0]["result"]))
    newest = [job["id"] for job in jobs[::-1][:fit]]
    assert 0 < fit < 5
    wait_until(lambda: [job["id"] for job in server.http.get("/v1/jobs").json()["jobs"]] == newest)
    server.post("s", [1.0] * 500)
    problem(server.http.post("/v1/streams/s/jobs", json={"kind": "smooth"}), 422, "limit_exceeded")


@pytest.mark.untraced
def test_a_worker_that_dies_fails_its_job_and_no_other(serve):
    server = serve()
    job, following = running(server, start(server, "s", **ENDLESS)), start(server, "s")
    wait_until(lambda: workers(server))[0].kill()
    assert ended(server, job)["error"] == {
        "code": "worker_died",
        "detail": "its worker process was killed by signal 9",
    }
    done(server, following)


@pytest.mark.untraced
def test_results_and_the_queue_survive_restarts_and_no_worker_does(serve):
    server = serve(durable=True)
    finished = done(server, start(server, "s"))
    endless, waiting = start(server, "s", **ENDLESS), start(server, "s")
    until(server, endless, lambda job: job["progress"] > 0)

    (worker,) = workers(server)
    asked = time.monotonic()
    assert server.stop() == 0
    assert time.monotonic() - asked < 5
    assert not is_alive(worker)
    assert "Traceback" not in server.log

    for attempt in (1, 2, 3):  # the orderly stop counted for none
        server.start()
        assert running(server, endless)["attempts"] == attempt
        (worker,) = wait_until(lambda: workers(server))
        server.kill()
        wait_until(lambda: not is_alive(worker), "the worker to follow its server")  # noqa: B023
    server.start()
    assert ended(server, endless)["error"]["code"] == "interrupted"
    assert done(server, waiting)["result"] == finished["result"]
    assert look(server, finished) == finished


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
@pytest.mark.untraced
def test_a_failing_disk_refuses_a_job_and_an_adoption_whole(serve):
    server = serve(durable=True)
    job = done(server, start(server, "s", kind="em"))
    before = server.http.get("/v1/streams/s").json()
    usual = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (4096, usual[1]))
    refused = server.http.post("/v1/streams/s/jobs", json={"kind": "smooth"})
    for response in (refused, adopt(server, "s", job), server.http.delete(f"/v1/jobs/{job['id']}")):
        problem(response, 503, "storage_unavailable")
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, usual)
    assert server.http.get("/v1/jobs").json()["jobs"] == [job | {"result": None}]
    assert server.http.get("/v1/streams/s").json() == before
    assert server.post("s", 1)["params"]["q"]["sd"] > 0
    done(server, start(server, "s"))
    assert adopt(server, "s", job).status_code == 200


@pytest.mark.untraced
def test_a_backup_has_the_results_and_damage_is_reported(serve, start_server, tmp_path):
    server = serve(durable=True)
    whole, *damaged = (done(server, start(server, "s")) for _ in range(3))
    copy = tmp_path / "copy"
    backup = command("backup", copy, "--data-dir", server.data_dir)
    subprocess.run(backup, env=environment(), check=True, capture_output=True)
    with closing(sqlite3.connect(copy / "jobs.db")) as file, file:
        change = "UPDATE parts SET data = replace(data, '1', '2') WHERE job = ? AND part = ?"
        file.executemany(change, [(damaged[0]["id"], "result"), (damaged[1]["id"], "head")])

    restored = start_server("--data-dir", copy, durable=None)
    assert look(restored, whole) == whole
    for path in (f"/v1/jobs/{job['id']}" for job in damaged):
        problem(restored.http.get(path), 500, "job_damaged")
        assert restored.http.delete(path).status_code == 204
        problem(restored.http.get(path), 404, "job_not_found")
