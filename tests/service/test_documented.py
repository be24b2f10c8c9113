"""The pages about the server say what the server does."""

import ast
import json
import re
import subprocess
from typing import get_args

import httpx
import pytest
from websockets.sync.client import connect

from service.refusal import CODES
from service.settings.server import Limits, Settings, load_settings
from service.streams.compute import refusal_of
from smc_core.config import Config, LearnerName
from smc_core.errors import FilterError
from tests.support.programs import program
from tests.support.server import LEVEL, ROOT, free_port, problem, receive, wait_for_port

#: Codes that no error table has: the demo's is on the dashboard's page, a failed job's have a table
#: with no statuses, and the server turns the others into `analysis_failed` or `stream_damaged`.
NOT_IN_A_TABLE = {"demo_unavailable", "analysis_failed"}
NOT_IN_A_TABLE |= {"out_of_reach", "sampler_failed", "invalid_snapshot"}


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def block(name, language):
    return re.search(f"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


def table(name, heading):
    """The rows of the first table under a heading, each by its columns' titles."""
    section = re.split(rf"^#+ {heading}$", page(name), flags=re.MULTILINE)[1]
    lines = re.search(r"(?:^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    titles, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    return [dict(zip(titles, row, strict=True)) for row in rows]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def by_key(rows):
    return {key: row for row in rows for key in quoted(row["Key"])}


def value_of(cell):
    """A default as the tables write it. None stands for anything that is empty or unset."""
    if cell in ("", "none"):
        return None
    return quoted(cell)[0] if cell.startswith("`") else json.loads(cell)


def default_of(field):
    return None if field.default in ("", [], {}) else field.default


def documented_errors(*names):
    rows = [row for name in names for row in table(name, "Errors")]
    return {(int(row["Status"]), code) for row in rows for code in quoted(row["`code`"])}


def test_every_limit_has_its_default():
    units = {"": 1, "MiB": 1 << 20, "GiB": 1 << 30}
    documented = {}
    for key, row in by_key(table("operations.md", "Limits")).items():
        number, _, unit = row["Default"].partition(" ")
        documented[key] = int(number.replace(",", "")) * units[unit]
    assert documented == Limits().model_dump()


def test_every_config_key_has_its_default_and_its_choices():
    rows = by_key(table("api.md", "Config"))
    assert rows.keys() == Config.model_fields.keys()
    for key in rows.keys() - {"source", "model"}:
        assert value_of(rows[key]["Default"]) == default_of(Config.model_fields[key]), key
    for key in ("filter", "resampling", "sends", "late", "clock", "time_unit"):
        named = quoted(rows[key]["Default"] + rows[key]["Meaning"])
        assert set(get_args(Config.model_fields[key].annotation)) <= set(named), key
    assert set(get_args(LearnerName)) <= set(quoted(rows["learning"]["Meaning"]))


def test_every_setting_has_its_default():
    rows = by_key(table("operations.md", "Settings") + table("scaling.md", "Settings"))
    assert rows.keys() - {"nats_*"} == Settings.model_fields.keys()
    in_words = {"data_dir", "nats_replicas", "nats_tls_ca", "limits", "feeds", "outputs"}
    for key in Settings.model_fields.keys() - in_words:
        assert value_of(rows[key]["Default"]) == default_of(Settings.model_fields[key]), key


def test_the_table_of_routes_is_the_servers(server):
    paths = server.http.get("/openapi.json").json()["paths"]
    served = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    routes = [route for row in table("api.md", "Routes") for route in quoted(row["Route"])]
    assert {route.split("?")[0] for route in routes if not route.startswith("WS")} == served


def test_the_table_of_metrics_is_the_servers(server):
    names = re.findall(r"^# TYPE (motes_\w+)", server.http.get("/metrics").text, re.MULTILINE)
    own = {name for name in names if not name.startswith(("motes_feed_", "motes_output_"))}
    listed = [name for row in table("operations.md", "Metrics") for name in quoted(row["Metric"])]
    assert {name.split("{")[0] for name in listed} == own


def test_every_error_code_has_a_row_with_its_status():
    documented = documented_errors("api.md", "jobs.md", "feeds.md")
    assert {code for _, code in documented} == set(CODES) - NOT_IN_A_TABLE
    raised = set()
    for file in ROOT.glob("service/**/*.py"):
        text = file.read_text("utf-8")
        found = re.findall(r'(?:Refusal|_logged)\(\s*(\d+,\s*"\w+")', text)
        raised |= set(map(ast.literal_eval, found))
    # The router names two, and the rest come from the filter.
    raised |= {(404, "not_found"), (405, "method_not_allowed")}
    for code in set(CODES) - {code for _, code in raised}:
        raised.add((refusal_of(FilterError("", code=code)).status, code))
    assert documented - raised == set()


@pytest.mark.parametrize(
    ("config", "code"),
    [
        ({"partcles": 5}, "invalid_config"),
        ({"source": "observe"}, "invalid_model"),
        ({"model": "stochastic_volatility", "filter": "kalman"}, "method_not_applicable"),
        ({"source": LEVEL, "sends": "changes"}, "method_not_applicable"),
        ({"particles": Limits().particles + 1}, "limit_exceeded"),
    ],
)
def test_a_bad_config_gets_the_code_that_the_api_page_gives(server, config, code):
    problem(server.http.post("/v1/models/check", json=config), 422, code)
    assert (422, code) in documented_errors("api.md")


def test_a_forecast_has_the_documented_cap(server, stream_id):
    steps = next(row for row in table("api.md", "Forecast") if row["Key of the body"] == "`steps`")
    most = int(re.search(r"to ([\d,]+)\.", steps["Meaning"])[1].replace(",", ""))
    server.create(stream_id)
    path = f"/v1/streams/{stream_id}/forecast"
    assert len(server.http.post(path, json={"steps": most}).json()["forecast"]) == most
    problem(server.http.post(path, json={"steps": most + 1}), 422, "invalid_observation")


def test_the_proxies_pass_the_largest_import():
    for config in (block("operations.md", "nginx"), (ROOT / "deploy/nginx.conf").read_text()):
        (mebibytes,) = re.findall(r"client_max_body_size (\d+)m;", config)
        assert int(mebibytes) << 20 == Limits().import_bytes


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
                export = "{}\n1\n" + " " * Limits().body_bytes
                assert http.post("/motes/v1/streams/copy/import", content=export).status_code == 201
                links = re.findall(r'(?:src|href)="([^"]+)"', http.get("/motes/docs").text)
                assert {http.get(link).status_code for link in links} == {200}
        finally:
            nginx.kill()
