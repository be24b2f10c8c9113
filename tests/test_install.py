"""The wheel holds all that the service needs."""

import subprocess
import sys
import zipfile

from tests.support.server import ROOT, Server


def test_a_wheel_serves_from_outside_the_checkout(tmp_path, monkeypatch):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    monkeypatch.chdir(tmp_path / "site")
    with Server(tmp_path / "server", env={"PYTHONPATH": str(tmp_path / "site")}) as server:
        assert server.post("kitchen", 21.4, create="sensor")["state"]["level"]["mean"] == 21.4
        assert "<script" in server.http.get("/").text
        assert server.http.get("/docs").status_code == 200
