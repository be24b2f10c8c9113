"""Bytes to lines: byte-order marks, code pages and line ends."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from service.files.options import FileError, Note, ReadOptions, quoted

Lines = Iterable[tuple[int, str]]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOISE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f\ud800-\udfff]")
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_NOT_FOR_FILES = ("punycode", "unicode-escape", "raw-unicode-escape")
_BLOCK = 1 << 16
#: How many of a file's first bytes are searched for its code page.
OPENING = 16 * _BLOCK


class Run(NamedTuple):
    """One or more whole lines that follow each other."""

    numbers: range
    text: str  # with a line end between each two

    @classmethod
    def of(cls, text: str, first: int) -> "Run":
        return cls(range(first, first + text.count("\n") + 1), text)

    def lines(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers, self.text.split("\n"), strict=True)


Runs = Callable[[], Iterable[Run]]


def find_encoding(
    data: bytes, options: ReadOptions, note: Note, whole: Iterable[bytes] | None = None
) -> str:
    """The encoding of a file, or of its beginning. `whole` may give all that `data` begins.

    Digits are the same in every code page, so a wrong one can garble names but not readings.
    """
    if options.encoding:
        try:
            # Python also has codecs, such as `undefined` and `idna`, that no file is written in.
            sample = "0\n".encode(options.encoding)
            codecs.getincrementaldecoder(options.encoding)("replace").decode(sample)
            if codecs.lookup(options.encoding).name in _NOT_FOR_FILES:
                raise LookupError
        except (LookupError, ValueError):
            raise FileError(f"unknown encoding {quoted(options.encoding)}", "encoding") from None
        return options.encoding
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 3 > 4 * head[1 - start :: 2].count(0):
            return encoding
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > max(4, len(head) / 50):
        raise FileError(
            "this is not text, an .xlsx workbook or Parquet; export the readings as CSV"
        )
    if _is_mostly_utf8(whole or blocks_of(data)):
        return "utf-8"
    encoding = _code_page(data, (*options.value, *options.time, *options.where))
    note(f"the file is not UTF-8; read as {encoding} (--encoding overrides)")
    return encoding


def _is_mostly_utf8(blocks: Iterable[bytes]) -> bool:
    decoder, broken, foreign = codecs.getincrementaldecoder("utf-8")("replace"), 0, 0
    for text in map(decoder.decode, blocks):
        broken += text.count("\ufffd")
        foreign += len(text) - len(text.encode("ascii", "ignore"))
    return broken * 2 <= foreign


def _code_page(data: bytes, names: Iterable[str]) -> str:
    # A column's name, as the user typed it, is better evidence than any statistics.
    for name in (part for given in names for part in given.split("=") if not part.isascii()):
        for encoding in _CODE_PAGES:
            if name in data[:_BLOCK].decode(encoding, "replace"):
                return encoding
    foreign = re.findall(rb"[\x80-\xff]+", data[:OPENING])
    # Lone accents and degree signs give a detector too little to go on, and are nearly always this.
    if sum(map(len, foreign)) <= 1.5 * len(foreign):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = [line for line in data[:OPENING].splitlines() if not line.isascii()]
    best = from_bytes(b"\n".join(lines[:200]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def blocks_of(data: bytes) -> Iterator[bytes]:
    for start in range(0, len(data), _BLOCK):
        yield data[start : start + _BLOCK]


def lines_of(
    blocks: Iterable[bytes], encoding: str, ended: bool = True
) -> Iterator[tuple[int, str]]:
    """The numbered lines of `runs_of`."""
    return chain.from_iterable(map(Run.lines, runs_of(blocks, encoding, ended)))


def runs_of(blocks: Iterable[bytes], encoding: str, ended: bool = True) -> Iterator[Run]:
    """Lines, each given as soon as its end has arrived.

    Unless the input has `ended`, a last line with no line end is still being written.
    """
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    number, unended, after_return = 1, [""], False
    for block in blocks:
        try:
            text = decoder.decode(block)
        except UnicodeError as error:
            raise FileError(f"the file is not {encoding}: {error}", "encoding") from None
        if not text:
            continue
        split_pair = after_return and text[0] == "\n"
        after_return = text[-1] == "\r"
        unended.append(text[split_pair:])
        # Splitting a long line at each block would be quadratic.
        if "\n" not in unended[-1] and "\r" not in unended[-1]:
            continue
        text = "".join(unended)
        if not text.isascii() or "\x1b" in text or "\x00" in text or "\x1a" in text:
            text = _NOISE.sub("", text)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        text, _, rest = text.rpartition("\n")
        unended = [rest]
        yield (run := Run.of(text, number))
        number = run.numbers.stop
    if ended and (rest := _NOISE.sub("", "".join(unended))):
        yield Run.of(rest, number)


def in_runs_of(size: int, runs: Iterable[Run]) -> Iterator[Run]:
    """The same lines, about `size` at a time."""
    gathered: list[Run] = []
    for run in runs:
        gathered.append(run)
        if run.numbers.stop - gathered[0].numbers.start >= size:
            yield from _cut(gathered, size)
            gathered = []
    if gathered:
        yield from _cut(gathered, size)


def _cut(runs: list[Run], size: int) -> Iterator[Run]:
    numbers = range(runs[0].numbers.start, runs[-1].numbers.stop)
    text, start = "\n".join([run.text for run in runs]), 0
    length = len(text) * size // len(numbers)
    while len(numbers) >= 2 * size and (end := text.find("\n", start + length)) >= 0:
        yield (run := Run.of(text[start:end], numbers.start))
        numbers, start = numbers[len(run.numbers) :], end + 1
    yield Run(numbers, text[start:])
