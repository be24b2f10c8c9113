from itertools import islice
from random import Random

import numpy as np
import pytest

from service.demo.scenes import INTERVAL, scenes
from service.storage.overlay import OverlayStore
from service.storage.store import Store
from smc_core import Filter
from tests.support.server import wait_until

NAMES = ["simulated.liu-west", "simulated.storvik", "simulated.tank", "simulated.target"]


def ids(server):
    return [stream["id"] for stream in server.http.get("/v1/streams").json()["streams"]]


@pytest.mark.untraced
def test_the_demo_is_live_says_it_is_simulated_and_shows_what_it_claims(start_server):
    server = start_server("--demo")
    assert ids(server) == NAMES
    for name in NAMES:
        path = f"/v1/streams/{name}"
        stream = server.http.get(path).json()
        assert stream["config"]["source"].startswith("# Simulated: ")
        wait_until(lambda: server.http.get(path).json()["seq"] > stream["seq"])  # noqa: B023

    learners = [server.estimates(name)[:400] for name in NAMES[:2]]
    first, second = ([each["observed"]["y"]["value"] for each in run] for run in learners)
    assert first == second
    for run in learners:
        for name, truth in {"phi": 0.9, "q": 0.5, "r": 1}.items():
            learned = run[-1]["params"][name]
            assert learned["mean"] == pytest.approx(truth, abs=3 * learned["sd"])
    tails = [each["observed"]["value"]["tail_probability"] for each in server.estimates(NAMES[2])]
    assert sum(tail is not None and tail < 0.001 for tail in tails) >= 6
    events = server.http.get(f"/v1/streams/{NAMES[2]}/alarms").json()["events"]
    assert [event["state"] for event in events[:2]] == ["raised", "cleared"]


def test_the_tanks_alarm_goes_off_soon_after_each_filling_and_clears_after_each_emptying():
    tank = scenes()[0]
    readings = islice(tank.signal(Random(1)), 1100)
    timed = [reading | {"t": seq * INTERVAL} for seq, reading in enumerate(readings, 1)]
    events = Filter(**tank.config).update_many(timed).alarm_events
    assert [event["state"] for event in events] == ["raised", "cleared"] * 3
    for step, event in zip(range(170, 1100, 170), events, strict=True):
        assert 0 <= (event["seq"] - step) * INTERVAL < 5
    assert 0 < (events[2]["seq"] - 400) * INTERVAL < 40  # the demo opens with 400 readings


@pytest.mark.parametrize("scene", scenes()[1:3], ids=lambda scene: scene.name)
def test_a_learner_stays_on_the_truth_and_has_nothing_to_warn_of(scene):
    readings = list(islice(scene.signal(Random(1)), 2500))
    estimates = [each.to_dict() for each in Filter(**scene.config).update_many(readings).estimates]
    assert not any(each["warnings"] for each in estimates)
    for name, truth in {"phi": 0.9, "q": 0.5, "r": 1}.items():
        learned = [each["params"][name] for each in estimates]
        assert np.mean([abs(each["mean"] - truth) < 3 * each["sd"] for each in learned]) > 0.95


@pytest.mark.untraced
def test_a_kill_leaves_the_users_streams_and_none_of_the_demos(start_server):
    server = start_server(durable=True)
    server.create("simulated.tank")  # the user's own, under a name that the demo wants
    server.post("simulated.tank", 5)
    started = server.http.post("/dashboard/demo").json()["streams"]
    assert sorted(started) == [*NAMES[:2], "simulated.tank-2", NAMES[3]]
    assert server.http.post("/dashboard/demo").json()["streams"] == started
    assert server.http.post("/v1/streams/simulated.target/reset").status_code == 200

    # A name that the demo has let go is an ordinary one again.
    assert server.http.delete("/v1/streams/simulated.storvik").status_code == 204
    server.create("simulated.storvik")
    server.post("simulated.storvik", 7)
    wait_until(lambda: len(server.estimates("simulated.target")) > 3)

    server.kill()
    stored = b"".join(path.read_bytes() for path in server.data_dir.rglob("*") if path.is_file())
    assert b"simulated.storvik" in stored
    assert b"simulated.target" not in stored
    server.start()
    assert ids(server) == ["simulated.storvik", "simulated.tank"]
    for name, value in [("simulated.storvik", 7), ("simulated.tank", 5)]:
        assert [each["observed"]["y"]["value"] for each in server.estimates(name)] == [value]


def test_the_overlay_passes_on_every_call_that_an_unshared_store_answers():
    public = {name for name, member in vars(Store).items() if callable(member) and name[0] != "_"}
    assert public - vars(OverlayStore).keys() == {"changes", "listen", "watch"}
