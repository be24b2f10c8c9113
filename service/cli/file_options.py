"""The flags that say how to read a file of readings."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.groups import Group
from service.cli.reporting import CommandError, note
from service.files import FileError, ReadOptions
from service.files.advice import MANY_MORE, SKIP_BAD, skipping_helps

if TYPE_CHECKING:
    from service.files import Reading, Readings
    from service.files.formats.sources import Opened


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
        str | None,
        _flag("dmy, mdy, ymd, number, s, ms, us, ns, excel, start, end or a % pattern.", "FORMAT"),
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
    sheet: Annotated[
        str | None,
        _flag("A workbook's sheet, an archive's file or a JSON document's list.", "NAME"),
    ] = None,
    events: Annotated[bool, _flag("Each row is the time of an event.", None, "--events")] = False,
    sort: Annotated[bool, _flag("Put the rows in time order.", None, "--sort")] = False,
    skip_bad: Annotated[bool, _flag("Leave out bad rows, and go on.", None, "--skip-bad")] = False,
) -> ReadOptions:
    given = {name: option for name, option in locals().items() if option is not None}
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items()}
    return ReadOptions(**fields)


FileOptions = Annotated[ReadOptions, Group(_file_options)]
FileArgument = Annotated[
    Path,
    typer.Argument(
        help="CSV or other text, JSON, xlsx, Parquet, line protocol, GPX or NMEA, packed or not; "
        "- for standard input."
    ),
]


class InputFile:
    """A command's FILE, opened when it is first needed."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.options, self._path = options, path
        self.is_standard_input = str(path) == "-"
        self._name = "standard input" if self.is_standard_input else str(path)

    def note(self, text: str) -> None:
        note(f"{self._name}: {text}")

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """A `FileError` in the block ends the command, with the file's name."""
        try:
            yield
        except FileError as error:
            raise CommandError(f"{self._name}: {error}") from None

    @cached_property
    def opened(self) -> "Opened":
        from service.files.formats.sources import open_table

        source = sys.stdin.buffer if self.is_standard_input else self._path
        with self.named_in_errors():
            return open_table(source, self.options, self.note)

    def with_model(self, config: dict[str, Any]) -> dict[str, Any]:
        """The config; if it names no model, with the one that this kind of file is for."""
        if "model" in config or "source" in config:
            return config
        if implied := self.opened.table.model_for(self.options.value):
            self.note(f"it holds GPS fixes, so the model is {implied['model']}")
        return implied | config

    def is_for(self, config: dict[str, Any]) -> None:
        """If this config merges late readings, rows that go back in time are kept."""
        self.options = replace(self.options, merges=config.get("late") == "merge")

    def readings(self, channels: Sequence[str], inputs: Sequence[str]) -> "Readings":
        from service.files import Readings

        return Readings(self.opened, self.options, channels, inputs, self.note)


def refused_row(readings: "Readings", row: "Reading", cause: str, config: dict[str, Any]) -> str:
    """The message for a row that the model or the stream refuses."""
    rows = readings.rows or [row]
    index = next(index for index, each in enumerate(rows) if each == row)
    helps = skipping_helps(config, map(readings.observation, rows), index)
    return f"line {row.line}: {cause}" + (SKIP_BAD if helps else MANY_MORE * (len(rows) > 1))
