"""A stream that adopts a job's result."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from motes import Client
from tests.support.jobs import ENDLESS, READINGS, adopt, done, start
from tests.support.server import LEARNED_LEVEL, problem, receive, wait_until

_rng = np.random.default_rng(3)
SERIES = (np.cumsum(_rng.normal(0, 0.7, 3000)) + _rng.normal(0, 1, 3000)).tolist()


def kalman(readings):
    model = UnobservedComponents(np.array(readings, float), "local level", loglikelihood_burn=0)
    model.ssm.initialize_known([0.0], [[100.0]])
    return model


def assert_exact_after(seq, estimates, job):
    """Those after `seq` are what the fitted values give on every reading from the first."""
    q, r = (job["result"]["params"][name]["mean"] for name in "qr")
    exact = kalman([each["observed"]["y"]["value"] for each in estimates]).filter([r, q])
    levels = [each["state"]["level"]["mean"] for each in estimates]
    assert levels[seq:] == pytest.approx(exact.filtered_state[0][seq:], rel=1e-8, abs=1e-8)
    assert levels[seq - 1] != pytest.approx(exact.filtered_state[0][seq - 1], rel=1e-8)
    for before, after in pairwise(estimates):
        assert after["loglik"] == pytest.approx(before["loglik"] + after["loglik_increment"], 1e-12)


@pytest.mark.untraced
def test_values_are_adopted_under_writers_and_no_reading_is_lost(server, stream_id):
    created = server.create(stream_id, source=LEARNED_LEVEL, particles=100)
    server.post(stream_id, SERIES[:2000], estimates="none")
    job = done(server, start(server, stream_id, kind="em"))
    stop, values = threading.Event(), iter(SERIES[2000:] * 7)

    def write():
        count = 0
        while not stop.is_set():
            count += bool(server.post(stream_id, next(values)))
        return count

    with server.socket(f"/v1/streams/{stream_id}/ws") as socket, ThreadPoolExecutor() as pool:
        receive(socket)
        writers = [pool.submit(write) for _ in range(3)]
        try:
            frames = [receive(socket) for _ in range(10)]
            with Client(server.url) as client:
                stream = client.adopt(stream_id, job)
                assert [each["id"] for each in client.list_jobs(stream_id)] == [job["id"]]
        finally:
            stop.set()
        total = sum(each.result() for each in writers)
        last = server.post(stream_id, 0)["seq"]
        while frames[-1]["seq"] < last:
            frames.append(receive(socket))

    seq = stream["seq"]
    assert last == 2000 + total + 1
    assert stream["plan"]["adopted"] == {"job": job["id"], "kind": "em", "seq": seq, "warnings": []}
    assert (stream["epoch"], stream["config"]) == (created["epoch"], created["config"])
    notice = {"type": "adopted", "stream": stream_id, "seq": seq, "job": job["id"]}
    assert frames.pop(seq - 2000) == notice
    assert [frame["seq"] for frame in frames] == list(range(2001, last + 1))
    assert_exact_after(seq, server.estimates(stream_id), job)

    assert adopt(server, stream_id, job).json()["plan"] == stream["plan"]
    assert server.http.post(f"/v1/streams/{stream_id}/reset").json()["plan"] == created["plan"]


def test_draws_learn_from_the_readings_that_came_after_the_job(server, stream_id):
    source = "param m ~ normal(0, 10)\nobserve y ~ normal(m, 1)"
    server.create(stream_id, source=source, learning="liu_west", particles=4000, seed=1)
    readings = [0.0] * 30 + [0.5] * 30
    server.post(stream_id, readings[:30])
    job = done(server, start(server, stream_id, kind="temper"))
    server.post(stream_id, readings[30:])
    assert adopt(server, stream_id, job).status_code == 200
    found = server.post(stream_id, {"y": None})["params"]["m"]
    exact = stats.norm(sum(readings) / 60.01, 60.01**-0.5)
    # Leaving out the later readings would be 1.9 sds off, with a spread 41% too wide.
    assert abs(found["mean"] - exact.mean()) < 0.3 * exact.std()
    assert found["sd"] == pytest.approx(exact.std(), rel=0.15)


@pytest.mark.untraced
def test_an_adoption_replays_exactly_after_a_crash_and_keeps_ids(start_server):
    server = start_server(durable=True, config="snapshot_every = 25")
    config = {"source": LEARNED_LEVEL, "particles": 50, "seed": 1, "history": 30}
    readings = [{"id": n, "y": y} for n, y in enumerate(SERIES[:90])]
    answers = {}
    for name in ("steady", "crashed"):
        server.create(name, **config)
        server.post(name, readings[:20])
        job = done(server, start(server, name, kind="temper", particles=200))
        server.post(name, readings[20:24])
        plan = adopt(server, name, job).json()["plan"]
        answers[name] = []
        for part in (readings[22:28], readings[28:80], readings[80:]):
            if name == "crashed":
                server.kill()
                server.start()
            found = server.post(name, part)["estimates"]
            answers[name] += [estimate | {"stream": ""} for estimate in found]
        assert server.http.get(f"/v1/streams/{name}").json()["plan"] == plan
    assert answers["crashed"] == answers["steady"]
    assert [each.get("duplicate") for each in answers["crashed"][:3]] == [True, True, None]


def test_what_cannot_be_adopted_is_refused_and_changes_nothing(server, stream_id):
    other = f"{stream_id}-other"
    config = {"source": LEARNED_LEVEL, "particles": 50, "seed": 1, "history": 10}
    for name in (stream_id, other):
        server.create(name, **config)
        server.post(name, READINGS)
    draws = done(server, start(server, stream_id, kind="temper", particles=200))
    values, smoothed = (done(server, start(server, stream_id, kind=k)) for k in ("em", "smooth"))
    own = done(server, start(server, None, kind="em", config=config, observations=READINGS))
    assert [job["adoptable"] for job in (draws, values, smoothed, own)] == [1, 1, 0, 0]
    endless = start(server, stream_id, **ENDLESS)
    problem(adopt(server, stream_id, endless), 409, "job_not_done")
    server.http.delete(f"/v1/jobs/{endless['id']}")
    problem(adopt(server, other, draws), 409, "wrong_stream")
    problem(adopt(server, stream_id, own), 409, "wrong_stream")
    problem(adopt(server, stream_id, smoothed), 422, "nothing_to_adopt")
    problem(adopt(server, stream_id, {"id": "0" * 24}), 404, "job_not_found")
    problem(adopt(server, stream_id, {"id": 5}), 422, "invalid_request")
    problem(adopt(server, f"{stream_id}-none", draws), 404, "stream_not_found")
    for name in (stream_id, other):
        server.post(name, READINGS)
    problem(adopt(server, stream_id, draws), 409, "job_outdated")
    assert server.post(stream_id, 1) | {"stream": other} == server.post(other, 1)

    adopted = adopt(server, stream_id, values).json()["plan"]["adopted"]
    assert (adopted["seq"], adopted["warnings"]) == (21, values["warnings"])
    kept = server.http.post(f"/v1/streams/{stream_id}/reset?keep=params").json()
    assert "adopted" not in kept["plan"]
    server.post(stream_id, READINGS)
    problem(adopt(server, stream_id, values), 409, "wrong_epoch")


@pytest.mark.untraced
def test_a_busy_stream_adopts_through_another_node_and_both_nodes_hear_it(start_server, nats):
    options = nats.node()
    one, other, idle = (start_server(**options) for _ in range(3))
    one.create("s", source=LEARNED_LEVEL, particles=100)
    one.post("s", SERIES[:500], estimates="none")
    job = done(other, start(one, "s", kind="em"))
    stop, values = threading.Event(), iter(SERIES * 3)

    def write():
        while not stop.is_set():
            one.post("s", next(values))

    with one.socket("/v1/streams/s/ws") as socket, ThreadPoolExecutor() as pool:
        frames = [receive(socket)]
        writer = pool.submit(write)
        try:
            wait_until(lambda: one.metric("motes_observations_total") > 505)
            answer = adopt(other, "s", job)
            assert answer.status_code == 200, answer.text
            seq = answer.json()["plan"]["adopted"]["seq"]
        finally:
            stop.set()
        writer.result()
        last = [node.post("s", 0)["seq"] for node in (one, other)][-1]
        while frames[-1]["seq"] < last:
            frames.append(receive(socket))
    assert frames.pop(0)["seq"] == 500
    assert frames.pop(seq - 500)["type"] == "adopted"
    assert [frame["seq"] for frame in frames] == list(range(501, last + 1))
    assert_exact_after(seq, one.estimates("s"), job)

    # A node that has never loaded the stream tells of the adoption, and not of the whole past.
    again = done(other, start(one, "s", kind="em", iterations=5))
    with idle.socket("/v1/ws") as socket:
        receive(socket)
        adopt(other, "s", again)
        one.post("s", 0)
        heard = [(frame["type"], frame["seq"]) for frame in (receive(socket), receive(socket))]
    assert heard == [("adopted", last), ("estimate", last + 1)]
