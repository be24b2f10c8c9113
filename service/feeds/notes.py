"""What feeds remember between starts: small JSON values, kept in the store beside the streams.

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
    try:
        record = await store.load_snapshot(_key(kind, subject))
    except Damaged:
        return None
    return orjson.loads(record.head) if record else None


async def write_note(store: Store, kind: str, subject: str, value: Any) -> None:
    await store.save_snapshot(_key(kind, subject), Record(1, SNAPSHOT, 0, orjson.dumps(value), b""))


def _key(kind: str, subject: str) -> str:
    return f"_{kind}:{hashlib.sha256(subject.encode()).hexdigest()[:32]}"
