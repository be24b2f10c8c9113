"""A real `motes serve` process on a free loopback port."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
from websockets.sync.client import connect

ROOT = Path(__file__).parents[2]
_TRACED_COMMAND = str(ROOT / "tests/support/tracing/traced_command.py")

LEVEL = """
param q = 1
init level ~ normal(0, 10)
state level ~ normal(prev(level), sqrt(q * dt))
observe y ~ normal(level, 1)
"""

LEARNED_LEVEL = """
param q ~ inv_gamma(2, 1); param r ~ inv_gamma(2, 1)
init level ~ normal(0, 10)
state level ~ normal(prev(level), sqrt(q * dt))
observe y ~ normal(level, sqrt(r))
"""


def wait_until(condition, what="the condition", timeout=60):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for_port(port):
    def listening():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listening, f"port {port} to open")


def command(*arguments):
    """The words that run `motes`, under the tracer if the test that asks is traced."""
    start = ["-P", _TRACED_COMMAND] if "COVERAGE_ROOT" in os.environ else ["-m", "service"]
    return [sys.executable, *start, *map(str, arguments)]


def environment(**variables):
    """This process's environment with no motes settings but those given."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MOTES_")}
    return inherited | {"PYTHONPATH": str(ROOT)} | variables


class Server:
    """Keeps its log, config file and data in `directory`. A restart keeps the port and the data.

    `config` is TOML text. `token` is what `http` and `socket` send; it configures nothing.
    With `durable=None` no store flag is given, for callers that choose one in `flags`.
    """

    def __init__(self, directory, *flags, durable=False, config="", env=None, token=None):
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self.data_dir = self.directory / "data"
        self.config_file = self.directory / "motes.toml"
        self.config_file.write_text(config)
        store = {True: ["--data-dir", self.data_dir], False: ["--in-memory"], None: []}[durable]
        self.flags = [*store, "--config", self.config_file, *flags]
        self.env = environment(**(env or {}))
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.port = 0
        self.process = None
        self.http = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def log(self):
        """What the latest process has printed."""
        return (self.directory / "server.log").read_text()

    def start(self):
        with (self.directory / "server.log").open("w") as log:
            arguments = command("serve", "--port", self.port, *self.flags)
            self.process = subprocess.Popen(arguments, env=self.env, stdout=log, stderr=log)
        try:
            self.port = int(wait_until(self._announced, "the server to be ready", 280)[1])
        except BaseException:
            self.kill()
            raise
        if self.http is None:
            self.http = httpx.Client(
                base_url=self.url, headers=self.headers, timeout=120, trust_env=False, verify=False
            )
        return self

    def _announced(self):
        assert self.process.poll() is None, f"the server exited:\n{self.log}"
        return re.search(r"ready at https?://\S+:(\d+)", self.log)

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        try:
            return self.process.wait(30)
        finally:
            self.kill()

    def kill(self):
        """SIGKILL."""
        self.process.kill()
        self.process.wait()

    def socket(self, path, **options):
        """A WebSocket client, to use in a `with`."""
        options = {"additional_headers": self.headers, "open_timeout": 60, "proxy": None} | options
        return connect(f"ws://127.0.0.1:{self.port}{path}", **options)

    def create(self, stream_id, **config):
        """Create a stream, by default a small local level with the channel `y`."""
        defaults = {} if "model" in config else {"source": LEVEL}
        response = self.http.put(f"/v1/streams/{stream_id}", json=defaults | config)
        assert response.status_code == 201, response.text
        return response.json()

    def post(self, stream_id, body, **query):
        """Post observations that must be accepted, and return the answer."""
        response = self.http.post(f"/v1/streams/{stream_id}/observations", json=body, params=query)
        assert response.status_code == 200, response.text
        return response.json()

    def estimates(self, stream_id):
        """All that the history holds."""
        found, after = [], 0
        while after is not None:
            response = self.http.get(f"/v1/streams/{stream_id}/estimates", params={"after": after})
            assert response.status_code == 200, response.text
            found += response.json()["estimates"]
            after = response.json()["next"]
        return found

    def metric(self, name):
        """A sample's value, by its name and labels as /metrics prints them; 0 if it is absent."""
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        if _TRACED_COMMAND in self.process.args:  # A process that is killed saves no coverage.
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(3)
        self.kill()
        self.http.close()


def problem(response, status, code):
    """The body of a response that must be this problem."""
    assert (response.status_code, response.json().get("code")) == (status, code), response.text[
        :999
    ]
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()


def receive(websocket):
    """A WebSocket's next frame."""
    return json.loads(websocket.recv(timeout=60))
