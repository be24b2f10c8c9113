"""A short use of motes, which `make lowest` runs on the lowest versions that pyproject.toml allows.

It needs none of the tests' packages.
"""

import importlib
import io
import pkgutil
import socket
import subprocess
import tempfile

import pyarrow.parquet

from service.files import Readings
from smc_core.offline import fit
from tests.support.server import LEARNED_LEVEL, ROOT, Server, command, environment, receive


def import_everything():
    for package in ("motes", "service", "smc_core"):
        for module in pkgutil.walk_packages([ROOT / package], f"{package}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)


def serve():
    subprocess.run(command("serve", "--help"), env=environment(), check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as scratch, Server(scratch, durable=True) as server:
        assert server.post("kitchen", 21.4, create="sensor")["state"]["level"]["mean"] == 21.4
        with socket.create_connection(("127.0.0.1", server.port), 60) as client:
            head = b"POST /v1/streams/kitchen/observations HTTP/1.1\r\nContent-Length: 2\r\n\r\n"
            client.sendall(head + b"21")  # in one piece, which httpx does not do
            assert b'"seq":2' in client.recv(100_000)
        with server.socket("/v1/streams/kitchen/ws?after=0") as follower:
            assert [receive(follower)["type"] for _ in range(2)] == ["hello", "estimate"]
        for path in ("/", "/docs", "/openapi.json", "/metrics"):
            server.http.get(path).raise_for_status()
        assert server.stop() == 0, server.log


def read_files():
    pyarrow.parquet.write_table(pyarrow.table({"lat": [50.5], "lon": [8]}), file := io.BytesIO())
    gpx, nmea = b'<gpx><wpt lat="50.5" lon="8"/></gpx>', b"$GPGLL,5030.0,N,00800.0,E,090000,A"
    for data in (file.getvalue(), gpx, nmea):
        assert Readings(data, channels=["lat", "lon"]).rows[0].values == (50.5, 8)


def analyse():
    result = fit("pmmh", {"source": LEARNED_LEVEL, "seed": 1}, [0.5, -0.3, 1.2], draws=200)
    assert result.params["q"]["ess"] > 0


if __name__ == "__main__":
    import_everything()
    serve()
    read_files()
    analyse()
    print("motes runs on the lowest versions")
