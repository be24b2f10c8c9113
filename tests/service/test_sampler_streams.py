"""Change points and `ibis` are ordinary durable streams, with jobs."""

import pytest

from motes import Client
from smc_core import Filter
from smc_core.offline import fit
from tests.support.rate_grid import simulated_events
from tests.support.server import LEARNED_LEVEL, Server, receive

PAIRS = simulated_events([(5, 4), (9, 1)], seed=1)[:24]
EVENTS = [{"t": t, "event": event} for t, event in PAIRS]
LEVELS = [{"y": t + event} for t, event in PAIRS]
ROBUST = "param m ~ normal(0, 5); observe y ~ student_t(3, m, 1)"
STREAMS = {
    "events": ({"model": "change_points"}, EVENTS),
    "kalman": ({"source": LEARNED_LEVEL, "learning": "ibis"}, LEVELS),
    "past-the-limit": ({"source": ROBUST, "history": 14}, LEVELS),
}


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """A server that was killed with a snapshot, and a tail to replay, for each stream."""
    with Server(tmp_path_factory.mktemp("s"), durable=True, config="snapshot_every = 5") as server:
        for name, (config, readings) in STREAMS.items():
            server.create(name, **config, particles=100, seed=1)
            server.post(name, readings[:8])
            for reading in readings[8:17]:
                server.post(name, reading)
        server.kill()
        yield server.start()


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.untraced
def test_a_stream_goes_on_after_a_kill_as_if_nothing_had_happened(restarted, name):
    config, readings = STREAMS[name]
    expected = Filter(**config, particles=100, seed=1).update_many(readings).estimates
    with restarted.socket(f"/v1/streams/{name}/ws") as subscriber:
        assert receive(subscriber)["seq"] == 17
        restarted.post(name, readings[17:])
        for estimate in expected[17:]:
            assert receive(subscriber) == {"type": "estimate", "stream": name, **estimate.to_dict()}


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("events", "rate", {}),
        ("kalman", "temper", {}),
        ("kalman", "optimize", {}),
        ("kalman", "rare_event", {"expression": "q / r", "threshold": 20}),
    ],
)
@pytest.mark.untraced
def test_a_job_gives_what_fit_gives(restarted, name, kind, options):
    config, readings = STREAMS[name]
    stream = restarted.create(kind, **config, seed=1)
    restarted.post(kind, readings)
    with Client(restarted.url) as client:
        job = client.start_job(kind, stream=kind, particles=100, **options)
        result = client.wait_job(job["id"])
    assert result == fit(kind, stream["config"], readings, particles=100, **options).to_dict()
