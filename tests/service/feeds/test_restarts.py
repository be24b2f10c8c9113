"""What a restart, a changed config or an upgrade must not do: lose, double or move readings."""

import itertools
import threading
import time

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.feeds import feed, seq, status, values, wait_for_broker
from tests.support.mosquitto import Mosquitto
from tests.support.server import wait_until

pytestmark = pytest.mark.untraced

#: A copy for each subscription that matches, which is the default from Mosquitto 2.1 on.
COPYING = "allow_anonymous true\nallow_duplicate_messages true"


def restart(server, config):
    assert server.stop() == 0
    server.config_file.write_text(config)
    server.start()


def leave_session(broker, client_id, *subscriptions):
    """A session of which the store knows nothing, as release 0.1.0 leaves."""
    client, answers = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=False), []
    client.on_subscribe = lambda *_: answers.append(True)
    client.connect("127.0.0.1", broker.port)
    client.subscribe([(topic, 1) for topic in subscriptions])
    wait_until(lambda: client.loop(0.1) or answers)
    client.disconnect()


def test_each_reading_counts_once_whatever_the_topic_was(tmp_path, start_server):
    changes = {
        "narrowed": ("narrowed/#", "narrowed/+/t"),
        "widened": ("widened/den/t", "widened/#"),
        "regrouped": ("$share/old/regrouped/#", "$share/new/regrouped/#"),
        "listed": ("listed/den/t", ["listed/+/t", "listed/#"]),
    }
    with Mosquitto(tmp_path, COPYING) as broker, broker.client() as client:
        old, new = (
            "".join(feed(name, broker.url, topics[n]) for name, topics in changes.items())
            for n in (0, 1)
        )
        server = start_server(durable=True, config=old)
        for name in changes:
            wait_for_broker(server, f"mqtt.{name}")
        assert server.stop() == 0
        for name in changes:
            client.send(f"{name}/den/t", "0")
        client.send("narrowed/other", "0")
        server.config_file.write_text(new)
        server.start()
        for name in changes:
            wait_for_broker(server, f"mqtt.{name}")
            for value in (1, 1, 2):
                client.send(f"{name}/den/t", value)
            wait_until(lambda name=name: seq(server, f"{name}.den.t") >= 4)
            assert values(server, f"{name}.den.t") == [0, 1, 1, 2], name
        assert status(server, "mqtt.narrowed")["dropped"] == {"unknown_topic": 1}


def test_old_subscriptions_that_the_store_does_not_know_are_ended(tmp_path, start_server):
    with Mosquitto(tmp_path, COPYING) as broker, broker.client() as client:
        leave_session(broker, "m", "wide/#", "narrow/den", "gone/+")
        topics = ["wide/+/t", "narrow/#", "last"]
        server = start_server(config=feed("m", broker.url, topics))
        wait_for_broker(server, "mqtt.m")
        # UNSUBSCRIBE is sent before the first round is stored.
        for value in range(4):
            for topic in ("wide/den/t", "narrow/den", "gone/x", "last"):
                client.send(topic, value)
            wait_until(lambda value=value: seq(server, "last") > value)
        assert values(server, "wide.den.t") == [0, 1, 2, 3]
        assert values(server, "narrow.den")[:2] == [0, 0]  # the copy that gives it away
        assert values(server, "narrow.den")[-3:] == [1, 2, 3]
        assert status(server, "mqtt.m")["dropped"]["unknown_topic"] <= 2


def test_the_shipped_broker_and_a_restart_lose_no_reading_of_qos_0(tmp_path, start_server):
    numbers, finished = itertools.count(), threading.Event()
    with Mosquitto.as_shipped(tmp_path) as broker, broker.client() as client:
        config = feed("m", broker.url, "v")
        server = start_server(durable=True, config=config)
        wait_for_broker(server, "mqtt.m")

        def publish():
            while not finished.is_set():
                client.send("v", next(numbers), qos=0)
                time.sleep(0.003)

        (publisher := threading.Thread(target=publish)).start()
        try:
            wait_until(lambda: seq(server, "v") > 20)
            restart(server, config)
            wait_for_broker(server, "mqtt.m")
        finally:
            finished.set()
            publisher.join()
        client.send("v", last := next(numbers), qos=0)
        wait_until(lambda: values(server, "v")[-1] == last)
        assert seq(server, "v") == last + 1


def test_a_series_keeps_its_stream(start_server):
    def write(body):
        assert server.http.post("/write?db=b", content=body).status_code == 204

    def streams():
        found = server.http.get("/v1/streams").json()["streams"]
        return {stream["id"]: values(server, stream["id"]) for stream in found}

    server = start_server(durable=True)
    from_first_release = "b:m:t.old_x:v::5dfd72dc67e71434"  # its id for the tag old\\x
    server.post(from_first_release, 1, create="sensor")
    write("°C,domain=sensor,entity_id=attic value=2\n" + r"m,t=new\x v=3")
    before = streams()
    restart(server, '[feeds.influx.buckets.b]\nstream = "{domain}.{entity_id}"')

    write(r"m,t=old\\x v=1")
    write("°C,domain=sensor,entity_id=attic value=2\n°C,domain=sensor,entity_id=den value=4")
    write(r"m,t=new\\x v=5" + "\n" + r"m,t=new\x v=3")
    after = streams()
    assert {name: after.pop(name) for name in before} == {n: 2 * v for n, v in before.items()}
    assert after.pop("sensor.den") == [4]
    assert list(after.values()) == [[5]]  # two backslashes are another series than one

    (attic,) = (name for name in before if "attic" in name)
    server.http.delete(f"/v1/streams/{attic}")
    write("°C,domain=sensor,entity_id=attic value=6")
    assert values(server, "sensor.attic") == [6]
