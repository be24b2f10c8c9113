"""The flags that say how to read a file of readings."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from service.cli.groups import Group
from service.cli.reporting import CommandError, note
from service.files import FileError, Readings, ReadOptions


def _flag(meaning: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=meaning, metavar=metavar, rich_help_panel="Reading the file")


def _file_options(
    value: Annotated[
        list[str] | None,
        _flag("The column of readings; NAME=COLUMN for each channel or input.", "COLUMN"),
    ] = None,
    time: Annotated[
        list[str] | None, _flag("The column of times; DATE,TIME for several; or none.", "COLUMN")
    ] = None,
    time_format: Annotated[
        str | None, _flag("dmy, mdy, ymd, number, s, ms, us, ns, excel or a % pattern.", "FORMAT")
    ] = None,
    timezone: Annotated[
        str | None, _flag("For times with no offset: Europe/Oslo or +01:00. Else UTC.", "ZONE")
    ] = None,
    where: Annotated[list[str] | None, _flag("Keep only these rows.", "COLUMN=TEXT")] = None,
    missing: Annotated[list[str] | None, _flag("One more marker of no reading.", "TEXT")] = None,
    decimal: Annotated[str | None, _flag("The decimal mark: . or ,", "MARK")] = None,
    delimiter: Annotated[str | None, _flag("A character, tab, space or none.", "TEXT")] = None,
    header: Annotated[int | None, _flag("The line of column names; 0 for none.", "LINE")] = None,
    encoding: Annotated[str | None, _flag("Such as cp1250.", "NAME")] = None,
    sheet: Annotated[str | None, _flag("A workbook's sheet.", "NAME")] = None,
    events: Annotated[bool, _flag("Each row is the time of an event.", None, "--events")] = False,
    sort: Annotated[bool, _flag("Put the rows in time order.", None, "--sort")] = False,
    skip_bad: Annotated[bool, _flag("Leave out bad rows, and go on.", None, "--skip-bad")] = False,
) -> ReadOptions:
    given = {name: option for name, option in locals().items() if option is not None}
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items()}
    return ReadOptions(**fields)


FileOptions = Annotated[ReadOptions, Group(_file_options)]
FileArgument = Annotated[
    Path, typer.Argument(help="CSV, TSV, spaces, JSON lines or xlsx; - for standard input.")
]


@contextmanager
def opened(
    file: Path, options: ReadOptions, channels: Sequence[str], inputs: Sequence[str]
) -> Iterator[Readings]:
    """A file's readings. Its notes are printed, and a `FileError` in the block names the file."""
    source, name = (sys.stdin.buffer, "standard input") if str(file) == "-" else (file, str(file))
    try:
        yield Readings(source, options, channels, inputs, lambda text: note(f"{name}: {text}"))
    except FileError as error:
        raise CommandError(f"{name}: {error}") from None
