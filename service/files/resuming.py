"""Ids for a file's rows, by which a later `send` finds where an earlier one stopped."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

from service.files.parts import Reading, ReadingPart
from service.files.timing.time_arrays import rfc3339_bytes

_UNTIMED = re.compile(r"row-(\d+)-(\d+)-[0-9a-f]{20}")


class RowIds:
    """Gives each row's id, in order. An id depends on what was read, not on the file's name.

    A row with a time is known by its time and values, in whichever file it comes. A row with none
    is known by all the rows up to it, and by `start`, the stream's seq when they were first sent.
    An interrupted send may be resumed by a later release, so this rule must not change.
    """

    def __init__(self, names: Sequence[str], start: int) -> None:
        self._start = start
        self._order = sorted(range(len(names)), key=names.__getitem__)
        # The `repr` of the sorted pairs of a name and its value, with a place for each value.
        spelled = [repr(names[at]).replace("%", "%%") for at in self._order]
        self._content = "[" + ", ".join(f"({name}, %r)" for name in spelled) + "]"
        self._so_far = hashlib.sha256()
        self._rows = 0
        self._time: object = None
        self._repeats: dict[str, int] = {}

    def next(self, reading: Reading) -> str:
        content = self._content % tuple([reading.values[at] for at in self._order])
        if reading.time is None:
            self._rows += 1
            self._so_far.update(content.encode())
            return f"row-{self._start}-{self._rows}-{self._so_far.hexdigest()[:20]}"
        if reading.time != self._time:
            self._time, self._repeats = reading.time, {}
        repeats = self._repeats[content] = self._repeats.get(content, 0) + 1
        time = float(reading.time) if isinstance(reading.time, int) else reading.time
        text = f"{time} {content} {repeats}"
        return f"row-{hashlib.sha256(text.encode()).hexdigest()[:20]}"

    def of(self, part: ReadingPart) -> list[str]:
        """`next` for each. Only the first and the last are taken singly, if the times rise."""
        times = part.times
        if len(part) < 3 or times.dtype == object or (times[1:] <= times[:-1]).any():
            return list(map(self.next, part))
        inner = part.cut(slice(1, -1))
        if part.is_dated:
            text = b"\n".join(rfc3339_bytes(inner.times).tolist())
            spelled = text.replace(b"T", b" ").replace(b"Z", b"+00:00").split(b"\n")
        else:
            spelled = [b"%r" % time for time in inner.times.astype(float).tolist()]
        pattern, values = f"%b {self._content} 1".encode(), inner.value_lists()
        rows = zip(spelled, *(values[at] for at in self._order), strict=True)
        ids = [f"row-{hashlib.sha256(pattern % row).hexdigest()[:20]}" for row in rows]
        return [self.next(part.row(0)), *ids, self.next(part.row(len(part) - 1))]

    def copy(self) -> Self:
        twin = copy(self)
        twin._so_far, twin._repeats = self._so_far.copy(), self._repeats.copy()
        return twin


def resume(
    parts: Iterable[ReadingPart], names: Sequence[str], last_id: object
) -> tuple[int, RowIds] | None:
    """How many rows lead up to `last_id`, and the ids of those after; None if it is not here."""
    untimed = _UNTIMED.fullmatch(str(last_id))
    ids = RowIds(names, int(untimed[1]) if untimed else 0)
    if str(last_id).startswith("row-"):
        done = 0
        for part in parts:
            before = ids.copy()
            if last_id in (found := ids.of(part)):
                count = found.index(str(last_id)) + 1
                before.of(part.cut(slice(count)))
                return done + count, before
            done += len(part)
    return None
