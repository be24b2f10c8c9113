"""What a user may say about a file, and the error that asks them to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

Note = Callable[[str], None]


class FileError(ValueError):
    """A file cannot be read without guessing. `option` is the `ReadOptions` field to settle it."""

    def __init__(self, message: str, option: str | None = None, choices: tuple[str, ...] = ()):
        super().__init__(message)
        self.option = option
        self.choices = choices


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name; what is unset is found in the file."""

    value: tuple[str, ...] = ()  # COLUMN, or NAME=COLUMN for a channel or an input
    time: tuple[str, ...] = ()  # one column, several that make a date-time, or "none"
    time_format: str | None = None
    timezone: str | None = None
    where: tuple[str, ...] = ()  # COLUMN=TEXT
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    delimiter: str | None = None
    header: int | None = None  # its line number, or 0 for none
    encoding: str | None = None
    sheet: str | None = None
    events: bool = False
    sort: bool = False
    skip_bad: bool = False
    merges: bool = False  # no flag: the rows are for a stream that merges late readings
    max_bytes: int = 2**31  # after decompression

    def named_columns(self) -> list[str]:
        """The columns that `value`, `time` and `where` speak of."""
        values = [choice.rpartition("=")[2] for choice in self.value]
        times = [name for given in self.time for name in given.split(",") if name != "none"]
        wheres = [condition.partition("=")[0] for condition in self.where if "=" in condition]
        return [name for name in (*values, *times, *wheres) if name]


def too_large(limit: int, what: str = "bytes") -> FileError:
    return FileError(f"the file holds more than the limit of {limit:,} {what}")


def choose_sheet(reason: str, names: Sequence[str]) -> FileError:
    """The question about a file that holds several tables."""
    return FileError(f"{reason}; choose with --sheet from {listed(names)}", "sheet", tuple(names))


def listed(texts: Sequence[str], most: int = 40) -> str:
    return ", ".join(map(quoted, texts[:most])) + ", ..." * (len(texts) > most)


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def quoted(text: str) -> str:
    """A file's text as it appears in a message: short, and with no control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
