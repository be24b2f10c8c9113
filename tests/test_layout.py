"""The rules that keep the tree easy to find one's way in."""

import re
from collections import Counter

from tests.support.server import ROOT

MOST_MODULES = 20
MOST_LINES = 450

FILES = [
    file.relative_to(ROOT)
    for folder in ("benchmarks", "examples", "motes", "service", "smc_core", "tests")
    for file in (ROOT / folder).rglob("*.py")
]


def test_no_folder_holds_too_many_modules():
    modules = Counter(str(file.parent) for file in FILES if file.name != "__init__.py")
    assert {"benchmarks/core", "smc_core/methods/filters"} <= modules.keys()
    assert {folder: count for folder, count in modules.items() if count > MOST_MODULES} == {}


def test_no_file_is_too_long():
    lines = {str(file): len((ROOT / file).read_bytes().splitlines()) for file in FILES}
    assert {file: count for file, count in lines.items() if count > MOST_LINES} == {}


def test_a_group_under_a_possessive_repeat_is_atomic():
    """Before Python 3.11.5, as on Debian 12, `(?:x)*+` keeps part of a try that fails."""
    plain_group = re.compile(r"\(\?:(?:[^()]|\([^()]*\))*\)(?:[*+?]|\{[^()]*\})\+")
    assert plain_group.search(r"(?:a|b(?=c))*+") and not plain_group.search(r"(?>a|b(?=c))*+")
    sources = (
        file for top in ("motes", "service", "smc_core") for file in (ROOT / top).rglob("*.py")
    )
    lines = (line for file in sources for line in file.read_text("utf-8").splitlines())
    assert [line for line in lines if plain_group.search(line)] == []
