"""The configs in docs/recipes.md, on messages shaped as each sender documents them."""

import gzip
import json
import re

import pytest

from tests.support.feeds import seq, status, values, wait_for_broker
from tests.support.mosquitto import Mosquitto
from tests.support.server import ROOT, Server, wait_until

PAGE = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
UPLINK = {
    "end_device_ids": {"device_id": "soil-3", "application_ids": {"application_id": "farm"}},
    "received_at": "2026-01-01T00:00:00.123456789Z",
    "uplink_message": {
        "f_cnt": 9,
        "decoded_payload": {"moisture": 31.5, "TempC_SHT": "21.50", "mode": "eco"},
    },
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
        (
            "zigbee2mqtt/cellar/north",
            {"temperature": 9.5, "last_seen": "2026-01-01T00:00:00Z"},
            "zigbee.cellar.north:temperature",
            9.5,
            None,
        ),
        (
            "tele/meter/SENSOR",
            {"Time": "2026-01-01T01:00:00", "ENERGY": {"Power": [23.6, 67.2], "Voltage": 230}},
            "tasmota.meter:ENERGY.Power.1",
            67.2,
            None,
        ),
        ("shed/sensor/water_level/state", 0.42, "esphome.shed:water_level", 0.42, None),
        (
            "tele/boiler/SENSOR",
            {"Time": "2026-01-01T01:00:00", "DS18B20": {"Id": "0316", "Temperature": 54.1}},
            "tasmota.boiler:DS18B20.Temperature",
            54.1,
            "2026-01-01T00:00:00Z",
        ),
        ("statestream/sensor/attic/state", "18.5", "ha.attic", 18.5, None),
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
    assert server.http.post("/v1/hooks/ttn", json=UPLINK).json()["duplicates"] == 2
    assert values(server, "ttn.soil-3:moisture") == [31.5]
    assert values(server, "ttn.soil-3:TempC_SHT") == [21.5]
    assert status(server, "hooks.ttn")["dropped"] == {"not_numeric": 1}


def ids(server, contains):
    found = server.http.get("/v1/streams?limit=1000").json()["streams"]
    return [stream["id"] for stream in found if contains in stream["id"]]


def test_zigbee2mqtts_other_topics_are_no_readings_and_no_faults(rig):
    server, client = rig
    body = json.dumps({"temperature": 20, "last_seen": "2026-01-01T00:00:00Z"})
    for topic in ("bridge/hall", "up/hall/set", "hall/set/x", "hall/get", "hall/availability"):
        client.send(f"zigbee2mqtt/{topic}", body)
    client.send("zigbee2mqtt/hall/settee", body)
    wait_until(lambda: seq(server, "zigbee.hall.settee:temperature"))
    assert ids(server, "hall") == ["zigbee.hall.settee:temperature"]
    assert status(server, "mqtt.zigbee")["dropped"].keys() == {"filtered"}


def test_home_assistants_statestream_gives_one_stream_for_each_numeric_sensor(rig):
    server, client = rig

    def handled(name):
        feed = status(server, name)
        return feed["accepted"] + sum(feed["dropped"].values())

    before = {name: handled(name) for name in ("mqtt.ha", "mqtt.esphome")}
    states = [("sky", "unavailable"), ("sky", "sunny"), ("air", "12.5"), ("air", "unavailable")]
    for sensor, state in states:
        client.send(f"statestream/sensor/porch_{sensor}/state", state)
    wait_until(lambda: all(handled(name) == count + 4 for name, count in before.items()))
    assert ids(server, "porch") == ["ha.porch_air"]
    assert values(server, "ha.porch_air") == [12.5, None]
    assert status(server, "mqtt.ha")["dropped"] == {"no_value": 1, "not_numeric": 1}


def test_home_assistants_influxdb_integration(rig):
    server, _ = rig
    body = (
        '°C,domain=sensor,entity_id=attic friendly_name_str="Attic",max=35,value=18.5\n'
        'sensor.sky,domain=sensor,entity_id=sky state="sunny"'
    )
    assert server.http.post("/api/v2/write?bucket=homeassistant", content=body).status_code == 204
    assert ids(server, "homeassistant") == ["homeassistant:sensor.attic"]
    assert values(server, "homeassistant:sensor.attic") == [18.5]


def test_telegraf(rig):
    server, _ = rig
    body = b"mem,host=pi used_percent=41.5,total=8000000i 1767225600000000000\n"
    headers = {"Content-Encoding": "gzip", "Authorization": "Token none"}
    path = "/api/v2/write?bucket=telegraf&org=motes"
    assert server.http.post(path, content=gzip.compress(body), headers=headers).status_code == 204
    assert values(server, "telegraf:mem:host.pi:used_percent") == [41.5]
    assert seq(server, "telegraf:mem:host.pi:total") == 0


def test_a_heater_that_home_assistant_reports_as_off_is_off(rig):
    server, client = rig
    for second, watts in enumerate((1502, 1498, 1505, 1499, 1501, 1497, 1503, 1500, 0)):
        client.send("statestream/sensor/heater/state", str(watts))
        line = f"W,domain=sensor,entity_id=heater value={watts} {1767225600 + second}"
        server.http.post("/api/v2/write?bucket=homeassistant&precision=s", content=line)
    wait_until(lambda: seq(server, "ha.heater") == 9)
    for stream in ("ha.heater", "homeassistant:sensor.heater"):
        assert server.estimates(stream)[-1]["state"]["level"]["mean"] == 0
