"""A CSV of estimates that motes wrote, as the readings that they answered."""

import re
from collections.abc import Iterator
from dataclasses import replace

from service.files.options import Note, ReadOptions, counted
from service.files.tables import TIME_FORMAT, Row, Table

_READING = re.compile(r"observed\.(.+)\.value")


def as_readings(table: Table, options: ReadOptions, note: Note) -> Table:
    """Such a table as its `t` and a column for each channel; any other as it is.

    A merged reading gets its own time, and a retracted one is left out. Whoever names another of
    the estimates' columns gets them all as they stand.
    """
    names = table.names
    channels = {
        found[1]: at for at, name in enumerate(names) if (found := _READING.fullmatch(name))
    }
    is_ours = names[:2] == ["seq", "t"] and "loglik_increment" in names and channels
    if not is_ours or {*options.named_columns()} - {"t", *channels}:
        return table

    def cell(row: Row, name: str) -> str:
        return row.cells[names.index(name)].strip() if name in names else ""

    def picked(row: Row) -> Row:
        if row.fault or row.comment or len(row.cells) != len(names):
            return row._replace(cells=[], fault=row.fault or "it has too few or too many cells")
        time = cell(row, "merged.t") or row.cells[1]
        return row._replace(cells=[time, *(row.cells[at] for at in channels.values())])

    def counts(row: Row) -> bool:
        return len(row.cells) != len(names) or cell(row, "retracted") != "1"

    def readings() -> Iterator[Row]:
        return (picked(row) for row in table.rows() if any(row.cells) or row.fault if counts(row))

    revised = [name for name in ("merged.t", "retracted") if name in names]
    retracted = sum(not counts(row) for row in table.rows()) if "retracted" in revised else 0
    without = f", less {counted(retracted)} that were retracted" * bool(retracted)
    note(f"it holds estimates, so their readings are taken{without}")
    first = next((row.cells[0] for row in readings() if row.cells), "")
    # A stream's numbers stay numbers, however much they look like seconds since 1970.
    facts = [(TIME_FORMAT, "number")] if re.fullmatch(r"[-+\d.,eE]+", first) else []
    facts = [] if _instant(first) is not None else facts
    return replace(
        table,
        names=["t", *channels],
        rows=(lambda: _in_time_order(readings())) if "merged.t" in revised else readings,
        aliases=(),
        facts=facts,
        model="position" if channels.keys() == {"lat", "lon"} else None,
    )


def _instant(text: str) -> int | None:
    # The core takes seconds to import, and `motes send` needs it for no other kind of file.
    from smc_core.readings import datetimes

    return datetimes.parse(text)


def _in_time_order(rows: Iterator[Row]) -> Iterator[Row]:
    """Times that a spreadsheet has spelled anew are left in the order of the file."""

    def time(row: Row) -> float:
        instant = _instant(row.cells[0])
        return float(row.cells[0]) if instant is None else instant

    listed = list(rows)
    try:
        return iter(sorted(listed, key=time))
    except (ValueError, IndexError):
        return iter(listed)
