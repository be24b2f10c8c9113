"""An .xlsx workbook to a table."""

import io
import warnings
import zipfile
from datetime import timedelta

from service.files.options import FileError, ReadOptions, quoted
from service.files.records import cell_of
from service.files.tables import HEAD, Row, Table, find_layout


def workbook_table(data: bytes, options: ReadOptions) -> Table | None:
    """The table on the chosen sheet, or on the only sheet that holds one."""
    sheets = _sheets(data, options.max_bytes)
    if options.sheet is not None:
        chosen = [name for name in sheets if name.casefold() == options.sheet.casefold()]
        if not chosen:
            raise _choose(f"there is no sheet {quoted(options.sheet)}", list(sheets))
        sheets = {chosen[0]: sheets[chosen[0]]}
    layouts = {
        name: layout
        for name, rows in sheets.items()
        if (layout := find_layout(rows[: HEAD + (options.header or 0)], options.header))
    }
    if len(layouts) > 1:
        raise _choose("several sheets hold data", list(layouts))
    if not layouts:
        return None
    ((name, layout),) = layouts.items()
    return layout.table(lambda: sheets[name])


def _choose(reason: str, names: list[str]) -> FileError:
    listed = ", ".join(map(quoted, names))
    return FileError(f"{reason}; choose with --sheet from {listed}", "sheet", tuple(names))


def _sheets(data: bytes, limit: int) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise FileError(f"the workbook holds more than the limit of {limit:,} bytes")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state too few rows
                cells = ([_cell(value) for value in row] for row in sheet.values)
                rows = [(line, row) for line, row in enumerate(cells, 1) if any(row)]
                width = max((len(row) for _, row in rows), default=0)
                if width * len(rows) > limit:
                    raise FileError(f"the workbook holds more than the limit of {limit:,} cells")
                sheets[sheet.title] = [
                    Row(line, row + [""] * (width - len(row))) for line, row in rows
                ]
            return sheets
    except FileError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise FileError(
            f"this is not a readable .xlsx workbook ({error}); unpack it, or save it as CSV"
        ) from None


def _cell(value: object) -> str:
    return cell_of(value.total_seconds() if isinstance(value, timedelta) else value)
