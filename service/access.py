"""Who may do what to which streams."""

import hashlib
import hmac
from dataclasses import dataclass
from typing import Literal

from service.refusal import Refusal
from service.settings.server import Settings

Right = Literal["read", "write", "admin"]
_RANK = {"read": 0, "write": 1, "admin": 2}


@dataclass(frozen=True, slots=True)
class Principal:
    """A caller. Each right includes those before it: read, write, admin."""

    right: Right
    prefix: str = ""

    def may(self, right: Right, stream_id: str) -> bool:
        return _RANK[self.right] >= _RANK[right] and stream_id.startswith(self.prefix)

    def require(self, right: Right, stream_id: str) -> None:
        if not self.may(right, stream_id):
            reach = f"streams whose ids start with '{self.prefix}'" if self.prefix else "any stream"
            detail = f"this needs the {right} right; the token has {self.right} on {reach}"
            raise Refusal(403, "forbidden", detail)

    def narrow(self, prefix: str) -> str:
        """The prefix of the streams that start with `prefix` and that this caller may read."""
        if self.prefix.startswith(prefix):
            return self.prefix
        self.require("read", prefix)
        return prefix


OWNER = Principal("admin")
"""The server's own feeds, and every caller when no token is set."""


class Tokens:
    """The configured tokens."""

    def __init__(self, settings: Settings) -> None:
        grants = [(entry.token, Principal(entry.right, entry.prefix)) for entry in settings.tokens]
        if settings.token:
            grants.append((settings.token, OWNER))
        self._grants = [(_digest(token.get_secret_value()), who) for token, who in grants]
        self.required = bool(grants)

    def identify(self, token: str | None) -> Principal:
        if not self.required:
            return OWNER
        if token is None:
            detail = "this server needs a token; send the header 'Authorization: Bearer TOKEN'"
            raise Refusal(401, "unauthorized", detail)
        # Digests of equal length, and no early exit: the time taken says nothing of any token.
        offered = _digest(token)
        found = [who for digest, who in self._grants if hmac.compare_digest(digest, offered)]
        if not found:
            raise Refusal(401, "unauthorized", "the token is not one that this server knows")
        return found[-1]


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
