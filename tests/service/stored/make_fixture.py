"""Write a small store with every kind of stream, and beside it what the server answered.

    python -m tests.service.stored.make_fixture [alarms | blueprints | in-use]

It writes the directory of the present version; or one beside it that holds only streams with
alarms, only those whose creation is brief, or what in_use.py describes. A directory that exists is
never rewritten: test_stored.py opens them all, which is what holds a release to the data of earlier
ones. test_kinds.py says when a new one is needed.
"""

import itertools
import json
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import get_args

from service.storage.sqlite_file import back_up
from smc_core.config import Config
from smc_core.language.catalogue import built_in_models
from tests.service.stored import in_use
from tests.support.jobs import adopt, done, start
from tests.support.server import LEARNED_LEVEL, LEVEL, ROOT, Server, wait_until

SHARED = {"particles": 48, "seed": 1, "history": 3}
EVERY_STATEMENT = """
param gain ~ uniform(0.5, 1.5)
input push = 0
init heading ~ von_mises(0, 4); angle heading
state heading ~ von_mises(prev(heading) + push * dt, 50)
let height = lookup(ground, 1 + sin(heading))
observe y ~ mixture(0.9, normal(gain * height, 1), 0.1, student_t(3, 0, 5))
report doubled = 2 * height
"""
ARRAYS = """
def decay(x) = -0.1 * x
init x ~ mvnormal([1, 2], [[1, 0.5], [0.5, 1]])
let push[2] ~ normal(0, 0.3)
ode x = decay(x) + push
total used = sum(x) * dt
observe y ~ censored(normal(x, 1), 0, inf)
factor -used^2 / 1000
"""
MATRICES = """
init week[20] ~ normal(0, 1); state week ~ normal(roll(prev(week), 1), 0.1)
observe y ~ normal(week[0], 1)
"""
SETTINGS = f"""
snapshot_every = 5
[templates.level]
source = {json.dumps(LEVEL)}
alarms.high = {{ when = "above", value = -9 }}
[templates.probe]
clock = "count"
late = "merge"
alarms = {{ unusual.when = "unusual", silent = {{ when = "silent", for = "36500d" }} }}
"""


def configs():
    """Name and config of each kind of stream. Those that the server refuses are passed over."""
    for name in built_in_models():
        yield f"model.{name}", {"model": name}
    filters, learners = (
        [choice for choice in get_args(Config.model_fields[key].annotation) if choice != "auto"]
        for key in ("filter", "learning")
    )
    for filter in filters:
        yield f"filter.{filter}", {"source": LEVEL, "filter": filter}
    for filter, learning in itertools.product(["auto", "bootstrap"], learners):
        yield (
            f"{learning}.{filter}",
            {"source": LEARNED_LEVEL, "filter": filter, "learning": learning},
        )
    options = {"moves": 1, "block": 3, "lag": 2, "forgetting": 0.99, "step": 0.5}
    options |= {"quantiles": [0.1, 0.9], "tail_probability": True, "clock": "arrival"}
    options |= {"late": "merge"}
    for key, value in options.items():
        learned = key in ("forgetting", "moves")
        filter = "auto" if key == "block" else "bootstrap"
        source = LEARNED_LEVEL if learned else LEVEL
        yield f"option.{key}", {"source": source, "filter": filter, key: value}
    yield "language", {"source": EVERY_STATEMENT, "tables": {"ground": [0, 1, 3]}}
    yield "language.arrays", {"source": ARRAYS, "start_time": 0, "substeps": 2}
    yield "language.matrices", {"source": MATRICES}


def reading(stream, n):
    """Ones and zeros, which suit every support."""
    values = dict.fromkeys(stream["channels"], int(n % 3 > 0)) | dict.fromkeys(stream["inputs"], 1)
    return values | {"id": f"reading/{n}"}


def fill(server, stream, start=0):
    """Enough for a snapshot, a trim, and a tail to replay."""
    server.post(stream["id"], [reading(stream, start + n) for n in range(2)])
    for n in range(2, 7):
        server.post(stream["id"], reading(stream, start + n))


def adopted(server, kind, **options):
    """A job that is done, and a stream with its adoption and then a reading in its log."""
    stream = server.create(f"adopted.{kind}", source=LEARNED_LEVEL, **SHARED)
    fill(server, stream)
    job = done(server, start(server, stream["id"], kind=kind, **options))
    adopt(server, stream["id"], job).raise_for_status()
    server.post(stream["id"], reading(stream, 7))
    return job


def changed(server):
    """Streams that have been patched, filtered again, imported, and had a reading retracted."""
    patches = {
        "described": {"title": "Tank", "unit": "m", "labels": {"site": "north"}},
        "screened": {"valid": {"max": 0.5}, "history": 5},
        "merging": {"late": "merge"},
        "refiltered": {"params": {"q": 2}},
    }
    for name in (*patches, "retracted"):
        stream = server.create(f"changed.{name}", **SHARED)
        fill(server, stream)
        url = f"/v1/streams/{stream['id']}"
        if name in patches:
            server.http.patch(url, json=patches[name]).raise_for_status()
        else:
            server.http.delete(f"{url}/observations/6").raise_for_status()
        if name != "described":  # that one's log ends with its patch
            server.post(stream["id"], reading(stream, 7))
    export = server.http.get(f"{url}/export").content
    server.http.post("/v1/streams/changed.imported/import", content=export).raise_for_status()


def every_kind(server):
    """Returns the jobs."""
    for name, config in configs():
        response = server.http.put(f"/v1/streams/{name}", json=SHARED | config)
        if response.status_code == 422:
            print(f"{name} is left out: {response.json()['detail']}")
        else:
            assert response.status_code == 201, f"{name}:\n{server.log}"
            fill(server, response.json())
    lives = {
        name: server.create(f"life.{name}", source=LEARNED_LEVEL, **SHARED)
        for name in ("empty", "reset", "deleted", "reused")
    }
    for name in ("reset", "deleted", "reused"):
        fill(server, lives[name])
    server.http.post("/v1/streams/life.reset/reset?keep=params").raise_for_status()
    server.post("life.reset", reading(lives["reset"], 1))
    for name in ("deleted", "reused"):
        server.http.delete(f"/v1/streams/life.{name}").raise_for_status()
    fill(server, server.create("life.reused", **SHARED))
    changed(server)
    return [adopted(server, "optimize"), adopted(server, "temper", particles=100)]


def with_alarms(server):
    """Each kind of alarm, and a log that ends in each kind of record with one raised."""
    high, soon = {"when": "above", "value": -9}, {"when": "silent", "for": "1ms"}
    kinds = {
        "high": high,
        "falling": {"when": "below", "value": 9, "within": 2, "for": 1},
        "odd": {"when": "unusual"},
        "frozen": {"when": "stuck", "for": 1},
        "quiet": {"when": "silent", "for": "36500d"},
    }
    endings = {
        "readings": lambda url: server.http.get(url),
        "patch": lambda url: server.http.patch(url, json={"alarms": {"falling": None}}),
        "merging": lambda url: server.http.patch(url, json={"late": "merge"}),
        "refiltered": lambda url: server.http.patch(url, json={"params": {"q": 2}}),
        "retracted": lambda url: server.http.delete(f"{url}/observations/6"),
        "reset": lambda url: server.http.post(f"{url}/reset"),
        "deleted": lambda url: server.http.delete(url),
        "silent": lambda url: server.http.patch(url, json={"alarms": {"quiet": soon}}),
    }
    for name, end in endings.items():
        stream = server.create(f"alarms.{name}", alarms=kinds, **SHARED)
        fill(server, stream)
        end(f"/v1/streams/{stream['id']}").raise_for_status()
    wait_until(
        lambda: server.http.get("/v1/streams/alarms.silent").json()["health"]["status"] == "silent"
    )
    # Long enough for `unusual` to have its records, and to be raised.
    defaults = {"unusual": kinds["odd"], "silent": kinds["quiet"]}
    stream = server.create("alarms.sensor", model="sensor", alarms=defaults, **SHARED)
    server.post(stream["id"], [20 + n * n % 7 / 10 for n in range(2000)] + [40, 41])
    server.post(stream["id"], {"value": 42, "t": 2003})
    return []


def from_blueprints(server):
    """Streams with no snapshot yet, whose model and filter are only in their blueprint."""
    for template, number in itertools.product(("level", "probe"), (1, 2)):
        server.post(f"{template}.{number}", [number, 3], create=template)
    return []


@contextmanager
def filled(part, scratch, target):
    """Copy a store into `target`, and give its server and the jobs that are done."""
    with Server(scratch, durable=True, config=SETTINGS) as server:
        jobs = part(server)
        back_up(server.data_dir, target)
        yield server, jobs


PARTS = {
    (): partial(filled, every_kind),
    ("alarms",): partial(filled, with_alarms),
    ("blueprints",): partial(filled, from_blueprints),
    ("in-use",): in_use.filled,
}


def main(*part):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    target = Path(__file__).parent / "-".join([version, *part])
    if target.exists():
        sys.exit(f"{target} exists, and a stored fixture is never rewritten; add a part to PARTS")
    with (
        tempfile.TemporaryDirectory() as scratch,
        PARTS[part](Path(scratch), target) as (server, jobs),
    ):
        expected = []
        for entry in server.http.get("/v1/streams?limit=1000").json()["streams"]:
            stream = server.http.get(f"/v1/streams/{entry['id']}").json()
            del stream["health"]  # it goes by the clock
            history = server.estimates(stream["id"])
            kind, _, number = (stream["last_id"] or "").partition("/")
            repeat = reading(stream, int(number)) if kind == "reading" else None
            following = reading(stream, 100) | {"t": history[-1]["t"] if history else 1}
            events = server.http.get(f"/v1/streams/{entry['id']}/alarms").json()["events"]
            answer = server.post(stream["id"], following)
            kept = {"history": history, "repeat": repeat, "next": following, "answer": answer}
            expected.append(json.dumps({"stream": stream, "events": events} | kept) + "\n")
    (target / "expected.jsonl").write_text("".join(expected))
    (target / "jobs.json").write_text(json.dumps(jobs) + "\n")
    print(f"wrote {len(expected)} streams to {target}")


if __name__ == "__main__":
    main(*sys.argv[1:])
