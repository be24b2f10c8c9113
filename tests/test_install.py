"""The wheel holds all that the service needs."""

import subprocess
import sys
import zipfile

import pytest
from packaging.requirements import Requirement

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


@pytest.mark.parametrize("system", ["darwin", "linux", "win32"])
@pytest.mark.parametrize("machine", ["x86_64", "arm64"])
def test_each_system_has_one_pin_of_a_package_and_an_intel_mac_an_older_numba(system, machine):
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    where = {"sys_platform": system, "platform_machine": machine}
    here = [pin for pin in pins if not pin.marker or pin.marker.evaluate(where)]
    assert sorted(pin.name for pin in here) == sorted({pin.name for pin in pins})
    (numba,) = (pin for pin in here if pin.name == "numba")
    assert ("0.62.1" in numba.specifier) == ((system, machine) == ("darwin", "x86_64"))
