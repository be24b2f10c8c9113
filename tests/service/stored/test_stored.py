"""What any release stored opens, whole. make_fixture.py writes the stores."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from smc_core import Filter, snapshot
from smc_core.language.catalogue import built_in_models, is_release_of

STORES = sorted(Path(__file__).parent.glob("*/motes.db"))
#: How many Monte Carlo errors a sampled stream may be off. A store has hundreds of figures.
ERRORS = 5


def holds(now, then):
    """Whether an answer has all that it had. A later release may add keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then


def figures(estimate):
    """The log-likelihood, and each mean and sd. A point estimate has no sd."""
    found = {"loglik": estimate["loglik"]}
    for part in ("state", "params"):
        for name, summary in estimate[part].items():
            numbers = (key for key in ("mean", "sd") if summary[key] is not None)
            found |= {f"{part}.{name}.{key}": summary[key] for key in numbers}
    return found


def other_draws(store, name, reading, seeds):
    """The figures after `reading`, from the stream's last stored cloud with other seeds."""
    rows = "SELECT position, kind, data FROM {} WHERE stream = :name"
    query = f"{rows.format('log')} UNION ALL {rows.format('snapshots')} ORDER BY position, kind"
    with closing(sqlite3.connect(store)) as database:
        records = database.execute(query, {"name": name}).fetchall()
    last = max(index for index, (_, kind, _) in enumerate(records) if kind != "readings")
    header, arrays = snapshot.decode(records[last][2])
    tail = [each for *_, data in records[last + 1 :] for each in json.loads(data.split(b"\n")[0])]
    tail.append({key: value for key, value in reading.items() if key != "id"})
    for seed in seeds:
        header["config"]["seed"] = seed
        twin = Filter.restore(snapshot.encode(header, arrays))
        yield figures(twin.update_many(tail).estimates[-1].to_dict())


def monte_carlo_errors(store, name, reading):
    """The sd of the difference between two draws, for each figure.

    On another CPU or release, the readings after the last snapshot are replayed with other random
    numbers. The stored cloud itself is the same, so its own error is not allowed for.
    """
    draws = list(other_draws(store, name, reading, range(100, 200)))
    return {key: np.sqrt(2) * np.std([draw[key] for draw in draws], ddof=1) for key in draws[0]}


def test_the_first_releases_store_is_kept():
    assert "0.1.0" in [store.parent.name for store in STORES]


@pytest.mark.parametrize("store", STORES, ids=lambda store: store.parent.name)
@pytest.mark.untraced
def test_a_stored_stream_is_whole_and_goes_on(store, start_server, tmp_path):
    for file in store.parent.glob("*.db"):
        shutil.copy(file, tmp_path)
    untouched = shutil.copy(store, tmp_path / "untouched.db")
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
        events = server.http.get(f"/v1/streams/{name}/alarms").json()["events"]
        assert events == kept.get("events", []), name
        if kept["repeat"]:
            assert server.post(name, kept["repeat"]) == kept["history"][-1] | {"duplicate": True}

        then, now = kept["answer"], server.post(name, kept["next"])
        assert (now["seq"], now["t"]) == (then["seq"], then["t"]), name
        assert now.get("alarms") == then.get("alarms"), name
        old, new = figures(then), figures(now)
        assert new.keys() == old.keys(), name
        exact = kept["stream"]["plan"]["particles"] == 1
        # The errors take a hundred restores, and equal figures need none.
        errors = {} if exact or new == old else monte_carlo_errors(untouched, name, kept["next"])
        for key, value in old.items():
            allowance = ERRORS * errors.get(key, 0) + 1e-9 * (1 + abs(value))
            assert abs(new[key] - value) <= allowance, (name, key)


def test_a_built_in_models_name_still_matches_the_text_that_it_had(start_server, tmp_path):
    store = Path(__file__).parent / "0.1.0"
    shutil.copy(store / "motes.db", tmp_path)
    server = start_server("--data-dir", tmp_path, durable=None)
    lines = (store / "expected.jsonl").read_text().splitlines()
    matched = set()
    for kept in (json.loads(line)["stream"] for line in lines):
        source = kept["config"]["source"]
        for name in (name for name in built_in_models() if is_release_of(name, source)):
            request = {k: v for k, v in kept["config"].items() if k != "source"} | {"model": name}
            answer = server.http.put(f"/v1/streams/{kept['id']}", json=request)
            assert (answer.status_code, answer.json()["config"]["source"]) == (200, source)
            other = request | {"model": "direction"}
            assert server.http.put(f"/v1/streams/{kept['id']}", json=other).status_code == 409
            matched.add(name)
    assert matched == built_in_models().keys() - {"counter", "direction", "position"}
