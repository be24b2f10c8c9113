"""Feeds and templates set `valid`, `sends` and `late`."""

import time

from smc_core import Filter
from smc_core.readings.datetimes import spell
from tests.support.feeds import values
from tests.support.server import Server

CONFIG = """
[templates.probe]
valid = { max = 80 }
late = "refuse"

[feeds.hooks.plug]
model = "probe"
sends = "changes"
late = "merge"

[feeds.influx]
model = "probe"
valid = { codes = [-127] }
"""


def test_a_feeds_keys_go_over_its_templates(tmp_path):
    with Server(tmp_path, config=CONFIG) as server:
        for watts in (20, 21, 85):
            server.http.post("/v1/hooks/plug", json={"w": watts}).raise_for_status()
        server.http.post("/write", content="air t=-127").raise_for_status()
        air, plug = (each["id"] for each in server.http.get("/v1/streams").json()["streams"])
        found = server.http.get(f"/v1/streams/{plug}").json()
        assert (found["config"]["valid"], found["config"]["sends"]) == ({"max": 80}, "changes")
        assert found["estimate"]["state"]["level"]["mean"] == 21
        assert values(server, plug) == [20, 21, 85]
        assert server.http.get(f"/v1/streams/{air}").json()["config"]["valid"] == {"codes": [-127]}
        assert found["config"]["late"] == "merge"
        assert server.http.get(f"/v1/streams/{air}").json()["config"]["late"] == "refuse"
        assert server.estimates(air)[0]["warnings"][0]["code"] == "invalid_reading"


def test_a_feeds_stream_merges_counts_a_retry_once_and_loses_only_a_wrong_stamp(server, stream_id):
    start, stream = int(time.time()) - 3600, f"{stream_id}:m:v"

    def write(*minutes):
        lines = "\n".join(f"m v={20 + minute % 3} {start + 60 * minute}" for minute in minutes)
        answer = server.http.post(f"/write?db={stream_id}&precision=s", content=lines)
        assert answer.status_code == 204, answer.text

    for batch in ([0, 1, 9], range(2, 9), [0, 1, 9], range(2, 9), [240], [10], [11], [12], [240]):
        write(*batch)
    found = server.http.get(f"/v1/streams/{stream}").json()
    assert found["seq"] == 14
    assert [each["code"] for each in found["estimate"]["warnings"]] == ["time_outlier"]
    ordered = Filter(**found["config"] | {"late": "refuse"}).update_many(
        {"t": spell((start + 60 * minute) * 10**9), "value": 20 + minute % 3}
        for minute in range(13)
    )
    assert found["estimate"]["state"] == ordered.estimates[-1].to_dict()["state"]
