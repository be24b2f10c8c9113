"""What any release stored opens, whole. make_fixture.py writes the stores."""

import json
import shutil
from pathlib import Path

import pytest

STORES = sorted(Path(__file__).parent.glob("*/motes.db"))


def holds(now, then):
    """Whether an answer has all that it had. A later release may add keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then


def test_the_first_releases_store_is_kept():
    assert "0.1.0" in [store.parent.name for store in STORES]


@pytest.mark.parametrize("store", STORES, ids=lambda store: store.parent.name)
def test_a_stored_stream_is_whole_and_goes_on(store, start_server, tmp_path):
    for file in (store, store.with_name("jobs.db")):
        shutil.copy(file, tmp_path)
    server = start_server("--data-dir", tmp_path, durable=None)
    for job in json.loads(store.with_name("jobs.json").read_text()):
        assert holds(server.http.get(f"/v1/jobs/{job['id']}").json(), job), job["kind"]
    lines = store.with_name("expected.jsonl").read_text().splitlines()
    streams = {kept["stream"]["id"]: kept for kept in map(json.loads, lines)}
    listed = server.http.get("/v1/streams?limit=1000").json()["streams"]
    assert [entry["id"] for entry in listed] == list(streams)
    for name, kept in streams.items():
        assert holds(server.http.get(f"/v1/streams/{name}").json(), kept["stream"]), name
        assert server.estimates(name) == kept["history"], name
        if kept["repeat"]:
            assert server.post(name, kept["repeat"]) == kept["history"][-1] | {"duplicate": True}

        # On another CPU or release the tail's replay is another draw with 48 particles, so the
        # next estimate is only near. A filter that had started again would miss in `loglik`,
        # which holds every earlier reading's term.
        then, now = kept["answer"], server.post(name, kept["next"])
        assert (now["seq"], now["t"]) == (then["seq"], then["t"]), name
        if kept["history"]:
            assert now["loglik"] == pytest.approx(then["loglik"], abs=1, rel=0.15), name
        for part in ("state", "params"):
            assert now[part].keys() == then[part].keys(), name
            for key, old in then[part].items():
                new = now[part][key]
                # A point estimate has no sd.
                spread = abs(old["mean"]) / 2 if old["sd"] is None else old["sd"] + new["sd"]
                assert abs(new["mean"] - old["mean"]) <= spread + 1e-9, (name, key)
