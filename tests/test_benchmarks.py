"""The benchmarks are not run here, but they are found, they import, and the docs name them."""

import importlib
import re

import pytest

from benchmarks.__main__ import discover
from tests.support.server import ROOT


def test_every_benchmark_imports_and_has_its_command_in_the_docs():
    modules = set(discover().values())
    assert all(callable(importlib.import_module(module).measure) for module in modules)
    docs = "".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    assert set(re.findall(r"python -m (benchmarks\.[\w.]*\w)", docs)) == modules


def test_two_benchmarks_cannot_share_a_name(tmp_path):
    for folder in ("core", "service"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "speed.py").write_text("\ndef measure(): ...")
    with pytest.raises(ValueError, match="two benchmarks are named speed"):
        discover(tmp_path)
