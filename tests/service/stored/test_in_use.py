"""What a store holds beside its streams' states goes on too. in_use.py describes it."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from service.feeds.mqtt import MqttFeed
from service.settings.server import load_settings
from service.storage import open_store
from smc_core import Filter
from tests.service.outputs.rig import Hook, counts, status_with
from tests.service.stored import in_use
from tests.support.jobs import done
from tests.support.mosquitto import Mosquitto
from tests.support.server import LEVEL, Server, wait_until

STORE = Path(__file__).parent / "0.2.0-in-use"
MORE = json.loads((STORE / "more.json").read_text())

pytestmark = pytest.mark.untraced


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """The store's server, with new receivers for its outputs and a new topic for the MQTT one."""
    directory = tmp_path_factory.mktemp("in-use")
    shutil.copytree(STORE, directory / "data")
    # Once the rows that hold the peaks are damaged, only the outline can give them.
    with closing(sqlite3.connect(directory / "data/motes.db")) as database, database:
        rows = "stream = 'moved' AND kind = 'readings' AND seq IN (500, 750)"
        assert database.execute(f"UPDATE log SET data = x'00' WHERE {rows}").rowcount == 2
    heard = []
    with Mosquitto(directory) as broker, Hook() as hook, broker.client() as client:
        client.on_message = lambda _, __, message: heard.append((message.topic, message.payload))
        client.subscribe("former/#", qos=1)
        config = in_use.outputs(hook.url, broker.url, "now/{stream}")
        config += in_use.feed(broker.url, "former/+")
        with Server(directory, durable=True, config=config) as server:
            yield SimpleNamespace(server=server, hook=hook, client=client, heard=heard)


def test_a_webhook_sends_what_it_was_behind_by(opened):
    delivered, missed = counts(alarms=7 - MORE["missed"]), counts(alarms=MORE["missed"])
    status_with(opened.server, "webhook.ops", delivered=delivered, missed=missed)
    kept, deleted = (
        [event for event in opened.hook.bodies() if event["stream"] == name]
        for name in ("pending.kept", "pending.deleted")
    )
    assert kept == MORE["pending"]
    assert [event["number"] for event in deleted] == [1, 2, 3, 4][MORE["missed"] :]
    assert (deleted[-1]["state"], deleted[-1]["cause"]) == ("cleared", "delete")


def test_an_mqtt_output_keeps_its_place_and_clears_what_it_retained_under_another_topic(opened):
    wait_until(lambda: ("former/retained.tank", b"") in opened.heard, "the old topic's clearing")
    opened.server.post("retained.tank", -1)
    status_with(opened.server, "mqtt.home", delivered=counts(4, 4), pending=counts())


def test_a_feed_knows_the_topic_that_an_output_had(opened):
    def status():
        feeds = opened.server.http.get("/v1/feeds").json()["feeds"]
        return next(each for each in feeds if each["name"] == "mqtt.home")

    wait_until(lambda: status()["connected"], "the feed to connect")
    opened.client.send("former/retained.tank", '{"stream":"retained.tank","seq":3}')
    wait_until(lambda: status()["accepted"] or "own_estimate" in status()["dropped"], "its message")
    assert status()["accepted"] == 0


def test_a_series_with_one_backslash_keeps_its_stream_to_itself(opened):
    http = opened.server.http
    http.post("/write?db=pi", content=in_use.TWO_BACKSLASHES).raise_for_status()
    assert [each["seq"] for each in http.get("/v1/streams?prefix=pi:").json()["streams"]] == [1, 1]


def test_a_stored_outline_gives_the_extremes(opened):
    answer = opened.server.http.get("/v1/streams/moved/estimates?points=10")
    assert answer.status_code == 200, answer.text
    thinned = answer.json()["estimates"]
    readings = {each["seq"]: each["observed"]["y"]["value"] for each in thinned}
    assert readings.items() >= in_use.PEAKS.items()


def test_an_unfinished_job_resumes_from_its_stored_checkpoint(opened):
    then = MORE["resumed"]["result"]
    now = done(opened.server, MORE["resumed"])["result"]
    assert now["diagnostics"]["resumed_after"] == then["diagnostics"]["resumed_after"] == 7
    assert now["readings"] == then["readings"]
    for name, old in then["params"].items():
        # Each has 100 draws. On another CPU they may be others, so allow 5 errors of a difference.
        assert abs(now["params"][name]["mean"] - old["mean"]) <= 5 * old["sd"] * (2 / 100) ** 0.5


def test_a_feed_remembers_its_former_subscriptions(tmp_path):
    """The note is keyed by the broker's URL, which no test can have again. So nothing connects."""
    shutil.copy(STORE / "motes.db", tmp_path)
    (tmp_path / "motes.toml").write_text(in_use.feed(MORE["broker"], "new/#"))
    settings = load_settings(tmp_path / "motes.toml", data_dir=tmp_path)

    async def former():
        store = await open_store(settings)
        try:
            streams = SimpleNamespace(store=store, settings=settings, limits=settings.limits)
            feed = MqttFeed("home", settings.feeds.mqtt["home"], streams, ())
            return await feed._remember_subscriptions()
        finally:
            await store.close()

    assert asyncio.run(former()) == ["old/#"]


def test_a_stored_filter_goes_on_from_its_last_period():
    restored = Filter.restore((STORE / "periods.snapshot").read_bytes())
    unbroken = Filter(source=LEVEL)
    unbroken.run(in_use.months("2020-01", 3))
    now, wanted = (each.run(in_use.months("2020-07", 2)) for each in (restored, unbroken))
    assert now["t"][0] - Filter(source=LEVEL).run(in_use.months("2020-01", 3))["t"][-1] == 4
    assert now["state.level.sd"] == pytest.approx(wanted["state.level.sd"], rel=1e-9)
