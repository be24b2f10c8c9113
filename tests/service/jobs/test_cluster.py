"""Jobs on several nodes."""

import signal

import pytest

from tests.support.jobs import (
    ENDLESS,
    READINGS,
    done,
    is_alive,
    look,
    running,
    start,
    until,
    workers,
)
from tests.support.nats import Nats
from tests.support.server import LEARNED_LEVEL, problem, wait_until

pytestmark = pytest.mark.untraced


def node(start_server, options, job_workers):
    config = f"{options['config']}[limits]\njob_workers = {job_workers}"
    return start_server(**options | {"config": config})


def test_any_node_answers_and_a_dead_or_frozen_nodes_job_is_taken_over(start_server, nats):
    options = nats.node(nats_timeout=4)
    front, first = node(start_server, options, 0), node(start_server, options, 1)
    front.create("s", source=LEARNED_LEVEL, particles=50)
    front.post("s", READINGS)
    quick = done(front, start(front, "s"))
    assert (look(first, quick), workers(front)) == (quick, [])

    job = start(front, "s", **ENDLESS)
    until(front, job, lambda job: job["progress"] > 0)
    second, (frozen_worker,) = node(start_server, options, 1), workers(first)
    first.process.send_signal(signal.SIGSTOP)
    until(front, job, lambda job: job["attempts"] == 2)
    first.process.send_signal(signal.SIGCONT)
    wait_until(lambda: not is_alive(frozen_worker), "the thawed node to drop the job")

    second.kill()
    assert until(front, job, lambda job: job["attempts"] == 3)["status"] == "running"
    (worker,) = wait_until(lambda: workers(first))
    assert front.http.delete(f"/v1/jobs/{job['id']}").json()["status"] == "cancelled"
    wait_until(lambda: not is_alive(worker), "the cancelled job's worker to be killed")

    listed = first.http.get("/v1/streams/s/jobs").json()["jobs"]
    assert [each["status"] for each in listed] == ["cancelled", "done"]
    assert first.http.delete(f"/v1/jobs/{quick['id']}").status_code == 204
    problem(front.http.get(f"/v1/jobs/{quick['id']}"), 404, "job_not_found")
    assert "Traceback" not in first.log + front.log


def test_jobs_go_on_when_the_queues_leader_dies(start_server, tmp_path):
    with Nats(tmp_path / "nats", 3) as nats:
        server = node(start_server, nats.node(nats_name="lead", nats_shards=1), 1)
        server.create("s", source=LEARNED_LEVEL, particles=50)
        server.post("s", READINGS)
        endless, waiting = running(server, start(server, "s", **ENDLESS)), start(server, "s")
        assert nats.streams()["lead-jobs"]["config"]["num_replicas"] == 3
        nats.kill(nats.leader("lead-jobs"))
        wait_until(lambda: server.http.get("/readyz").is_success, "a new leader")
        assert server.http.delete(f"/v1/jobs/{endless['id']}").json()["status"] == "cancelled"
        assert done(server, waiting)["result"] == done(server, start(server, "s"))["result"]
        wait_until(
            lambda: not nats.streams(nats.leader("lead-jobs"))["lead-jobs"]["state"]["messages"],
            "the queue to empty",
        )
