"""The MQTT output and Home Assistant's discovery, on a real Mosquitto."""

import asyncio
import gc
import json
import re
import socket
import threading
from contextlib import suppress

import psutil
import pytest

from service.feeds.own_messages import OwnMessages
from service.outputs.receivers.discovery import digits
from service.outputs.receivers.mqtt_connection import Connection
from service.outputs.receivers.receiver import Unreachable
from service.settings.outputs import MqttOutputConfig
from service.timeouts import time_limit
from tests.service.outputs.rig import (
    AWKWARD,
    SWITCH,
    Hook,
    counts,
    events,
    listening,
    retained,
    status_with,
    table,
)
from tests.support import feeds
from tests.support.mosquitto import Mosquitto
from tests.support.server import ROOT, free_port, wait_until


def payloads(heard, topic):
    return [message.payload for message in heard if message.topic == topic]


def entities(broker):
    found = retained(broker).items()
    configs = [json.loads(payload) for topic, payload in found if topic.endswith("/config")]
    return {(each["device"]["serial_number"], each["name"]): each for each in configs}


def stream_ids(server):
    return [stream["id"] for stream in server.http.get("/v1/streams").json()["streams"]]


def test_estimates_and_alarms_arrive_in_order_and_outlast_the_broker(tmp_path, start_server):
    with Mosquitto(tmp_path) as broker:
        url = broker.url.replace("//", "//user:pass%40word@")
        config = table("mqtt.all", url=url) + table(
            "mqtt.last", url=url, topic="last/{stream}/state", estimates="last", retain=True
        )
        server = start_server(config=config)
        server.create("a.b:c", **SWITCH)
        with listening(broker) as (_, heard):
            answers = server.post("a.b:c", [1, -1, 1])["estimates"] + [server.post("a.b:c", 2)]
            wait_until(lambda: len(payloads(heard, "motes/a.b:c")) == 4)
            wait_until(lambda: len(payloads(heard, "motes/a.b:c/alarms")) == 3)
        assert [*map(json.loads, payloads(heard, "motes/a.b:c"))] == answers
        assert [*map(json.loads, payloads(heard, "motes/a.b:c/alarms"))] == events(server, "a.b:c")
        status_with(server, "mqtt.all", delivered=counts(3, 4))
        before = status_with(server, "mqtt.last", pending=counts())["delivered"]["estimates"]

        broker.stop()
        assert status_with(server, "mqtt.all", state="retrying")["target"] == broker.url
        latest = server.post("a.b:c", [-1, 3, 4])["estimates"][-1]
        status_with(server, "mqtt.all", pending=counts(2, 3))
        broker.start()
        status_with(server, "mqtt.all", state="ok", delivered=counts(5, 7), missed=counts())
        status_with(server, "mqtt.last", delivered=counts(5, before + 1), missed=counts())
        kept = {topic: json.loads(payload) for topic, payload in retained(broker).items()}
        assert kept == {"last/a.b:c/state": latest}
        assert "word" not in server.log
        server.http.delete("/v1/streams/a.b:c")
        wait_until(lambda: not retained(broker), "the retained estimate to go")


def test_discovery_mirrors_the_streams_and_never_feeds_a_feed(tmp_path, start_server):
    with Mosquitto(tmp_path) as broker:
        feed = feeds.feed("all", broker.url, "#", exclude="the/end")
        output = table("mqtt.home", url=broker.url, discovery=True, topic="home/{stream}")
        server = start_server(durable=True, config=feed + output)
        feeds.wait_for_broker(server, "mqtt.all")
        server.create("s", **SWITCH, title=AWKWARD, unit="{{ 1 }}°C")
        server.create("doomed", **SWITCH)
        for stream in "s", "doomed":
            server.post(stream, 1)
        wait_until(lambda: len(entities(broker)) == 4)
        sensor, alarm = entities(broker)["s", "x"], entities(broker)["s", "high"]
        assert (sensor["device"]["name"], sensor["unit_of_measurement"]) == (AWKWARD, "{{ 1 }}°C")
        assert sensor["value_template"].startswith('{{ value_json.state["x"].mean | round(2) ')
        assert sensor["state_topic"] == "home/s"

        def shows(topic, payload):
            wait_until(lambda: retained(broker).get(topic) == payload, f"{topic} to be {payload}")

        shows(alarm["state_topic"], alarm["payload_on"].encode())
        whole, own = (each["topic"] for each in sensor["availability"])
        assert alarm["availability"] == [{"topic": whole}]
        shows(whole, b"online")
        shows(own, b"online")
        change = {"alarms": {"high": None, "dead": {"when": "silent", "for": "0.1s"}}}
        assert server.http.patch("/v1/streams/s", json=change).status_code == 200
        shows(own, b"offline")
        shows(alarm["state_topic"], None)
        assert [name for stream, name in sorted(entities(broker)) if stream == "s"] == ["dead", "x"]

        def pass_a_real_reading(value):
            """It follows all that the output has published, and is on a topic like the output's."""
            status_with(server, "mqtt.home", pending=counts())
            with broker.client() as client:
                client.send("home/real", value)
            wait_until(lambda: feeds.seq(server, "home.real") == value)

        pass_a_real_reading(1)
        assert stream_ids(server) == ["doomed", "home.real", "s"]
        assert feeds.status(server, "mqtt.all")["dropped"].keys() <= {
            "own_estimate",
            "filtered",
            "retained",
        }

        # With no output in the config, the feed still knows what the broker has kept for it.
        status_with(server, "mqtt.home", pending=counts())
        assert server.stop() == 0
        shows(whole, b"offline")
        with broker.client() as client:
            for topic, payload in retained(broker).items():
                client.send(topic, payload)
        server.config_file.write_text(feed)
        server.start()
        with broker.client() as client:
            client.send("home/real", 2)
        wait_until(lambda: feeds.seq(server, "home.real") == 2)
        assert stream_ids(server) == ["doomed", "home.real", "s"]
        server.http.delete("/v1/streams/doomed")
        server.kill()

        server.config_file.write_text(feed + output.replace("home/", "moved/"))
        server.start()
        wait_until(lambda: {t for t in retained(broker) if t.startswith("home/")} == {whole})
        wait_until(lambda: {stream for stream, _ in entities(broker)} == {"s", "home.real"})
        assert json.loads(retained(broker)["moved/s"])["seq"] == 1

        # Home Assistant's statestream sends one of the entities back.
        entity = entities(broker)["s", "x"]["default_entity_id"].replace(".", "/")
        with broker.client() as client:
            client.send(f"statestream/{entity}/state", 1)
        pass_a_real_reading(3)
        (echo,) = set(stream_ids(server)) - {"s", "home.real"}
        wait_until(lambda: f"moved/{echo}" in retained(broker))
        assert {stream for stream, _ in entities(broker)} == {"s", "home.real"}


@pytest.mark.anyio
async def test_failed_connections_leave_no_thread_or_socket_behind():
    def held():
        return threading.active_count(), psutil.Process().num_fds()

    with socket.create_server(("127.0.0.1", 0)) as mute:
        before = held()
        gc.disable()  # an idle server hardly ever collects
        try:
            for port in [mute.getsockname()[1], free_port()] * 5:
                config = MqttOutputConfig(url=f"mqtt://127.0.0.1:{port}", timeout=0.1)
                with suppress(Unreachable):
                    await Connection("mqtt.m", config, "id", None, lambda: None).publish([])
                    raise AssertionError("there is no broker")
            async with time_limit(60):
                while any(now > then for now, then in zip(held(), before, strict=True)):
                    await asyncio.sleep(0.02)
        finally:
            gc.enable()


def test_the_recipe_goes_from_a_thermometer_to_a_phone(tmp_path, start_server):
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    recipe = re.search(r"```toml\n(\[templates\.freezer.*?)```", page, re.S)[1]
    with Mosquitto(tmp_path) as broker, Hook() as phone, broker.client() as client:
        config = recipe.replace("mqtt://localhost", broker.url)
        server = start_server(config=config.replace("ntfys://ntfy.sh", f"ntfy://{phone.place}"))
        feeds.wait_for_broker(server, "mqtt.freezer")
        for minute in range(90):
            reading = -18 + 0.1 * (minute * 7 % 3) + 0.4 * max(minute - 40, 0)
            time = f"2026-01-01T{minute // 60:02}:{minute % 60:02}:00Z"
            client.send(
                "zigbee2mqtt/freezer", json.dumps({"temperature": reading, "last_seen": time})
            )
        wait_until(lambda: feeds.seq(server, "freezer") == 90)
        (message,) = phone.wait_for(1)
        assert message["title"] == "freezer: warm raised"
        assert re.match(r"Freezer: .*above -12 °C", message["message"])


@pytest.mark.parametrize(
    ("mean", "sd", "places"),
    [
        (21.437, 0.04, 2),
        (21.437, 0.3, 1),
        (1085.2, 66, 0),
        (2e-5, 3e-6, 6),
        (59.9139, 3e-5, 5),
        (21.4, 1e-14, 6),
        (0, 2e-15, 15),
        (21.4, None, 4),
        (1234567.8, 0, 0),
        (None, None, 5),
    ],
)
def test_an_entity_shows_the_digits_that_are_known(mean, sd, places):
    assert digits(mean, sd) == places


def test_another_servers_estimates_are_still_readings():
    own = OwnMessages(["a/{stream}"], lambda template: template == "aa{stream}/a")
    estimate = b'{"stream":"a","seq":1}'
    assert own.include("a/a", estimate) and own.include("aaa/a", estimate)
    assert not own.include("edge/a", estimate)
    assert not own.include("a/a", b'{"temperature":1}')
