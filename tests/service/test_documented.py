"""The pages about the server say what the server does."""

import re
import subprocess

import httpx
from websockets.sync.client import connect

from service.settings.server import Limits, load_settings
from smc_core.config import Config
from tests.support.programs import program
from tests.support.server import ROOT, free_port, receive, wait_for_port


def page(name):
    return (ROOT / "docs" / name).read_text()


def block(name, language):
    return re.search(f"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


def test_every_limit_has_its_default_and_every_config_key_a_row():
    units = {"": 1, " MiB": 1 << 20, " GiB": 1 << 30}
    for key, field in Limits.model_fields.items():
        row = re.search(rf"^\| `{key}` \| ([\d,]+)( .iB|) \|", page("operations.md"), re.MULTILINE)
        assert int(row[1].replace(",", "")) * units[row[2]] == field.default
    assert [key for key in Config.model_fields if f"`{key}`" not in page("api.md")] == []


def test_the_example_config_file_loads(tmp_path):
    (tmp_path / "motes.toml").write_text(block("operations.md", "toml"))
    settings = load_settings(tmp_path / "motes.toml")
    assert Config(**settings.templates["tank"]).time_unit == "min"


def test_the_nginx_block_carries_posts_sockets_and_events(start_server, tmp_path):
    arguments = [program("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
    server = start_server(env={"MOTES_TOKEN": "t", "MOTES_ROOT_PATH": "/motes"}, token="t")
    server.create("s")
    port = free_port()
    site = (
        block("operations.md", "nginx")
        .replace(":8000;", f":{server.port};")
        .replace(":8080;", f":{port};")
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid pid; events {}"
        f" http {{access_log off; {paths} {site}}}"
    )
    origin = f"http://127.0.0.1:{port}"
    headers = server.headers | {"Origin": origin}

    with subprocess.Popen(arguments) as nginx:
        try:
            wait_for_port(port)
            url = f"ws://127.0.0.1:{port}/motes/v1/streams/s/ws"
            with (
                httpx.Client(base_url=origin, headers=headers, timeout=60, trust_env=False) as http,
                connect(url, additional_headers=headers, proxy=None) as subscriber,
                http.stream("GET", "/motes/v1/streams/s/events") as events,
            ):
                receive(subscriber)
                assert http.post("/motes/v1/streams/s/observations", json=1).json()["seq"] == 1
                assert receive(subscriber)["seq"] == 1
                assert any('"estimate"' in line for line in events.iter_lines())
                links = re.findall(r'(?:src|href)="([^"]+)"', http.get("/motes/docs").text)
                assert {http.get(link).status_code for link in links} == {200}
        finally:
            nginx.kill()
