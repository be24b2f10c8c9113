"""The storage interface: for each stream, an append-only log and one snapshot.

A store does not look inside records. tests/service/storage/test_contract.py holds every
implementation to what is written here.

A stream may have *annexes*: further logs, under keys made by `annex_key`, which are appended to,
read and trimmed like any other. They hold no fresh start, are never listed or counted as streams,
and last until they are dropped.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import NamedTuple

CREATE, READINGS, RESET, DELETE, SNAPSHOT = "create", "readings", "reset", "delete", "snapshot"
ADOPT, PATCH, RETRACT = "adopt", "patch", "retract"
FRESH_STARTS = (CREATE, RESET, DELETE)
PAGE_BYTES = 4 << 20


class Record(NamedTuple):
    """`position` grows along a log, not always by one. `seq` is the stream's after this record.

    `head` is what can be read without `data`, the bulk. Either may be many megabytes.
    """

    position: int
    kind: str
    seq: int
    head: bytes
    data: bytes


#: A record that has no position yet: its kind, seq, head and data.
Draft = tuple[str, int, bytes, bytes]

#: What to add to one log: its stream, its expected last position, and the records.
Append = tuple[str, int, Sequence[Draft]]

#: Told of an append: the stream, the position, and the record if this server wrote it.
Follower = Callable[[str, int, Draft | None], None]

#: Work for one server. It is given a function that says whether this is still that server.
Led = Callable[[Callable[[], bool]], Awaitable[None]]

#: A moment in a store's life, which is after every append acknowledged before it was taken.
Mark = tuple[int, ...]

#: No stream's id has this character.
ANNEX = "~"


def annex_key(stream: str, name: str) -> str:
    """`name` has only letters, digits, `-` and `_`."""
    return f"{ANNEX}{stream}{ANNEX}{name}"


def owner_and_name(key: str) -> tuple[str, str]:
    """The stream that a log belongs to, and the log's name if it is an annex."""
    stream, _, name = key.removeprefix(ANNEX).partition(ANNEX)
    return stream, name


class StoreError(Exception):
    """Base of what a store raises."""


class Conflict(StoreError):
    """The log did not end at the expected position. Nothing was written."""


class StoreUnavailable(StoreError):
    """The store cannot answer now. A write that raised this may still be found in the log."""


class Damaged(StoreError):
    """One stream's stored data is not what was written."""


class StoreRefused(StoreError):
    """The whole store is newer, damaged or in use. It was left as it was."""


class Store(ABC):
    """Every call is made on one event loop. Reads see every append that has returned."""

    location: str
    """For the operator: where the data is."""

    shared = False
    """Whether other servers append to the same logs."""

    appends_several = False
    """Whether `append_all` takes more than one record, and positions then grow by one."""

    @abstractmethod
    async def append(
        self, stream: str, expected: int, kind: str, seq: int, head: bytes, data: bytes
    ) -> int:
        """Add a record if the log's last position is `expected` (0 for no log), else `Conflict`.

        Returns its position once it is durable. A kind in `FRESH_STARTS` also drops the earlier
        records and the snapshot. A log whose last record is not a `DELETE` is listed by `ids`.
        """

    async def append_all(self, stream: str, expected: int, drafts: Sequence[Draft]) -> int:
        """`append` of records that are no fresh starts, all or none. Returns the last position."""
        (draft,) = drafts
        return await self.append(stream, expected, *draft)

    async def append_each(self, appends: Sequence[Append]) -> None:
        """Append to several logs, in one commit if the store can. It must have `appends_several`.

        A log's first new record may be a `CREATE`. If this raises, any may yet have been written.
        """
        for stream, expected, drafts in appends:
            for draft in drafts:
                expected = await self.append(stream, expected, *draft)

    @abstractmethod
    async def position(self, stream: str) -> int:
        """The position of the log's last record, even a damaged one; 0 if there is none."""

    async def positions(self, streams: Sequence[str]) -> list[int]:
        """`position` for up to a few hundred logs."""
        return [await self.position(stream) for stream in streams]

    @abstractmethod
    async def read(self, stream: str, after: int, limit: int, *, data: bool = True) -> list[Record]:
        """The first records beyond a position: at most `limit`, and fewer past `PAGE_BYTES`.

        Empty only at the log's end. With `data=False` a store may leave `data` empty.
        A shared store may lag another server's appends, but never what it has itself returned.
        """

    async def last(self, stream: str) -> Record | None:
        """The log's last record."""
        while position := await self.position(stream):
            # Empty only if the record has just been replaced by a fresh start.
            if records := await self.read(stream, position - 1, 1):
                return records[0]
        return None

    async def last_heads(self, streams: Sequence[str]) -> list[Record | None]:
        """Each log's last record, perhaps without its data; None if it is missing or damaged.

        It is for up to a few hundred logs at a time.
        """
        heads: list[Record | None] = []
        for stream in streams:
            try:
                heads.append(await self.last(stream))
            except Damaged:
                heads.append(None)
        return heads

    async def short_logs(self, streams: Sequence[str], most: int) -> list[list[Record] | None]:
        """Each log whole, if it has no snapshot and its last seq is below `most`; else None.

        It is for up to a few hundred logs at a time. A store may give None for any, and does for
        one that is damaged. One that could only read them one by one gives None for all.
        """
        return [None] * len(streams)

    async def changes(self, mark: Mark, most: int) -> tuple[Mark, dict[str, int] | None]:
        """A new mark, and a position for each stream that was appended to since an earlier one.

        In their place is None with no earlier mark, or if that would take over `most` reads of a
        record. Only a shared store keeps marks.
        """
        return (), None

    async def seek(self, stream: str, seq: int) -> int:
        """A position after which `read` starts with the first record whose `seq` is greater."""
        low, high = 0, await self.position(stream)
        while low < high:
            middle = (low + high) // 2
            found = await self.read(stream, middle, 1, data=False)
            if found and found[0].seq <= seq:
                low = found[0].position
            else:
                high = middle
        return low

    @abstractmethod
    async def trim(self, stream: str, before: int) -> None:
        """Drop the records before a position, but never the last one."""

    @abstractmethod
    async def save_snapshot(self, stream: str, snapshot: Record) -> None:
        """Durably keep the state as of `snapshot.position`, unless a later one is kept.

        The log may have no records: notes.py relies on that.
        """

    @abstractmethod
    async def load_snapshot(self, stream: str, *, data: bool = True) -> Record | None: ...

    @abstractmethod
    async def ids(self, prefix: str, after: str, limit: int) -> list[str]:
        """The first ids, in order, that start with `prefix` and sort after `after`."""

    @abstractmethod
    async def count(self) -> int:
        """How many streams there are. Asked at each creation, so it must be quick."""

    @abstractmethod
    async def annexes(self, stream: str | None) -> list[str]:
        """The keys of a stream's annexes; with None, of every stream's."""

    @abstractmethod
    async def drop(self, key: str) -> None:
        """Remove an annex, whole."""

    def watch(self, appended: Callable[[str, int], None], needed: Callable[[], bool]) -> None:  # noqa: B027
        """A shared store calls `appended(stream, position)` after any server's append.

        It may pass over appends, as when it reconnects, but never the last of a log.
        It need do so only from `listen` until `needed()` is false.
        """

    async def listen(self, stream: str | None) -> None:  # noqa: B027
        """Once this returns, `watch` reports a stream's appends; with None, every stream's."""

    async def follow(self, follower: Follower) -> None:
        """Until `unfollow`, report every server's appends to streams, but not to annexes.

        Some may be passed over or repeated, but never the last of a log. This server's own are
        reported before `append` returns. A store that is not shared does so through `OverlayStore`.
        """
        raise NotImplementedError

    def unfollow(self, follower: Follower) -> None:
        raise NotImplementedError

    async def lead(self, name: str, work: Led) -> None:
        """Run `work`, which does not end, on one of the servers that call this with one name.

        It is cancelled if another server may have taken over, and begun again at the next turn.
        """
        await work(lambda: True)

    async def check(self) -> None:  # noqa: B027
        """Raise `StoreUnavailable` if a write would fail now."""

    async def close(self) -> None:  # noqa: B027
        """Finish the writes under way, and release files and connections."""


def page(records: Iterable[Record]) -> list[Record]:
    """The first records, up to and including the one that passes `PAGE_BYTES`."""
    taken, size = [], 0
    for record in records:
        taken.append(record)
        size += len(record.head) + len(record.data)
        if size > PAGE_BYTES:
            break
    return taken
