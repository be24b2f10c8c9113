"""Compiled programs are kept on disk, and never trusted if they are not whole."""

import os

import numpy as np
import pytest

from smc_core.graph.nodes import symbol
from smc_core.graph.program import Function
from smc_core.native import machine_code, object_files
from smc_core.native.machine_code import MachineCode
from smc_core.native.object_files import object_file


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    machine_code.wait_for_the_compiler()
    monkeypatch.setattr(object_files, "FOLDER", tmp_path / "programs")
    return object_files.FOLDER


def test_a_program_is_compiled_once_and_another_is_not_taken_for_it(folder, monkeypatch):
    def result(node):
        function = Function([node], columns="ab")
        function._program.use(MachineCode(function._program.sections))
        return function({"a": np.array([6.0, 8.0]), "b": np.array([2.0, 4.0])}, 2)[0].tolist()

    a, b = symbol("a"), symbol("b")
    assert (result(a * b + a), result(a / b + a)) == ([18, 40], [9, 10])
    assert len(list(folder.iterdir())) == 2
    monkeypatch.setattr(machine_code._shared_machine(), "emit_object", None)
    assert (result(a * b + a), result(a / b + a)) == ([18, 40], [9, 10])


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"", bytes.upper])
def test_a_damaged_file_is_replaced(folder, damage):
    assert object_file("a", lambda: b"first\ncode") == b"first\ncode"
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert object_file("a", lambda: b"second") == b"second"
    assert object_file("a", lambda: b"third") == b"second"


def test_with_nowhere_to_write_it_is_compiled_each_time(folder):
    folder.write_text("a file, where the folder should be")
    assert [object_file("a", lambda code=code: code) for code in (b"1", b"2")] == [b"1", b"2"]


def test_the_one_used_longest_ago_makes_room(folder, monkeypatch):
    monkeypatch.setattr(object_files, "_MOST_KEPT", 2)
    for name in "abac":
        object_file(name, lambda: b"old")
        for path in folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 100))
    assert [object_file(name, lambda: b"new") for name in "acb"] == [b"old", b"old", b"new"]
