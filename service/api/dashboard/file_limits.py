"""Refusing a dropped file whose rows could not be counted until they were all in memory.

A JSON document is parsed whole, and a line is split whole. Other rows are counted as they come.
"""

from service.api.http import json_limits
from service.api.http.json_limits import Bound
from service.files import FileError, ReadOptions
from service.files.formats import gps, json_records
from service.files.formats.archives import ZIP, unpack
from service.files.formats.parquet import PARQUET
from service.files.formats.text import blocks_of, find_encoding, lines_of
from service.refusal import Refusal
from service.settings.server import Limits

ANY_LENGTH = "`motes send` posts a file of any length"

_MOST_CELLS = 100_000
_OPENING = 1 << 16
#: A document may hold a list that is this many times longer than the one that is chosen from it.
_OTHER_LISTS = 3


def check_size(data: bytes, options: ReadOptions, limits: Limits) -> None:
    data, options = unpack(data, options)
    if len(data) < _MOST_CELLS or data.startswith((ZIP, PARQUET)):
        return
    encoding = find_encoding(data, options, lambda note: None)
    first = json_records.first_content(lines_of([data[:_OPENING]], encoding))
    if json_records.is_json(first):
        longest = Bound("longest", _OTHER_LISTS * max(limits.batch, _MOST_CELLS), "rows", "batch")
        if encoding != "utf-8":
            data = data.decode(encoding, "replace").encode(errors="replace")
        try:
            json_limits.check(data, [longest, *json_limits.of_batch(limits)])
        except Refusal as refusal:
            raise FileError(f"{refusal.detail.partition(';')[0]}; {ANY_LENGTH}") from None
    elif not gps.is_xml(first):
        for number, line in lines_of(blocks_of(data), encoding):
            if number > 2 * limits.batch:
                return  # only so many are read
            if len(line) > _MOST_CELLS and max(map(line.count, ",;\t |")) > _MOST_CELLS:
                raise FileError(f"line {number} has over {_MOST_CELLS:,} cells; a reading is a row")
