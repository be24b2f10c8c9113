"""The bytes of a snapshot.

    "motes\\0" | format (2 bytes) | length of the header (8) | header | arrays | CRC-32 (4)

Numbers are little-endian. The header is JSON; its `arrays` lists the name and shape of each array
of doubles that follows.
"""

import json
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from smc_core.errors import SnapshotError
from smc_core.graph.program import Array

#: Format 2 has the same layout as 1. Its plans may name methods that a reader of 1 would mistake
#: for others: `grid`, and `kalman` in logarithms.
#: Format 3 adds alarms, and plans with `matrices` for models that a reader of 2 runs as graphs.
#: A snapshot that has neither is still written as 2, for older releases.
FORMAT = 3
_PLAIN = 2

_MAGIC = b"motes\0"
_OPENING = struct.Struct("<6sHQ")


def encode(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    shapes = [[name, array.shape] for name, array in arrays.items()]
    text = json.dumps({**header, "arrays": shapes}, separators=(",", ":")).encode()
    # The arrays are copied once, by the join.
    views = [np.ascontiguousarray(array, "<f8").reshape(-1).data for array in arrays.values()]
    is_plain = "alarms" not in header and not header.get("plan", {}).get("matrices")
    version = min(FORMAT, _PLAIN) if is_plain else FORMAT
    parts: list[bytes | memoryview] = [_OPENING.pack(_MAGIC, version, len(text)), text, *views]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, checksum.to_bytes(4, "little")])


def decode(data: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the named arrays that `encode` was given. The arrays are views of `data`.

    Raises `SnapshotError` if the bytes are not a snapshot, have a newer format or fail their
    checksum.
    """
    if len(data) < _OPENING.size + 4 or data[: len(_MAGIC)] != _MAGIC:
        raise SnapshotError("these bytes are not a motes snapshot")
    _, version, length = _OPENING.unpack_from(data)
    if version > FORMAT:
        raise SnapshotError(
            f"the snapshot has format {version}, and this release reads up to {FORMAT}; "
            "upgrade motes"
        )
    if zlib.crc32(memoryview(data)[:-4]) != int.from_bytes(data[-4:], "little"):
        raise SnapshotError("the snapshot is damaged: its checksum does not match")
    at = _OPENING.size + length
    header, arrays = json.loads(bytes(data[_OPENING.size : at])), {}
    for name, shape in header.pop("arrays"):
        arrays[name] = np.frombuffer(data, "<f8", math.prod(shape), at).reshape(shape)
        at += arrays[name].nbytes
    return header, arrays
