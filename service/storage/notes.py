"""What a server remembers between starts: JSON values, kept in the store beside the streams.

A note is the snapshot of a log that has no records, under a key that no stream can have. So it is
in every kind of store and in backups, is never listed, and a release that knows no notes passes
over it.
"""

import hashlib
from typing import Any

import orjson

from service.storage.store import SNAPSHOT, Damaged, Record, Store


async def read_note(store: Store, kind: str, subject: str) -> Any:
    """The note's value; None if there is none, or it is damaged."""
    return (await read_versioned_note(store, kind, subject))[0]


async def read_versioned_note(store: Store, kind: str, subject: str) -> tuple[Any, int]:
    """`read_note`, and the version that it was written with; 0 if there is none."""
    try:
        record = await store.load_snapshot(_key(kind, subject))
    except Damaged:
        return None, 0
    return (orjson.loads(record.head), record.position) if record else (None, 0)


async def write_note(store: Store, kind: str, subject: str, value: Any, version: int = 1) -> None:
    """Does nothing if the note has a later version."""
    record = Record(version, SNAPSHOT, 0, orjson.dumps(value), b"")
    await store.save_snapshot(_key(kind, subject), record)


def _key(kind: str, subject: str) -> str:
    return f"_{kind}:{hashlib.sha256(subject.encode()).hexdigest()[:32]}"
