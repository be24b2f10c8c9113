"""Jobs on a test server."""

import psutil

from tests.support.server import wait_until

READINGS = [1.0, 2.1, 1.4, None, 3.2, 2.2, 2.9, 4.1, 3.3, 3.8]
#: On a model with unknown parameters, this soon shows progress, and runs for many minutes.
ENDLESS = {"kind": "pgas", "chains": 16, "particles": 500, "warmup": 20, "draws": 100_000}


def start(server, stream_id, **body):
    """Start a job, by default a quick one. With no stream, the body has a config."""
    path = "/v1/jobs" if stream_id is None else f"/v1/streams/{stream_id}/jobs"
    response = server.http.post(path, json={"kind": "smooth"} | body)
    assert response.status_code == 202, response.text
    return response.json()


def adopt(server, stream_id, job):
    return server.http.post(f"/v1/streams/{stream_id}/adopt", json={"job": job["id"]})


def look(server, job):
    response = server.http.get(f"/v1/jobs/{job['id']}")
    assert response.status_code == 200, response.text
    return response.json()


def until(server, job, condition):
    """The job, once `condition(job)` holds. Workers get little of a busy machine."""

    def reached():
        found = look(server, job)
        assert condition(found) or found["status"] in ("queued", "running"), found["error"]
        return condition(found) and found

    return wait_until(reached, f"job {job['id']}", 250)


def ended(server, job):
    return until(server, job, lambda found: found["status"] not in ("queued", "running"))


def done(server, job):
    return until(server, job, lambda found: found["status"] == "done")


def running(server, job):
    return until(server, job, lambda found: found["status"] == "running")


def workers(server):
    return psutil.Process(server.process.pid).children()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
