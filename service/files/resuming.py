"""Ids for a file's rows, by which a later `send` finds where an earlier one stopped."""

import hashlib
import re
from collections.abc import Sequence

from service.files.parts import Reading

_UNTIMED = re.compile(r"row-(\d+)-(\d+)-[0-9a-f]{20}")


class RowIds:
    """Gives each row's id, in order. An id depends on what was read, not on the file's name.

    A row with a time is known by its time and values, in whichever file it comes. A row with none
    is known by all the rows up to it, and by `start`, the stream's seq when they were first sent.
    An interrupted send may be resumed by a later release, so this rule must not change.
    """

    def __init__(self, names: Sequence[str], start: int) -> None:
        self._start = start
        # The `repr` of the sorted pairs of a name and its value, with a place for each value.
        spelled = [repr(name).replace("{", "{{").replace("}", "}}") for name in names]
        order = sorted(range(len(names)), key=names.__getitem__)
        self._content = "[" + ", ".join(f"({spelled[at]}, {{{at}!r}})" for at in order) + "]"
        self._so_far = hashlib.sha256()
        self._rows = 0
        self._time: object = None
        self._repeats: dict[str, int] = {}

    def next(self, reading: Reading) -> str:
        content = self._content.format(*reading.values)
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


def resume(
    rows: Sequence[Reading], names: Sequence[str], last_id: object
) -> tuple[int, RowIds] | None:
    """How many rows lead up to `last_id`, and the ids of those after; None if it is not here."""
    untimed = _UNTIMED.fullmatch(str(last_id))
    ids = RowIds(names, int(untimed[1]) if untimed else 0)
    if str(last_id).startswith("row-"):
        for count, row in enumerate(rows, 1):
            if ids.next(row) == last_id:
                return count, ids
    return None
