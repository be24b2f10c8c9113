import json
import queue
import sqlite3
import subprocess
import threading
from contextlib import closing

import pytest

from tests.support.feeds import feed, seq, status, values, wait_for_broker
from tests.support.mosquitto import Mosquitto
from tests.support.programs import program
from tests.support.server import wait_until


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.mark.untraced
def test_bad_and_retained_messages_are_counted_and_estimates_go_back(broker, start_server):
    heard, subscribed = queue.Queue(), threading.Event()
    with broker.client() as client:
        client.send("home/den", "99", retain=True)
        client.on_message = lambda _c, _d, message: heard.put(message)
        client.on_subscribe = lambda *_: subscribed.set()
        client.subscribe("out/#")
        assert subscribed.wait(60)
        server = start_server(config=feed("all", broker.url, "#", publish="out"))
        wait_for_broker(server, "mqtt.all")
        for payload in ("20.5", "unavailable", "{broken", b"\xff\x00", "", "21"):
            client.send("home/den", payload, retain=payload == "21")
        messages = [heard.get(timeout=60) for _ in range(3)]
        client.send("last", "1")
        wait_until(lambda: seq(server, "last"))
    assert values(server, "home.den") == [20.5, None, 21]
    assert {message.topic for message in messages} == {"out/home.den"}
    assert [json.loads(message.payload) for message in messages] == server.estimates("home.den")
    streams = server.http.get("/v1/streams").json()["streams"]
    assert [stream["id"] for stream in streams] == ["home.den", "last"]  # none from out/#
    assert server.http.get("/v1/streams/home.den").json()["config"]["clock"] == "arrival"
    dropped = {"retained": 1, "unparsable": 1, "bad_value": 1, "no_value": 1}
    wait_until(lambda: status(server, "mqtt.all")["dropped"].get("own_estimate") == 4)
    assert status(server, "mqtt.all")["dropped"] == dropped | {"own_estimate": 4}
    metric = 'motes_feed_dropped_total{feed="mqtt.all",reason="bad_value"} 1.0'
    assert metric in server.http.get("/metrics").text
    assert server.stop() == 0


@pytest.mark.untraced
def test_nothing_is_lost_when_the_service_is_killed_and_the_broker_restarts(broker, start_server):
    config = feed("timed", broker.url, "timed", time="at", values="v", stream="timed")
    server = start_server(durable=True, config=config + feed("bare", broker.url, "bare"))
    sent = 0

    def publish(count, midway=lambda: None):
        nonlocal sent
        with broker.client() as client:
            receipts = []
            for n in range(sent, sent + count):
                timed = json.dumps({"at": 1767225600 + n, "v": n})
                receipts += [client.publish("timed", timed, 1), client.publish("bare", n, 1)]
            midway()
            wait_until(lambda: all(receipt.is_published() for receipt in receipts))
        sent += count

    def kill():
        reached = seq(server, "timed")
        wait_until(lambda: seq(server, "timed") > reached or reached > sent)
        server.kill()

    for name in ("mqtt.timed", "mqtt.bare"):
        wait_for_broker(server, name)
    for _ in range(2):
        publish(500, kill)
        server.start()
    publish(500)
    broker.stop()  # with messages still in flight to the service
    wait_until(lambda: not status(server, "mqtt.timed")["connected"])
    broker.start()
    publish(100)
    wait_until(lambda: seq(server, "timed") >= sent and sent - 1 in values(server, "bare"))
    assert values(server, "timed") == list(range(sent))
    assert set(values(server, "bare")) == set(range(sent))  # with no time or id: at least once


@pytest.mark.untraced
def test_a_message_is_not_acknowledged_while_it_cannot_be_stored(broker, start_server):
    server = start_server(durable=True, config=feed("m", broker.url, "v"))
    wait_for_broker(server, "mqtt.m")
    store = server.data_dir / "motes.db"
    with closing(sqlite3.connect(store)) as other, broker.client() as client:
        other.execute("BEGIN IMMEDIATE")
        client.send("v", "7")
        wait_until(lambda: status(server, "mqtt.m")["messages"])
        server.kill()
    server.start()
    wait_until(lambda: seq(server, "v"))
    assert values(server, "v") == [7]


def test_two_clients_share_a_subscription(broker, start_server):
    keys = {"id": "n", "values": "v", "stream": "{1}"}
    config = "".join(feed(name, broker.url, "$share/motes/s/+", **keys) for name in "ab")
    server = start_server(config=config)
    wait_for_broker(server, "mqtt.a")
    wait_for_broker(server, "mqtt.b")
    with broker.client() as client:
        for n in [*range(20), *range(20)]:
            client.send("s/tank", json.dumps({"n": n, "v": n}))

    def total(key):
        return sum(status(server, f"mqtt.{name}")[key] for name in "ab")

    wait_until(lambda: total("accepted") + total("duplicates") == 40)
    assert sorted(values(server, "tank")) == list(range(20))
    assert total("messages") == 40
    assert all(status(server, f"mqtt.{name}")["messages"] for name in "ab")


def test_overload_makes_messages_wait_and_http_senders_retry(broker, start_server):
    limits = "[limits]\nqueued_readings = 1\n"  # so the second stream of a message is refused
    server = start_server(config=limits + feed("m", broker.url, "v"))
    wait_for_broker(server, "mqtt.m")
    with broker.client() as client:
        for n in range(3):
            client.send("v", json.dumps({"a": n, "b": n}))
    wait_until(lambda: status(server, "mqtt.m")["accepted"] == 6)
    assert values(server, "v:a") == values(server, "v:b") == [0, 1, 2]
    refused = server.http.post("/write", content="m a=1,b=2 1767225600000000000")
    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")


def test_tls_and_passwords(tmp_path, start_server):
    cert, key, passwords = (str(tmp_path / name) for name in ("cert.pem", "key.pem", "passwords"))
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext"
    request += " subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *request.split(), "-out", cert, "-keyout", key],
        check=True,
        capture_output=True,
    )
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "me", "s3cret"], check=True)

    required = f"require_certificate true\npassword_file {passwords}"
    files = {"tls_ca": cert, "tls_cert": cert, "tls_key": key}

    def sign_in(client):
        client.tls_set(cert, cert, key)
        client.username_pw_set("me", "s3cret")

    with Mosquitto(
        tmp_path, f"certfile {cert}\nkeyfile {key}\ncafile {cert}\n{required}"
    ) as broker:
        url = broker.url.replace("mqtt", "mqtts")
        config = feed("good", url, "v", username="me", **files)
        config += feed("wrong", url, "v", username="me", password="guess", **files)
        config += feed("untrusting", url, "v", username="me", password="s3cret")
        server = start_server(config=config, env={"MOTES_FEEDS__MQTT__GOOD__PASSWORD": "s3cret"})
        wait_for_broker(server, "mqtt.good")
        with broker.client(sign_in) as client:
            client.send("v", "1.5")
        wait_until(lambda: seq(server, "v"))
        assert "Not authorized" in wait_until(lambda: status(server, "mqtt.wrong")["error"])
        assert "certificate" in wait_until(lambda: status(server, "mqtt.untrusting")["error"])
    assert values(server, "v") == [1.5]
    assert "s3cret" not in server.log + server.http.get("/v1/feeds").text
