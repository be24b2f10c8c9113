"""The rules that keep the tree easy to find one's way in."""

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
