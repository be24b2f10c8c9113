"""Every kind of thing that the code can store is in some fixture.

The kinds are read from the source, so a new one fails here until make_fixture.py has stored it.
"""

import ast
import importlib
import json
import re
import sqlite3
import struct
from collections import defaultdict
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import get_args

import pytest

from service.jobs import job
from service.outputs import output
from service.storage import sqlite_file
from service.storage.store import ANNEX
from service.streams.log import records
from smc_core import snapshot
from smc_core.config import Config
from smc_core.language.catalogue import built_in_models
from tests.support.server import ROOT

HERE = Path(__file__).parent


def module_of(file):
    return importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))


def kinds_of_record():
    """The kinds of record and annex are the constants of one word in the store and the log."""
    files = [ROOT / "service/storage/store.py", *ROOT.glob("service/streams/log/*.py")]
    constants = (item for file in files for item in vars(module_of(file)).items())
    words = (value for name, value in constants if name.isupper() and isinstance(value, str))
    return {word for word in words if re.fullmatch("[a-z_-]+", word)}


def kinds_of_note():
    """The second argument of each call that writes one. `NoteTable` only passes its own on."""
    for file in ROOT.glob("service/**/*.py"):
        if re.search(r"write_note\(|NoteTable\(", text := file.read_text("utf-8")):
            for call in ast.walk(ast.parse(text)):
                if getattr(getattr(call, "func", None), "id", "") in ("write_note", "NoteTable"):
                    match call.args[1]:
                        case ast.Constant(kind):
                            yield kind
                        case ast.Name(name):
                            yield getattr(module_of(file), name)
                        case _:
                            assert file.name == "note_table.py", f"a note's kind in {file}"


def choices(key):
    return set(get_args(Config.model_fields[key].annotation)) - {"auto"}


def up_to(version):
    return range(1, version + 1)


def optional_snapshot_keys():
    return re.findall(r'header\["(\w+)"\][\w, ]* = ', (ROOT / "smc_core/filter.py").read_text())


WANTED = {
    "records, annexes and notes": lambda: kinds_of_record() | set(kinds_of_note()),
    "store formats": lambda: up_to(sqlite_file.FORMAT),
    "record formats": lambda: up_to(records.FORMAT),
    "snapshot formats": lambda: up_to(snapshot.FORMAT),
    "job formats": lambda: up_to(job.FORMAT),
    "output formats": lambda: up_to(output.FORMAT),
    "job parts": lambda: ["head", "task", "result"],
    "head keys": lambda: [*records.Revisions._fields, "retractions", "ledger", "filter_base"],
    "definition keys": lambda: records.Definition.__dataclass_fields__,
    "snapshot keys": optional_snapshot_keys,
    "filters": lambda: choices("filter"),
    "learners": lambda: choices("learning"),
    "formats with matrices": lambda: [2, 3],
    "models": built_in_models,
}


def rows(file, query):
    with closing(sqlite3.connect(f"{file.as_uri()}?immutable=1", uri=True)) as database:
        return database.execute(query).fetchall()


def note_snapshot(found, data):
    _, version, _ = struct.unpack_from("<6sHQ", data)
    header, _ = snapshot.decode(data)
    found["snapshot formats"].add(version)
    found["snapshot keys"] |= header.keys()
    found["filters"].add(header["plan"]["filter"])
    found["learners"].add(header["plan"]["learning"])
    if header["plan"].get("matrices"):
        found["formats with matrices"].add(version)


def note_record(found, key, kind, head, data):
    kinds = found["records, annexes and notes"]
    kinds.add(kind)
    if key.startswith(ANNEX):
        kinds.add(key.rpartition("_")[2])
    elif key.startswith("_"):
        kinds.add(note := key[1:].partition(":")[0])
        if note == "output":
            found["output formats"].add(json.loads(head)["format"])
    elif head:
        head = json.loads(head)
        found["record formats"].add(head.get("format"))
        found["head keys"] |= head.keys()
        found["definition keys"] |= head.get("definition", {}).keys()
        if key.startswith("model."):
            found["models"].add(key.removeprefix("model."))
    if data.startswith(b"motes\0"):
        note_snapshot(found, data)


@cache
def stored():
    found = defaultdict(set)
    columns = "SELECT stream, kind, head, data FROM"
    for file in HERE.glob("*/motes.db"):
        found["store formats"].update(*rows(file, "PRAGMA user_version"))
        for row in rows(file, f"{columns} log UNION ALL {columns} snapshots"):
            note_record(found, *row)
    for file in HERE.glob("*/jobs.db"):
        for part, data in rows(file, "SELECT part, data FROM parts"):
            found["job parts"].add(part)
            if part == "head":
                found["job formats"].add(json.loads(data)["format"])
    for file in HERE.glob("*/*.snapshot"):
        note_snapshot(found, file.read_bytes())
    return found


@pytest.mark.parametrize("what", WANTED)
def test_every_kind_is_in_a_fixture(what):
    wanted = set(WANTED[what]())
    assert wanted, f"the source no longer shows its {what}"
    lacking = wanted - stored()[what]
    assert not lacking, f"store {sorted(lacking)} in a new part of make_fixture.py"
