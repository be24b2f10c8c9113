"""A table with a row for each stream, kept in a fixed number of the store's notes."""

import asyncio
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from service.storage.notes import read_versioned_note, write_note
from service.storage.store import Store

Value = TypeVar("Value")

#: Part of the stored format. A change to one row rewrites only its page.
PAGES = 32


class NoteTable(Generic[Value]):
    """Each page also has counters, which are stored together with its rows.

    A load takes a higher version than it finds, so a former writer cannot undo what this one saves.
    """

    def __init__(
        self,
        store: Store,
        kind: str,
        name: str,
        encode: Callable[[Value], Any] = lambda value: value,
        decode: Callable[[str, Any], Value] = lambda _, stored: stored,
    ) -> None:
        self._store, self._kind, self._name = store, kind, name
        self._encode, self._decode = encode, decode
        self._rows: list[dict[str, Value]] = [{} for _ in range(PAGES)]
        self._counters = [Counter[str]() for _ in range(PAGES)]
        self._version = 1
        self._unsaved: set[int] = set()

    async def load(self) -> None:
        notes = await asyncio.gather(
            *(read_versioned_note(self._store, self._kind, self._subject(n)) for n in range(PAGES))
        )
        for page, (note, _) in enumerate(notes):
            rows, counters = (note["rows"], note["counters"]) if note else ({}, {})
            self._rows[page] = {key: self._decode(key, row) for key, row in rows.items()}
            self._counters[page] = Counter(counters)
        self._version = 1 + max(version for _, version in notes)
        self._unsaved.clear()

    async def save(self) -> None:
        """Write the pages that have changed."""
        if not self._unsaved:
            return
        pages, self._unsaved = self._unsaved, set()
        try:
            await asyncio.gather(*map(self._write, pages))
        except BaseException:
            self._unsaved |= pages
            raise

    def get(self, stream: str) -> Value | None:
        return self._rows[_page(stream)].get(stream)

    def set(self, stream: str, value: Value | None) -> None:
        """None removes the row."""
        if value is None:
            self._rows[_page(stream)].pop(stream, None)
        else:
            self._rows[_page(stream)][stream] = value
        self.touch(stream)

    def touch(self, stream: str) -> None:
        """Note that a row has been changed in place."""
        self._unsaved.add(_page(stream))

    def items(self) -> Iterator[tuple[str, Value]]:
        for rows in self._rows:
            yield from rows.items()

    def count(self, stream: str, counter: str, amount: int) -> None:
        self._counters[_page(stream)][counter] += amount
        self.touch(stream)

    def totals(self) -> Counter[str]:
        return sum(self._counters, Counter())

    async def _write(self, page: int) -> None:
        rows = {key: self._encode(value) for key, value in self._rows[page].items()}
        note = {"rows": rows, "counters": self._counters[page]}
        await write_note(self._store, self._kind, self._subject(page), note, self._version)

    def _subject(self, page: int) -> str:
        return f"{self._name} {page}"


def _page(stream: str) -> int:
    return zlib.crc32(stream.encode()) % PAGES
