"""Real `nats-server` processes on loopback. Three of them run the shipped deploy/nats.conf."""

import itertools
import json
import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx

from service.settings.server import Settings
from tests.support.programs import program
from tests.support.server import ROOT, free_port, wait_for_port, wait_until

PASSWORD = "only-for-tests"

_SINGLE = """
listen: $NATS_LISTEN
http: $NATS_MONITOR
jetstream { store_dir: $NATS_STORE }
"""
_LOGIN = f'authorization {{ user: motes, password: "{PASSWORD}" }}'
_names = itertools.count()


class Nats:
    """`access` replaces a single server's user and password with other lines of its config."""

    def __init__(self, directory, size, access=_LOGIN):
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        ports = set()
        while len(ports) < 3 * size:
            ports.add(free_port())
        self.ports, self.monitors, self.routes = (list(ports)[n::3] for n in range(3))
        self.processes = [None] * size
        if size == 1:
            (self.directory / "nats.conf").write_text(_SINGLE + access)
        else:
            shutil.copy(ROOT / "deploy/nats.conf", self.directory)

    @property
    def urls(self):
        return [f"nats://127.0.0.1:{port}" for port in self.ports]

    def keys(self, **keys):
        """The settings of a new store of two shards, as keys of the config file."""
        login = {"nats": self.urls, "nats_user": "motes", "nats_password": PASSWORD}
        return login | {"nats_name": f"test{next(_names)}", "nats_shards": 2} | keys

    def settings(self, **keys):
        return Settings(**self.keys(**keys))

    def node(self, **keys):
        """Options for `Server` or `start_server`. Servers given the same ones are one cluster."""
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in self.keys(**keys).items()]
        return {"durable": None, "config": "".join(lines)}

    def start(self, index):
        routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in self.routes)
        variables = {
            "NATS_NAME": f"nats{index}",
            "NATS_LISTEN": f'"127.0.0.1:{self.ports[index]}"',
            "NATS_MONITOR": f'"127.0.0.1:{self.monitors[index]}"',
            "NATS_CLUSTER_LISTEN": f'"127.0.0.1:{self.routes[index]}"',
            "NATS_ROUTES": f"[{routes}]",
            "NATS_STORE": f'"{self.directory / f"store{index}"}"',
        }
        with (self.directory / f"nats{index}.log").open("a") as log:
            self.processes[index] = subprocess.Popen(
                [program("nats-server"), "--config", self.directory / "nats.conf"],
                env=os.environ | variables,
                stdout=log,
                stderr=log,
            )
        wait_for_port(self.ports[index])

    def kill(self, index):
        self.processes[index].kill()
        self.processes[index].wait()

    def streams(self, index=0):
        """By name, what one server's monitoring says of each JetStream stream."""
        url = f"http://127.0.0.1:{self.monitors[index]}/jsz?streams=true&config=true"
        accounts = httpx.get(url, trust_env=False, timeout=60).json().get("account_details", [])
        return {s["name"]: s for account in accounts for s in account.get("stream_detail", [])}

    def leader(self, stream):
        """The index of the server that leads a JetStream stream, once one does."""

        def claimed():
            for index, process in enumerate(self.processes):
                with suppress(KeyError):
                    alive = process.poll() is None
                    if alive and self.streams(index)[stream]["cluster"]["leader"] == f"nats{index}":
                        return [index]

        return wait_until(claimed, f"a leader of {stream}")[0]

    def __enter__(self):
        try:
            for index in range(len(self.processes)):
                self.start(index)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for index, process in enumerate(self.processes):
            if process:
                self.kill(index)
