"""The compose file and the image's entry point, as far as they can be run with no Docker engine."""

import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import yaml

from service.settings.server import load_settings
from smc_core.engine import warm_up
from smc_core.kernels import cache
from tests.support.programs import program
from tests.support.server import ROOT, environment, free_port, wait_until

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_the_compose_file_follows_the_specification():
    options = ["--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"]
    done = subprocess.run([program("check-jsonschema"), *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_compose_publishes_on_loopback_and_mounts_files_that_exist():
    assert [name for name, service in SERVICES.items() if "profiles" not in service] == ["motes"]
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        sources = [volume.partition(":")[0] for volume in service["volumes"]]
        assert all((ROOT / source).exists() for source in sources if source.startswith("./"))


@pytest.mark.parametrize("name", ["motes", "node1", "node2"])
def test_the_settings_that_compose_gives_a_node_load(name, monkeypatch):
    given = SERVICES[name]["environment"]
    assert given["MOTES_TOKEN"] == "${MOTES_TOKEN:-}"
    monkeypatch.setenv("MOTES_NATS", given.get("MOTES_NATS", ""))
    (file,) = re.findall(r"/etc/motes/(.+)}", given["MOTES_CONFIG"])
    settings = load_settings(ROOT / "deploy" / file)
    for url in (*settings.nats, settings.feeds.mqtt["sensors"].url):
        assert httpx.URL(url).host in SERVICES


def test_compose_gives_nats_what_its_config_file_reads(tmp_path):
    variables = SERVICES["nats1"]["environment"]
    arguments = [program("nats-server"), "-t", "--config", ROOT / "deploy/nats.conf"]
    done = subprocess.run(arguments, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def image(tmp_path):
    """Starts the entry point as the image lays it out, with the Dockerfile's variables."""
    (binaries := tmp_path / "opt/bin").mkdir(parents=True)
    (tmp_path / "opt/kernels").mkdir()
    shutil.copy(ROOT / "deploy/entrypoint.sh", binaries / "entrypoint")
    (binaries / "motes").write_text('#!/bin/sh\nexec python -m service "$@"\n')
    for file in binaries.iterdir():
        file.chmod(0o755)
    (line,) = re.findall(r"^ENV (.*)", DOCKERFILE, re.M)
    variables = dict(re.findall(r"(\w+)=(\S+)", line.replace("/data", str(tmp_path / "data"))))
    variables |= {
        "PATH": f"{binaries}:{Path(sys.executable).parent}:/usr/bin:/bin",
        "MOTES_HOST": "127.0.0.1",
        "MOTES_PORT": str(free_port()),
    }

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [binaries / "entrypoint", *arguments]
        return subprocess.Popen(command, env=environment(**variables), **pipes)

    def run(*arguments):
        with start(*arguments) as process:
            return process.communicate()[0].strip(), process.returncode

    start.run, start.url = run, f"http://127.0.0.1:{variables['MOTES_PORT']}"
    return start


@pytest.mark.untraced
def test_the_entry_point_serves_durably_behind_a_token_of_its_own(image, tmp_path):
    warm_up()
    shutil.copytree(cache.DIRECTORY, tmp_path / "opt/kernels" / cache.DIRECTORY.name)
    assert image.run("ready")[1] == 1
    tokens = set()
    for seq in (1, 2):
        with image("serve") as server:
            try:
                wait_until(lambda: server.poll() or image.run("ready")[1] == 0, "health", 200)
                tokens.add(token := image.run("token")[0])
                url = f"{image.url}/v1/streams/s/observations?create=local_level"
                with httpx.Client(trust_env=False, timeout=60) as http:
                    assert http.post(url, json=1).status_code == 401
                    assert http.post(url, json=1, auth=("", token)).json()["seq"] == seq
            finally:
                server.terminate()
            log = server.communicate()[0]
        assert (server.returncode, token in log, "compiling" in log) == (0, False, False)
    assert (len(tokens), len(token)) == (1, 48)
    assert (tmp_path / "data/motes/motes.db").exists()


def test_nodes_that_start_together_agree_on_the_token(image, tmp_path):
    (tmp_path / "opt/bin/motes").write_text('#!/bin/sh\necho "$MOTES_TOKEN"\n')
    with ThreadPoolExecutor(4) as pool:
        tokens = set(pool.map(lambda _: image.run("serve")[0].split()[-1], range(4)))
    assert tokens == {image.run("token")[0]}
