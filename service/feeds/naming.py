"""Readable stream ids for series whose names may be any text."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

WORD = re.compile(r"[^A-Za-z0-9_-]+")
DOTTED = re.compile(r"[^A-Za-z0-9._-]+")
ANY = re.compile(r"[^A-Za-z0-9._:-]+")

Part = tuple[str, re.Pattern[str] | None]
"""Some text, and what it may not hold; None for a separator or a prefix."""


def joined(texts: Sequence[str], separator: str, forbidden: re.Pattern[str]) -> list[Part]:
    parts: list[Part] = []
    for text in texts:
        parts += [(separator, None), (text, forbidden)]
    return parts[1:]


@lru_cache(maxsize=4096)
def stream_id(*parts: Part) -> str:
    """The parts as they are, if that is a valid id that can be taken apart again.

    Otherwise it is tidied, and ends in `::` and a digest of the parts, so that `a b` and `a_b`
    stay two streams. Stored streams are found by this rule, so it can never change.
    """
    name = "".join(text for text, _ in parts)
    is_clean = all(text and not forbidden.search(text) for text, forbidden in parts if forbidden)
    if is_clean and len(name) <= 128 and name[:1].isalnum() and "::" not in name:
        return name
    tidy = "".join(
        forbidden.sub("_", _unaccented(text)) if forbidden else text for text, forbidden in parts
    )
    encoded = (text.encode(errors="surrogatepass") for text, _ in parts)
    digest = hashlib.sha256(b"".join(b"%d:%b" % (len(text), text) for text in encoded))
    return f"{tidy.lstrip('._:-')[:110] or 'x'}::{digest.hexdigest()[:16]}"


def _unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text[:128])
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
