"""Compressed files and archives, unpacked within the limit on a file's size."""

import bz2
import copy
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import IO, Any

from service.files.options import FileError, ReadOptions, choose_sheet, quoted, too_large
from service.files.spool import Scratch

ZIP = b"PK\x03\x04"

_COMPRESSED: dict[str, tuple[re.Pattern[bytes], Callable[[IO[bytes]], Any]]] = {
    "gzip": (re.compile(rb"\x1f\x8b"), gzip.open),
    "bzip2": (re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P)"), bz2.open),
    "xz": (re.compile(rb"\xfd7zXZ\x00"), lzma.open),
}
_NOT_READ = {b"7z\xbc\xaf\x27\x1c": "7z", b"Rar!\x1a\x07": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^/.]|readme|licen[cs]e|thumbs\.db)", re.I)
_MOST_LAYERS = 4  # a gzipped file in a gzipped tar is three
_BLOCK = 1 << 16
# zipfile raises the last three for a password, an unknown method and a damaged name.
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_DAMAGED_OR_LOCKED = (*_DAMAGED, RuntimeError, ValueError, OverflowError)


def is_packed(data: bytes) -> bool:
    return _kind_of(data) is not None


def unpack(data: bytes, options: ReadOptions) -> tuple[bytes, ReadOptions]:
    """`innermost`, in memory."""
    content, options = innermost(Scratch(data), options)
    return content.read(), options


def innermost(data: Scratch, options: ReadOptions) -> tuple[Scratch, ReadOptions]:
    """The innermost file, and the options less a `sheet` that chose it. A workbook stays whole."""
    for _ in range(_MOST_LAYERS + 1):
        if data.size > options.max_bytes:
            raise too_large(options.max_bytes)
        if (kind := _kind_of(data.read(0, _BLOCK))) is None:
            return data, options
        if kind in _NOT_READ.values():
            raise FileError(f"this is a {kind} archive, which is not read; unpack it first")
        try:
            if kind == "tar":
                data, options = _from_tar(data, options)
            elif kind != "zip":
                data = _read(_COMPRESSED[kind][1](data.rewound()), options.max_bytes)
            elif member := _from_zip(data, options):
                data, options = member
            else:
                return data, options
        except FileError:
            raise
        except _DAMAGED_OR_LOCKED as error:
            what = "it is not a readable .xlsx or zip file" if kind == "zip" else None
            raise FileError(f"{what or f'the {kind} file is damaged'}: {error}") from None
    raise FileError(f"it is packed more than {_MOST_LAYERS} times over; unpack it first")


def _kind_of(data: bytes) -> str | None:
    if data.startswith((ZIP, b"PK\x05\x06")):
        return "zip"
    if data[257:263] in (b"ustar\x00", b"ustar "):
        return "tar"
    kinds = [kind for kind, (mark, _) in _COMPRESSED.items() if mark.match(data)]
    kinds += [kind for mark, kind in _NOT_READ.items() if data.startswith(mark)]
    return kinds[0] if kinds else None


def _read(file: IO[bytes], limit: int) -> Scratch:
    with file:
        return copied(iter(lambda: file.read(_BLOCK), b""), limit)


def copied(blocks: Iterable[bytes], limit: int) -> Scratch:
    """A copy that can be read many times, and does not change if a logger writes on."""
    content = Scratch()
    for block in blocks:
        if content.size + len(block) > limit:
            raise too_large(limit)
        content.append(block)
    return content


def _choose(names: list[str], options: ReadOptions) -> tuple[str, ReadOptions]:
    wanted = (options.sheet or "").casefold()
    for spelled in (str.casefold, lambda name: name.rpartition("/")[2].casefold()):
        if len(chosen := [name for name in names if spelled(name) == wanted]) == 1:
            return chosen[0], replace(options, sheet=None)
    names = [name for name in names if not _CLUTTER.search(name)]
    if not names:
        raise FileError("the archive holds no file of readings")
    if len(names) == 1:
        return names[0], options
    reason = f"there is no file {quoted(wanted)}" if wanted else "the archive holds several files"
    raise choose_sheet(reason, names)


def _from_tar(data: Scratch, options: ReadOptions) -> tuple[Scratch, ReadOptions]:
    with tarfile.open(fileobj=data.rewound(), mode="r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        name, options = _choose(list(members), options)
        return _read(archive.extractfile(members[name]) or io.BytesIO(), options.max_bytes), options


def _from_zip(data: Scratch, options: ReadOptions) -> tuple[Scratch, ReadOptions] | None:
    with zipfile.ZipFile(data.rewound()) as archive:
        members = {info.filename: info for info in archive.infolist() if info.filename[-1:] != "/"}
        if "[Content_Types].xml" in members:
            return None
        if "mimetype" in members and "content.xml" in members:
            raise FileError("this is an OpenDocument file; save it as .xlsx or CSV")
        name, options = _choose(list(members), options)
        if members[name].flag_bits & 1:
            raise FileError(f"{quoted(name)} in the zip file has a password; unpack it first")
        return _read(_open_member(archive, members[name]), options.max_bytes), options


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """zipfile unpacks bzip2 and LZMA with no bound on a read's memory, so those are taken raw."""
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return archive.open(member)
    raw = copy.copy(member)
    raw.compress_type, raw.file_size = zipfile.ZIP_STORED, member.compress_size
    del raw.CRC  # which is that of the unpacked bytes
    packed = archive.read(raw)
    if member.compress_type == zipfile.ZIP_BZIP2:
        return bz2.open(io.BytesIO(packed))
    # A version, a length and five bytes of settings, where an .lzma file has those and the size.
    size = b"\xff" * 8 if member.flag_bits & 2 else member.file_size.to_bytes(8, "little")
    return lzma.open(io.BytesIO(packed[4:9] + size + packed[9:]), format=lzma.FORMAT_ALONE)
