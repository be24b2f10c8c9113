"""Every example in the docs runs, and every link leads somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from smc_core.language import read_model
from tests.support.programs import PROGRAMS, program
from tests.support.server import ROOT, Server, environment

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


def pages_with(*languages):
    chosen = [page for page in PAGES if not languages or blocks(page, *languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def docs_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("docs")) as running:
        yield running


@pytest.mark.untraced
@pages_with("python", "sh")
def test_the_examples_run(page, docs_server, tmp_path):
    for stream in docs_server.http.get("/v1/streams").json()["streams"]:
        docs_server.http.delete(f"/v1/streams/{stream['id']}")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = environment(MOTES_URL=docs_server.url, PATH=path, MPLBACKEND="agg")
    # A refusal is a failure, also where the page leaves out curl's flag for the sake of brevity.
    strict = 'set -euo pipefail\ncurl() { command curl --fail -sS "$@"; }\n'
    for _, code in blocks(page, "sh"):
        for name in PROGRAMS.keys() & re.findall(r"(?:^|[|(;&]) *([\w-]+) ", code, re.MULTILINE):
            program(name)
    for language, runner in (("sh", program("bash")), ("python", sys.executable)):
        script = "\n".join(code for _, code in blocks(page, language))
        if script:
            script = script.replace("localhost:8000", f"127.0.0.1:{docs_server.port}")
            script = strict + script if language == "sh" else script
            done = subprocess.run(
                [runner, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-3000:]


@pages_with("motes")
def test_the_models_compile(page):
    for _, source in blocks(page, "motes"):
        tables = {name: [[0.0]] for name in re.findall(r"lookup\((\w+)", source)}
        assert read_model(source, tables=tables).observations


@pages_with()
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)(?:#([^)]+))?\)", page.read_text("utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)$", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]
