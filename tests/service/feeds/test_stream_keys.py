"""Feeds and templates set `valid` and `sends`."""

from tests.support.feeds import values
from tests.support.server import Server

CONFIG = """
[templates.probe]
valid = { max = 80 }

[feeds.hooks.plug]
model = "probe"
sends = "changes"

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
        assert server.estimates(air)[0]["warnings"][0]["code"] == "invalid_reading"
