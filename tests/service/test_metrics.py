"""Labelled counters start at 0, since Prometheus's `increase()` misses a series' first sample."""

import re
from collections import defaultdict

import pytest
from prometheus_client.parser import text_string_to_metric_families

from service.refusal import CODES
from smc_core.layout import WARNING_CODES
from tests.service.outputs.rig import Hook, table
from tests.support.jobs import READINGS, done, start
from tests.support.server import LEARNED_LEVEL, ROOT, wait_until
from tests.test_surface import error_codes

#: Only a failed job has these, and nothing raises the base class's `invalid`.
NEVER_REFUSALS = {"interrupted", "memory_limit", "result_limit", "time_limit", "worker_died"}
NEVER_REFUSALS |= {"invalid"}

DELIVERED = 'motes_output_delivered_total{output="influxdb.i",what="estimates"}'


def counters(server):
    """By name, each counter's values by their labels."""
    found = defaultdict(dict)
    for family in text_string_to_metric_families(server.http.get("/metrics").text):
        if family.type == "counter" and family.name.startswith("motes_"):
            found[family.name] = {tuple(s.labels.items()): s.value for s in family.samples}
    return found


@pytest.fixture
def hook():
    with Hook() as running:
        yield running


@pytest.mark.untraced
def test_whatever_is_counted_was_exposed_as_zero_before(start_server, hook):
    hook.answer = lambda post: 400 if b"seq=1i" in post.body else 204
    output = table("influxdb.i", url=f"{hook.url}/write", prefix="s")
    server = start_server(config=f"[feeds.hooks.h]\n{output}")
    before = counters(server)
    assert [name for name, samples in before.items() if set(samples.values()) != {0}] == []

    server.create("s", source=LEARNED_LEVEL, particles=50)
    server.post("s", READINGS)
    done(server, start(server, "s"))
    server.post("s", [{"y": 1e300}, {"t": -1}, {"y": "a"}], on_error="skip")
    server.http.get("/nowhere")
    server.http.post("/write", content='m a=1,b="c" 5\nnonsense')
    server.http.post("/write", content="m a=1 4")
    server.http.post("/v1/senml", json={})
    server.http.post("/v1/hooks/h", json={"a": 1, "b": None})
    wait_until(lambda: server.metric(DELIVERED))
    after = counters(server)
    assert {name: list(samples) for name, samples in after.items()} == {
        name: list(samples) for name, samples in before.items()
    }
    labelled = [name for name, samples in after.items() if () not in samples]
    assert [name for name in labelled if not any(after[name].values())] == []


def test_the_lists_of_codes_are_complete():
    raised = {line.split()[1] for line in error_codes()} - NEVER_REFUSALS
    assert sorted(raised - set(CODES)) == [], "add these to CODES in service/refusal.py"
    table = re.search(r"\| Warning \|.*?\n\n", (ROOT / "docs/api.md").read_text("utf-8"), re.S)[0]
    documented = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", table, re.M)))
    assert sorted(WARNING_CODES) == sorted(documented), "see smc_core/layout.py"
