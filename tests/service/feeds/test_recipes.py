"""The configs in docs/recipes.md, on messages shaped as each sender documents them."""

import gzip
import json
import re

import pytest

from tests.support.feeds import seq, values, wait_for_broker
from tests.support.mosquitto import Mosquitto
from tests.support.server import ROOT, Server, wait_until

PAGE = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
UPLINK = {
    "end_device_ids": {"device_id": "soil-3", "application_ids": {"application_id": "farm"}},
    "received_at": "2026-01-01T00:00:00.123456789Z",
    "uplink_message": {"f_cnt": 9, "decoded_payload": {"moisture": 31.5, "mode": "eco"}},
}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    directory = tmp_path_factory.mktemp("recipes")
    config = "".join(re.findall(r"```toml\n(\[feeds\..*?)```", PAGE, re.S))
    with Mosquitto(directory) as broker:
        config = re.sub(r"mqtts?://[^\"]+", broker.url, config)
        with Server(directory, config=config) as server, broker.client() as client:
            for name in re.findall(r"\[feeds\.(mqtt\.\w+)\]", config):
                wait_for_broker(server, name)
            yield server, client


@pytest.mark.parametrize(
    ("topic", "payload", "stream", "value", "t"),
    [
        (
            "zigbee2mqtt/kitchen",
            {"temperature": 21.3, "linkquality": 80, "last_seen": "2026-01-01T00:00:00.250Z"},
            "zigbee.kitchen:temperature",
            21.3,
            "2026-01-01T00:00:00.250Z",
        ),
        ("shed/sensor/water_level/state", 0.42, "esphome.shed:water_level", 0.42, None),
        (
            "tele/boiler/SENSOR",
            {"Time": "2026-01-01T01:00:00", "DS18B20": {"Id": "0316", "Temperature": 54.1}},
            "tasmota.boiler:DS18B20.Temperature",
            54.1,
            "2026-01-01T00:00:00Z",
        ),
        ("statestream/sensor/attic/state", "unavailable", "ha.attic", None, None),
    ],
)
def test_mqtt_recipes(rig, topic, payload, stream, value, t):
    server, client = rig
    client.send(topic, payload if isinstance(payload, str) else json.dumps(payload))
    wait_until(lambda: seq(server, stream))
    assert values(server, stream) == [value]
    assert t is None or server.estimates(stream)[0]["t"] == t
    assert f"`{stream}`" in PAGE


def test_the_things_stack_by_both_ways_counts_once(rig):
    server, client = rig
    client.send("v3/farm@ttn/devices/soil-3/up", json.dumps(UPLINK))
    wait_until(lambda: seq(server, "ttn.soil-3:moisture"))
    assert server.http.post("/v1/hooks/ttn", json=UPLINK).json()["duplicates"] == 1
    assert values(server, "ttn.soil-3:moisture") == [31.5]


def test_telegraf(rig):
    server, _ = rig
    body = b"mem,host=pi used_percent=41.5,total=8000000i 1767225600000000000\n"
    headers = {"Content-Encoding": "gzip", "Authorization": "Token none"}
    path = "/api/v2/write?bucket=telegraf&org=motes"
    assert server.http.post(path, content=gzip.compress(body), headers=headers).status_code == 204
    assert values(server, "telegraf:mem:host.pi:used_percent") == [41.5]
    assert seq(server, "telegraf:mem:host.pi:total") == 0
