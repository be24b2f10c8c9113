"""Every example in the docs runs, and every link leads somewhere."""

import re

import pytest

from smc_core.language import read_model
from tests.support.pages import TUTORIAL, blocks, run_example
from tests.support.server import ROOT, Server

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def pages_with(*languages, but=None):
    chosen = [page for page in PAGES if page != but and (not languages or blocks(page, *languages))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def docs_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("docs")) as running:
        yield running


@pytest.mark.untraced
@pages_with("python", "sh", but=TUTORIAL)  # which test_tutorial.py runs
def test_the_examples_run(page, docs_server, tmp_path):
    for stream in docs_server.http.get("/v1/streams").json()["streams"]:
        docs_server.http.delete(f"/v1/streams/{stream['id']}")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for language in ("sh", "python"):
        if script := "\n".join(code for _, code in blocks(page, language)):
            run_example(language, script, docs_server, tmp_path)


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


def test_the_readme_lists_every_page():
    listed = set(
        re.findall(r"\]\(docs/([\w-]+\.md)\)", PAGES[0].read_text("utf-8").split("## Docs")[1])
    )
    assert {page.name for page in ROOT.glob("docs/*.md")} - listed == set()


def test_the_glossary_explains_every_warning_and_health_of_the_api():
    api, glossary = ((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("api", "glossary"))
    for header in ("| Warning | Meaning |", "| `status` | When |"):
        rows = api.split(header)[1].split("\n\n")[0].splitlines()[2:]
        codes = [code for row in rows for code in re.findall(r"`\w+`", row.split("|")[1])]
        assert codes and [code for code in codes if code not in glossary] == []
