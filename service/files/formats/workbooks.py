"""An .xlsx workbook to a table."""

import io
import warnings
import zipfile
from datetime import timedelta

from service.files.cells import cell_of
from service.files.formats.layout import HEAD, find_layout
from service.files.options import FileError, ReadOptions, choose_sheet, quoted, too_large
from service.files.tables import Row, Table


def workbook_table(data: bytes, options: ReadOptions) -> Table | None:
    """The table on the chosen sheet, or on the only sheet that holds one."""
    sheets = _sheets(data, options.max_bytes)
    if options.sheet is not None:
        chosen = [name for name in sheets if name.casefold() == options.sheet.casefold()]
        if not chosen:
            raise choose_sheet(f"there is no sheet {quoted(options.sheet)}", list(sheets))
        sheets = {chosen[0]: sheets[chosen[0]]}
    layouts = {
        name: layout
        for name, rows in sheets.items()
        if (layout := find_layout(rows[: HEAD + (options.header or 0)], options.header))
    }
    if len(layouts) > 1:
        raise choose_sheet("several sheets hold data", list(layouts))
    if not layouts:
        return None
    ((name, layout),) = layouts.items()
    return layout.table(lambda: sheets[name])


def _sheets(data: bytes, limit: int) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise too_large(limit)
            # zipfile unpacks other methods with no bound, and no spreadsheet writes them.
            if any(member.compress_type > zipfile.ZIP_DEFLATED for member in archive.infolist()):
                raise ValueError("its parts are not deflated")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state too few rows
                cells = ([_cell(value) for value in row] for row in sheet.values)
                rows = [(line, row) for line, row in enumerate(cells, 1) if any(row)]
                width = max((len(row) for _, row in rows), default=0)
                if width * len(rows) > limit:
                    raise too_large(limit, "cells")
                sheets[sheet.title] = [
                    Row(line, row + [""] * (width - len(row))) for line, row in rows
                ]
            return sheets
    except FileError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        cause = error.__cause__ or error
        raise FileError(
            f"this is not a readable .xlsx workbook ({cause}); save it as CSV"
        ) from None


def _cell(value: object) -> str:
    return cell_of(value.total_seconds() if isinstance(value, timedelta) else value)
