"""Compiled programs, kept on disk beside the kernels, so that the next process has them at once."""

import hashlib
from collections.abc import Callable
from contextlib import suppress

from smc_core.kernels.cache import DIRECTORY

FOLDER = DIRECTORY / "programs"
#: Those that were used longest ago make room.
_MOST_KEPT = 200


def object_file(description: str, compile: Callable[[], bytes]) -> bytes:
    """What `compile` gives. The `description` holds all that this depends on.

    A file opens with a checksum, so one that is damaged or half written is compiled again.
    """
    name = hashlib.sha256(description.encode()).hexdigest()
    path = FOLDER / name
    with suppress(OSError):
        checksum, _, code = path.read_bytes().partition(b"\n")
        if checksum == _checksum(name, code):
            with suppress(OSError):
                path.touch()
            return code
    code = compile()
    with suppress(OSError):
        FOLDER.mkdir(exist_ok=True)
        path.write_bytes(_checksum(name, code) + b"\n" + code)
        for old in sorted(FOLDER.iterdir(), key=lambda each: each.stat().st_mtime)[:-_MOST_KEPT]:
            old.unlink()
    return code


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).hexdigest().encode()
