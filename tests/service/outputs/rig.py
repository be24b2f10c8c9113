"""Receivers on loopback, and streams whose alarm follows their readings."""

import json
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import httpx

from tests.support.programs import program
from tests.support.server import free_port, wait_until

#: The state is the reading, give or take 0.03. So 1 raises `high`, and -1 clears it.
SWITCH = {
    "source": "init x ~ normal(0, 100); state x ~ normal(0, 100); observe y ~ normal(x, 0.03)",
    "alarms": {"high": {"when": "above", "value": 0}},
}
#: Whatever means something in JSON, Jinja, line protocol, Prometheus's text, HTML or Markdown.
AWKWARD = '<b>a</b> "q", k=v {{ 7*7 }} [l](x) *s* #+/ é\\'


def table(name, **keys):
    """An output's table of the config file."""
    return f"[outputs.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


def status(server, name):
    outputs = server.http.get("/v1/outputs").json()["outputs"]
    return next(each for each in outputs if each["name"] == name)


def status_with(server, name, **wanted):
    """The output's status, once it has these values."""
    latest = {}

    def matches():
        latest.update(status(server, name))
        return {key: latest[key] for key in wanted} == wanted

    with suppress(AssertionError):
        wait_until(matches)
    assert {key: latest[key] for key in wanted} == wanted, latest
    return latest


def counts(alarms=0, estimates=0):
    return {"alarms": alarms, "estimates": estimates}


def events(server, stream):
    return server.http.get(f"/v1/streams/{stream}/alarms").json()["events"]


class Post(NamedTuple):
    path: str
    headers: dict
    body: bytes


class Hook:
    """An HTTP receiver. `answer(post)` gives a status, or None to say nothing for now."""

    def __init__(self):
        self.tried, self.taken = [], []
        self.answer = lambda post: 200
        self._closed = threading.Event()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            wbufsize = -1

            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                hook.tried.append(post := Post(self.path, dict(self.headers), body))
                while (code := hook.answer(post)) is None:
                    if hook._closed.wait(0.01):
                        return
                if code < 300:
                    hook.taken.append(post)
                # As many servers do, it quotes the request that it turns down.
                text = b"{}" if code < 300 else f"no: {self.path} {self.headers}".encode()
                self.send_response(code)
                self.send_header("Content-Length", str(len(text)))
                self.send_header("Location", "/elsewhere")
                self.end_headers()
                self.wfile.write(text)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # a sender that was killed
        self.place = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{self.place}"

    def bodies(self, path="/"):
        return [json.loads(post.body) for post in self.taken if post.path.startswith(path)]

    def wait_for(self, count, path="/"):
        wait_until(lambda: len(self.bodies(path)) >= count, f"{count} posts to {path}")
        return self.bodies(path)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()


@contextmanager
def listening(broker, topic="#"):
    """A client, and the messages that it has heard."""
    heard, subscribed = [], threading.Event()

    def prepare(client):
        client.on_message = lambda _client, _data, message: heard.append(message)
        client.on_subscribe = lambda *_: subscribed.set()

    with broker.client(prepare) as client:
        client.subscribe(topic, 1)
        assert subscribed.wait(60)
        yield client, heard


def retained(broker):
    """What the broker retains, by topic. It sends that before anything that is published later."""
    with listening(broker) as (client, heard):
        client.send("the/end", "end")
        wait_until(lambda: any(message.topic == "the/end" for message in heard))
    return {message.topic: message.payload for message in heard if message.retain}


@contextmanager
def running(arguments, log, probe):
    """A program, once it answers the URL `probe`."""
    with log.open("w") as file, subprocess.Popen(arguments, stdout=file, stderr=file) as process:

        def answers():
            assert process.poll() is None, log.read_text()
            with suppress(httpx.TransportError):
                return httpx.get(probe, trust_env=False).is_success

        try:
            wait_until(answers, arguments[0])
            yield
        finally:
            process.kill()


@contextmanager
def influxdb(directory):
    """InfluxDB 1 with the database `motes`. Gives its URL, and a function that queries it."""
    port = free_port()
    (directory / "influxdb.conf").write_text(
        f"""
        reporting-enabled = false
        bind-address = "127.0.0.1:0"
        [meta]
        dir = "{directory}/meta"
        [data]
        dir = "{directory}/data"
        wal-dir = "{directory}/wal"
        [monitor]
        store-enabled = false
        [ifql]
        enabled = false
        bind-address = "127.0.0.1:0"
        [http]
        bind-address = "127.0.0.1:{port}"
        """
    )
    url = f"http://127.0.0.1:{port}"

    def query(text):
        parameters = {"db": "motes", "epoch": "ns", "q": text}
        answer = httpx.post(f"{url}/query", params=parameters, trust_env=False, timeout=60)
        (result,) = answer.json()["results"]
        assert "error" not in result, result
        every = result.get("series", [])
        return [dict(zip(s["columns"], row, strict=True)) for s in every for row in s["values"]]

    arguments = [program("influxd"), "-config", directory / "influxdb.conf"]
    with running(arguments, directory / "influxdb.log", f"{url}/ping"):
        query("CREATE DATABASE motes")
        yield url, query
