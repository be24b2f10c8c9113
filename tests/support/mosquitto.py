"""A real Mosquitto on a free loopback port."""

import getpass
import socket
import subprocess
import threading
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.programs import program
from tests.support.server import ROOT, wait_until


class Mosquitto:
    """Sessions and queued messages survive `stop` and `start`. `listener` adds to its config."""

    def __init__(self, directory, listener="allow_anonymous true"):
        self._program = program("mosquitto")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config, self._log = directory / "mosquitto.conf", directory / "mosquitto.log"
        self._config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {directory}/\n"
            f"max_queued_messages 0\nlistener {self.port} 127.0.0.1\n{listener}\n"
        )

    @classmethod
    def as_shipped(cls, directory):
        """On deploy/mosquitto.conf, with only the address, the directory and the user changed."""
        broker = cls(directory)
        text = (ROOT / "deploy/mosquitto.conf").read_text()
        text = text.replace("listener 1883", f"listener {broker.port} 127.0.0.1")
        text = text.replace("/mosquitto/data", str(directory))
        broker._config.write_text(f"{text}user {getpass.getuser()}\n")
        return broker

    def start(self):
        with self._log.open("w") as log:
            arguments = [self._program, "-c", self._config]
            self._process = subprocess.Popen(arguments, stdout=log, stderr=log)
        wait_until(self._is_running, "mosquitto to start")
        return self

    def _is_running(self):
        assert self._process.poll() is None, self._log.read_text()
        return " running" in self._log.read_text()

    def stop(self):
        self._process.terminate()
        self._process.wait()

    @contextmanager
    def client(self, prepare=lambda client: None):
        """A connected paho client. `send(topic, payload)` returns once the broker has it."""
        client, gone = Client(CallbackAPIVersion.VERSION2), threading.Event()
        client.on_disconnect = lambda *_: gone.set()
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()

        def send(topic, payload, retain=False, qos=1):
            sent = client.publish(topic, payload, qos=qos, retain=retain)
            sent.wait_for_publish(60)
            assert sent.is_published()

        client.send = send
        try:
            wait_until(client.is_connected, "the client to connect")
            yield client
        finally:
            client.disconnect()
            gone.wait(10)
            client.loop_stop()
            del client.send  # a cycle, which would leave paho's sockets to the garbage collector

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
