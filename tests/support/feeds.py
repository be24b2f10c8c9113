"""Looking at a server's feeds, and at what they applied."""

import json

from tests.support.server import wait_until


def feed(name, url, topic, **keys):
    """An MQTT feed's table of the config file."""
    keys = {"url": url, "topic": topic, "client_id": name} | keys
    return f"[feeds.mqtt.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


def status(server, name):
    return next(
        feed for feed in server.http.get("/v1/feeds").json()["feeds"] if feed["name"] == name
    )


def wait_for_broker(server, name):
    wait_until(lambda: status(server, name)["connected"], f"{name} to subscribe")


def seq(server, stream):
    """0 for a stream that does not exist yet."""
    return server.http.get(f"/v1/streams/{stream}").json().get("seq", 0)


def values(server, stream):
    """The readings of a stream with one channel."""
    return [next(iter(e["observed"].values()))["value"] for e in server.estimates(stream)]
